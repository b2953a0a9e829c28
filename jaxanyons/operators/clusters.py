"""Terms on clusters of sites, each bonded to the next, which every cell of the lattice repeats.

A *place* is one cluster in one cell of a sector's period. Places count as the flattened weights do.
"""

import abc
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..common.types import Array
from ..configurations.system import System
from ..fusion.words import Words
from ..kernels.table import Table
from ..lattices import Lattice
from ..space.rows import Rows, kept_with_rows
from ..symmetry.group import Symmetry
from ..tables.building import TableForm, build_table, table_form
from ..tables.hops import HopLister, ListerFor
from ..tables.layers import CommonSizes
from .bonds import walk_classes
from .term import HopTerm

# (x, y, s), where x and y may lie outside the lattice.
Site = tuple[int, int, int]
Cluster = tuple[Site, ...]
# Measured: a pass over the vector for one place costs about as much as this many places' hops.
_PLACES_PER_PASS = 4
# With fewer places × amplitudes, the whole table takes no longer than the call itself.
LEAST_WORK = 2**13


@dataclass(frozen=True)
class ClusterTerm(HopTerm):
    """Its couplings are (cells of a period in x, in y, clusters × those of one place)."""

    clusters: tuple[Cluster, ...]

    @abc.abstractmethod
    def lister(self, rows: Rows, words: Words, places: Sequence[int] | None = None) -> HopLister:
        """For some places, by default all."""

    @abc.abstractmethod
    def share_of_rows(self, system: System) -> float:
        """About which share of the rows one cluster acts on."""

    def n_places(self, symmetry: Symmetry) -> int:
        return math.prod(symmetry.steps) * len(self.clusters)

    def by_place(self, couplings: Array) -> Array:
        """(.., places, the couplings of one). Leading axes are those of stacked operators."""
        *stack, x, y, _ = couplings.shape
        return couplings.reshape(*stack, x * y * len(self.clusters), -1)

    def most_single_tables(self, rows: Rows) -> int:
        """Up to how many places are faster with a table for each."""
        count = self.n_places(rows.symmetry)
        per_row = count * rows.symmetry.n_translations * self.share_of_rows(rows.system)
        # Under a turn, one place may have no hop in any row, and then could not pass on a NaN.
        if per_row * rows.count * rows.layout.fusion_dim < LEAST_WORK or rows.symmetry.order > 1:
            return 0
        return int(min(count, per_row)) // _PLACES_PER_PASS

    def table_of(self, rows: Rows, place: int) -> Table:
        """The table of one place. Those of all places have the same shapes."""
        return _place_table(rows, self, table_form(rows.layout), place)

    def lister_for(self, couplings: np.ndarray) -> ListerFor:
        places = np.flatnonzero(self.by_place(couplings).any(axis=1))
        return partial(self.lister, places=places.tolist())


@kept_with_rows
def _place_table(rows: Rows, term: ClusterTerm, form: TableForm, place: int) -> Table:
    return build_table(rows, partial(term.lister, places=[place]), form, _sizes(rows, term, form))


@kept_with_rows
def _sizes(rows: Rows, term: ClusterTerm, form: TableForm) -> CommonSizes:
    """Those that fit every place. Keeping all their tables could take many times the whole one."""
    sizes = CommonSizes(rows.layout.devices)
    for place in range(term.n_places(rows.symmetry)):
        build_table(rows, partial(term.lister, places=[place]), form, sizes)
    return sizes


