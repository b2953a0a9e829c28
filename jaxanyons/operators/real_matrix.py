"""The matrix of an operator among the states with A ψ = ψ, where it is real. For LAPACK."""

import numpy as np
from scipy import sparse

from ..interface.halves import RealMatrix
from ..space.half_rows import conjugates_of
from ..space.sector import Sector
from ..space.subspaces import real_states
from ..symmetry.conjugations import Conjugations
from ..tables.export import listed_blocks
from ..tables.motion_hops import MotionLister, Motions
from .antiunitary import conjugations
from .polynomial import Expression


def real_matrix(H: Expression, matrix: sparse.csr_matrix) -> RealMatrix | None:
    """From the `matrix` of H, if it has an antiunitary symmetry."""
    if (group := next(conjugations(H), None)) is None:
        return None
    sector, rows = H.target, H.target.rows
    partners, elements = conjugates_of(group, rows, slice(None))
    A = _conjugation(sector, group, partners, elements)
    side = rows.per_state(sector.number, np.sign(partners - np.arange(rows.count)))
    identity = sparse.csc_array(sparse.identity(sector.dim))
    first, fixed = (identity[:, np.flatnonzero(side == own)] for own in (1, 0))
    paired = 2**0.5 * sparse.hstack([first, 1j * first])
    halves = sparse.hstack([paired, fixed @ real_states(fixed.T @ A @ fixed)], "csr")
    states = sparse.csr_array(halves + A @ halves.conj()) / 2
    # H V has A ψ = ψ too, so its overlaps with V are the real parts of those with the halves.
    real = (halves.conj().T.tocsr() @ matrix @ states).real
    return RealMatrix(sparse.csr_matrix(real, dtype=matrix.data.real.dtype), states)


def _conjugation(
    sector: Sector, group: Conjugations, partners: np.ndarray, elements: np.ndarray
) -> sparse.csr_array:
    """The matrix with A ψ = matrix @ conj ψ, on flat states."""
    rows, layout = sector.rows, sector.layout

    def find(own: np.ndarray) -> Motions:
        return Motions.by_elements(group, own, partners[own], rows.sites[:, own], elements[own])

    lister = MotionLister(rows, rows.braiding.new_words(), find)
    (block,) = listed_blocks(lister, iter([np.arange(rows.count)]))
    characters = group.characters(sector.number, np.arange(group.size))
    on_paths = block.matrix(characters.conj(), np.ones(1))
    head = sparse.identity(layout.all_full_orbits * layout.fusion_dim)
    paths = sparse.csr_array(sparse.block_diag([head, rows.embedding(sector.number)]))
    return (paths.T @ on_paths @ paths).conj()
