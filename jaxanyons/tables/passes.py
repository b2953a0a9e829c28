"""A term's hops, listed device by device, and pass by pass."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ..arrays.host import GrowingArray, aligned_copy
from ..arrays.threads import batches, for_each, spans, threaded
from ..kernels.hop_list import HopList
from ..kernels.layout import Layout
from ..kernels.table import OWN_FULL_ORBITS, OWN_SHORT_ORBITS
from .hops import HopLister, Hops
from .layers import EntrySizes

# The native kernel prefetches this many hops ahead.
_PREFETCH = 192
_HOPS_PER_TASK = 2**17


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

    def finished(self) -> Self:
        self.starts = np.append(0, np.cumsum(self.counts, dtype=np.int64))
        return self

    def sizes(self) -> ListSizes:
        read = int(self.sources.values.max()) + 1 if len(self.sources) else 0
        return ListSizes(len(self.sources), int(self.counts.max(initial=0)), read)

    def spans(self) -> list[slice]:
        """Of the hops, each of which fits in a cache."""
        return [slice(*span) for span in spans(0, len(self.sources), _HOPS_PER_TASK)]

    def split(self, first_image: int) -> tuple["ListedHops", "ListedHops"]:
        """Those that read the rows, and those that read the images, which then count from 0."""
        sources, entries = self.sources.values, self.entries.values
        both, are_images = [ListedHops(0), ListedHops(0)], sources >= first_image
        images = np.diff(np.flatnonzero(are_images).searchsorted(self.finished().starts))
        for own, kind, counts in zip(
            both, (False, True), (self.counts - images, images), strict=True
        ):
            chosen, own.counts = are_images == kind, counts.astype(np.int32)
            own.add([Hops(chosen[:0], sources[chosen] - kind * first_image, entries[chosen])], 1)
        return both[0], both[1]


def renumber_sources(
    lists: Sequence[ListedHops], first: int, stop: int | None = None
) -> np.ndarray:
    """Let the sources from `first` to `stop` count only those that are read. Returns those."""
    pieces = [own.sources.values[span] for own in lists for span in own.spans()]
    read = np.zeros(max((int(own.max()) for own in pieces), default=0) + 1, bool)
    for_each(lambda own: read.put(own, True), pieces)
    numbers, found = np.arange(len(read), dtype=np.uint32), first + np.flatnonzero(read[first:stop])
    numbers[found] = first + np.arange(len(found))
    for_each(lambda own: np.copyto(own, numbers.take(own)), pieces)
    return found


def listed_passes(lister: HopLister) -> list[dict[int, ListedHops]]:
    """An image goes to the pass of its row. It keeps its number, which is after all the rows."""
    return [_list_part(lister, part) for part in lister.layout.devices.own_parts]


def _list_part(lister: HopLister, part: int) -> dict[int, ListedHops]:
    layout, source = lister.layout, lister.source_layout
    passes = {o: ListedHops(layout.rows) for o in range(OWN_SHORT_ORBITS, layout.devices.parts)}
    chunks = [
        span
        for rows in layout.rows_of(part)
        for span in spans(rows.start, rows.stop, lister.rows_per_chunk)
    ]
    targets = (np.arange(*c, dtype=np.int32 if c[1] < 2**31 - 2 else np.int64) for c in chunks)

    def counted(hops: Hops) -> dict[int, Hops]:
        found = _by_origin(layout, source, hops, lister.rows.symmetry.point_order > 1)
        for origin, own in found.items():
            passes[origin].count(own.targets)
        return found

    done = 0
    for batch in batches(threaded(counted, lister.chunks(targets))):
        done += len(batch)
        for origin, listed in passes.items():
            listed.add([own[origin] for own in batch if origin in own], done / len(chunks))
    return passes


def _by_origin(layout: Layout, source: Layout, hops: Hops, has_images: bool) -> dict[int, Hops]:
    """Hops by their pass, with each row numbered as in the array that holds it."""
    parts, (targets, sources, entries), count = layout.devices.parts, hops, source.all_rows
    rows = sources - sources // count * count if has_images else sources
    passes = {}
    if parts > 1:
        (here, targets), (there, rows) = layout.homes(targets), source.homes(rows)
        origins = (here - there) % parts
        everywhere = Hops(targets, np.where(sources < count, rows, sources), entries)
        present = {OWN_FULL_ORBITS, *np.flatnonzero(np.bincount(origins)).tolist()}
        passes = {origin: everywhere.only(origins == origin) for origin in present}
        hops, rows = passes[OWN_FULL_ORBITS], rows[origins == OWN_FULL_ORBITS]
    if (short := rows >= source.full_orbits).any():
        few = hops.only(np.flatnonzero(short))
        places = np.where(few.sources < count, few.sources - source.full_orbits, few.sources)
        passes[OWN_SHORT_ORBITS], hops = few._replace(sources=places), hops.only(~short)
    return passes | {OWN_FULL_ORBITS: hops}


def hop_list_of(
    layout: Layout,
    parts: list[ListedHops],
    sizes: ListSizes,
    entries: EntrySizes,
    native: bool,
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
