"""Which antiunitary symmetries an operator has within its sector. See `symmetry/conjugations.py`.

As for equal sectors, one that needs a gauge transformation of the sites, or is in doubt, is unused.
"""

from collections.abc import Iterator

import numpy as np

from ..lattices.motions import determinant, linear_parts, motions
from ..space.path_rows import has_path_rows
from ..space.rows import Rows, kept_with_rows
from ..symmetry.conjugations import Conjugations
from ..symmetry.group import Symmetry
from .equal_sectors import supports_to_keep
from .polynomial import Expression
from .supports import is_invariant, period_sites


def conjugations(H: Expression) -> Iterator[Conjugations]:
    """Those that keep H and its sector with A² = 1, from the one whose words are simplest."""
    sector, symmetry = H.target, H.target.symmetry
    if symmetry.magnetic or has_path_rows(symmetry):
        return
    kept = supports_to_keep(H)
    if not kept or not all(own.rotates and own.mirrors for own in kept):
        return
    for matrix in _involutions(symmetry):
        for motion in motions(symmetry.lattice, matrix, _origins(symmetry)):
            if all(is_invariant(symmetry, supports, motion, True) for supports in kept):
                group = Conjugations(symmetry, motion)
                if _kept_sectors(sector.rows, group)[sector.number]:
                    yield group


def _involutions(symmetry: Symmetry) -> list[np.ndarray]:
    """The half turn, which fixes the fewest rows; y → -y, which keeps the fusion order; the rest.

    Beside a turn, only a mirror keeps every m and moves the rows.
    """
    found = [
        matrix
        for matrix in linear_parts(symmetry.lattice)
        if (matrix.trace() == -2 and symmetry.order == 1)
        or (matrix.trace() == 0 and determinant(matrix) < 0)
    ]
    return sorted(found, key=lambda m: (m.trace(), abs(m[0, 1]), abs(m[1, 0]), m[1, 1]))


def _origins(symmetry: Symmetry) -> np.ndarray:
    """Where the first site may go: to a corner of the period. Trying all would take too long."""
    corners = [sorted({0, length - 1}) for length in symmetry.steps]
    return period_sites(symmetry)[np.ix_(*corners)].reshape(-1, 3)


@kept_with_rows
def _kept_sectors(rows: Rows, group: Conjugations) -> np.ndarray:
    return group.kept_sectors(rows.braiding, rows.sites[:, :1])
