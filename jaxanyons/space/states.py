"""States as path amplitudes on named configurations: the form of product states and of files."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np

from ..kernels.flat_order import FlatOrder, Run
from ..runtime.transfers import LazyArray
from .rows import Rows


def assemble(
    rows: Rows, sector: int, sites: np.ndarray, amplitudes: LazyArray, part: int
) -> np.ndarray:
    """A device's `part` of the working vector with d `amplitudes` on each of `sites` (N, count).

    These may be any members of their orbits, at most one of each. Short orbits keep only what
    belongs to the sector.
    """
    layout, short = rows.layout, rows.layout.rows_of(part)[1]
    vector = rows.on_rows(sector, sites, amplitudes, part).ravel()
    paths = vector[layout.head :][: len(short) * layout.fusion_dim]
    tail = rows.embedding(sector, short).conj().T @ paths
    vector[layout.head :] = 0  # in place, which saves a copy
    vector[layout.head :][: len(tail)] = tail
    return vector[: layout.length]


def stored_layout(rows: Rows) -> dict[str, np.ndarray]:
    """Row r of a stored state has the anyon of charge charges[i] on site sites[r, i]."""
    return {
        "sites": rows.configurations.T,
        "charges": np.array(rows.system.order, dtype=np.int32),
    }


def to_stored(
    rows: Rows, sector: int, read: Callable[[Run], np.ndarray], dtype: np.dtype
) -> LazyArray:
    """A state as d path amplitudes for each row, which no convention affects."""
    runs, parts = FlatOrder(rows.layout, rows.tails(sector)).runs(), rows.layout.devices.parts

    def on_rows() -> Iterator[np.ndarray]:
        yield from map(read, runs[:parts])
        for run in runs[parts:]:
            yield rows.embedding(sector, rows.layout.rows_of(run.part)[1]) @ read(run)

    size = rows.configurations.shape[1] * rows.system.fusion_dim
    pieces = rows.on_configurations(sector, on_rows())
    return LazyArray.from_pieces((size,), dtype, pieces)


def from_stored(
    rows: Rows, sector: int, stored: LazyArray, layout: Mapping[str, np.ndarray]
) -> Callable[[int], np.ndarray]:
    """What makes each device's part, whichever representatives and order it was stored with."""
    system, own = rows.system, rows.configurations
    sites, charges = np.asarray(layout["sites"]), np.asarray(layout["charges"]).tolist()
    if (
        sorted(charges) != sorted(system.order)
        or sites.shape != own.shape[::-1]
        or stored.size != own.shape[1] * system.fusion_dim
        or not 0 <= sites.min(initial=0) <= sites.max(initial=0) < system.lattice.n_sites
    ):
        raise ValueError("the stored configurations are not those of this basis")
    if tuple(charges) != system.order or not all(map(np.array_equal, sites.T, own)):
        species = [np.sort(sites[:, np.equal(charges, a)], axis=1) for a in system.counts]
        sites = np.hstack(species).astype(own.dtype, order="F")
        if not np.array_equal(np.sort(rows.orbits.locate(sites.T)[0]), np.arange(len(sites))):
            raise ValueError("the stored configurations are not one of each orbit of this basis")
    return partial(assemble, rows, sector, sites.T, stored)
