"""Hops in rectangular tables, and the JAX kernel on them. It only gathers.

Every full orbit has the same number of *slots*, each for one piece. One with more pieces links to a
row of the *overflow*: a few shorter rectangles, each for rows of about its own width. They are
summed first, so no result is ever scattered, and every run adds in the same order.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays.gathers import bin_sums, padded, take
from ..arrays.traced import STATIC
from ..common.types import Array
from .hop_list import Sums
from .layout import Layout
from .pieces import Operands, add_by_tiles, pieces, row_starts, tiling, whole_rows

# The slots in one sum. XLA stores the pieces of a longer one, and on a TPU those of any.
_MOST_ON_CPU = 28
# A GPU's thread waits for each slot in turn. So where the overflow has too few amplitudes to fill
# the GPU, runs of this many slots get threads of their own.
_RUN, _FILLS_A_GPU = 16, 2**17


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rectangle:
    """The tables are flat, or a TPU would copy them. Padding has 0 in all of them."""

    shape: tuple[int, int] = field(metadata=STATIC)  # slots, rows
    layered: bool = field(metadata=STATIC)  # False if every piece is a multiple of the identity
    sources: Array  # where each source row begins; XLA would store a product with d
    pairs: Array
    targets: Array | None  # (rows,) in the overflow: whose pieces they are

    def runs(self, d: int, platform: str) -> int:
        """How many threads share the slots of one amplitude."""
        slots, rows = self.shape
        narrow = self.targets is not None and rows * d <= _FILLS_A_GPU and 2 * slots > 3 * _RUN
        return -(-slots // _RUN) if narrow and platform == "gpu" else 1


class Slots(NamedTuple):
    """`links` (rows,) says where each row's sum begins in the overflow, whose row 0 is empty."""

    main: Rectangle
    overflow: tuple[Rectangle, ...]
    links: Array | None

    def temporaries(self, layout: Layout, platform: str) -> int:
        """The numbers that `add` holds beside its arguments, on one device."""
        d, rows = layout.fusion_dim, (platform != "gpu") * layout.rows
        for own in self.overflow:
            runs = own.runs(d, platform)
            rows += own.shape[1] * (1 + runs * (runs > 1))
        return rows * d

    def add(self, operands: Operands, sums: Sums, length: int) -> tuple[jax.Array, jax.Array]:
        """`sums` plus the hops: a vector of `length`, and the paths of the short orbits."""
        layout, dtype = operands.layout, operands.source.dtype
        d = layout.fusion_dim
        full, short = (
            jnp.zeros(size, dtype) if start is None else start
            for start, size in zip(sums, (length, layout.short_orbits * d), strict=True)
        )
        if self.links is None:
            return _add(operands, self.main, full), short
        parts = (_add(operands, own, jnp.zeros(own.shape[1] * d, dtype)) for own in self.overflow)
        overflow = lax.optimization_barrier(jnp.concatenate([jnp.zeros(d, dtype), *parts]))
        links = jnp.asarray(self.links)
        if layout.short_orbits:
            short += whole_rows(layout, overflow, links[layout.full_orbits :]).ravel()

        def add_links(first: jax.Array | int, count: int, total: jax.Array) -> jax.Array:
            linked = whole_rows(layout, overflow, lax.dynamic_slice_in_dim(links, first, count))
            return total + padded(linked.ravel(), len(total))

        full = add_by_tiles(operands.platform, layout.full_orbits, d, add_links, full)
        return _add(operands, self.main, full), short

    def overlaps(self, operands: Operands, bra: jax.Array, count: int) -> jax.Array:
        """Σ bra[target] · hop for the hops of each of `count` couplings."""
        total = jnp.zeros(count, bra.dtype)
        for rectangle in (self.main, *self.overflow):
            if rectangle.sources.size:
                total += _overlaps(operands, rectangle, bra, count)
        return total


