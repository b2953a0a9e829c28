"""The devices that hold a system: the user's argument, and arrays split over them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar, cast

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..common.arguments import integer
from ..common.types import Array
from .forks import jax_can_run, require_jax
from .x64 import require_precision

Result = TypeVar("Result")
DevicesLike: TypeAlias = "int | jax.Device | Iterable[jax.Device] | Mesh | None"
AXIS = "rows"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()


@dataclass(frozen=True)
class Devices:
    """Part i of an array's first axis lives on members[i]. With no members there is one part."""

    members: tuple[jax.Device, ...] = ()

    @property
    def parts(self) -> int:
        return max(len(self.members), 1)

    @property
    def own_parts(self) -> list[int]:
        """The parts that this process builds."""
        own = [i for i, d in enumerate(self.members) if d.process_index == jax.process_index()]
        return own if self.members else [0]

    @property
    def spans_processes(self) -> bool:
        return len(self.own_parts) < self.parts

    @property
    def local(self) -> jax.Device:
        """A device of this process, to ask for its kind and its memory."""
        if self.members:
            return self.members[self.own_parts[0]]
        default = jax.config.jax_default_device  # type: ignore[attr-defined]
        return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]

    @property
    def sharding(self) -> NamedSharding:
        return NamedSharding(Mesh(np.array(self.members), (AXIS,)), SPLIT)

    def put(self, parts: Sequence[Array]) -> jax.Array:
        """One array from equally shaped `own_parts`. It is concrete even while tracing.

        Where JAX cannot run, a single part stays on the host, for the calls that need no more.
        """
        require_precision(parts[0].dtype)
        if self.parts == 1 and not jax_can_run():
            return cast(jax.Array, parts[0])
        require_jax()
        with jax.ensure_compile_time_eval():
            if self.parts == 1:
                return jax.device_put(parts[0], *self.members)
            shards = [
                jax.device_put(part, self.members[i])
                for i, part in zip(self.own_parts, parts, strict=True)
            ]
            shape = (self.parts * len(parts[0]), *parts[0].shape[1:])
            return jax.make_array_from_single_device_arrays(shape, self.sharding, shards)

    def put_copies(self, array: np.ndarray) -> jax.Array:
        """The same array as every device's part."""
        return self.put([array] * len(self.own_parts))

    def largest(self, sizes: Sequence[Sequence[int | np.integer | np.bool_]]) -> list[int]:
        """The maximum over all parts, in all processes, of sizes given for `own_parts`."""
        largest = np.max(np.array(sizes, dtype=np.int64), axis=0)
        if self.spans_processes:
            # As bytes, since without 64-bit mode JAX would truncate them.
            largest = self._from_all_processes(largest.view(np.uint8)[None]).view(np.int64).max(0)
        return largest.tolist()

    def to_host(self, array: jax.Array) -> np.ndarray:
        """The whole array, in every process."""
        if array.is_fully_addressable:
            return np.asarray(array)
        return self._from_all_processes(array)

    @staticmethod
    def _from_all_processes(array: Array) -> np.ndarray:
        from jax.experimental import multihost_utils

        with jax.ensure_compile_time_eval():
            return np.asarray(multihost_utils.process_allgather(array, tiled=True))

    def on_each_part(
        self, function: Callable[..., Result], inputs: object, outputs: object
    ) -> Callable[..., Result]:
        """`function` as run by each device on its own part. Specs are SPLIT or WHOLE."""
        if self.parts == 1:
            return function
        specs: dict[str, Any] = {
            "mesh": self.sharding.mesh,
            "in_specs": inputs,
            "out_specs": outputs,
        }
        if hasattr(jax, "shard_map"):
            return jax.shard_map(function, check_vma=False, **specs)
        from jax.experimental.shard_map import shard_map

        return shard_map(function, check_rep=False, **specs)


def checked_devices(devices: object) -> tuple[jax.Device, ...]:
    """A user's `devices` (None, a count, a list or a Mesh) as a tuple, empty for the default."""
    if devices is None:
        return ()
    if isinstance(devices, Mesh):
        return tuple(devices.devices.flat)
    if isinstance(devices, jax.Device):
        return (devices,)
    if isinstance(devices, str) or not isinstance(devices, Iterable) or not np.iterable(devices):
        count = integer("devices (a count, a list of JAX devices or a Mesh)", devices, 1)
        if count > jax.device_count():
            raise ValueError(f"devices={count}, but JAX sees only {jax.device_count()}")
        return tuple(jax.devices()[:count])
    devices = tuple(devices)
    if not all(isinstance(device, jax.Device) for device in devices):
        raise TypeError(f"devices must be JAX devices, as from jax.devices(), got {devices!r}")
    if not devices or len(set(devices)) < len(devices):
        raise ValueError(f"devices must name at least one device, and each once, got {devices!r}")
    return devices
