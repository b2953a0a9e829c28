"""From a list of hops to the rectangles of `slots.py`, on the host."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..arrays.gathers import padded
from ..arrays.threads import for_each, spans
from ..kernels.layout import Layout
from ..kernels.pieces import Entries
from ..kernels.slots import Rectangle, Slots
from .layers import EntrySizes, pair_counts
from .passes import ListedHops

# At most this share of the full orbits overflow, since their sums are held in memory.
_OVERFLOW = 0.3
# A rectangle of the overflow takes the rows that fill more than this share of its width.
_FILLED = 0.5
# A further rectangle, which must be compiled too, costs as much as padding by this many numbers,
# or by half a slot in every row.
_NEGLIGIBLE_PADDING = 2**19
_HOPS_PER_CHUNK = 2**18

Shape = tuple[int, int]


def slots_of(
    layout: Layout,
    source: Layout,
    parts: list[ListedHops],
    entries: Entries[np.ndarray],
    sizes: EntrySizes,
    largest: Callable[[list[list[int]]], list[int]],
) -> Slots:
    """Takes over `parts`, one for each device of this process.

    `largest` is the maximum, entry by entry, over all the tables that are to have one shape.
    """
    depths = pair_counts(entries)
    counts = [_pieces_per_row(part, depths) for part in parts]
    longer = largest([_longer_rows(layout, own).ravel().tolist() for own in counts])
    shapes = _shapes(layout, np.reshape(longer, (-1, 2)))
    own = [_filled(layout, source, parts.pop(0), depths, n, shapes, sizes) for n in counts]
    return jax.tree.map(lambda *arrays: layout.devices.put(arrays), *own)


def _chunks(hops: ListedHops) -> list[tuple[int, int]]:
    rows = len(hops.starts) - 1
    return spans(0, rows, max(_HOPS_PER_CHUNK * rows // max(len(hops.sources), 1), 1))


def _pieces_per_row(hops: ListedHops, depths: np.ndarray) -> np.ndarray:
    counts, one_each = np.zeros(len(hops.starts) - 1, np.int32), depths.max(initial=1) == 1

    def count(span: tuple[int, int]) -> None:
        starts = hops.starts[span[0] : span[1] + 1]
        if not one_each:
            sums = depths.take(hops.entries.values[starts[0] : starts[-1]]).cumsum()
            starts = np.append(0, sums)[starts - starts[0]]
        counts[slice(*span)] = np.diff(starts)

    for_each(count, _chunks(hops))
    return counts


def _longer_rows(layout: Layout, counts: np.ndarray) -> np.ndarray:
    """[n]: how many full orbits, and how many short ones, have more than n pieces."""
    length = int(counts.max(initial=0)) + 1
    kinds = np.split(counts, [layout.full_orbits])
    return np.column_stack([len(c) - np.bincount(c, minlength=length).cumsum() for c in kinds])


def _shapes(layout: Layout, longer: np.ndarray) -> list[Shape]:
    """The main rectangle, and then those of the overflow from the widest on."""
    (full, short), rows = longer.T, layout.full_orbits
    negligible = max(_NEGLIGIBLE_PADDING // layout.fusion_dim, rows // 2)
    width, most = int((full > _OVERFLOW * rows).sum()), int((full > 0).sum())
    if (most - width) * rows < negligible:
        width = most
    shapes, taken = [(width, rows)], 0
    left = padded(full[width:], len(full)) + short  # those have no slot in the main rectangle
    while taken < left[0]:
        width = int((left > taken).sum())
        end = min(max(left[int(_FILLED * width)], taken + negligible // width), left[0])
        shapes.append((width, int(end) - taken))
        taken = int(end)
    return shapes


class _Members(NamedTuple):
    """The ascending rows of an overflow rectangle, and how many of their pieces came before it."""

    rows: np.ndarray
    skipped: np.ndarray


def _overflowing(layout: Layout, counts: np.ndarray, shapes: Sequence[Shape]) -> list[_Members]:
    (width, _), *overflow = shapes
    left = counts.copy()
    left[: layout.full_orbits] -= width
    rows = np.flatnonzero(left > 0)
    # Narrow keys are sorted in linear time.
    keys = left.take(rows).astype(np.min_scalar_type(left.max(initial=0)))
    rows = rows.take(np.argsort(~keys, kind="stable"))
    groups = np.split(rows, np.cumsum([count for _, count in overflow], dtype=int))[:-1]
    return [_Members(own, width * (own < layout.full_orbits)) for own in map(np.sort, groups)]


def _piece_fields(
    source: Layout, hops: ListedHops, depths: np.ndarray, own: slice
) -> list[np.ndarray]:
    """The source's start and the pair of each piece of some hops."""
    starts = hops.sources.values[own].astype(source.index_dtype) * source.fusion_dim
    entry = hops.entries.values[own].astype(np.intp)
    if depths.max(initial=1) == 1:
        return [starts, 1 + entry]
    depth = depths.take(entry)
    hop = np.repeat(np.arange(len(entry)), depth)
    pairs = (1 + depths.cumsum().take(entry) - depth.cumsum()).take(hop) + np.arange(len(hop))
    return [starts.take(hop), pairs]


def _filled(
    layout: Layout,
    source: Layout,
    hops: ListedHops,
    depths: np.ndarray,
    counts: np.ndarray,
    shapes: Sequence[Shape],
    sizes: EntrySizes,
) -> Slots:
    """One device's slots, as NumPy arrays. Padding reads row 0, which is soon in the cache."""
    members = _overflowing(layout, counts, shapes)
    kinds = np.dtype(source.index_dtype), np.min_scalar_type(sizes.last_pair)
    tables = [[np.zeros(shape, kind) for kind in kinds] for shape in shapes]

    def fill(span: tuple[int, int]) -> None:
        first, last = span
        found = _piece_fields(source, hops, depths, slice(hops.starts[first], hops.starts[last]))
        # A zero in front serves as the padding.
        fields = [np.zeros(1 + len(found[0]), kind) for kind in kinds]
        for field, values in zip(fields, found, strict=True):
            field[1:] = values
        ends = 1 + counts[first:last].cumsum()
        begins = ends - counts[first:last]

        def enter(
            rectangle: list[np.ndarray], column: int, begins: np.ndarray, ends: np.ndarray
        ) -> None:
            places = begins + np.arange(len(rectangle[0]))[:, None]
            places *= places < ends
            for table, field in zip(rectangle, fields, strict=True):
                table[:, column : column + len(begins)] = field.take(places)

        full = slice(max(layout.full_orbits - first, 0))
        enter(tables[0], first, begins[full], ends[full])
        for rectangle, (rows, skipped) in zip(tables[1:], members, strict=True):
            low, high = rows.searchsorted(span)
            if low < high:
                own = rows[low:high] - first
                enter(rectangle, low, begins.take(own) + skipped[low:high], ends.take(own))

    for_each(fill, _chunks(hops))

    links, taken, targets = np.zeros(layout.rows, layout.index_dtype), 1, []
    for (rows, _), (_, count) in zip(members, shapes[1:], strict=True):
        links[rows] = (taken + np.arange(len(rows))) * layout.fusion_dim
        targets.append(padded(rows.astype(layout.index_dtype), count))
        taken += count
    main, *overflow = (
        Rectangle(shape, bool(sizes.layers), sources.ravel(), pairs.ravel(), own)
        for shape, (sources, pairs), own in zip(shapes, tables, [None, *targets], strict=True)
    )
    return Slots(main, tuple(overflow), links if overflow else None)
