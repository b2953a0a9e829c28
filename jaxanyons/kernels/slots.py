"""Hops in rectangular tables, and the JAX kernel on them. It only gathers.

Every full row has the same number of *slots*, each for one piece. A row with more pieces has a link
to a row of a second, shorter *level* of slots, and so on. A level is summed before the one that
links to it, so no result is ever scattered, and every run adds in the same order.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays.gathers import bin_sums, padded, take
from ..arrays.host import places_in_runs, spans, threaded
from ..basis.layout import Layout
from ..common.types import Array
from .hop_list import ListedHops, Sums
from .matrices import Entries, EntrySizes
from .pieces import Operands, gathered, whole_rows
from .tiles import add_by_tiles, tiling

# The slots that one GPU kernel sums. From 32 on, XLA shares each sum among threads.
_GROUP = 28
# A level of fewer numbers leaves a GPU idle, and XLA may then store its pieces before summing.
_FEW_NUMBERS = 2**15
# At most this share of a level's rows go on to the next, whose sums are held in memory.
_OVERFLOW = 0.3
# A level takes all that is left if that pads it by fewer numbers than this.
_NEGLIGIBLE_PADDING = 2**18
_ROWS_PER_CHUNK = 2**12


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["sources", "coefficients", "layers", "links", "targets"],
    meta_fields=["shape"],
)
@dataclass(frozen=True)
class Level:
    """Row 0 of an overflow level is empty. The tables are flat, or a TPU would copy them."""

    shape: tuple[int, int, int]  # groups, the slots of a group, rows
    sources: Array
    coefficients: Array
    layers: Array | None  # None if every piece is a multiple of the identity
    links: Array | None  # (rows,) into the next level; in the first, for the reduced rows too
    targets: Array | None  # (rows,) of an overflow level: whose pieces they are


class Slots(NamedTuple):
    levels: tuple[Level, ...]

    @classmethod
    def of(
        cls,
        layout: Layout,
        parts: list[ListedHops],
        entries: Entries[np.ndarray],
        sizes: EntrySizes,
        largest: Callable[[list[np.ndarray]], np.ndarray],
    ) -> "Slots":
        """Takes over `parts`, one for each device of this process.

        `largest` is the maximum, entry by entry, over all the tables that are to have one shape.
        """
        counts = [_pieces_per_row(part, entries) for part in parts]
        ranked = [np.hstack(list(map(np.sort, np.split(c, [layout.full_rows])))) for c in counts]
        shapes = _shapes(layout, largest(ranked))
        numbers = [sizes.last_coefficient, sizes.layers][: 1 + bool(sizes.layers)]
        kinds = [np.min_scalar_type(n) for n in numbers]
        own = [_filled(layout, parts.pop(0), entries, count, shapes, kinds) for count in counts]
        return cls(jax.tree.map(lambda *arrays: layout.devices.put(arrays), *own))

    def temporaries(self, layout: Layout, platform: str) -> int:
        """The numbers that `add` holds beside its arguments, on one device."""
        d, rows = layout.fusion_dim, [level.shape[2] for level in self.levels[1:]]
        groups = [level.shape[1] * level.shape[2] * d for level in self.levels]
        stored = [
            n for n, own in zip(groups, self.levels, strict=True) if own.shape[2] * d < _FEW_NUMBERS
        ]
        return (sum(rows) + layout.rows * (platform == "cpu")) * d + sum(sorted(stored)[-2:])

    def add(self, operands: Operands, sums: Sums, length: int) -> tuple[jax.Array, jax.Array]:
        """`sums` plus the hops: a vector of `length`, and the paths of the reduced rows."""
        layout, (first, *overflow) = operands.layout, self.levels
        d, dtype = layout.fusion_dim, operands.source.dtype
        deeper = None
        for level in reversed(overflow):
            zeros = jnp.zeros(level.shape[2] * d, dtype)
            deeper = _add_level(operands, level, deeper, zeros)
        full, reduced = (
            jnp.zeros(size, dtype) if start is None else start
            for start, size in zip(sums, (length, layout.reduced_rows * d), strict=True)
        )
        if deeper is not None and first.links is not None and layout.reduced_rows:
            reduced += whole_rows(operands.layout, deeper, first.links[layout.full_rows :]).ravel()
        return _add_level(operands, first, deeper, full), reduced

    def overlaps(self, operands: Operands, bra: jax.Array, count: int) -> jax.Array:
        """Σ bra[target] · hop for the hops of each of `count` couplings."""
        total = jnp.zeros(count, bra.dtype)
        for level in self.levels:
            if level.sources.size:
                total += _overlaps(operands, level, bra, count)
        return total


def _pieces(
    operands: Operands,
    level: Level,
    slot: jax.Array,
    first: jax.Array | int,
    shape: tuple[int, int],
) -> tuple[jax.Array, jax.Array]:
    """Coefficient numbers (slots, rows) and pieces (slots, rows, d), from `slot` and row `first`.

    Several slots at once can be read only for all the rows.
    """
    start = slot.astype(np.int32 if level.sources.size < 2**31 else np.int64) * level.shape[2]

    def block(table: Array) -> jax.Array:
        return lax.dynamic_slice(table, [start + first], [math.prod(shape)]).reshape(shape)

    pieces = gathered(
        operands, block(level.sources), None if level.layers is None else block(level.layers)
    )
    return block(level.coefficients), pieces


def _add_level(
    operands: Operands, level: Level, deeper: jax.Array | None, total: jax.Array
) -> jax.Array:
    """total + the level's slots + what its links reach in `deeper`."""
    (groups, width, rows), d = level.shape, operands.layout.fusion_dim
    if operands.target == "tpu":  # it would store a group's pieces
        groups, width = groups * width, 1

    def add_tile(first: jax.Array | int, count: int, total: jax.Array) -> jax.Array:
        def add_group(group: jax.Array, total: jax.Array) -> jax.Array:
            numbers, pieces = _pieces(operands, level, group * width, first, (width, count))
            numbers = numbers[..., None].astype(np.int32)
            if operands.target != "tpu":  # or XLA would first write the factors to memory
                numbers = jnp.broadcast_to(numbers, pieces.shape)
            sums = (pieces * take(operands.coefficients, numbers)).sum(axis=0)
            return total + padded(sums.ravel(), len(total))

        if deeper is not None and level.links is not None:
            links = lax.dynamic_slice_in_dim(level.links, first, count)
            total += padded(whole_rows(operands.layout, deeper, links).ravel(), len(total))
        if groups <= 1:
            return add_group(jnp.int32(0), total) if groups else total
        return lax.fori_loop(np.int32(0), np.int32(groups), add_group, total)

    return add_by_tiles(operands.target, rows, d, add_tile, total)


