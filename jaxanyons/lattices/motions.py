"""Affine maps that take the sites of a lattice to sites: its rotations and mirrors.

Here a site is a triple (x, y, s) of its cell and its place in the cell, and is not wrapped.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .lattice import Lattice

# Positions that differ by less are the same. A site is much further than this from any bond.
_ROUNDING = 1e-8


class Motion(NamedTuple):
    """r → matrix @ r + t, in units of the lattice vectors.

    Attributes:
        images: (sites per cell, 3), where the sites of cell (0, 0) go.
    """

    matrix: np.ndarray
    images: np.ndarray

    def moved(self, sites: np.ndarray) -> np.ndarray:
        """The images of sites (.., 3)."""
        result = self.images[sites[..., 2]]
        result[..., :2] += sites[..., :2] @ self.matrix.T
        return result

    def site_images(self, lattice: Lattice) -> np.ndarray:
        """Where each site goes, by its number, once it is wrapped."""
        shape = (*lattice.size, len(lattice.sites))
        sites = self.moved(np.argwhere(np.ones(shape)))
        return np.ravel_multi_index(tuple(sites.T), shape, mode="wrap")


def linear_parts(lattice: Lattice) -> list[np.ndarray]:
    """Those of `cell_linear_parts` that keep the boundaries."""
    return [matrix for matrix in cell_linear_parts(lattice) if keeps_boundaries(lattice, matrix)]


def cell_linear_parts(lattice: Lattice) -> list[np.ndarray]:
    """The integer matrices of determinant ±1 that might keep the bonds.

    Such a matrix is fixed by where it takes two bonds, which must be to bonds again.
    """
    steps = lattice.links.step[0, 0]
    areas = np.abs(steps[0, 0] * steps[:, 1] - steps[0, 1] * steps[:, 0])
    if areas.max() < _ROUNDING:  # all the bonds are parallel
        steps, areas = np.eye(2), np.arange(2)
    images = np.array(list(itertools.permutations([*steps, *-steps], 2)))
    exact = np.linalg.solve(steps[[0, areas.argmax()]], images).swapaxes(1, 2)
    matrices = np.unique(np.rint(exact[_are_whole(exact).all(axis=1)]).astype(int), axis=0)
    return [m for m in matrices if abs(determinant(m)) == 1]


def determinant(matrix: np.ndarray) -> int:
    return round(np.linalg.det(matrix))


def keeps_axis(matrix: np.ndarray, axis: int) -> bool:
    """Whether it takes that lattice vector to itself or its opposite."""
    return bool(matrix[1 - axis, axis] == 0)


def keeps_boundaries(lattice: Lattice, matrix: np.ndarray) -> bool:
    if all(lattice.periodic):
        size = np.array(lattice.size)
        return not (matrix * size % size[:, None]).any()
    return all(keeps_axis(matrix, axis) for axis in (0, 1) if lattice.periodic[axis])


def on_momenta(lattice: Lattice, matrix: np.ndarray) -> np.ndarray:
    """The matrix by which a unitary motion acts on (nx, ny), and on fluxes.

    Its transpose is the motion's own matrix, in units of the lattice's two lengths.
    """
    size = np.array(lattice.size)
    return (matrix * size // size[:, None]).T


def motions(lattice: Lattice, matrix: np.ndarray, origins: np.ndarray) -> Iterator[Motion]:
    """Those with a linear part `matrix` that take site (0, 0, 0) to one of `origins` (count, 3)."""
    cell = np.array(lattice.sites)
    for origin in origins:
        positions = (cell - cell[0]) @ matrix.T + origin[:2] + cell[origin[2]]
        cells = positions[:, None] - cell
        site, image = np.nonzero(_are_whole(cells))
        if len(site) == len(cell):
            yield Motion(matrix, np.column_stack([np.rint(cells[site, image]), image]).astype(int))


def _are_whole(vectors: np.ndarray) -> np.ndarray:
    return (np.abs(vectors - np.rint(vectors)) < _ROUNDING).all(axis=-1)


def crosses_itself(lattice: Lattice, sites: np.ndarray) -> bool:
    """Whether the straight lines from each of `sites` (count, 3) to the next cross one another."""
    points = (sites[:, :2] + np.array(lattice.sites)[sites[:, 2]]) @ (1, 1j)
    reach = (np.ptp(sites[:, :2], axis=0) // lattice.size + 1) * lattice.periodic
    turns = np.array(list(itertools.product(*(range(-n, n + 1) for n in reach))))
    others = points + ((turns * lattice.size) @ (1, 1j))[:, None, None]

    def separates(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
        """Whether c and d lie on opposite sides of the line through a and b."""
        heights = np.array([((end - a) / (b - a)).imag for end in (c, d)])
        return (heights.min(axis=0) < -_ROUNDING) & (heights.max(axis=0) > _ROUNDING)

    first, second = (points[:-1, None], points[1:, None]), (others[..., :-1], others[..., 1:])
    return bool((separates(*first, *second) & separates(*second, *first)).any())
