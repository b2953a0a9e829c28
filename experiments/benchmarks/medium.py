"""eigsh and evolve on 10³ to 10⁵ states beside SciPy: the first call of a process, and repeated."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .timing import Figures, heading, in_fresh_process, row, seconds_of, side_by_side

# (model, anyons, lattice), each in sector (1, 2)
SYSTEMS = [
    ("fibonacci", 3, (6, 8)),
    ("fibonacci", 4, (6, 6)),
    ("semion", 6, (6, 6)),
    ("fibonacci", 5, (6, 6)),
]
# The numbers of levels. 0 is an evolution.
FIRST, REPEATED = (1, 6, 0), (1, 2, 6, 16, 40, 0)
TIME = 10.0


def _sides(system: int, k: int) -> tuple[Any, Callable[[], Any], Callable[[Any], Any]]:
    """H, our call, and SciPy's on a matrix. Both give the states, and return what is compared."""
    from scipy.sparse import linalg

    import jaxanyons as ja

    name, count, size = SYSTEMS[system]
    basis = ja.Basis(getattr(ja.models, name)(), ja.lattices.square(*size), count, momentum=(1, 2))
    H, psi = (
        ja.hopping(basis) + ja.repulsion(basis),
        np.random.default_rng(0).normal(size=basis.dim),
    )
    eigsh, evolve = ja.eigsh, ja.evolve  # neither side is charged for imports
    if not k:
        return (
            H,
            lambda: evolve(H, psi, [TIME]).state,
            lambda M: linalg.expm_multiply(-1j * TIME * M, psi),
        )
    options = {"which": "SA", "tol": 1e-10, "v0": psi}
    return H, lambda: eigsh(H, k).energies, lambda M: np.sort(linalg.eigsh(M, k, **options)[0])


def first_call(system: int, k: int, is_ours: bool) -> Figures:
    H, ours, theirs = _sides(system, k)
    return {"seconds": seconds_of(ours if is_ours else lambda: theirs(H.to_scipy()))}


def _first(system: int, k: int) -> float:
    turns = [
        [in_fresh_process(first_call, system, k, side)["seconds"] for side in (True, False)]
        for _ in range(2)
    ]
    ours, theirs = np.min(turns, axis=0)
    return float(theirs / ours)


def _repeated(system: int, k: int) -> float:
    H, ours, theirs = _sides(system, k)
    matrix = H.to_scipy()
    np.testing.assert_allclose(ours(), theirs(matrix), atol=1e-8, rtol=0)

    def alone(function: Callable[[], Any]) -> float:
        time.sleep(0.2)  # BLAS's threads spin for a while after SciPy has used them
        return side_by_side(function, rounds=1, turn=0.3)[0]

    a, b = np.median([[alone(ours), alone(lambda: theirs(matrix))] for _ in range(3)], axis=0)
    return float(b / a)


def run(output: Path) -> None:
    print("SciPy's time over ours. Its first call includes to_scipy.\n")
    names = [f"k = {k}" if k else "evolve" for k in (*FIRST, *REPEATED)]
    heading("system", "dim", *(f"first: {n}" for n in names[: len(FIRST)]), *names[len(FIRST) :])
    for system, (name, count, (lx, ly)) in enumerate(SYSTEMS):
        ratios = [_first(system, k) for k in FIRST] + [_repeated(system, k) for k in REPEATED]
        dim = _sides(system, 1)[0].shape[0]
        row(f"{name} N={count}, {lx}×{ly}", f"{dim:,}", *(f"{own:.2f}" for own in ratios))
