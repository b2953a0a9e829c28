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

    def finished(self) -> Self:
        self.starts = np.append(0, np.cumsum(self.counts, dtype=np.int64))
        return self

    def sizes(self) -> ListSizes:
        read = int(self.sources.values.max()) + 1 if len(self.sources) else 0
        return ListSizes(len(self.sources), int(self.counts.max(initial=0)), read)


def renumber_sources(*lists: ListedHops) -> np.ndarray:
    """Let the sources count only the rows that some list reads. Returns those rows."""
    sources = [own.sources.values for own in lists]
    read = np.zeros(max(int(own.max(initial=0)) for own in sources) + 1, bool)
    for own in sources:
        read[own] = True
    numbers = np.cumsum(read, dtype=np.uint32) - read
    for own in sources:
        own[:] = numbers[own]
    return np.flatnonzero(read)


class ListedPass(NamedTuple):
    """The hops that read the rows of one array, and those that read images of them."""

    direct: ListedHops
    from_images: ListedHops


def listed_passes(lister: HopLister) -> list[dict[int, ListedPass]]:
    return [_list_part(lister, part) for part in lister.layout.devices.own_parts]


def _list_part(lister: HopLister, part: int) -> dict[int, ListedPass]:
    layout, source = lister.layout, lister.source_layout
    origins = range(OWN_SHORT_ORBITS, layout.devices.parts)
    passes = {o: ListedPass(ListedHops(layout.rows), ListedHops(layout.rows)) for o in origins}
    chunks = [
        span
        for rows in layout.rows_of(part)
        for span in spans(rows.start, rows.stop, lister.rows_per_chunk)
    ]
    targets = (np.arange(*c, dtype=np.int32 if c[1] < 2**31 - 2 else np.int64) for c in chunks)

    has_images = lister.rows.symmetry.point_order > 1

    def counted(hops: Hops) -> dict[ListedHops, Hops]:
        found = {}
        if has_images and (turned := hops.sources >= source.all_rows).any():
            for origin, own in _by_origin(layout, source, hops.only(turned), images=True).items():
                found[passes[origin].from_images] = own
            hops = hops.only(~turned)
        found |= {passes[o].direct: own for o, own in _by_origin(layout, source, hops).items()}
        for builder, own in found.items():
            builder.count(own.targets)
        return found

    done = 0
    for batch in batches(threaded(counted, lister.chunks(targets))):
        done += len(batch)
        for builder in (own for both in passes.values() for own in both):
            builder.add([own[builder] for own in batch if builder in own], done / len(chunks))
    return passes


def _by_origin(layout: Layout, source: Layout, hops: Hops, images: bool = False) -> dict[int, Hops]:
    """Hops by their pass, with each row numbered as in the array that holds it.

    Sources that are `images` go by their rows, and keep their numbers.
    """
    parts, (targets, sources, entries) = layout.devices.parts, hops
    rows = sources - sources // source.all_rows * source.all_rows if images else sources
    passes = {}
    if parts > 1:
        (here, targets), (there, rows) = layout.homes(targets), source.homes(rows)
        origins, everywhere = (
            (here - there) % parts,
            Hops(targets, sources if images else rows, entries),
        )
        present = {OWN_FULL_ORBITS, *np.flatnonzero(np.bincount(origins)).tolist()}
        passes = {origin: everywhere.only(origins == origin) for origin in present}
        hops, rows = passes[OWN_FULL_ORBITS], rows[origins == OWN_FULL_ORBITS]
    if (short := rows >= source.full_orbits).any():
        few, first = hops.only(np.flatnonzero(short)), source.full_orbits * (not images)
        passes[OWN_SHORT_ORBITS] = few._replace(sources=few.sources - first)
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
