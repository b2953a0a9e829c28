"""Fusion rules N[a,b,c]: the trees that they allow, and the axioms that they obey."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..runtime.memory import count_text, require

# The rules are one dense array, which takes 134 MB at this rank.
MAX_RANK = 256
# Checking this many terms of the pentagon equations takes a few minutes.
_MOST_TERMS = 5 * 10**8


def require_rank(rank: int, model: str) -> None:
    """Refuse a model whose fusion rules are too large to hold."""
    if rank > MAX_RANK:
        raise ValueError(
            f"{model} has {count_text(rank)} charges, but at most {MAX_RANK} are supported"
        )
    require(24 * rank**3, f"the fusion table of {model}", "Use a model with fewer charges.")


def _pentagon_size(rules: np.ndarray) -> tuple[float, float, float]:
    """The numbers of entries of F and of trees with four leaves, and an F-matrix's mean size."""
    counts = rules.astype(float)
    step = counts.sum(axis=1)
    two_steps = step @ step
    inner, outer = counts.reshape(-1, len(rules)), counts.reshape(len(rules), -1)
    entries = ((inner.T @ inner) * (outer @ outer.T)).sum()
    return entries, (two_steps @ step).sum(), entries / two_steps.sum()


def pentagon_terms(rules: np.ndarray) -> float:
    """About how many products of entries the pentagon equations hold."""
    _, trees, size = _pentagon_size(rules)
    return trees * (size**2 + size**3)


def require_checkable(rules: np.ndarray) -> None:
    """Refuse at once a model from a file that would take too much time or memory to check."""
    # Fusion rules that are merely incomplete still cost rank^5 operations to find fault with.
    terms = max(pentagon_terms(rules), len(rules) ** 4 * 8)
    if terms > _MOST_TERMS:
        raise ValueError(
            f"the model is too large to check: with {len(rules)} charges, its pentagon equations "
            f"have about {terms:.0e} terms, and at most {_MOST_TERMS:.0e} are supported"
        )
    entries, trees, _ = _pentagon_size(rules)
    require(int(500 * entries + 250 * trees), "checking the model", "Use a smaller model.")


def _trees(inner: np.ndarray, outer: np.ndarray) -> list[tuple[int, int, int]]:
    return [
        (int(charge), first, second)
        for charge in np.flatnonzero(inner * outer)
        for first in range(inner[charge])
        for second in range(outer[charge])
    ]


def left_trees(rules: np.ndarray, a: int, b: int, c: int, d: int) -> list[tuple[int, int, int]]:
    """The rows (e, α, β) of F[a,b,c,d]: ab → e by α, then ec → d by β."""
    return _trees(rules[a, b], rules[:, c, d])


def right_trees(rules: np.ndarray, a: int, b: int, c: int, d: int) -> list[tuple[int, int, int]]:
    """The columns (f, μ, ν) of F[a,b,c,d]: bc → f by μ, then af → d by ν."""
    return _trees(rules[b, c], rules[a, :, d])


def f_blocks(rules: np.ndarray) -> Iterator[tuple[int, int, int, int]]:
    """The labels (a, b, c, d) of every F-matrix that is not empty, in lexicographic order."""
    for a, b in np.ndindex(rules.shape[:2]):
        for c, d in np.argwhere(rules[rules[a, b] > 0].any(axis=0)).tolist():
            yield a, b, c, d


def check_rules(rules: np.ndarray, charges: Sequence[str], braided: bool = True) -> None:
    """Raise ValueError unless `rules` is a fusion ring, vacuum first, and commutes if `braided`."""
    rank = len(charges)
    if rules.shape != (rank,) * 3 or rules.min() < 0:
        raise ValueError(f"fusion rules must be {rank}×{rank}×{rank} counts, none negative")
    unit = np.eye(rank, dtype=int)
    for a, _ in np.argwhere((rules[0] != unit) | (rules[:, 0] != unit))[:1]:
        raise ValueError(
            f"the first charge, {charges[0]}, must be the vacuum, "
            f"but its fusion with {charges[a]} is not just {charges[a]}"
        )
    for a, b, _ in np.argwhere(rules != rules.transpose(1, 0, 2))[:1] if braided else ():
        raise ValueError(
            f"the fusion rules do not commute ({charges[a]} × {charges[b]} is not "
            f"{charges[b]} × {charges[a]}), so the category cannot be braided"
        )
    for a in np.flatnonzero(rules[:, :, 0].sum(axis=1) != 1)[:1]:
        raise ValueError(
            f"charge {charges[a]} must fuse to the vacuum with exactly one antiparticle, "
            f"in one way, but does so in {rules[a, :, 0].sum()} ways"
        )
    counts = rules.astype(float)  # Integer matrix products get no BLAS.
    for a in range(rank):
        left = np.tensordot(counts[a], counts, axes=1)
        for b, c, d in np.argwhere(left != counts @ counts[a])[:1]:
            x, y, z = charges[a], charges[b], charges[c]
            raise ValueError(
                f"the fusion rules are not associative: ({x} × {y}) × {z} and {x} × ({y} × {z}) "
                f"hold {charges[d]} a different number of times"
            )
    duals = rules[:, :, 0].argmax(axis=1)
    for a, b, c in np.argwhere(rules != rules[duals].transpose(0, 2, 1))[:1]:
        raise ValueError(
            f"the fusion rules do not respect antiparticles: {charges[a]} × {charges[b]} holds "
            f"{charges[c]} more or less often than {charges[duals[a]]} × {charges[c]} holds "
            f"{charges[b]}"
        )
