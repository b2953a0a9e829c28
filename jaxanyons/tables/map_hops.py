"""The hops of a map between two systems. All are listed at once, for it and its adjoint."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays.host import places_in_runs
from ..kernels.layout import Layout
from ..runtime import memory
from ..space.rows import Rows
from .hops import HopLister, Hops, Stack
from .path_hops import distinct_amplitudes

# What the list, and then sorting it into tables, holds for each hop.
_LISTING_BYTES = 100


def require_room_to_list(count: int) -> None:
    advice = "Use fewer anyons, or a momentum sector."
    memory.require(_LISTING_BYTES * count, f"Listing about {count:,} removals", advice)


class MapHops(NamedTuple):
    """out[target] += couplings[coupling] · character(element) · matrices[word]† · in[source]."""

    layout: Layout
    source_layout: Layout
    matrices: Stack
    targets: np.ndarray
    sources: np.ndarray
    words: np.ndarray
    couplings: np.ndarray
    elements: np.ndarray

    def adjoint(self) -> "MapHops":
        """The kernel conjugates the couplings and the characters."""
        layouts, rows = (self.source_layout, self.layout), (self.sources, self.targets)
        fields = self.words, self.couplings, self.elements
        return MapHops(*layouts, self.matrices.adjoints(), *rows, *fields)

    def into_paths(self) -> "MapHops":
        """For a target whose rows are paths, where the matrices so far have a column for each row.

        Every number of a matrix becomes a hop, from one amplitude to another.
        """
        source = self.source_layout.by_amplitude()
        if source.rows >= 2**31:
            raise MemoryError("the source of this map is too long for its table: use more devices")
        hop, path, targets, values = self.matrices.nonzeros(self.words)
        examples, words = distinct_amplitudes(values)
        numbers = Stack(sparse.csr_array(values[examples, None]), 1)
        sources = self.source_layout.amplitude_rows(self.sources[hop], path)
        fields = words, self.couplings[hop], self.elements[hop]
        return MapHops(self.layout, source, numbers, targets, sources, *fields)


class ListedMap(HopLister):
    """`rows` are those of either system."""

    def __init__(self, rows: Rows, hops: MapHops) -> None:
        super().__init__(rows, hops.matrices)
        self.layout = hops.layout
        self.source_layout = hops.source_layout
        self.rows_per_chunk = 2**16
        crowding = np.broadcast_to(np.int8(1), hops.words.shape)  # it is in the matrices
        entries = self.number([hops.words, hops.couplings, hops.elements, crowding])
        order = np.argsort(hops.targets, kind="stable")
        self._hops = Hops(hops.targets[order].astype(np.int64), hops.sources[order], entries[order])

    def chunks(self, targets: Iterable[np.ndarray]) -> Iterator[Hops]:
        for rows in targets:
            first, last = (
                self._hops.targets.searchsorted(rows, side) for side in ("left", "right")
            )
            chosen = np.repeat(first, last - first) + places_in_runs(last - first)
            yield self._hops.only(chosen)
