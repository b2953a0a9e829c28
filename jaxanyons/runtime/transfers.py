"""Arrays on their way between devices, the host and files, at most one device's share at a time.

Under `jax.distributed`, all processes must read an array from the devices together.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Self

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..common.types import Array
from . import memory

# What is copied, or sent to other processes, at a time.
_BLOCK_BYTES = 2**22
# The slice of each axis that a device holds.
Index = tuple[slice, ...]


@dataclasses.dataclass(frozen=True)
class LazyArray:
    """An array that is not held whole. `read(start, stop)` gives its entries in C order."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[int, int], np.ndarray]

    @classmethod
    def from_pieces(
        cls, shape: tuple[int, ...], dtype: np.dtype, pieces: Iterable[np.ndarray]
    ) -> Self:
        """From consecutive pieces, which are made as it is read. It can only be read forwards."""
        remaining, first, held = iter(pieces), 0, np.zeros(0, dtype)

        def read(start: int, stop: int) -> np.ndarray:
            nonlocal first, held
            assert start >= first
            entries = np.empty(stop - start, dtype)
            while True:
                common = held[max(start - first, 0) : stop - first]
                entries[max(first - start, 0) :][: len(common)] = common
                if stop <= first + len(held):
                    return entries
                first += len(held)
                del common, held  # before the next piece is made
                held = next(remaining).ravel()

        return cls(shape, dtype, read)

    @classmethod
    def of(cls, array: "ArrayLike | LazyArray", length: int | None = None) -> "LazyArray":
        """Any array. If it is split along one axis, `length` keeps the first entries of that."""
        if isinstance(array, LazyArray):
            return array
        if not isinstance(array, jax.Array) or len(axes := split_axes(array)) != 1:
            whole = on_host(array)
            entries = whole.ravel()
            return cls(whole.shape, whole.dtype, lambda start, stop: entries[start:stop])
        (axis,), shape = axes, list(array.shape)
        shape[axis] = kept = shape[axis] if length is None else length
        places = array.sharding.devices_indices_map(array.shape)
        holders = {index[axis].start: device for device, index in places.items()}

        def pieces(row: jax.Array) -> Iterator[np.ndarray]:
            starts = (start for start in sorted(holders) if start < kept)
            return (from_device(row, holders[start], slice(kept - start)) for start in starts)

        rows = (array[leading] if leading else array for leading in np.ndindex(array.shape[:axis]))
        return cls.from_pieces(
            tuple(shape), array.dtype, itertools.chain.from_iterable(map(pieces, rows))
        )

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def blocks(self) -> Iterator[np.ndarray]:
        """All the entries, a few megabytes at a time."""
        return (self.read(span.start, span.stop) for span in _blocks(self.size, self.dtype))

    def part(self, index: Index) -> np.ndarray:
        """The entries at slices that have a start and a stop. Beyond its shape they are zero."""
        part = np.zeros([own.stop - own.start for own in index], self.dtype)
        self.copy_to(part, [own.start for own in index])
        return part

    def copy_to(self, part: np.ndarray, corner: Sequence[int]) -> None:
        """Fill a contiguous `part` with the entries from `corner` on, as far as there are any."""
        pairs = zip(self.shape, corner, strict=True)
        view = part[tuple(slice(max(length - first, 0)) for length, first in pairs)]
        # The axes after this one are whole in both arrays, so their entries are consecutive.
        lengths = enumerate(zip(self.shape, part.shape, view.shape, strict=True))
        axis = max((i for i, own in lengths if len(set(own)) > 1), default=0)
        for place in np.ndindex(view.shape[:axis] if view.size else (0,)):
            first = np.add(corner, place + (0,) * (view.ndim - axis))
            start, run = int(np.ravel_multi_index(first, self.shape)), view[place].reshape(-1)
            for block in _blocks(run.size, self.dtype):
                run[block] = self.read(start + block.start, start + block.stop)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        _require_room(self.shape, self.dtype)
        return np.asarray(self.read(0, self.size).reshape(self.shape), dtype)


def _blocks(size: int, dtype: np.dtype) -> Iterator[slice]:
    step = max(_BLOCK_BYTES // max(dtype.itemsize, 1), 1)
    return (slice(start, min(start + step, size)) for start in range(0, size, step))


def _require_room(shape: tuple[int, ...], dtype: np.dtype) -> None:
    job = f"Holding an array of shape {shape} on the host"
    memory.require(math.prod(shape) * dtype.itemsize, job, "Use a machine with more.")


def split_axes(array: object) -> list[int]:
    """The axes along which devices hold different parts of an array that is not traced."""
    if not isinstance(array, jax.Array):
        return []
    share = array.sharding.shard_shape(array.shape)
    return [axis for axis, length in enumerate(array.shape) if share[axis] < length]


def on_host(array: "ArrayLike | LazyArray") -> np.ndarray:
    """The whole of any array, in every process, if there is room for it."""
    if not isinstance(array, jax.Array):
        return np.asarray(array)
    if len(axes := split_axes(array)) == 1:
        return np.asarray(LazyArray.of(array))
    if axes or array.addressable_shards[0].device.platform != "cpu":
        _require_room(array.shape, array.dtype)
    return np.asarray(array) if array.is_fully_addressable or not axes else from_all(array)


def from_all(array: Array) -> np.ndarray:
    """Every process's array, or its part of one, joined along the first axis."""
    from jax.experimental import multihost_utils

    with jax.ensure_compile_time_eval():
        return np.asarray(multihost_utils.process_allgather(array, tiled=True))


def from_device(array: jax.Array, device: jax.Device, entries: slice) -> np.ndarray:
    """Some `entries` of the share of `array` that `device` holds, in every process."""
    shares = [shard.data for shard in array.addressable_shards if shard.device == device]
    shape = array.sharding.shard_shape(array.shape)
    if shares:
        # A new array on the same buffer, since JAX keeps an array's host copy while it lives.
        share = jax.make_array_from_single_device_arrays(shape, shares[0].sharding, shares)
    part = (np.asarray(share) if shares else np.zeros(shape, array.dtype))[entries]
    if array.is_fully_addressable:
        return part
    # JAX's `broadcast_one_to_all` would send less, but here it hangs on CPUs with JAX 0.12.
    for block in _blocks(part.size, part.dtype):
        received = from_all(part.reshape(1, -1)[:, block])[device.process_index]
        if not shares:
            part.reshape(-1)[block] = received
    return part


def to_devices(
    shape: tuple[int, ...], sharding: jax.sharding.Sharding, share: Callable[[Index], np.ndarray]
) -> jax.Array:
    """A new array, from a function that makes the `share` of one device after another."""
    shards = []
    for device, index in sharding.addressable_devices_indices_map(shape).items():
        bounds = tuple(slice(*own.indices(n)) for own, n in zip(index or (), shape, strict=True))
        with jax.ensure_compile_time_eval():
            shards.append(jax.device_put(share(bounds), device).block_until_ready())
    return jax.make_array_from_single_device_arrays(shape, sharding, shards)
