"""The turns of a lattice about its centre. An *angle* counts twelfths of a full turn."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from .lattice import Lattice
from .motions import Motion, cell_linear_parts, determinant, motions

FULL_TURN, HALF_TURN, QUARTER_TURN = 12, 6, 3
_ORDER_OF_TRACE = {1: 6, 0: 4, -1: 3, -2: 2}


class Turns(NamedTuple):
    """The powers of the counter-clockwise turn by 2π / `order`, which keeps the sites and bonds.

    Its `matrix` and its `centre` are in units of the lattice vectors.
    """

    lattice: Lattice
    order: int
    matrix: np.ndarray
    centre: np.ndarray

    def matrix_of(self, angle: int) -> np.ndarray:
        return np.linalg.matrix_power(self.matrix, angle * self.order // FULL_TURN % self.order)

    def motion(self, angle: int) -> Motion:
        cell, matrix = np.array(self.lattice.sites), self.matrix_of(angle)
        cells = matrix @ (cell[0] - self.centre) + self.centre - cell
        site = np.abs(cells - np.rint(cells)).max(axis=1).argmin()
        origin = np.append(np.rint(cells[site]).astype(int), site)
        return next(motions(self.lattice, matrix, origin[None]))

    def images(self, angle: int) -> np.ndarray:
        """Where each site goes on a torus, by its number."""
        return self.motion(angle).site_images(self.lattice)


@functools.lru_cache(16)
def turns_of(lattice: Lattice) -> Turns:
    """The largest turn of the endless lattice, whether or not it keeps the boundaries.

    Of several centres it takes the cell's first site, or else the first in the cell by x and y.
    """
    first, found = np.array(lattice.sites[0]), []
    origins = np.array([(0, 0, s) for s in range(len(lattice.sites))])
    for matrix in cell_linear_parts(lattice):
        order = _ORDER_OF_TRACE.get(int(matrix.trace()))
        if determinant(matrix) < 0 or order is None or matrix[1, 0] < 0:
            continue
        for motion in motions(lattice, matrix, origins):
            image = lattice.sites[motion.images[0, 2]] - matrix @ first
            for cells in itertools.product(range(4), repeat=2) if _keeps(lattice, motion) else ():
                centre = np.linalg.solve(np.eye(2) - matrix, image + cells)
                centre -= np.floor(centre + 1e-7)
                rank = -order, not np.allclose(centre, first), *centre.round(7)
                found.append((rank, Turns(lattice, order, matrix, centre)))
    none = (0,), Turns(lattice, 1, np.eye(2, dtype=int), first)
    return min(found, key=lambda pair: pair[0], default=none)[1]


def _keeps(lattice: Lattice, motion: Motion) -> bool:
    """Whether it takes every bond to a bond."""
    ends = motion.moved(np.array([[(0, 0, a), (dx, dy, b)] for a, b, dx, dy in lattice.bonds]))
    return all(
        {(a, b, u - x, v - y), (b, a, x - u, y - v)} & set(lattice.bonds)
        for (x, y, a), (u, v, b) in ends.tolist()
    )
