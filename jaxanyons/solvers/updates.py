"""For recurrences that are driven from Python: updates in place, and a limit on queued steps.

A new vector costs more in page faults than its arithmetic, so these reuse a donated buffer.
"""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np

from ..common.types import Array, Real
from ..interface.budget import budget, room
from ..interface.protocols import LinearMap
from .vectors import is_on_cpu, norm

# The queued work for which Ctrl-C, a progress bar or a checkpoint may have to wait.
_SECONDS = 1.0
_norm = jax.jit(norm)


def length(vector: jax.Array) -> float:
    """The norm, on the host. This waits for the vector."""
    return float(_norm(vector))


def is_in_range(size: float, dtype: np.dtype) -> bool:
    """Whether a `length` is accurate. Otherwise the squares that matter over- or underflowed."""
    precision = np.finfo(dtype)
    return bool(np.sqrt(precision.tiny / precision.eps) < size < np.inf)


@functools.partial(jax.jit, donate_argnums=1)
def _combine(weights: Array, target: jax.Array, first: jax.Array, second: jax.Array) -> jax.Array:
    return weights[0] * target + weights[1] * first + weights[2] * second


def combine(
    keep: complex, target: jax.Array, a: complex, first: jax.Array, b: complex, second: jax.Array
) -> jax.Array:
    """keep * target + a * first + b * second, in the buffer of `target`."""
    return _combine(np.array([keep, a, b], target.dtype), target, first, second)


@functools.partial(jax.jit, donate_argnums=1)
def _add_scaled(
    keep: Array, target: jax.Array, weight: Array, vector: jax.Array, divisor: Array
) -> jax.Array:
    return keep * target + jnp.where(divisor == 0, 0, weight / divisor) * vector


def add_scaled(
    keep: Real, target: jax.Array, weight: Real, vector: jax.Array, divisor: Real
) -> jax.Array:
    """keep * target + weight * vector / divisor, with real numbers that may be on the device."""
    real = np.finfo(target.dtype).dtype
    a, b, c = (
        x if isinstance(x, jax.Array) else np.array(x, real) for x in (keep, weight, divisor)
    )
    return _add_scaled(a, target, b, vector, c)


def _multiply(factor: Array, vector: jax.Array) -> jax.Array:
    return vector * factor


_scaled, _rescale = jax.jit(_multiply), jax.jit(_multiply, donate_argnums=1)


def scaled(factor: complex, vector: jax.Array) -> jax.Array:
    """factor * vector, in a new buffer."""
    return _scaled(np.array(factor, vector.dtype), vector)


def rescale(factor: complex, vector: jax.Array) -> jax.Array:
    """factor * vector, in the buffer of `vector`."""
    return _rescale(np.array(factor, vector.dtype), vector)


def assign(target: jax.Array | None, factor: complex, vector: jax.Array) -> jax.Array:
    """factor * vector, in the buffer of `target`, a finite spare vector, if there is one."""
    if target is None:
        return scaled(factor, vector)
    return combine(0, target, factor, vector, 0, vector)


def hidden_copies(H: LinearMap) -> int:
    """The vectors that one update or sum takes beside its arguments.

    A TPU has no complex numbers, and splits each vector into new real and imaginary parts.
    """
    return 4 if room(H.space).platform == "tpu" else 0


def vectors_to_use(H: LinearMap, least: int, most: int, extra_vectors: float) -> int:
    """Up to `most` vectors, as many as fit with `extra_vectors` others."""
    return int(np.clip(budget(H).fits(most + extra_vectors) - extra_vectors, least, most))


class Throttle:
    """Lets a loop in Python queue about a second of steps, and then waits for them."""

    def __init__(self) -> None:
        self._allowed, self._queued, self._since = 1, 0, 0.0

    def before_steps(self, latest: jax.Array, wanted: int = 1) -> int:
        """How many of the `wanted` steps may be queued. `latest` is a result of the one before."""
        # A long queue of collectives can deadlock XLA's CPU devices.
        is_split = len(latest.sharding.device_set) > 1
        if self._queued >= (1 if is_split and is_on_cpu(latest) else self._allowed):
            latest.block_until_ready()
            self.after_wait()
        if not self._queued:
            self._since = time.monotonic()
        # Processes must run the same programs, whatever their clocks say.
        count = min(wanted, self._allowed - self._queued if latest.is_fully_addressable else 1)
        self._queued += count
        return count

    def after_wait(self) -> None:
        """Note that the queue has run empty, which shows how long its steps took."""
        if self._queued:
            elapsed = max(time.monotonic() - self._since, 1e-6)
            self._allowed, self._queued = max(int(self._queued * _SECONDS / elapsed), 1), 0
