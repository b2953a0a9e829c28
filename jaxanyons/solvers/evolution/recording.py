"""The values that `observe` returns, stacked over the output times as they come."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ... import _memory


@functools.partial(jax.jit, static_argnums=1)
def _repeat(value: jax.Array, count: int) -> jax.Array:
    return jnp.broadcast_to(value, (count, *value.shape))  # split over devices as `value` is


@functools.partial(jax.jit, donate_argnums=0)
def _put(stack: jax.Array, row: Any, value: Any) -> jax.Array:
    return jax.lax.dynamic_update_index_in_dim(stack, value.astype(stack.dtype), row, 0)


def _on_host(array: Any) -> np.ndarray:
    if not isinstance(array, jax.Array) or array.is_fully_addressable or array.is_fully_replicated:
        return np.asarray(array)
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.process_allgather(array, tiled=True))


def _require_room(leaves: list[Any], count: int) -> None:
    """Raise MemoryError unless `count` copies fit. Simulated CPU devices share the host's room."""
    size, device = 0, None
    for leaf in leaves:
        if isinstance(leaf, jax.core.Tracer):
            continue
        shards = leaf.addressable_shards if isinstance(leaf, jax.Array) else []
        if shards and shards[0].device.platform != "cpu":
            shards, device = shards[:1], shards[0].device
        size += sum(shard.data.nbytes for shard in shards) if shards else leaf.nbytes
    remedy = "Pass an `observe` that returns only what you need, or ask for fewer times."
    _memory.require(count * size, f"Keeping the results at {count:,} times", remedy, device)


class Recorder:
    """One preallocated stack of `count` rows for each leaf of the observed pytree."""

    def __init__(self, count: int) -> None:
        self.filled = np.zeros(count, bool)
        self._stacks: list[Any] = []
        self._structure: Any = None
        self._sample: list[np.ndarray] = []

    def _leaves(self, value: Any) -> list[Any]:
        leaves, structure = jax.tree.flatten(value)
        leaves = [leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for leaf in leaves]
        if self._structure is None:
            count = len(self.filled)
            _require_room(leaves, count)
            self._structure = structure
            self._stacks = [
                _repeat(leaf, count) if isinstance(leaf, jax.Array) else np.stack([leaf] * count)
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
        for index, leaf in enumerate(self._leaves(value)):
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

    def observed(self) -> Any:
        """The stacked pytree, with only the rows recorded so far."""
        if self._structure is None:
            return None
        whole = self.filled.all()
        stacks = [stack if whole else stack[self.filled] for stack in self._stacks]
        return jax.tree.unflatten(self._structure, stacks)

    def prepare_to_save(self, sample: Any) -> None:
        """Take the observation of the initial state, by which a resumed run knows its `observe`."""
        self._sample = [_on_host(leaf) for leaf in self._leaves(sample)]
        if any(leaf.dtype.kind not in "biufc" for leaf in self._sample):
            raise TypeError("with a checkpoint, observe must return numbers or arrays of numbers")

    def saved(self) -> dict[str, np.ndarray]:
        """The arrays that `resume` needs."""
        arrays = {"filled": self.filled}
        for index, (stack, sample) in enumerate(zip(self._stacks, self._sample, strict=True)):
            arrays[f"observed_{index}"] = _on_host(stack)
            arrays[f"sample_{index}"] = sample
        return arrays

    def resume(self, saved: Mapping[str, Any]) -> None:
        """Refill the rows of an earlier run."""
        samples = [saved[f"sample_{i}"] for i in range(sum(k.startswith("sample_") for k in saved))]
        if [s.shape for s in samples] != [s.shape for s in self._sample] or not all(
            np.allclose(old, new, rtol=1e-4, atol=1e-6, equal_nan=True)
            for old, new in zip(samples, self._sample, strict=True)
        ):
            raise ValueError(
                "the checkpoint is of a run with another `observe`. It was left as it is: "
                "give another path, or delete it to start afresh."
            )
        for row in np.flatnonzero(saved["filled"]):
            leaves = [saved[f"observed_{index}"][row] for index in range(len(samples))]
            self.record(np.array([row]), jax.tree.unflatten(self._structure, leaves))
