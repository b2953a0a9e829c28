"""Arithmetic and checks on numbers that may be traced. Plain ones stay in NumPy."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from ..common.types import Array
from ..runtime.x64 import require_precision


def is_traced(*values: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def in_traced_code(*values: object) -> bool:
    """Whether any is traced, or the call is in jit or a loop, where even a constant would be."""
    return is_traced(values, jax.device_put(0))


def numpy_for(*values: object) -> ModuleType:
    return jnp if is_traced(*values) else np


def provided(condition: Array | np.bool_ | bool, value: Array | int, error: str) -> Array:
    """`value`, if `condition` holds. Under tracing nothing can be raised, so it becomes NaN."""
    if is_traced(condition):
        return value * jnp.where(condition, 1, jnp.nan).astype(jnp.result_type(value, np.float32))
    if not condition:
        raise ValueError(error)
    return value  # type: ignore[return-value]


def nearly_equal(first: Array, second: Array, scale: Array | None = None) -> Array:
    """Equal but for rounding, on the scale of the largest entry of `scale`, or else of `first`."""
    xp, scale = numpy_for(first, second, scale), first if scale is None else scale
    if xp is jnp:
        first, second, scale = jax.lax.stop_gradient((first, second, scale))
    rounding = 100 * np.finfo(np.result_type(first.dtype, np.float32)).eps
    return xp.abs(first - second).max(initial=0) <= rounding * xp.abs(scale).max(initial=0)


def in_precision(value: Array, dtype: np.dtype) -> Array:
    """A JAX array with no more digits than the complex `dtype`: a TPU has no complex128."""
    if not isinstance(value, jax.Array):
        return value
    require_precision(dtype)
    return value.astype(dtype if value.dtype.kind == "c" else np.finfo(dtype).dtype)


def product(dtype: np.dtype, first: Array, second: Array) -> Array:
    """first · second: in NumPy if it can be, and otherwise `in_precision`."""
    if not is_traced(first, second):
        return np.asarray(first) * np.asarray(second)
    a, b = (
        in_precision(x, dtype) if is_traced(x) else np.asarray(x, dtype) for x in (first, second)
    )
    return a * b