def _overlaps(operands: Operands, level: Level, bra: jax.Array, bins: int) -> jax.Array:
    groups, width, rows = level.shape
    n_tiles, count = tiling(operands.target, rows, operands.layout.fusion_dim)

    def step(index: jax.Array, total: jax.Array) -> jax.Array:
        slot, tile = index // n_tiles, index % n_tiles
        first = jnp.minimum(tile * count, rows - count)
        own = first + lax.iota(np.int32, count)
        (number,), (piece,) = _pieces(operands, level, slot, first, (1, count))
        number = number.astype(np.int32) * (own >= tile * count)
        targets = own if level.targets is None else take(level.targets, own)
        sums = (piece * whole_rows(operands.layout, bra, targets)).sum(axis=1)
        sums *= take(operands.coefficients, number)
        return total + bin_sums(sums, take(operands.matrices.coupling, number), bins)

    steps = np.int32(groups * width * n_tiles)
    return lax.fori_loop(np.int32(0), steps, step, jnp.zeros(bins, bra.dtype))


def _pieces_per_row(hops: ListedHops, entries: Entries[np.ndarray]) -> np.ndarray:
    pieces = np.maximum(entries.layers, 1)

    def count(span: tuple[int, int]) -> np.ndarray:
        starts = hops.starts[span[0] : span[1] + 1]
        sums = pieces.take(hops.entries.values[starts[0] : starts[-1]]).cumsum()
        return np.diff(np.append(0, sums)[starts - starts[0]])

    return np.concatenate(list(threaded(count, spans(0, len(hops.starts) - 1, _ROWS_PER_CHUNK))))


