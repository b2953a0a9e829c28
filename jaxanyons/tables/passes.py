"""A term's hops, listed device by device, and pass by pass."""

from typing import NamedTuple, Self

import numpy as np

from ..arrays.host import GrowingArray, aligned_copy
from ..arrays.threads import batches, spans, threaded
from ..kernels.hop_list import HopList
from ..kernels.layout import Layout
from ..kernels.table import OWN_FULL_ORBITS, OWN_SHORT_ORBITS
from .hops import HopLister, Hops
from .layers import EntrySizes

# The native kernel prefetches this many hops ahead.
_PREFETCH = 192


class ListSizes(NamedTuple):
    hops: int
    most_hops: int  # of a row
    source_rows: int


class ListedHops:
    """One device's hops of one pass, on the host. They come in the order of their targets.

    Once it is `finished`, row r has those from starts[r] to starts[r + 1].
    """

    def __init__(self, rows: int) -> None:
        self.counts = np.zeros(rows, np.int32)
        self.sources, self.entries = GrowingArray(np.uint32), GrowingArray(np.uint8)

    def count(self, targets: np.ndarray) -> None:
        """Threads may call this at once, for different rows."""
        if len(targets):
            lasts = np.append(np.flatnonzero(targets[1:] != targets[:-1]), len(targets) - 1)
            self.counts[targets[lasts]] += np.diff(lasts, prepend=-1)

    def add(self, chunks: list[Hops], share: float) -> None:
        """With these, that `share` of the rows has been listed."""
        expected = int((len(self.sources) + sum(len(own.sources) for own in chunks)) / share)
        self.sources.extend([own.sources for own in chunks], expected)
        self.entries.extend([own.entries for own in chunks], expected)

    def finished(self, renumber: bool) -> Self:
        """If they `renumber`, the sources count only the rows that are read."""
        if renumber:
            sources = self.sources.values
            read = np.zeros(int(sources.max(initial=0)) + 1, bool)
            read[sources] = True
            sources[:] = (np.cumsum(read, dtype=np.uint32) - read)[sources]
        self.starts = np.append(0, np.cumsum(self.counts, dtype=np.int64))
        return self

    def sizes(self) -> ListSizes:
        read = int(self.sources.values.max()) + 1 if len(self.sources) else 0
        return ListSizes(len(self.sources), int(self.counts.max(initial=0)), read)


def listed_passes(lister: HopLister) -> list[dict[int, ListedHops]]:
    return [_list_part(lister, part) for part in lister.layout.devices.own_parts]


def _list_part(lister: HopLister, part: int) -> dict[int, ListedHops]:
    layout = lister.layout
    origins = range(OWN_SHORT_ORBITS, layout.devices.parts)
    passes = {origin: ListedHops(layout.rows) for origin in origins}
    chunks = [
        span
        for rows in layout.rows_of(part)
        for span in spans(rows.start, rows.stop, lister.rows_per_chunk)
    ]
    targets = (np.arange(*c, dtype=np.int32 if c[1] < 2**31 - 2 else np.int64) for c in chunks)

    def counted(hops: Hops) -> dict[int, Hops]:
        by_origin = _by_origin(layout, lister.source_layout, hops)
        for origin, own in by_origin.items():
            passes[origin].count(own.targets)
        return by_origin

    done = 0
    for batch in batches(threaded(counted, lister.chunks(targets))):
        done += len(batch)
        for origin, builder in passes.items():
            builder.add([own[origin] for own in batch if origin in own], done / len(chunks))
    return passes


def _by_origin(layout: Layout, source: Layout, hops: Hops) -> dict[int, Hops]:
    """Hops by their pass, with each row numbered as in the array that holds it."""
    parts, (targets, sources, entries) = layout.devices.parts, hops
    passes = {}
    if parts > 1:
        (here, targets), (there, sources) = layout.homes(targets), source.homes(sources)
        origins, everywhere = (here - there) % parts, Hops(targets, sources, entries)
        present = {OWN_FULL_ORBITS, *np.flatnonzero(np.bincount(origins)).tolist()}
        passes = {origin: everywhere.only(origins == origin) for origin in present}
        hops = passes[OWN_FULL_ORBITS]
    if (short := hops.sources >= source.full_orbits).any():
        few = hops.only(np.flatnonzero(short))
        passes[OWN_SHORT_ORBITS] = few._replace(sources=few.sources - source.full_orbits)
        hops = hops.only(~short)
    return passes | {OWN_FULL_ORBITS: hops}


def hop_list_of(
    layout: Layout, parts: list[ListedHops], sizes: ListSizes, entries: EntrySizes, native: bool
) -> HopList:
    """Takes over `parts`, one for each device of this process."""
    devices = layout.devices
    length, kind = sizes.hops + _PREFETCH, np.min_scalar_type(entries.entries)
    wide = np.int32 if length < 2**31 else np.int64
    starts = devices.put([aligned_copy(p.starts, wide, p.starts.shape) for p in parts])
    sources = devices.put([p.sources.padded(np.uint32, length) for p in parts])
    numbers = devices.put([p.entries.padded(kind, length) for p in parts])
    parts.clear()
    limits = sizes.most_hops, entries.most_layers, sizes.source_rows, bool(entries.staged)
    return HopList(starts, sources, numbers, *limits, native)
