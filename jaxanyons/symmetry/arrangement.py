"""The choice of each orbit's representative, and the order of the rows. Both are for speed."""

import numpy as np

from ..arrays.threads import argsort, by_spans
from ..configurations.system import System
from .shifts import Shifts

# Along a longer period the anyons are so dilute that the seam's place does not matter.
_LONGEST_CENTRED = 128


def centred(group: Shifts, sites: np.ndarray) -> np.ndarray:
    """Shift each configuration to its least moment of inertia about the lattice's middle.

    That keeps the anyons away from the seams, and a hop in x never calls for a shift in y, so
    the words are short and few. The middle is a little off centre, which settles most ties.
    """
    lattice = group.system.lattice
    shifts = np.zeros(sites.shape[1], dtype=sites.dtype)
    axes = zip(lattice.positions.T, group.periods, lattice.size, strict=True)
    for cells, period, length in axes:
        shifts *= period
        if 1 < period <= _LONGEST_CENTRED:
            places = (
                np.add.outer(np.arange(length), np.arange(0, length, length // period)) % length
            )
            weights = (8 * places - 4 * length + 5) ** 2
            weights = weights.astype(np.min_scalar_type(len(sites) * weights.max()))
            moments = sum(weights.take(row, axis=0) for row in cells[sites].astype(int))
            shifts += np.argmin(moments, axis=1).astype(sites.dtype)
    return group.moved(sites, shifts)


def by_columns(system: System, sites: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The `chosen` configurations, ordered by every anyon's column and only then by their heights.

    Hops in y then stay among nearby rows, and hops in x read a few other runs of rows in step,
    with the same words. This suits caches, and leaves less to exchange between devices.
    """
    keys = by_spans(lambda own: _keys(system, sites.take(chosen[own], axis=1)), len(chosen))
    order = np.lexsort(keys) if len(keys) > 1 else argsort(keys[0])
    return by_spans(lambda own: chosen.take(order[own]), len(order))


def _keys(system: System, sites: np.ndarray) -> np.ndarray:
    """(words, count), with the leading word last."""
    columns = system.lattice.size[0]
    height = system.lattice.n_sites // columns
    x = sites // height
    keys, bound = [np.zeros(sites.shape[1], dtype=np.int64)], 1
    for digits, radix in ((x, columns), (sites - x * height, height)):
        for digit in digits:
            if bound * radix >= 2**63:
                keys, bound = [np.zeros_like(keys[0]), *keys], 1
            keys[0] *= radix
            keys[0] += digit
            bound *= radix
    return np.array(keys)
