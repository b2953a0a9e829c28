"""Whole spectra of `hopping` on a square torus, made cheaper by two of its symmetries."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

import jaxanyons as ja
from jaxanyons.solvers.eigen.dense import sparse_eigvalsh
from jaxanyons.space.basis import sector_of


def whole_spectrum(H: Any) -> np.ndarray:
    """What `ja.eigvalsh(H)` gives, checked against tr H² and tr H⁴."""
    matrix = H.to_scipy()
    levels = _bipartite(matrix)
    if (
        levels is None
        and H.basis.model == ja.models.boson()
        and not len(sector_of(H.basis).rows.kinds)
    ):
        levels = sparse_eigvalsh(_real_form(H.basis, matrix))
    if levels is None:
        levels = sparse_eigvalsh(matrix)
    traces = [np.sum(np.abs(power.data) ** 2) for power in (matrix, matrix @ matrix)]
    np.testing.assert_allclose([np.sum(levels**2), np.sum(levels**4)], traces, rtol=1e-11)
    return levels


def _bipartite(matrix: Any) -> np.ndarray | None:
    """On an even torus H = [[0, B], [B†, 0]], so E² are the levels of B B†: an eighth of the work.

    Squaring blurs levels below 3e-6, which are taken as zero modes.
    """
    distances = shortest_path(abs(matrix), unweighted=True, indices=0)
    if not np.isfinite(distances).all():
        return None
    few, many = sorted((np.flatnonzero(distances % 2 == parity) for parity in (0, 1)), key=len)
    if matrix[few][:, few].nnz or matrix[many][:, many].nnz:
        return None
    block = matrix[few][:, many]
    squares = sparse_eigvalsh(block @ block.conj().T)
    upper = np.sqrt(np.where(squares > 1e-11, squares, 0))
    return np.concatenate([-upper[::-1], np.zeros(len(many) - len(few)), upper])


def _real_form(basis: Any, matrix: Any) -> Any:
    """For bosons, inversion times conjugation is P K with P² = 1, so H is real in the basis √P."""
    space = sector_of(basis)
    images, shifts = space.rows.orbits.locate(basis.lattice.n_sites - 1 - space.rows.sites)
    phases = space.symmetry.characters(space.number, shifts).conj()
    rows = np.arange(basis.dim)
    swap = sparse.csr_array((np.ones(basis.dim), (images, rows)))
    root = sparse.diags(np.sqrt(phases)) @ ((1 + 1j) * sparse.identity(basis.dim) + (1 - 1j) * swap)
    turned = root.conj().T @ matrix @ root / 4
    if np.abs(turned.data.imag).max() > 1e-12:
        raise ValueError("H is not symmetric under inversion times conjugation")
    return turned.real
