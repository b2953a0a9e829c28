"""The projector on the total charge of the anyons along a chain of bonds."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...basis.basis import Basis, sector_of
from ...basis.gathering import gather
from ...basis.path_rows import has_path_rows
from ...basis.rows import Rows
from ...basis.system import System
from ...common.arguments import has_length, integer
from ...common.types import Charge, Numbers
from ...fusion.paths import count_paths
from ...fusion.words import Words
from ...kernels.hops import HopLister, Hops
from ...lattices import Lattice
from ...lattices.motions import crosses_itself
from ...models.access import charge_index
from ...runtime import memory
from ..bonds import invariant, on_grid, walk_classes
from ..operator import Operator, single_term
from ..supports import Supports, period_sites
from ..term import HopTerm

# (x, y, s), where x and y may lie outside the lattice.
Site = tuple[int, int, int]
# For each entry of the dense projector while it is made, and for each that a table then holds.
_BLOCK_BYTES, _COUPLING_BYTES = 80, 10


def cluster_projector(
    basis: Basis, sites: Sequence[Sequence[int] | int], charge: Charge, weights: Numbers = 1.0
) -> Operator:
    """Σ_cells w P, where P projects on `sites` all holding an anyon, with the total `charge`.

    The total is that inside a loop drawn tightly round the bonds from each site to the next, so
    it includes no other anyon. The sum has every translate that no open edge cuts.

    Args:
        sites: those of the cluster of cell (0, 0), each bonded to the next. They are not wrapped:
            the site before (0, 0) is (-1, 0).
        weights: a number, or (Lx, Ly) with one for each translation; (L,) for a chain.

    Example:
        >>> import jaxanyons as ja
        >>> basis = ja.Basis(ja.models.fibonacci(), ja.lattices.chain(8), 8)
        >>> H = -ja.cluster_projector(basis, [0, 1, 2], "tau")
    """
    sector = sector_of(basis)
    system, lattice = sector.system, sector.system.lattice
    if not system.hard_core and system.can_share_a_site():
        raise ValueError("a cluster has one anyon on each site, so it needs hard_core=True")
    term = ClusterProjector(_checked_cluster(lattice, sites), charge_index(system.model, charge))
    values = on_grid(sector, "weights", weights, lattice.size, "the shape of the cells")
    return single_term(sector, term, invariant(sector, "weights", values))


def _require_room(rows: Rows, width: int) -> None:
    """The projector couples all the paths across a cluster, whose number grows exponentially."""
    system = rows.system
    if width > system.n_anyons:  # no cluster is ever full
        return
    largest = sorted(system.order, key=lambda a: system.model.quantum_dimensions[a])[-width:]
    paths = int(count_paths(system.model, Counter(largest)).max())
    # There is a matrix for each place of the cluster. Where rows are paths, its entries are hops.
    states = system.fusion_dim * (system.n_anyons - width + 1)
    if has_path_rows(system):
        states = rows.count * math.prod(system.lattice.size)
    memory.require(
        paths * (_BLOCK_BYTES * paths + _COUPLING_BYTES * states),
        f"A cluster of {width} sites, which couples {memory.count_text(paths)} fusion states,",
        "Use fewer sites.",
    )


def _checked_cluster(lattice: Lattice, sites: object) -> tuple[Site, ...]:
    if getattr(sites, "ndim", 0):
        sites = np.asarray(sites).tolist()
    if isinstance(sites, str) or not isinstance(sites, Sequence) or len(sites) < 2:
        raise ValueError(f"sites must be a list of two or more sites, got {sites!r}")
    cluster = tuple(_checked_site(lattice, site) for site in sites)
    for pair in itertools.pairwise(cluster):
        if _walk_between(lattice, *pair) is None:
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


def _checked_site(lattice: Lattice, site: object) -> Site:
    if lattice.shape[1:] == (1,) and (has_length(site, 1) or not np.iterable(site)):
        site = (*site, 0) if np.iterable(site) else (site, 0)
    if not has_length(site, len(lattice.shape)):
        form = "(x, y)" if len(lattice.shape) == 2 else "(x, y, s)"
        raise ValueError(f"a site of this lattice is {form}, got {site!r}")
    x, y, s, *_ = (*(integer(f"each coordinate of site {site}", entry) for entry in site), 0)
    return x, y, s


def _walk_between(lattice: Lattice, start: Site, end: Site) -> tuple[int, int] | None:
    """The bond of the cell that joins two sites, and 1 if it points from `end` to `start`."""
    for backwards, (a, b) in enumerate([(start, end), (end, start)]):
        if (bond := (a[2], b[2], b[0] - a[0], b[1] - a[1])) in lattice.bonds:
            return lattice.bonds.index(bond), backwards
    return None


def _cells_reached(lattice: Lattice, cluster: np.ndarray, homes: np.ndarray) -> np.ndarray:
    """The cells (sites, homes, 2) of a cluster's translates, each wrapped as a whole."""
    corner = cluster[:, :2].min(axis=0)
    return (homes + corner) % lattice.size + (cluster[:, None, :2] - corner)


