"""States as path amplitudes on named configurations: the form of product states and of files."""

from collections.abc import Mapping

import numpy as np

from ..common.types import Momentum
from .rows import Rows


def assemble(
    rows: Rows, momentum: Momentum | None, sites: np.ndarray, amplitudes: np.ndarray
) -> np.ndarray:
    """The flat state with `amplitudes` (count, d) on configurations `sites` (N, count).

    These may be any members of their orbits, at most one of each. Reduced rows keep only the part
    that belongs to the sector.
    """
    flat = rows.on_rows(momentum, sites, amplitudes).ravel()
    if len(rows.kinds):  # in place, which saves a copy of the state
        head = rows.layout.all_full_rows * rows.layout.fusion_dim
        flat[head : rows.dim(momentum)] = rows.embedding(momentum).conj().T @ flat[head:]
    return flat[: rows.dim(momentum)]


def stored_layout(rows: Rows) -> dict[str, np.ndarray]:
    """Row r of a stored state has the anyon of charge charges[i] on site sites[r, i]."""
    return {
        "sites": rows.configurations.T,
        "charges": np.array(rows.system.order, dtype=np.int32),
    }


def to_stored(rows: Rows, momentum: Momentum | None, state: np.ndarray) -> np.ndarray:
    """A flat state as d path amplitudes for each row, which no convention affects."""
    if len(rows.kinds):
        head = rows.layout.all_full_rows * rows.layout.fusion_dim
        tail = rows.embedding(momentum) @ state[head:]
        state = np.concatenate([state[:head], tail.astype(state.dtype)])
    return rows.on_configurations(momentum, state)


def from_stored(
    rows: Rows, momentum: Momentum | None, stored: np.ndarray, layout: Mapping[str, np.ndarray]
) -> np.ndarray:
    """The flat state, whichever representatives and order it was stored with."""
    system, own = rows.system, rows.configurations
    sites, charges = np.asarray(layout["sites"]), np.asarray(layout["charges"]).tolist()
    if (
        sorted(charges) != sorted(system.order)
        or sites.shape != own.shape[::-1]
        or stored.size != own.shape[1] * system.fusion_dim
        or not ((sites >= 0) & (sites < system.lattice.n_sites)).all()
    ):
        raise ValueError("the stored configurations are not those of this basis")
    if tuple(charges) != system.order or not np.array_equal(sites.T, own):
        species = [np.sort(sites[:, np.equal(charges, a)], axis=1) for a in system.counts]
        sites = np.hstack(species).astype(own.dtype, order="F")
        if not np.array_equal(np.sort(rows.orbits.locate(sites.T)[0]), np.arange(len(sites))):
            raise ValueError("the stored configurations are not one of each orbit of this basis")
    return assemble(rows, momentum, sites.T, stored.reshape(-1, system.fusion_dim))