def _block(
    rectangle: Rectangle, slot: jax.Array, first: jax.Array | int, shape: tuple[int, int]
) -> tuple[jax.Array, jax.Array]:
    """Sources and pairs as (slots, rows), from `slot` and row `first`.

    Several slots at once can be read only for all the rows.
    """
    kind = np.int32 if rectangle.sources.size < 2**31 else np.int64
    start = slot.astype(kind) * rectangle.shape[1] + first
    sources, pairs = (
        lax.dynamic_slice(table, [start], [math.prod(shape)]).reshape(shape)
        for table in (rectangle.sources, rectangle.pairs)
    )
    return sources, pairs


def _add(operands: Operands, rectangle: Rectangle, total: jax.Array) -> jax.Array:
    """total + the sum of each row's slots."""
    (slots, rows), platform = rectangle.shape, operands.platform
    if not slots:
        return total
    width = min(slots, {"gpu": slots, "tpu": 1}.get(platform, _MOST_ON_CPU))
    runs = rectangle.runs(operands.layout.fusion_dim, platform)

    def add_tile(first: jax.Array | int, count: int, total: jax.Array) -> jax.Array:
        def add_group(group: jax.Array, total: jax.Array, length: int = width) -> jax.Array:
            block = _block(rectangle, group * width, first, (length, count))
            sums = _sum_of_slots(pieces(operands, *block, rectangle.layered), runs, platform)
            return total + padded(sums.ravel(), len(total))

        groups, rest = divmod(slots, width)
        if rest:
            total = add_group(jnp.int32(groups), total, rest)
        if groups == 1:
            return add_group(jnp.int32(0), total)
        return lax.fori_loop(np.int32(0), np.int32(groups), add_group, total)

    return add_by_tiles(platform, rows, operands.layout.fusion_dim, add_tile, total)


def _sum_of_slots(terms: jax.Array, runs: int, platform: str) -> jax.Array:
    """The sum along axis 0. On a GPU each run is a loop in one thread, with one state to a thread.

    For a plain sum, XLA gives each thread four states, so that a warp's loads are scattered; and
    from 32 slots on it stores the terms. It does neither for a window, which must be longer than
    the axis so as not to become a plain sum.
    """
    if platform != "gpu":
        return terms.sum(axis=0)
    length = _RUN if runs > 1 else len(terms) + 1
    window, padding = (length, 1, 1), [(0, runs * length - len(terms)), (0, 0), (0, 0)]
    steps = window if runs > 1 else (1, 1, 1)
    sums = lax.reduce_window(terms, terms.dtype.type(0), lax.add, window, steps, padding)
    return lax.optimization_barrier(sums).sum(axis=0) if runs > 1 else sums[0]


def _overlaps(operands: Operands, rectangle: Rectangle, bra: jax.Array, bins: int) -> jax.Array:
    (slots, rows), layout, matrices = rectangle.shape, operands.layout, operands.matrices
    n_tiles, count = tiling(operands.platform, rows, layout.fusion_dim)

    def step(index: jax.Array, total: jax.Array) -> jax.Array:
        slot, tile = index // n_tiles, index % n_tiles
        first = jnp.minimum(tile * count, rows - count)
        own = first + lax.iota(np.int32, count)
        sources, pairs = _block(rectangle, slot, first, (1, count))
        pairs = pairs[0].astype(np.int32) * (own >= tile * count)
        targets = own if rectangle.targets is None else take(rectangle.targets, own)
        terms = pieces(operands, sources[0], pairs, rectangle.layered)
        sums = (terms * whole_rows(layout, bra, row_starts(layout, targets))).sum(axis=1)
        couplings = take(matrices.coupling, take(matrices.pair_coefficient, pairs))
        return total + bin_sums(sums, couplings, bins)

    steps = np.int32(slots * n_tiles)
    return lax.fori_loop(np.int32(0), steps, step, jnp.zeros(bins, bra.dtype))