@dataclass(frozen=True)
class ClusterProjector(HopTerm):
    """A coupling for each cell of a period."""

    sites: tuple[Site, ...]
    channel: int

    def label(self, system: System) -> str:
        sites = " ".join(",".join(map(str, site)) for site in self.sites)
        return f"cluster_projector({sites}: {system.model.charges[self.channel]})"

    def norm_bound(self, rows: Rows) -> float:
        return rows.system.n_anyons  # each is the first of at most one cluster

    def supports(self, system: System, couplings: np.ndarray) -> list[Supports]:
        cluster, homes = np.array(self.sites), period_sites(system)[:, :, 0, :2].reshape(-1, 2)
        sites = np.tile(cluster, (len(homes), 1, 1))
        sites[..., :2] = _cells_reached(system.lattice, cluster, homes).swapaxes(0, 1)
        found = Supports(("cluster", len(cluster), self.channel), sites, couplings.ravel())
        # The loop round a cluster that crosses itself depends on the end from which it is drawn.
        return [found if crosses_itself(system.lattice, cluster) else found.both_ways()]

    def lister(self, rows: Rows, words: Words) -> HopLister:
        _require_room(rows, len(self.sites))
        return _Lister(rows, words, self)


class _Lister(HopLister):
    words: Words

    def __init__(self, rows: Rows, words: Words, term: ClusterProjector) -> None:
        super().__init__(rows, words)
        lattice, self._channel = rows.system.lattice, term.channel
        cluster, per_cell = np.array(term.sites), 2 * len(lattice.bonds)
        reached = _cells_reached(lattice, cluster, np.indices(lattice.size).reshape(2, -1).T)
        whole = ((reached == reached % lattice.size) | lattice.periodic).all(axis=(0, 2))
        cells = (reached % lattice.size) @ (lattice.size[1], 1)
        # Each array has a column for every cell.
        self._stops = cells * len(lattice.sites) + cluster[:, 2:]
        steps = [_walk_between(lattice, *pair) or (0, 0) for pair in itertools.pairwise(term.sites)]
        self._walks = np.array(
            [cells[i + back] * per_cell + 2 * bond + back for i, (bond, back) in enumerate(steps)]
        )
        self._couplings = walk_classes(rows.system)[::per_cell] // per_cell
        self._cell_of_first = np.full(lattice.n_sites, -1)
        self._cell_of_first[self._stops[0, whole]] = np.flatnonzero(whole)

    def chunks(self, targets: Iterable[np.ndarray]) -> Iterator[Hops]:
        return map(self._projectors, targets)

    def _projectors(self, targets: np.ndarray) -> Hops:
        """Gather the anyons, project, and take them back."""
        sites = self.rows.sites.take(targets, axis=1)
        rows, anyons = np.nonzero(self._cell_of_first[sites.T] >= 0)
        cells = self._cell_of_first[sites[anyons, rows]]
        system = self.rows.system
        order, rules = np.array(system.order), system.model.fusion_rules > 0
        # The charges that the anyons so far can fuse to.
        totals = np.tile(np.arange(len(rules)) == 0, (len(rows), 1))
        for stop in self._stops:
            taken, anyons = np.nonzero(sites.T[rows] == stop[cells, None])
            rows, cells, totals = rows[taken], cells[taken], totals[taken]
            for charge in system.counts:
                own = order[anyons] == charge
                totals[own] = totals[own] @ rules[:, charge]
        rows, cells = rows[totals[:, self._channel]], cells[totals[:, self._channel]]
        words = np.zeros(len(rows), np.int32)
        if len(self.words.generators.labels.charges) > 1 and len(rows):
            route = self._stops[:, cells], self._walks[:, cells]
            words, places = gather(self.rows.braiding, self.words, sites[:, rows], *route)
            words = self.words.projected(words, places, self._channel, len(self._stops))
        entries = self.number([words, self._couplings[cells], 0 * rows, 0 * rows + 1])
        return Hops(targets[rows], targets[rows], entries)
