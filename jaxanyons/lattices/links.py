"""The bonds of a finite lattice, as arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .cell import Bond, Position


class Links(NamedTuple):
    """Every bond of every cell, as arrays of shape (Lx, Ly, bonds per cell, ..)."""

    start: np.ndarray  # site numbers
    end: np.ndarray
    exists: np.ndarray  # False where an open edge cuts the bond
    origin: np.ndarray  # (.., 2), in units of the lattice vectors
    step: np.ndarray  # (.., 2)
    winding: np.ndarray  # (.., 2): signed crossings of the x and y seams


def repeat_bonds(
    cell_sites: Sequence[Position],
    cell_bonds: Sequence[Bond],
    size: tuple[int, int],
    periodic: tuple[bool, bool],
) -> Links:
    """The bonds of one cell, repeated over `size` cells."""
    sites, bonds = np.array(cell_sites), np.array(cell_bonds, dtype=int).reshape(-1, 4)
    cells = np.moveaxis(np.indices(size), 0, -1)[:, :, None]
    winding, reached = np.divmod(cells + bonds[:, 2:], size)
    strides = (size[1] * len(sites), len(sites))
    origin = cells + sites[bonds[:, 0]]
    # Not a difference of positions, which would round differently in each cell.
    step = bonds[:, 2:] + (sites[bonds[:, 1]] - sites[bonds[:, 0]])
    return Links(
        start=cells @ strides + bonds[:, 0],
        end=reached @ strides + bonds[:, 1],
        exists=((winding == 0) | periodic).all(axis=-1),
        origin=origin,
        step=np.broadcast_to(step, origin.shape),
        winding=winding,
    )
