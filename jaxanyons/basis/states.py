"""States as path amplitudes on named configurations: the form that is made by hand, and stored."""

from collections.abc import Mapping

import numpy as np

from ..arrays.host import spans
from ..common.types import Momentum
from .path_rows import PathRows
from .rows import Rows


def assemble(
    rows: Rows, momentum: Momentum | None, sites: np.ndarray, amplitudes: np.ndarray
) -> np.ndarray:
    """The flat state with `amplitudes` (count, d) on configurations `sites` (N, count).

    These may be any members of their orbits, at most one of each. Reduced rows keep only the part
    that belongs to the sector.
    """
    if isinstance(rows, PathRows):
        return _flattened(rows, momentum, rows.on_rows(momentum, amplitudes.ravel()))
    d = rows.system.fusion_dim
    paths = np.zeros((rows.sites.shape[1], d), dtype=rows.system.dtype)
    words = rows.braiding.new_words()
    for start, stop in spans(0, len(amplitudes), max(2**18 // d, 1)):
        chunk = np.ascontiguousarray(sites[:, start:stop], dtype=rows.sites.dtype)
        targets, shifts = rows.orbits.locate(chunk)
        moved = amplitudes[start:stop] * rows.system.characters(momentum, shifts).conj()[:, None]
        if shifts.any() and not words.trivial:
            empty = rows.braiding.start(words, rows.braiding.lineup(chunk).keys)
            moves = rows.braiding.translate(words, empty, chunk, shifts)
            for word in np.unique(moves):
                moved[moves == word] = words.apply(word, moved[moves == word].T).T
        paths[targets[targets >= 0]] = moved[targets >= 0]
    return _flattened(rows, momentum, paths)


def _flattened(rows: Rows, momentum: Momentum | None, paths: np.ndarray) -> np.ndarray:
    """Reduces the tail in place."""
    flat, head = paths.ravel(), rows.layout.all_full_rows * rows.layout.fusion_dim
    flat[head : rows.dim(momentum)] = rows.embedding(momentum).conj().T @ flat[head:]
    return flat[: rows.dim(momentum)]


def _configurations(rows: Rows) -> np.ndarray:
    return rows.sites[:, :1] if isinstance(rows, PathRows) else rows.sites


def stored_layout(rows: Rows) -> dict[str, np.ndarray]:
    """Row r of a stored state has the anyon of charge charges[i] on site sites[r, i]."""
    return {
        "sites": _configurations(rows).T,
        "charges": np.array(rows.system.order, dtype=np.int32),
    }


def to_stored(rows: Rows, momentum: Momentum | None, state: np.ndarray) -> np.ndarray:
    """A flat state as d path amplitudes for each row, which no choice of ours affects."""
    if len(rows.kinds):
        head = rows.layout.all_full_rows * rows.layout.fusion_dim
        tail = rows.embedding(momentum) @ state[head:]
        state = np.concatenate([state[:head], tail.astype(state.dtype)])
    return rows.on_all_paths(momentum, state) if isinstance(rows, PathRows) else state


def from_stored(
    rows: Rows, momentum: Momentum | None, stored: np.ndarray, layout: Mapping[str, np.ndarray]
) -> np.ndarray:
    """The flat state, whichever representatives and order it was stored with."""
    system, own = rows.system, _configurations(rows)
    sites, charges = np.asarray(layout["sites"]), np.asarray(layout["charges"]).tolist()
    if (
        sorted(charges) != sorted(system.order)
        or sites.shape != own.shape[::-1]
        or stored.size != own.shape[1] * system.fusion_dim
        or not 0 <= sites.min() <= sites.max() < system.lattice.n_sites
    ):
        raise ValueError("the stored configurations are not those of this basis")
    paths = stored.reshape(-1, system.fusion_dim)
    if (
        not isinstance(rows, PathRows)
        and tuple(charges) == system.order
        and np.array_equal(sites.T, own)
    ):
        return _flattened(rows, momentum, paths.copy()) if len(rows.kinds) else stored.ravel()
    species = [np.sort(sites[:, np.equal(charges, a)], axis=1) for a in system.counts]
    sites = np.hstack(species).T.astype(own.dtype, order="C")
    if not np.array_equal(np.sort(rows.orbits.locate(sites)[0]), np.arange(own.shape[1])):
        raise ValueError("the stored configurations are not one of each orbit of this basis")
    return assemble(rows, momentum, sites, paths)
