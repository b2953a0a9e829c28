"""Where arrays live: on one device, or split along their first axis over a mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "rows"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()


@dataclass(frozen=True)
class Placement:
    """Part i of every array belongs to devices[i]. With no devices there is one part."""

    devices: tuple[Any, ...] = ()

    @property
    def parts(self) -> int:
        return max(len(self.devices), 1)

    @property
    def own_parts(self) -> list[int]:
        """The parts that this process builds."""
        own = [i for i, d in enumerate(self.devices) if d.process_index == jax.process_index()]
        return own if self.devices else [0]

    @property
    def device(self) -> Any:
        """A device of this process, to ask for its kind and its memory."""
        if self.devices:
            return self.devices[self.own_parts[0]]
        default = jax.config.jax_default_device  # type: ignore[attr-defined]
        return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]

    @property
    def sharding(self) -> NamedSharding:
        return NamedSharding(Mesh(np.array(self.devices), (AXIS,)), SPLIT)

    def put(self, parts: Sequence[np.ndarray]) -> jax.Array:
        """One array from equally shaped `own_parts`. It is concrete even while tracing."""
        with jax.ensure_compile_time_eval():
            if self.parts == 1:
                return jax.device_put(parts[0], *self.devices)
            shards = [
                jax.device_put(part, self.devices[i])
                for i, part in zip(self.own_parts, parts, strict=True)
            ]
            shape = (self.parts * len(parts[0]), *parts[0].shape[1:])
            return jax.make_array_from_single_device_arrays(shape, self.sharding, shards)

    def largest(self, sizes: Sequence[Sequence[int]]) -> list[int]:
        """The maximum over all parts, in all processes, of sizes given for `own_parts`."""
        largest = np.max(np.array(sizes, dtype=np.int64), axis=0)
        if len(self.own_parts) < self.parts:
            # As bytes, since without 64-bit mode JAX would truncate them.
            largest = self._from_all_processes(largest.view(np.uint8)[None]).view(np.int64).max(0)
        return largest.tolist()

    def to_host(self, array: jax.Array) -> np.ndarray:
        """The whole array, in every process."""
        if array.is_fully_addressable:
            return np.asarray(array)
        return self._from_all_processes(array)

    @staticmethod
    def _from_all_processes(array: Any) -> np.ndarray:
        from jax.experimental import multihost_utils

        with jax.ensure_compile_time_eval():
            return np.asarray(multihost_utils.process_allgather(array, tiled=True))

    def on_each_part(self, function: Callable[..., Any], inputs: Any, outputs: Any) -> Any:
        """`function` as run by each device on its own part. Specs are SPLIT or WHOLE."""
        if self.parts == 1:
            return function
        specs = {"mesh": self.sharding.mesh, "in_specs": inputs, "out_specs": outputs}
        if hasattr(jax, "shard_map"):
            return jax.shard_map(function, check_vma=False, **specs)
        from jax.experimental.shard_map import shard_map

        return shard_map(function, check_rep=False, **specs)