class Translates:
    """The translates of some clusters, of one length m, that no open edge cuts.

    Attributes:
        stops: (m, count) the numbers of their sites.
        walks: (m - 1, count) from each site to the next.
        places: (count,).
        starting_at: (n_sites, clusters) the translate whose first site that is, or -1.
    """

    def __init__(
        self, symmetry: Symmetry, clusters: Sequence[Cluster], places: Sequence[int] | None
    ) -> None:
        lattice, per_cell = symmetry.lattice, 2 * len(symmetry.lattice.bonds)
        homes = np.indices(lattice.size).reshape(2, -1).T
        columns = []
        for number, cluster in enumerate(clusters):
            reached = cells_reached(lattice, np.array(cluster), homes)
            kept = ((reached == reached % lattice.size) | lattice.periodic).all(axis=(0, 2))
            own = walk_classes(symmetry)[::per_cell] // per_cell * len(clusters) + number
            if places is not None:
                kept &= np.isin(own, places)
            cells = (reached[:, kept] % lattice.size) @ (lattice.size[1], 1)
            stops = cells * len(lattice.sites) + np.array(cluster)[:, 2:]
            steps = [bond_between(lattice, *pair) or (0, 0) for pair in itertools.pairwise(cluster)]
            walks = [cells[i + back] * per_cell + 2 * b + back for i, (b, back) in enumerate(steps)]
            columns.append((stops, np.array(walks), own[kept]))
        self.stops, self.walks, self.places = map(np.hstack, zip(*columns, strict=True))
        self.starting_at = np.full((lattice.n_sites, len(clusters)), -1, np.int32)
        self.starting_at[self.stops[0], self.places % len(clusters)] = np.arange(len(self.places))


def bond_clusters(lattice: Lattice) -> tuple[Cluster, ...]:
    """The bonds of the cell, each from its start to its end."""
    return tuple(((0, 0, start), (dx, dy, end)) for start, end, dx, dy in lattice.bonds)


def bond_between(lattice: Lattice, start: Site, end: Site) -> tuple[int, int] | None:
    """The bond of the cell that joins two sites, and 1 if it points from `end` to `start`."""
    for backwards, (a, b) in enumerate([(start, end), (end, start)]):
        if (bond := (a[2], b[2], b[0] - a[0], b[1] - a[1])) in lattice.bonds:
            return lattice.bonds.index(bond), backwards
    return None


def cells_reached(lattice: Lattice, cluster: np.ndarray, homes: np.ndarray) -> np.ndarray:
    """The cells (sites, homes, 2) of a cluster's translates, each wrapped as a whole."""
    corner = cluster[:, :2].min(axis=0)
    return (homes + corner) % lattice.size + (cluster[:, None, :2] - corner)


def require_single_anyons(system: System, what: str) -> None:
    if not system.hard_core and system.can_share_a_site():
        raise ValueError(f"{what} has at most one anyon on each site, so it needs hard_core=True")


def checked_cluster(system: System, sites: object) -> Cluster:
    """A user's sites."""
    lattice = system.lattice
    require_single_anyons(system, "a cluster")
    if getattr(sites, "ndim", 0):
        sites = np.asarray(sites).tolist()
    if isinstance(sites, str) or not isinstance(sites, Sequence) or len(sites) < 2:
        raise ValueError(f"sites must be a list of two or more sites, got {sites!r}")
    cluster = tuple(checked_site(lattice, site) for site in sites)
    for pair in itertools.pairwise(cluster):
        if bond_between(lattice, *pair) is None:
            first, second = (site[: len(lattice.shape)] for site in pair)
            raise ValueError(
                f"each of sites must be bonded to the next, but {first} and {second} are not. "
                "Sites are not wrapped: across a boundary, count on to L or back to -1."
            )
    cells = np.array(cluster)[:, :2]
    if ((np.ptp(cells, axis=0) >= lattice.size) & np.logical_not(lattice.periodic)).any():
        raise ValueError(f"the cluster {sites!r} does not fit on a {lattice}")
    wrapped = zip(map(tuple, cells % lattice.size), cluster, strict=True)
    if len({(cell, site[2]) for cell, site in wrapped}) < len(cluster):
        raise ValueError(f"the cluster {sites!r} has the same site twice on a {lattice}")
    return cluster


def checked_site(lattice: Lattice, site: object) -> Site:
    x, y, s, *_ = (*lattice.site_coordinates(site), 0)
    return x, y, s


def cluster_text(cluster: Cluster) -> str:
    """For labels, which must never change."""
    return " ".join(",".join(map(str, site)) for site in cluster)
