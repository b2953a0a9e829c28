"""The devices that hold a system: the user's argument, and arrays split over them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias, TypeVar, cast

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from ..common.arguments import integer
from ..common.types import Array
from .forks import jax_can_run, require_jax
from .meshes import constrained, untyped, user_devices, user_mesh
from .transfers import from_all
from .x64 import require_precision

Result = TypeVar("Result")
DevicesLike: TypeAlias = "int | jax.Device | Iterable[jax.Device] | Mesh | None"
AXIS = "rows"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()


@dataclass(frozen=True)
class Devices:
    """Part i of an array's first axis lives on members[i]. With no members there is one part."""

    members: tuple[jax.Device, ...] = ()

    def __reduce__(self) -> tuple[object, ...]:
        """JAX cannot pickle a device, so it is found again by its kind and number."""
        return _devices_named, tuple((device.platform, device.id) for device in self.members)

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
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.members), (AXIS,))

    def sharding(self, ndim: int = 1) -> NamedSharding:
        """That of vectors along a last axis. Under `jax.set_mesh` it names the user's axes."""
        mesh = self.mesh
        if (theirs := self._user_mesh()) is not None:
            grid = mesh.devices.reshape(theirs.axis_sizes)
            mesh = Mesh(grid, theirs.axis_names, axis_types=theirs.axis_types)
        axes = mesh.axis_names if len(mesh.axis_names) > 1 else mesh.axis_names[0]
        return NamedSharding(mesh, PartitionSpec(*[None] * (ndim - 1), axes))

    def _user_mesh(self) -> AbstractMesh | None:
        mesh = user_mesh()
        if mesh is not None and mesh.manual_axes:
            raise ValueError(
                f"under shard_map each device works alone, but this basis is split over "
                f"{self.parts}: build it without `devices`"
            )
        if mesh is not None and (
            mesh.size != self.parts or user_devices() not in ((), self.members)
        ):
            raise ValueError(
                f"this basis is split over the devices {[device.id for device in self.members]}, "
                "but jax.set_mesh has set others, or another order: build it with devices=mesh"
            )
        return mesh

    def split(self, vector: jax.Array) -> jax.Array:
        """A vector, traced or not, in equal parts on these devices."""
        if isinstance(vector, jax.core.Tracer):
            if user_mesh() is None:  # it may have been made under one
                vector = untyped(vector, jax.typeof(vector).sharding.mesh, self.mesh.abstract_mesh)
            return constrained(vector, self.sharding())
        if vector.sharding.is_equivalent_to(sharding := self.sharding(), 1):  # it is only renamed
            shares = [shard.data for shard in vector.addressable_shards]
            return jax.make_array_from_single_device_arrays(vector.shape, sharding, shares)
        with jax.ensure_compile_time_eval():
            return jax.device_put(vector, sharding)

    def whole(self, array: jax.Array) -> jax.Array:
        """A traced array. Under a mesh with explicit axes, its type says that it is not split."""
        if self.parts == 1 or not (mesh := self.sharding().mesh).explicit_axes:
            return array
        return constrained(array, NamedSharding(mesh, WHOLE))

    def put(self, parts: Iterable[Array]) -> jax.Array:
        """One array from equally shaped `own_parts`. It is concrete even while tracing.

        From an iterator, the host holds one part at a time. Where JAX cannot run, a single part
        stays on the host, for the calls that need no more.
        """
        remaining = iter(parts)

        def next_part(*device: jax.Device) -> jax.Array:
            part = next(remaining)
            require_precision(part.dtype)
            if self.parts == 1 and not jax_can_run():
                return cast(jax.Array, part)
            require_jax()
            with jax.ensure_compile_time_eval():
                return jax.device_put(part, *device)

        if self.parts == 1:
            return next_part(*self.members)
        shards = [next_part(self.members[i]).block_until_ready() for i in self.own_parts]
        shape = (self.parts * len(shards[0]), *shards[0].shape[1:])
        sharding = NamedSharding(self.mesh, SPLIT)
        return jax.make_array_from_single_device_arrays(shape, sharding, shards)

    def largest(self, sizes: Sequence[Sequence[int | np.integer | np.bool_]]) -> list[int]:
        """The maximum over all parts, in all processes, of sizes given for `own_parts`."""
        largest = np.max(np.array(sizes, dtype=np.int64), axis=0)
        if self.spans_processes:
            # As bytes, since without 64-bit mode JAX would truncate them.
            largest = from_all(largest.view(np.uint8)[None]).view(np.int64).max(0)
        return largest.tolist()

    def giving_vectors(self, function: Callable[..., Result]) -> Callable[..., Result]:
        """`function` of arrays, whose result is split over these devices. See `_untyped`."""
        if self.parts == 1:
            return function
        # This also tells jit which devices to use, even if none of its arguments is on them.
        sharding = self.sharding()
        run = self._untyped(function, sharding.spec)
        return lambda *arrays: constrained(run(*arrays), sharding)

    def _untyped(
        self, function: Callable[..., Result], spec: PartitionSpec
    ) -> Callable[..., Result]:
        """`function` as run on our own mesh, whose arrays do not say in their types how they are
        split. Its result returns to the user's mesh, with `spec`."""
        if (theirs := self._user_mesh()) is None:
            return function
        ours = self.mesh.abstract_mesh

        def on_our_mesh(*arrays: object) -> Result:
            with jax.sharding.use_abstract_mesh(ours):
                result = function(*jax.tree.map(partial(untyped, theirs=theirs, ours=ours), arrays))
            return constrained(result, NamedSharding(theirs, spec))

        return on_our_mesh

    def on_each_part(
        self, function: Callable[..., Result], inputs: object, output: PartitionSpec
    ) -> Callable[..., Result]:
        """`function` as run by each device on its own part. Specs are SPLIT or WHOLE."""
        if self.parts == 1:
            return function
        specs: dict[str, Any] = {"mesh": self.mesh, "in_specs": inputs, "out_specs": output}
        return self._untyped(
            lambda *arrays: jax.shard_map(function, check_vma=False, **specs)(*arrays),
            self.sharding().spec if output == SPLIT else WHOLE,
        )


def _devices_named(*names: tuple[str, int]) -> Devices:
    known = {(kind, device.id): device for kind, _ in names for device in jax.devices(kind)}
    if missing := [name for name in names if name not in known]:
        kind, number = missing[0]
        raise ValueError(
            f"this basis was built on the device {kind}:{number}, which JAX lacks here"
        )
    return Devices(tuple(known[name] for name in names))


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
