"""The one checklist that every model passes."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from .equations import Equations, System
from .model import AnyonModel

# The name of an identity, a residual, and the labels at which it occurs.
Finding = tuple[str, float, Sequence[int]]


def _worst(system: System, entries: np.ndarray, batches: Iterable[Equations]) -> Iterator[Finding]:
    for batch in batches:
        residuals = abs(batch.residuals(entries))
        tree = system.vertices[batch.starts[residuals.argmax()]]
        yield batch.identity, residuals.max(), [tree[0, 0], *tree[:, 1], tree[-1, 2]]


def _triangle(matrices: dict[tuple[int, ...], np.ndarray]) -> Iterator[Finding]:
    for labels, matrix in matrices.items():
        if 0 in labels[:-1]:
            yield "triangle equation", abs(matrix - np.eye(len(matrix))).max(), labels


def _ribbon(model: AnyonModel) -> Iterator[Finding]:
    theta = model.spins
    for a, b, c in np.argwhere(model.fusion_rules).tolist():
        twice = model.r_move(a, b, c) @ model.r_move(b, a, c) * theta[a] * theta[b] / theta[c]
        yield "ribbon equation", abs(twice - np.eye(len(twice))).max(), (a, b, c)


def _failure(model: AnyonModel, finding: Finding, tol: float) -> str:
    identity, residual, labels = finding
    *leaves, total = (model.charges[label] for label in labels)
    return (
        f"the {identity} fails for charges ({', '.join(leaves)}) with total charge {total}: "
        f"it is off by {residual:.1e}, and {tol:.0e} is allowed"
        + (" (rounded values need six digits)" if 1e-6 < tol < residual < 5e-2 else "")
    )


def check(model: AnyonModel, tol: float, system: System) -> float:
    """Check unitarity, triangle, pentagon, and any hexagons and ribbon.

    Returns the largest residual. Raises ValueError, naming the identity and its labels, at the
    first one above `tol`.
    """
    entries = system.entries(model)
    largest = 0.0

    def first_failure(findings: Iterable[Finding]) -> str | None:
        nonlocal largest
        for finding in findings:
            if not finding[1] <= tol:
                return _failure(model, finding, tol)
            largest = max(largest, float(finding[1]))
        return None

    unitarity = first_failure(_worst(system, entries, system.unitarity()))
    pentagon = first_failure(_worst(system, entries, system.pentagon()))
    if unitarity and pentagon:
        raise ValueError(f"an entry is wrong: {unitarity}; and {pentagon}")
    if unitarity and "unitarity of F" in unitarity:
        raise ValueError(
            "F solves the pentagon equation but is not unitary, so this is a non-unitary "
            f"category, or a non-unitary gauge, and gives no Hermitian Hamiltonian: {unitarity}"
        )
    failure = (
        unitarity
        or first_failure(_triangle(system.matrices(entries)))
        or pentagon
        or first_failure(_worst(system, entries, system.hexagons()))
        or first_failure(_ribbon(model) if model.is_braided else ())
    )
    if failure:
        raise ValueError(failure)
    return largest
