"""Packing rows with different numbers of pieces into rectangular tables.

An *item* is a target row with a fixed number of slots of each grade. Every row gets one item of a
main shape that suits most rows, and as many narrow overflow items as it still needs.
"""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import distinct, places_in_runs
from .hops import Hops
from .layers import Grade, Layers

Shape = tuple[int, int, int]  # slots of each grade

# Relative costs, fitted on a CPU: a slot of each grade, and an item. The part of an item's cost
# that does not grow with d, its cache misses, is shared among the d entries.
_SLOT_COSTS = np.array([1.0, 2.0, 2.3])
_ITEM_COST, _ITEM_MISSES = 4.0, 16.0
# Slots are unrolled. Beyond these counts a CPU runs out of registers, and compiling takes long.
_WIDEST, _MOST_SLOTS = 32, (32, 12, 4)


class Plan(NamedTuple):
    main: Shape
    overflow: Shape


class Items(NamedTuple):
    targets: np.ndarray  # (items,)
    sources: np.ndarray  # (items, slots)
    pieces: np.ndarray  # (items, slots)


class _Pieces(NamedTuple):
    """The pieces of some hops, row by row."""

    targets: np.ndarray  # (rows,)
    lengths: np.ndarray  # (rows,)
    sources: np.ndarray
    pieces: np.ndarray


def narrow_plan(fusion_dim: int, width: int = 4) -> Plan:
    """Overflow items alone, which compile fastest."""
    return Plan((0, 0, 0), (width, 0, 0) if fusion_dim == 1 else (0, 0, width))


def best_plan(sample: Hops, layers: Layers, fusion_dim: int) -> Plan:
    """The plan that applies a sample of the rows most cheaply."""
    rows = _pieces(sample, layers)
    if not len(rows.targets):
        return narrow_plan(fusion_dim)
    grades, starts = layers.grade[rows.pieces], np.cumsum(rows.lengths) - rows.lengths
    counts = np.array([np.add.reduceat(grades == g, starts, dtype=np.int64) for g in Grade])
    examples, groups = distinct(list(counts))
    counts, weights = counts[:, examples].astype(np.int32), np.bincount(groups) / len(groups)

    most = _MOST_SLOTS if fusion_dim > 1 else (_WIDEST, 0, 0)
    mains = np.indices([slots + 1 for slots in most]).reshape(3, -1).astype(np.int32)
    mains = mains[:, mains.sum(axis=0) <= _WIDEST]
    left: Any = 0
    for count, slots in zip(counts, mains, strict=True):
        left = np.maximum(left + count - slots[:, None], 0)
    plans, item = [], _ITEM_COST + _ITEM_MISSES / fusion_dim
    for width in (2, 4, 8):
        overflow = narrow_plan(fusion_dim, width).overflow
        costs = _SLOT_COSTS @ mains + item * mains.any(axis=0)
        costs += (item + _SLOT_COSTS @ overflow) * (-(-left // width) @ weights)
        plans.append((costs.min(), Plan(tuple(mains[:, costs.argmin()].tolist()), overflow)))
    return min(plans)[1]


def _pieces(hops: Hops, layers: Layers) -> _Pieces:
    counts, pieces = layers.count.take(hops.entries), layers.first.take(hops.entries)
    targets, sources = hops.targets, hops.sources
    if (counts != 1).any():
        targets, sources = np.repeat(targets, counts), np.repeat(sources, counts)
        pieces = np.repeat(pieces, counts) + places_in_runs(counts)
    starts = np.flatnonzero(np.concatenate([[True], targets[1:] != targets[:-1]])[: len(targets)])
    return _Pieces(targets[starts], np.diff(starts, append=len(targets)), sources, pieces)


def pack(hops: Hops, layers: Layers, plan: Plan) -> tuple[Items, Items]:
    """The main items and the overflow items."""
    rows = _pieces(hops, layers)
    width, narrow = sum(plan.main), sum(plan.overflow)
    row = np.repeat(np.arange(len(rows.targets), dtype=np.int32), rows.lengths)
    slots = _slots(layers.grade.take(rows.pieces), row, rows.lengths, plan.main)

    spilled = np.flatnonzero(slots >= width)
    extra = -(-np.bincount(row[spilled], minlength=len(rows.targets)) // narrow)
    places = row * width + slots
    boundary = len(rows.targets) * width
    places[spilled] = boundary + (np.cumsum(extra) - extra)[row[spilled]] * narrow
    places[spilled] += slots[spilled] - width

    # Padding reads row 0, which is soon in the cache, and multiplies it by zero.
    sources, pieces = np.zeros((2, boundary + extra.sum() * narrow), dtype=np.uint32)
    places = places.astype(np.intp)
    sources[places], pieces[places] = rows.sources, rows.pieces
    targets = rows.targets.astype(np.uint32)
    main = targets[: len(targets) * bool(width)]
    return (
        Items(main, *(a[:boundary].reshape(len(main), width) for a in (sources, pieces))),
        Items(
            np.repeat(targets, extra),
            *(a[boundary:].reshape(-1, narrow) for a in (sources, pieces)),
        ),
    )


def _slots(grades: np.ndarray, row: np.ndarray, lengths: np.ndarray, shape: Shape) -> np.ndarray:
    """Each piece's slot in its row. Those beyond a grade's slots queue behind the next grade."""
    ends = np.cumsum(lengths)
    if not grades.any() or not any(shape):
        return np.arange(len(row), dtype=np.int32) - np.repeat(
            (ends - lengths).astype(np.int32), lengths
        )
    slots = np.zeros(len(row), dtype=np.int32)
    waiting, first = np.zeros(0, dtype=np.intp), 0
    for grade, room in zip(Grade, shape, strict=True):
        own = np.flatnonzero(grades == grade)
        counts = np.diff(np.searchsorted(own, ends), prepend=0)
        slots[own] = first + places_in_runs(counts)
        slots[waiting] += counts[row[waiting]]
        first += room
        waiting = np.concatenate([own[slots[own] >= first], waiting[slots[waiting] >= first]])
    return slots
