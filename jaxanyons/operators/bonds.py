"""Couplings on bonds and sites, over one period of a sector's translations."""

import math
from collections.abc import Mapping

import numpy as np

from ..arrays.numbers import coupling_array
from ..arrays.traced import check_or_nan, nearly_equal, numpy_for
from ..common.arguments import by_charge
from ..common.types import Array
from ..configurations.system import System
from ..space.rows import Rows
from ..space.sector import Sector
from ..symmetry.group import Symmetry


def invariant(sector: Sector, name: str, values: Array) -> Array:
    """Values (Lx, Ly, ..) over one period. The mean gives each cell its share of a gradient."""
    for axis in np.flatnonzero(sector.symmetry.resolved).tolist():
        step = sector.symmetry.steps[axis]
        periods = values.reshape(*values.shape[:axis], -1, step, *values.shape[axis + 1 :])
        mean, by = periods.mean(axis=axis, keepdims=True), f" by {step} cells" * (step > 1)
        values = check_or_nan(
            nearly_equal(periods, mean),
            mean.squeeze(axis),
            f"{name} breaks the translation symmetry{by} in {'xy'[axis]}, which the sector "
            f"{sector.momentum} needs. Give None for the momentum in {'xy'[axis]}.",
        )
    return values


def per_charge(system: System, name: str, value: object, default: object) -> dict[int, object]:
    """One value for all anyons, or {charge: value}, as a value for each species in its order."""
    if not isinstance(value, Mapping):
        return dict.fromkeys(system.counts, value)
    named = by_charge(name, value, system.present)
    return {charge: named.get(charge, default) for charge in system.counts}


def on_grid(sector: Sector, name: str, value: object, shape: tuple[int, ...], what: str) -> Array:
    """A number or an array of `shape`, which is (L,) too for a chain, as (Lx, Ly, the rest)."""
    values = coupling_array(name, value, sector.dtype)
    if values.shape == shape[:1] and shape[1:] == (1,):
        values = values[:, None]
    if values.shape not in ((), shape):
        raise ValueError(f"{name} must have {what} {shape}, got {values.shape}")
    return numpy_for(values).broadcast_to(values, shape).reshape(*shape[:2], -1)


def per_cell(sector: Sector, name: str, value: object) -> Array:
    """A user's value for the cells, as (cells of a period in x, in y, 1)."""
    values = on_grid(sector, name, value, sector.system.lattice.size, "the shape of the cells")
    return invariant(sector, name, values)


def per_bond(sector: Sector, name: str, value: object) -> Array:
    """A user's value for the bonds, as (cells of a period in x, in y, bonds per cell)."""
    lattice = sector.system.lattice
    values = coupling_array(name, value, sector.dtype)
    shape = (*lattice.size, len(lattice.bonds))
    is_open_chain = lattice.bonds == ((0, 0, 1, 0),) and not lattice.periodic[0]
    if is_open_chain and shape[1] == 1 and values.size and values.shape == (shape[0] - 1,):
        values = numpy_for(values).pad(values, (0, 1), "edge")  # for the bond that the end cuts
    if values.shape == shape[:1] and shape[1:] == (1, 1):
        values = values.reshape(shape)
    if values.shape not in ((), shape[2:], shape):
        raise ValueError(
            f"{name} must be a number, one for each bond of the cell ({shape[2]}), or an "
            f"array of shape {shape}, got shape {values.shape}"
        )
    if values.shape == shape:
        return invariant(sector, name, values)
    return sector.symmetry.one_period(numpy_for(values).broadcast_to(values, shape))


def stacked(dtype: np.dtype, values: list[Array]) -> Array:
    """Couplings along a new axis: in NumPy if they can be, and otherwise in `dtype`."""
    xp = numpy_for(values)
    return xp.stack([own if xp is np else xp.asarray(own, dtype) for own in values])


def seen_from_cells(symmetry: Symmetry, per_cell: int) -> np.ndarray:
    """The places in a flattened array (Lx, Ly, per_cell) × 2 of a cell, and one relative to it.

    The result has that shape. The second cell counts from the corner of the first one's period.
    """
    shape = (*symmetry.lattice.size, per_cell) * 2
    x, y, s, dx, dy, other = np.indices(shape, sparse=True)
    step_x, step_y = symmetry.steps
    places = np.broadcast_arrays(x, y, s, dx + x - x % step_x, dy + y - y % step_y, other)
    return np.ravel_multi_index(places, shape, mode="wrap")


def walk_classes(symmetry: Symmetry) -> np.ndarray:
    """For each walk (a directed bond), its number once the sector's translates are merged.

    That is twice its bond's place in a flattened `per_bond`, plus 1 if it goes backwards.
    """
    shape = (*symmetry.steps, len(symmetry.lattice.bonds), 2)
    numbers = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    return np.ravel(symmetry.every_period(numbers))


def most_neighbours(rows: Rows) -> int:
    return len(rows.braiding.walks.outgoing)


def most_bonded_pairs(rows: Rows) -> float:
    """A bound on Σ_bonds n_i n_j."""
    count = rows.system.n_anyons
    return most_neighbours(rows) * (count / 2 if rows.system.hard_core else count**2 / 4)
