"""Bringing loaded data to the form that the operators need: a trivial vacuum, and full precision.

Hermiticity and translation symmetry rest on the consistency equations, so rounded data would break
both. Solutions are isolated up to gauge (Ocneanu rigidity), which makes the exact model behind
rounded data unique, and Gauss-Newton steps reach it quadratically.
"""

import itertools

import numpy as np

from ..runtime.memory import available
from .equations import Equations, System
from .rules import pentagon_terms

# The Jacobian holds a few numbers for every term of every equation.
_MOST_TERMS = 2 * 10**6
_BYTES_PER_TERM = 800


def fix_vacuum_gauge(system: System, entries: np.ndarray) -> np.ndarray:
    """Rephase the vertices a × 1 and 1 × a so that F with the vacuum is the identity."""
    matrices = system.matrices(entries)
    angles = np.zeros(len(system.vertices))
    for index, (a, b, _, _) in enumerate(system.vertices.tolist()):
        if b == 0:
            angles[index] = -np.angle(matrices[a, 0, 0, a][0, 0])
        elif a == 0:
            angles[index] = np.angle(matrices[0, 0, b, b][0, 0])
    turns = [angles[old].sum(axis=1) - angles[new].sum(axis=1) for old, new in system.ends]
    return entries * np.exp(1j * np.concatenate(turns))


def _gauss_newton_step(batches: list[Equations], entries: np.ndarray, free: np.ndarray) -> None:
    # SciPy takes long to import, and exact data never get here.
    from scipy import sparse
    from scipy.sparse.linalg import lsqr

    values = np.concatenate([entries, entries.conj()])
    blocks = []
    for batch in batches:
        block = sparse.csr_matrix((len(batch.starts), len(values)), dtype=complex)
        for sign, (equations, factors) in zip((1, -1), batch.sides, strict=True):
            for place, column in enumerate(factors.T):
                others = sign * values[np.delete(factors, place, axis=1)].prod(axis=1)
                block += sparse.csr_matrix((others, (equations, column)), shape=block.shape)
        blocks.append(block)
    jacobian = sparse.vstack(blocks, format="csr")
    plain, conjugate = jacobian[:, free], jacobian[:, free + len(entries)]
    # The equations hold conjugates, so they are differentiable only in real and imaginary parts.
    jacobian = sparse.hstack([plain + conjugate, 1j * (plain - conjugate)], format="csr")
    residuals = np.concatenate([batch.residuals(entries) for batch in batches])
    # LSQR gives the shortest step, which has no part along the gauge directions.
    step = lsqr(
        sparse.vstack([jacobian.real, jacobian.imag], format="csr"),
        np.concatenate([residuals.real, residuals.imag]),
        atol=1e-9,
        btol=1e-9,
        iter_lim=500,
    )[0]
    entries[free] -= step[: len(free)] + 1j * step[len(free) :]


def polish(system: System, entries: np.ndarray) -> np.ndarray:
    """The exact solution nearest to `entries`; for a large model, the nearest unitary matrices."""
    entries = entries.copy()
    movable = np.ones(len(entries), dtype=bool)
    flags = system.matrices(movable)
    for labels, matrix in system.matrices(entries).items():
        if 0 in labels[:-1]:
            matrix[:], flags[labels][:] = np.eye(len(matrix)), False
        else:
            left, _, right = np.linalg.svd(matrix)
            matrix[:] = left @ right
    if pentagon_terms(system.rules) > min(_MOST_TERMS, available() / _BYTES_PER_TERM):
        return entries
    batches = list(itertools.chain(system.unitarity(), system.pentagon(), system.hexagons()))
    for _ in range(4):
        if max(abs(batch.residuals(entries)).max() for batch in batches) < 2e-15:
            break
        _gauss_newton_step(batches, entries, np.flatnonzero(movable))
    return entries
