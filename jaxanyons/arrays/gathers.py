"""Gathers, and sums into bins, that need no scatter on an accelerator, nor do their derivatives."""

import dataclasses
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..common.types import Array
from .multilinear import Arguments, Platform, contract

SameArray = TypeVar("SameArray", bound=Array)
# A TPU spells out a look-up in a shorter table, with a buffer for every number of it.
SHORTEST_TABLE = 256
# A CPU adds this many terms one after another, which keeps single precision accurate.
_LONGEST_RUN = 2**14
# Up to this many bins, a GPU is expected to compare faster than it sorts.
_FEW_BINS = 64
# In `by_sorting`: the fewest items that fill a GPU, and how many make one block.
_SORTED_AT_ONCE, _BLOCK = 2**20, 32


def take(array: Array, indices: jax.Array) -> jax.Array:
    """array[indices] along axis 0, without the index arithmetic that keeps XLA from fusing.

    XLA clamps the indices. The derivative is a scatter: outside a `Form`, use `lookup`.
    """
    offsets = tuple(range(indices.ndim, indices.ndim + array.ndim - 1))
    numbers = lax.GatherDimensionNumbers(offsets, (0,), (0,))
    sizes = (1, *array.shape[1:])
    return lax.gather(array, indices[..., None], numbers, sizes, mode="promise_in_bounds")


@dataclasses.dataclass(frozen=True)
class _Pairing:
    """F(bins, items) = Σ_i bins[indices[i]] items[i]."""

    count: int

    def contract(
        self, slot: int, arguments: Arguments, indices: jax.Array, start: object, platform: Platform
    ) -> jax.Array:
        bins, items = arguments
        if bins is not None:
            return take(padded(bins, max(len(bins), SHORTEST_TABLE * (platform == "tpu"))), indices)
        assert items is not None
        if platform.endswith("cpu"):
            return _by_scatter(items, indices, self.count)
        add_up = by_sorting if platform == "gpu" and self.count > _FEW_BINS else by_comparison
        return add_up(items, indices, self.count)


def _by_scatter(items: jax.Array, indices: jax.Array, count: int) -> jax.Array:
    runs = max(min(len(items) // _LONGEST_RUN, 2**22 // count), 1)
    run = lax.iota(np.int32, len(items)) // -(-len(items) // runs)
    sums = jax.ops.segment_sum(items, run * count + indices, runs * count)
    return sums.reshape(runs, count).sum(axis=0)


def by_comparison(items: jax.Array, indices: jax.Array, count: int) -> jax.Array:
    """Every bin looks at every item, in one fused reduction that stores nothing."""
    return jnp.where(indices == jnp.arange(count, dtype=np.int32)[:, None], items, 0).sum(axis=1)


def by_sorting(items: jax.Array, indices: jax.Array, count: int) -> jax.Array:
    """A cost of items + bins. A sort copies its items, so a long list is sorted in eighths."""
    length = len(items)
    width = max(-(-length // 8), min(length, _SORTED_AT_ONCE))

    def add(number: jax.Array, total: jax.Array) -> jax.Array:
        start = jnp.minimum(number * width, length - width)
        own, places = (lax.dynamic_slice(array, (start,), (width,)) for array in (items, indices))
        is_new = lax.iota(np.int32, width) >= number * width - start
        return total + _sorted_sums(jnp.where(is_new, own, 0), places, count)

    zeros = jnp.zeros(count, items.dtype)
    return lax.fori_loop(np.int32(0), np.int32(-(-length // width)), add, zeros)


def _sorted_sums(items: jax.Array, indices: jax.Array, count: int) -> jax.Array:
    """Sort the items by their bins, and add up each bin's range.

    A range is its two ragged ends and a range of whole blocks, which is added up in the same way.
    Differences of a running sum would lose the digits of the small bins.
    """
    indices, items = lax.sort((indices, items), num_keys=1, is_stable=True)
    bounds = jnp.searchsorted(indices, np.arange(count + 1, dtype=np.int32), method="scan_unrolled")
    low, high, total = bounds[:-1, None], bounds[1:, None], jnp.zeros(count, items.dtype)
    steps = np.arange(_BLOCK, dtype=np.int32)
    while True:
        first = -(-low // _BLOCK)
        last = jnp.maximum(high // _BLOCK, first)
        for start, stop in (low, jnp.minimum(first * _BLOCK, high)), (last * _BLOCK, high):
            ends = take(items, jnp.minimum(start + steps, len(items) - 1))
            total += jnp.where(start + steps < stop, ends, 0).sum(axis=1)
        if len(items) < _BLOCK:
            return total
        low, high = first, last
        items = items[: len(items) // _BLOCK * _BLOCK].reshape(-1, _BLOCK).sum(axis=1)


def lookup(values: Array, indices: Array) -> Array:
    """values[indices], of two 1-D arrays. NumPy arrays give a NumPy array."""
    if isinstance(values, np.ndarray) and isinstance(indices, np.ndarray):
        return values[indices]
    items = jax.ShapeDtypeStruct(indices.shape, values.dtype)
    return contract(_Pairing(len(values)), [jnp.asarray(values), items], indices.astype(np.int32))


def bin_sums(items: jax.Array, indices: jax.Array, count: int) -> jax.Array:
    """The sum of the `items` with each index 0 .. count - 1, the same on every run."""
    bins = jax.ShapeDtypeStruct((count,), items.dtype)
    if not len(items):
        return jnp.zeros(bins.shape, bins.dtype)
    return contract(_Pairing(count), [bins, items], indices.astype(np.int32))


@dataclasses.dataclass(frozen=True)
class _Runs:
    """F(runs, items) = Σ_i runs[i // length] items[i]. A TPU would pad a reshaped array."""

    length: int

    def contract(
        self, slot: int, arguments: Arguments, tables: None, start: object, platform: Platform
    ) -> jax.Array:
        (runs, items), length = arguments, self.length
        if runs is not None and platform != "tpu":
            return jnp.repeat(runs, length)
        if runs is not None:
            return take(
                padded(runs, max(len(runs), SHORTEST_TABLE)),
                lax.iota(np.int32, len(runs) * length) // length,
            )
        assert items is not None
        if platform != "tpu":
            return items.reshape(-1, length).sum(axis=1)
        firsts = lax.iota(np.int32, len(items) // length) * length
        zeros = jnp.zeros(len(firsts), items.dtype)
        return lax.fori_loop(
            np.int32(0), np.int32(length), lambda i, total: total + take(items, firsts + i), zeros
        )


def repeated(values: jax.Array, times: int) -> jax.Array:
    """Each of the `values` so many times in a row."""
    if times == 1 or not len(values):
        return values
    items = jax.ShapeDtypeStruct((len(values) * times,), values.dtype)
    return contract(_Runs(times), [values, items], None)


def run_sums(items: jax.Array, length: int) -> jax.Array:
    """The sum of each `length` consecutive items."""
    if length == 1 or not len(items):
        return items
    runs = jax.ShapeDtypeStruct((len(items) // length,), items.dtype)
    return contract(_Runs(length), [runs, items], None)


def padded(array: SameArray, length: int, fill: int = 0) -> SameArray:
    """`array`, extended along its first axis."""
    if len(array) == length:
        return array
    widths = [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1)
    xp: ModuleType = jnp if isinstance(array, jax.Array) else np
    return xp.pad(array, widths, constant_values=fill)
