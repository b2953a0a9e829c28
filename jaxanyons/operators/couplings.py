"""Checks on couplings, which may be traced. Plain numbers stay in NumPy, so nothing compiles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def numpy_for(*values: Any) -> Any:
    return jnp if is_traced(*values) else np


def checked(name: str, value: Any, real: bool = False) -> Any:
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


def provided(condition: Any, value: Any, error: str) -> Any:
    """`value`, if `condition` holds. Under tracing nothing can be raised, so it becomes NaN."""
    if is_traced(condition):
        return value * jnp.where(condition, 1, jnp.nan).astype(jnp.result_type(value, np.float32))
    if not condition:
        raise ValueError(error)
    return value


def nearly_equal(first: Any, second: Any) -> Any:
    """Equal but for rounding, on the scale of the largest entry."""
    xp = numpy_for(first, second)
    if xp is jnp:
        first, second = jax.lax.stop_gradient((first, second))
    rounding = 100 * np.finfo(np.result_type(first.dtype, np.float32)).eps
    return xp.abs(first - second).max(initial=0) <= rounding * xp.abs(first).max(initial=0)
