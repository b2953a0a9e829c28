"""Calls to `listing.cc`, for large systems of one hard-core species. They release the GIL.

Each named tuple here is a struct there, with the same fields in the same order.
"""

import ctypes
import functools
import threading
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from ...configurations.ranking import Ranking
from ...configurations.system import System
from ...lattices.walks import Walks
from ...runtime import native
from ..translations import Shifts

SOURCE = native.Source(Path(__file__).with_name("listing.cc"), flags=("-ftree-vectorize",))
# With fewer rows NumPy has finished before the library would be built, even once.
_LEAST_ROWS = 2**15
_LOCK = threading.Lock()


@functools.cache
def library() -> ctypes.CDLL | None:
    try:
        return native.load(SOURCE)
    except native.Unavailable:
        return None


def can_list(system: System, ranking: Ranking, n_shifts: int) -> bool:
    """Whether C++ covers the system, and pays. This builds the library if need be."""
    if len(system.counts) != 1 or not system.hard_core or ranking.dtype != np.int16:
        return False
    with _LOCK:
        return system.count_configurations() >= _LEAST_ROWS * n_shifts and bool(library())


class Numbering(NamedTuple):
    """The sizes of `Shifts`."""

    n_anyons: int
    n_sites: int
    line: int
    cell: int
    minor: int
    n_shifts: int


class Index(NamedTuple):
    """From a configuration to its rank, and from that to its row and shift."""

    ranked: np.ndarray  # int16: each site's number in a rank
    last_rank: int
    by_site: np.ndarray  # int64
    rows: np.ndarray  # int32
    shifts: np.ndarray  # int16


class Moves(NamedTuple):
    """The arrays of `Walks`, as int32 and float64; the coupling of each move; each site's cell.

    The last three are from `Gauge`, in int64. A `denominator` of 0 says that there are no phases.
    """

    braids: int
    n_directions: int
    n_walks: int
    width: int
    height: int
    outgoing: np.ndarray
    neighbours: np.ndarray
    couplings: np.ndarray
    rank: np.ndarray
    column: np.ndarray
    seam: np.ndarray
    sites_left: np.ndarray
    cells: np.ndarray
    points: np.ndarray
    origins: np.ndarray
    step: np.ndarray
    period_y: int
    step_x: int
    step_y: int
    denominator: int = 0
    phases: np.ndarray = np.zeros(0, np.int64)  # of each move
    heights: np.ndarray = np.zeros(0, np.int64)

    @classmethod
    def of(cls, walks: Walks, couplings: np.ndarray, shifts: Shifts, braids: bool) -> Self:
        lattice = shifts.system.lattice
        sizes = len(walks.outgoing), len(walks.step), *lattice.size
        whole = [walks.outgoing, walks.neighbours, couplings, walks.rank, walks.column, walks.seam]
        whole += [walks.sites_left, lattice.positions]
        real = walks.points, walks.origins, walks.step
        arrays = [np.ascontiguousarray(array, np.int32) for array in whole]
        arrays += [np.ascontiguousarray(array, float) for array in real]
        steps = np.floor_divide(lattice.size, shifts.periods).tolist()
        return cls(*[braids, *sizes, *arrays, shifts.minor, *steps])  # type: ignore[arg-type]


class Classified(NamedTuple):
    """Hops in the order of their targets. Those of one class have the same entry.

    Attributes:
        keys: for each class, what names it in every call.
        examples: a hop of each class.
    """

    targets: np.ndarray
    sources: np.ndarray
    classes: np.ndarray
    keys: list[bytes]
    examples: np.ndarray


def least_members(
    numbering: Numbering, first: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The twin of `Orbits._least_in`, for `count` configurations from the `first` (N, 1) on."""
    sites, symmetric = np.empty((numbering.n_anyons, count), np.int16), np.empty(count, bool)
    kept = _call("jaxanyons_least_members", numbering, (first, count, sites, symmetric))
    return sites[:, :kept].copy(), symmetric[:kept].copy()


def enter(numbering: Numbering, index: Index, first_row: int, sites: np.ndarray) -> None:
    """The twin of `Orbits._enter`, for consecutive rows. It writes to the arrays of `index`."""
    given = first_row, sites.shape[1], np.ascontiguousarray(sites, np.int16)
    _call("jaxanyons_enter", numbering, index, given)


def classified_hops(
    numbering: Numbering, index: Index, moves: Moves, rows: np.ndarray, sites: np.ndarray
) -> Classified:
    """Every allowed move out of `rows`, whose configurations are `sites` (N, rows)."""
    most, rows = sites.size * moves.n_directions, np.ascontiguousarray(rows, np.int32)
    targets, sources, examples = (np.empty(most, np.int32) for _ in range(3))
    classes = np.empty(most, np.int64)  # as indices, which `take` would first widen
    keys, n_classes = np.empty(most, "V16"), np.zeros(1, np.int64)
    chunk = len(rows), rows, sites, targets, sources, classes, keys, examples, n_classes
    count = _call("jaxanyons_classified_hops", numbering, index, moves, chunk)
    hops = (array[:count] for array in (targets, sources, classes))
    return Classified._make([*hops, keys[: n_classes[0]].tolist(), examples[: n_classes[0]]])


def _call(name: str, *structs: tuple[int | np.ndarray, ...]) -> int:
    """Each struct has 64-bit fields: an integer, or the address of a contiguous array."""
    function = getattr(library(), name)
    function.restype = ctypes.c_int64
    arguments = []
    for fields in structs:
        assert all(x.flags.c_contiguous for x in fields if isinstance(x, np.ndarray))
        numbers = [x.ctypes.data if isinstance(x, np.ndarray) else x for x in fields]
        arguments.append((ctypes.c_int64 * len(fields))(*numbers))
    if (count := function(*arguments)) < 0:
        raise MemoryError("the host ran out of memory while listing the configurations and hops")
    return count
