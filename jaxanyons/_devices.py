"""The `devices` argument."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from ._arguments import integer


def checked_devices(devices: Any) -> tuple[Any, ...]:
    """A user's `devices` (None, a count, a list or a Mesh) as a tuple, empty for the default."""
    if devices is None:
        return ()
    if isinstance(devices, Mesh):
        return tuple(devices.devices.flat)
    if isinstance(devices, jax.Device):
        return (devices,)
    if isinstance(devices, str) or not np.iterable(devices):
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