def _widest_group(layout: Layout, rows: int) -> int:
    """Where a group's pieces may be stored, they should be a small part of a vector."""
    parts = layout.devices.parts
    if not rows * layout.fusion_dim < _FEW_NUMBERS <= layout.length * parts:
        return _GROUP
    room = layout.rows * parts // (2 if layout.length < _FEW_NUMBERS else 3 if parts == 1 else 4)
    return int(np.clip(room // max(rows, 1), 1, _GROUP))


def _shapes(layout: Layout, counts: np.ndarray) -> list[tuple[int, int, int]]:
    """The shape of each level, from the pieces of the full and the reduced rows, each ascending."""
    shapes: list[tuple[int, int, int]] = []
    left, rows = counts[: layout.full_rows], layout.full_rows
    while True:
        allowed = int(_OVERFLOW * rows)
        enough, most = layout.devices.largest(
            [[left[-allowed - 1] if len(left) > allowed else 0, left.max(initial=0)]]
        )
        if (most - enough) * rows * layout.fusion_dim < _NEGLIGIBLE_PADDING and (enough or shapes):
            enough = most
        if shapes:
            enough = max(enough, 1)
        groups = -(-enough // _widest_group(layout, rows))
        shapes.append((groups, -(-enough // max(groups, 1)), rows))
        width = math.prod(shapes[-1][:2])
        left = left[left > width] - width
        if len(shapes) == 1:  # the reduced rows have no slot in the first level
            reduced = counts[layout.full_rows :]
            left = np.sort(np.append(left, reduced[reduced > 0]))
        (rows,) = layout.devices.largest([[len(left)]])
        if not rows:
            return shapes
        rows += 1


def _filled(
    layout: Layout,
    hops: ListedHops,
    entries: Entries[np.ndarray],
    counts: np.ndarray,
    shapes: Sequence[tuple[int, int, int]],
    kinds: Sequence[np.dtype],
) -> tuple[Level, ...]:
    """One device's levels, as NumPy arrays. Padding reads row 0, which is soon in the cache."""
    ends = np.cumsum([math.prod(shape[:2]) for shape in shapes])
    skipped = np.where(np.arange(layout.rows) < layout.full_rows, 0, ends[0])
    members = [np.arange(layout.rows), *(np.flatnonzero(counts + skipped > e) for e in ends[:-1])]
    tables = [
        [np.zeros(math.prod(s), kind) for kind in (layout.index_dtype, *kinds)] for s in shapes
    ]

    def fill(span: tuple[int, int]) -> None:
        first, last = span
        own = slice(hops.starts[first], hops.starts[last])
        coefficient, layer, depth = (field.take(hops.entries.values[own]) for field in entries[:3])
        depth = np.maximum(depth, 1)
        fields = [
            np.repeat(field, depth) for field in (hops.sources.values[own], coefficient, layer)
        ]
        fields[2] += places_in_runs(depth)
        row = np.repeat(np.arange(first, last), counts[first:last])
        slot = places_in_runs(counts[first:last]) + skipped.take(row)
        for i, (start, end) in enumerate(zip([0, *ends], ends, strict=False)):
            here = np.flatnonzero((start <= slot) & (slot < end))
            place = members[i].searchsorted(row[here]) + 1 if i else row[here]
            place += (slot[here] - start) * shapes[i][2]
            for table, field in zip(tables[i], fields, strict=False):
                table[place] = field.take(here)

    for _ in threaded(fill, spans(0, layout.rows, _ROWS_PER_CHUNK)):
        pass

    levels = []
    for i, (sources, coefficients, *layers) in enumerate(tables):
        links = targets = None
        if i + 1 < len(shapes):
            links = np.zeros(shapes[i][2] if i else layout.rows, layout.index_dtype)
            linked = members[i].searchsorted(members[i + 1]) + bool(i)
            links[linked] = 1 + np.arange(len(linked))
        if i:
            targets = padded(np.append(0, members[i]).astype(layout.index_dtype), shapes[i][2])
        levels.append(
            Level(shapes[i], sources, coefficients, layers[0] if layers else None, links, targets)
        )
    return tuple(levels)
