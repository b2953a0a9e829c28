"""The term behind `local`, `fusion_projector` and `cluster_projector`, and its hops."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays.host import distinct
from ..arrays.threads import threaded
from ..arrays.traced import numpy_for
from ..common.types import Array
from ..configurations.gathering import gather
from ..configurations.system import System
from ..fusion.clusters import totals
from ..fusion.generators import Letter, Order
from ..fusion.paths import count_paths
from ..fusion.words import Words
from ..lattices.motions import crosses_itself
from ..runtime import memory
from ..space.path_rows import has_path_rows
from ..space.rows import Rows
from ..symmetry.group import Symmetry
from ..tables.hops import HopLister, Hops
from .bonds import most_bonded_pairs
from .clusters import ClusterTerm, Translates, cells_reached, cluster_text
from .supports import Supports, period_sites
from .term import Term

# For each entry of the dense projector while it is made, and for each that a table then holds.
_BLOCK_BYTES, _COUPLING_BYTES = 80, 10


class Channel(NamedTuple):
    """The states of a cluster's anyons with one `total` charge, and the operators on them.

    With `size` 1 that is the projector. Otherwise it is every |tree i><tree j|, row by row.
    `charges` has what must be on each site, or is empty for any anyons.
    """

    total: int
    charges: Order = ()
    size: int = 1


@dataclass(frozen=True)
class Local(ClusterTerm):
    """Each place has a coupling for each operator of each channel. The channels are orthogonal.

    `name` is the label of a projector, which stored files know by its own function's name.
    """

    channels: tuple[Channel, ...]
    name: str = ""

    @property
    def width(self) -> int:
        return len(self.clusters[0])

    @property
    def operators(self) -> list[tuple[Channel, tuple[int, int] | None]]:
        """What each coupling of a place multiplies."""
        pairs = ((own, (i, j)) for own in self.channels for i, j in np.ndindex(own.size, own.size))
        return [(own, pair if own.size > 1 else None) for own, pair in pairs]

    def label(self, system: System) -> str:
        names = system.model.charges
        blocks = []
        for total, charges, size in self.channels:
            anyons = f"{' '.join(names[a] for a in charges)} → " if charges else ""
            shape = f" {size}×{size}" if size > 1 else ""
            blocks.append(anyons + names[total] + shape)
        return self.name or f"local({cluster_text(self.clusters[0])}: {', '.join(blocks)})"

    def _matrices(self, couplings: Array) -> Iterator[Array]:
        """(.., places, size, size) for each channel."""
        by_place, start = self.by_place(couplings), 0
        for *_, size in self.channels:
            own = by_place[..., start : (start := start + size**2)]
            yield own.reshape(*own.shape[:-1], size, size)

    def adjoint(self, couplings: Array) -> Array:
        if all(channel.size == 1 for channel in self.channels):
            return couplings.conj()
        turned = [m.swapaxes(-1, -2).reshape(*m.shape[:-2], -1) for m in self._matrices(couplings)]
        return numpy_for(couplings).concatenate(turned, axis=-1).conj().reshape(couplings.shape)

    def sizes(self, couplings: Array) -> Array:
        """The entries of a matrix count as large as its largest."""
        xp = numpy_for(couplings)
        largest = [
            xp.repeat(xp.abs(m).max(axis=(-1, -2))[..., None], m.shape[-1] ** 2, axis=-1)
            for m in self._matrices(couplings)
        ]
        return xp.concatenate(largest, axis=-1).reshape(couplings.shape)

    def summands(self, couplings: Array) -> dict[Term, Array]:
        pairs = zip(self.channels, self._matrices(couplings), strict=True)
        shape = *couplings.shape[:2], -1
        return {replace(self, channels=(channel,)): own.reshape(shape) for channel, own in pairs}

    def norm_bound(self, rows: Rows) -> float:
        """For projectors: how many clusters can be full at once."""
        if len(self.clusters) == 1 and rows.system.hard_core:
            return rows.system.n_anyons  # each is the first of at most one
        return most_bonded_pairs(rows)

    def norm_bound_with(self, rows: Rows, couplings: Array) -> Array:
        """By Schur's test, a matrix's norm is at most the largest sum in a row or a column."""
        xp, system = numpy_for(couplings), rows.system
        sums = [xp.abs(own).sum(axis) for own in self._matrices(couplings) for axis in (1, 2)]
        norms = xp.hstack(sums).max(axis=1)
        bound = self.norm_bound(rows) * norms.max()
        return (
            xp.minimum(bound, rows.symmetry.n_translations * norms.sum())
            if system.hard_core
            else bound
        )

    def share_of_rows(self, system: System) -> float:
        sites = system.lattice.n_sites
        return min(math.perm(system.n_anyons, self.width) / math.perm(sites, self.width), 1)

    def supports(self, symmetry: Symmetry, couplings: np.ndarray) -> list[Supports]:
        # The way past other anyons on the same sites depends on their order, and what a mirror
        # makes of a matrix depends on the gauge.
        system = symmetry.system
        rotates = system.hard_core or not system.can_share_a_site()
        mirrors = rotates and all(channel == Channel(channel.total) for channel in self.channels)
        homes, found = period_sites(symmetry)[:, :, 0, :2].reshape(-1, 2), []
        values = couplings.reshape(len(homes), len(self.clusters), -1)
        for i, cluster in enumerate(map(np.array, self.clusters)):
            sites = np.tile(cluster, (len(homes), 1, 1))
            sites[..., :2] = cells_reached(system.lattice, cluster, homes).swapaxes(0, 1)
            # The loop round a cluster that crosses itself depends on the end at which it starts.
            one_way = not mirrors or crosses_itself(system.lattice, cluster)
            for operator, own in zip(self.operators, values[:, i].T, strict=True):
                kind = "cluster", self.width, operator
                supports = Supports(kind, sites, own, rotates=rotates, mirrors=mirrors)
                found.append(supports if one_way else supports.both_ways())
        return found

    def lister(self, rows: Rows, words: Words, places: Sequence[int] | None = None) -> HopLister:
        translates = Translates(rows.symmetry, self.clusters, places)
        require_room(rows, self.width, len(self.operators), len(translates.places))
        return _Lister(rows, words, self, translates)


def require_room(rows: Rows, width: int, operators: int, translates: int) -> None:
    """An operator couples all the paths across a cluster, whose number grows exponentially."""
    system = rows.system
    # No wider cluster is ever full, and a basis has been checked for room for one on the bonds.
    if width > system.n_anyons or (width, operators) == (2, 1):
        return
    largest = sorted(system.order, key=lambda a: system.model.quantum_dimensions[a])[-width:]
    paths = int(count_paths(system.model, Counter(largest)).max())
    # There is a matrix for each place in the fusion order. Where rows are paths, entries are hops.
    states = system.fusion_dim * (system.n_anyons - width + 1)
    if has_path_rows(rows.symmetry):
        states = rows.count * translates
    memory.require(
        paths * (_BLOCK_BYTES * paths + _COUPLING_BYTES * states * operators),
        f"A cluster of {width} sites, which couples {memory.count_text(paths)} fusion states,",
        "Use fewer sites.",
    )


class _Lister(HopLister):
    words: Words

    def __init__(self, rows: Rows, words: Words, term: Local, translates: Translates) -> None:
        super().__init__(rows, words)
        self._term, self._translates = term, translates
        self._operators = term.operators

    def chunks(self, targets: Iterable[np.ndarray]) -> Iterator[Hops]:
        # Words are made in one thread, so that every run numbers them alike.
        return itertools.starmap(self._hops, threaded(self._full_clusters, targets))

    def _full_clusters(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each cluster with an anyon on every site: its row, translate, and anyons (width, ..).

        Where anyons share sites, each way to take one from every site counts.
        """
        sites, translates = self.rows.sites.take(targets, axis=1), self._translates
        # (clusters, anyons, rows). Most second sites are empty, so all are sought at once.
        starting = translates.starting_at.T
        seconds = (
            np.append(translates.stops[1], -1).astype(sites.dtype)[starting].take(sites, axis=1)
        )
        meets = np.zeros(seconds.shape, bool)
        for site in sites:
            meets |= seconds == site
        rows, first, cluster = np.unravel_index(np.flatnonzero(meets.T), meets.T.shape)
        chosen, anyons = starting[cluster, sites[first, rows]], first[None]
        for stop in translates.stops[1:].astype(sites.dtype):
            found = np.flatnonzero((sites.take(rows, axis=1) == stop.take(chosen)).T)
            taken, anyon = np.divmod(found, len(sites))
            rows, chosen, anyons = rows[taken], chosen[taken], np.vstack([anyons[:, taken], anyon])
        return targets[rows], chosen, anyons

    def _hops(self, rows: np.ndarray, chosen: np.ndarray, anyons: np.ndarray) -> Hops:
        translates = self._translates
        acts = self._acts(anyons, translates.walks[0, chosen])
        if not (kept := acts.any(axis=1)).all():
            rows, chosen, anyons, acts = rows[kept], chosen[kept], anyons[:, kept], acts[kept]
        sites = self.rows.sites.take(rows, axis=1)
        words = self._words(sites, anyons, translates.walks[:, chosen], acts)
        hop, operator = np.nonzero(acts)
        couplings = translates.places[chosen[hop]] * len(self._operators) + operator
        entries = self.number([words[hop, operator], couplings, 0 * hop, 0 * hop + 1])
        return Hops(rows[hop], rows[hop], entries)

    def _acts(self, anyons: np.ndarray, walks: np.ndarray) -> np.ndarray:
        """(count, operators): whether the `anyons` (width, count) have states in each channel."""
        model, charges = self.rows.system.model, np.take(self.rows.system.order, anyons)
        rightward = self.rows.braiding.walks.rightward[walks]
        examples, kinds = distinct([*charges, rightward])
        acts = np.zeros((len(examples), len(self._operators)), bool)
        for row, example in zip(acts, examples, strict=True):
            own = tuple(charges[:, example].tolist())
            # On a chain with no braiding, the total may depend on the order by x.
            possible = totals(model, own if rightward[example] else own[::-1])
            row[:] = [c.total in possible and c.charges in ((), own) for c, _ in self._operators]
        return acts[kinds]

    def _words(
        self, sites: np.ndarray, anyons: np.ndarray, walks: np.ndarray, acts: np.ndarray
    ) -> np.ndarray:
        """Gather the anyons, apply each operator that `acts`, and take them back."""
        words = np.zeros(acts.shape, np.int32)
        if len(self.words.generators.labels.charges) == 1 or not len(acts):
            return words
        # A projector commutes with every braid of the cluster's own anyons.
        straighten = any(channel.size > 1 for channel in self._term.channels)
        ways, places = gather(self.rows.braiding, self.words, sites, anyons, walks, straighten)
        for (channel, trees), own, results in zip(self._operators, acts.T, words.T, strict=True):
            # A hop's matrix is the adjoint of its word.
            letter = Letter((), None, 0, channel.total, self._term.width, trees).adjoint()
            results[own] = self.words.sandwiched(ways[own], letter, ways[own], places[own])
        return words
