"""The values that `observe` returns, stacked over the output times as they come."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from ...common.types import Array
from ...runtime import memory
from ...runtime.transfers import Index, LazyArray, to_devices


@functools.partial(jax.jit, static_argnums=1)
def _repeat(value: jax.Array, count: int) -> jax.Array:
    return jnp.broadcast_to(value, (count, *value.shape))  # split over devices as `value` is


@functools.partial(jax.jit, donate_argnums=0)
def _put(stack: jax.Array, row: int, value: Array) -> jax.Array:
    return jax.lax.dynamic_update_index_in_dim(stack, value.astype(stack.dtype), row, 0)


def rows_held(count: int) -> int:
    """The room that a stack of `count` rows takes on a device, in rows.

    A TPU pads it to whole tiles, and copies it to separate real and imaginary parts.
    """
    return 2 * (count + -count % 8) if jax.default_backend() == "tpu" else count


def _require_room(leaves: list[Array], count: int) -> None:
    """Raise MemoryError unless `count` copies fit. Simulated CPU devices share host memory."""
    size, device = 0, None
    for leaf in leaves:
        if isinstance(leaf, jax.core.Tracer):
            continue
        shards = leaf.addressable_shards if isinstance(leaf, jax.Array) else []
        if shards and shards[0].device.platform != "cpu":
            shards, device = shards[:1], shards[0].device
        size += sum(shard.data.nbytes for shard in shards) if shards else leaf.nbytes
    remedy = "Pass an `observe` that returns only what you need, or ask for fewer times."
    size *= count if device is None else rows_held(count)
    memory.require(size, f"Keeping the results at {count:,} times", remedy, device)


class Observations:
    """One preallocated stack of `count` rows for each leaf of the observed pytree."""

    def __init__(self, count: int) -> None:
        self.filled = np.zeros(count, bool)
        self._stacks: list[Array] = []
        self._structure: PyTreeDef | None = None

    def leaves(self, value: Any) -> list[Array]:
        """The arrays of one observation. The first sets the structure that all must have."""
        leaves, structure = jax.tree.flatten(value)
        leaves = [leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for leaf in leaves]
        if self._structure is None:
            count = len(self.filled)
            _require_room(leaves, count)
            self._structure = structure
            self._stacks = [
                _repeat(leaf, count)
                if isinstance(leaf, jax.Array)
                else np.repeat(leaf[None], count, axis=0)
                for leaf in leaves
            ]
        shapes, first = [leaf.shape for leaf in leaves], [s.shape[1:] for s in self._stacks]
        if structure != self._structure or shapes != first:
            raise ValueError(
                "observe must return the same structure and shapes at every time; "
                f"got {self._structure} with shapes {first}, then {structure} with {shapes}"
            )
        return leaves

    def record(self, rows: np.ndarray, value: Any) -> None:
        """Put one observation into each of `rows`."""
        for index, leaf in enumerate(self.leaves(value)):
            stack = self._stacks[index]
            if stack.dtype != leaf.dtype:
                stack = stack.astype(np.promote_types(stack.dtype, leaf.dtype))
            if isinstance(stack, np.ndarray):
                stack[rows] = leaf
            else:
                for row in rows:
                    stack = _put(stack, row, leaf)
            # Waiting frees the state behind this value before the next one is made.
            self._stacks[index] = jax.block_until_ready(stack)
        self.filled[rows] = True

    def stacked(self) -> Any:
        """The stacked pytree, with only the rows recorded so far."""
        if self._structure is None:
            return None
        whole = self.filled.all()
        stacks = [stack if whole else stack[self.filled] for stack in self._stacks]
        return jax.tree.unflatten(self._structure, stacks)

    def saved(self) -> list[Array]:
        """The stacks, with arbitrary values in the rows that are not `filled`."""
        return list(self._stacks)

    def refill(self, rows: np.ndarray, sources: np.ndarray, saved: list[LazyArray]) -> None:
        """Put the rows `sources` of an earlier run's stacks into `rows`. Zeros pad them."""
        for number, old in enumerate(saved):
            stack = self._stacks.pop(number)
            shape, sharding = stack.shape, getattr(stack, "sharding", None)
            dtype = np.promote_types(stack.dtype, old.dtype)
            share = functools.partial(_refilled, old, dtype, rows, sources)
            del stack  # which frees the device's memory first
            if sharding is None:
                self._stacks.insert(number, share(tuple(slice(0, n) for n in shape)))
            else:
                self._stacks.insert(number, to_devices(shape, sharding, share))
        self.filled[rows] = True


def _refilled(
    old: LazyArray, dtype: np.dtype, rows: np.ndarray, sources: np.ndarray, index: Index
) -> np.ndarray:
    part, (times, *others) = np.zeros([own.stop - own.start for own in index], dtype), index
    for row, source in zip(rows.tolist(), sources.tolist(), strict=True):
        if times.start <= row < times.stop:
            old.copy_to(part[row - times.start :][:1], [source, *(own.start for own in others)])
    return part
