"""Checks on numbers that may be traced. Plain numbers stay in NumPy, so nothing compiles."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from ._types import Array


def is_traced(*values: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def numpy_for(*values: object) -> ModuleType:
    return jnp if is_traced(*values) else np


def checked(name: str, value: object, real: bool = False) -> Array:
    """`value` as an array of finite numbers."""
    expected = f"{name} must be {'real' if real else 'numeric'}"
    try:
        array = numpy_for(value).asarray(value)
    except (TypeError, ValueError):
        raise ValueError(f"{expected} and of a regular shape, got {value!r}") from None
    if array.dtype.kind not in "iufc":
        raise TypeError(f"{expected}, got {value!r}")
    if real and array.dtype.kind == "c":
        raise ValueError(f"{expected}, got {value!r}")
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got {value!r}")
    return array


def provided(condition: Array | np.bool_ | bool, value: Array | int, error: str) -> Array:
    """`value`, if `condition` holds. Under tracing nothing can be raised, so it becomes NaN."""
    if is_traced(condition):
        return value * jnp.where(condition, 1, jnp.nan).astype(jnp.result_type(value, np.float32))
    if not condition:
        raise ValueError(error)
    return value  # type: ignore[return-value]


def nearly_equal(first: Array, second: Array) -> Array:
    """Equal but for rounding, on the scale of the largest entry."""
    xp = numpy_for(first, second)
    if xp is jnp:
        first, second = jax.lax.stop_gradient((first, second))
    rounding = 100 * np.finfo(np.result_type(first.dtype, np.float32)).eps
    return xp.abs(first - second).max(initial=0) <= rounding * xp.abs(first).max(initial=0)


def in_precision(value: Array, dtype: np.dtype) -> Array:
    """A JAX array with no more digits than the complex `dtype`: a TPU has no complex128."""
    if not isinstance(value, jax.Array):
        return value
    return value.astype(dtype if value.dtype.kind == "c" else np.finfo(dtype).dtype)


def product(dtype: np.dtype, first: Array, second: Array) -> Array:
    """first · second: in NumPy if it can be, and otherwise `in_precision`."""
    if not is_traced(first, second):
        return np.asarray(first) * np.asarray(second)
    a, b = (
        in_precision(x, dtype) if is_traced(x) else np.asarray(x, dtype) for x in (first, second)
    )
    return a * b
