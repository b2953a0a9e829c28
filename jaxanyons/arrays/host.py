"""Vectorised helpers for building tables on the host."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from .threads import for_each


def distinct(digits: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Group equal tuples (digits[0][i], digits[1][i], ..) of non-negative integers.

    Returns one index i from each group, with the groups in lexicographic order, and the group of
    every i. It takes linear time, where `np.unique` would sort.
    """
    keys, bound = np.zeros(len(digits[0]), dtype=np.int64), 1
    for digit in digits:
        if digit.strides == (0,) or (radix := int(digit.max(initial=0)) + 1) == 1:
            continue  # they are all the same
        if radix > 2**31:  # few of these values occur, and their ranks take less room
            examples, digit = _distinct_keys(digit.astype(np.int64), radix)
            radix = len(examples)
        if bound * radix >= 2**63:
            examples, keys = _distinct_keys(keys, bound)
            bound = len(examples)
        keys *= radix
        keys += digit
        bound *= radix
    return _distinct_keys(keys, bound)


def _distinct_keys(keys: np.ndarray, bound: int) -> tuple[np.ndarray, np.ndarray]:
    bits = max(len(keys).bit_length() - 1, 1)
    if bound <= 2**bits:
        table = np.full(bound, -1)
        table[keys] = np.arange(len(keys))
        present = table >= 0
        return table[present], (np.cumsum(present) - 1).take(keys)
    # A hash table settles most keys, and only those that collide in it are sorted.
    bits = min(bits, 16)
    buckets = (keys.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(64 - bits)
    buckets = buckets.view(np.int64)
    table = np.full(2**bits, -1)
    table[buckets] = keys
    collided = np.flatnonzero(table.take(buckets) != keys)
    values = np.unique(np.concatenate([table[table >= 0], keys[collided]]))
    used = np.flatnonzero(table >= 0)
    table[used] = np.searchsorted(values, table[used])
    groups = table.take(buckets)
    groups[collided] = np.searchsorted(values, keys[collided])
    examples = np.empty(len(values), dtype=np.int64)
    examples[groups] = np.arange(len(keys))
    return examples, groups


def groups_of(digits: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The ascending indices of each group of `distinct`."""
    groups = distinct(digits)[1]
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])


def places_in_runs(lengths: np.ndarray) -> np.ndarray:
    """0, 1, .. within each of consecutive runs: [2, 3] gives [0, 1, 0, 1, 2]."""
    ends = np.cumsum(lengths)
    return np.arange(ends[-1] if len(ends) else 0) - np.repeat(ends - lengths, lengths)


def sort_columns(array: np.ndarray) -> None:
    """Sort along axis 0 in place. Batcher's network beats `np.sort` on many short columns."""
    count = len(array)
    if array[0].size < 16 * count:
        array.sort(axis=0)
        return
    run = 1
    while run < count:
        stride = run
        while stride:
            for first in range(stride % run, count - stride, 2 * stride):
                for i in range(first, min(first + stride, count - stride)):
                    if i // (2 * run) == (i + stride) // (2 * run):
                        low = np.minimum(array[i], array[i + stride])
                        np.maximum(array[i], array[i + stride], out=array[i + stride])
                        array[i] = low
            stride //= 2
        run *= 2


def aligned_copy(array: np.ndarray, dtype: DTypeLike, shape: tuple[int, ...]) -> np.ndarray:
    """A copy on a cache line, which JAX takes over without another. Zeros pad it to `shape`."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    result = memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
    result[tuple(map(slice, array.shape))] = array
    return result


class GrowingArray:
    """Numbers that come in pieces. Wider integers, if not negative, widen it as far as need be.

    Room that is reserved but never written takes no memory, so a good guess saves every copy.
    """

    def __init__(self, dtype: DTypeLike) -> None:
        self._buffer, self._length = np.zeros(0, dtype), 0

    def __len__(self) -> int:
        return self._length

    @property
    def values(self) -> np.ndarray:
        return self._buffer[: self._length]

    def extend(self, pieces: Sequence[np.ndarray], expected: int) -> None:
        """`expected` is a guess at the final length."""
        starts = self._length + np.cumsum([0, *map(len, pieces)])
        end, room, dtype = int(starts[-1]), len(self._buffer), self._buffer.dtype
        for piece in (own for own in pieces if own.itemsize > dtype.itemsize):
            dtype = np.promote_types(dtype, np.min_scalar_type(piece.max(initial=0)))
        if end > room or dtype != self._buffer.dtype:
            room = max(room, 5 * max(end, expected) // 4)
            self._buffer = aligned_copy(self.values, dtype, (room,))

        def copy(i: int) -> None:
            self._buffer[starts[i] : starts[i + 1]] = pieces[i]

        for_each(copy, range(len(pieces)))
        self._length = end

    def widen(self, dtype: DTypeLike) -> None:
        if (wider := np.promote_types(self._buffer.dtype, dtype)) != self._buffer.dtype:
            self._buffer = aligned_copy(self.values, wider, self._buffer.shape)

    def padded(self, dtype: DTypeLike, length: int) -> np.ndarray:
        """Like `aligned_copy`, but in its own memory if that will do."""
        if self._buffer.dtype == dtype and length <= len(self._buffer):
            return self._buffer[:length]
        return aligned_copy(self.values, dtype, (length,))
