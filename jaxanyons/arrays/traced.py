"""Arithmetic and checks on numbers that may be traced. Plain ones stay in NumPy."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from ..common.types import Array
from ..runtime.x64 import require_precision

# Marks a field of a registered dataclass as part of the structure.
STATIC = {"static": True}


class BuiltOnDemand:
    """A pytree that builds some of its leaves when it is flattened."""

    def built_so_far(self) -> object:
        """A pytree of the others."""
        raise NotImplementedError


def _is_built_on_demand(node: object) -> bool:
    return isinstance(node, BuiltOnDemand)


def is_traced(*values: object) -> bool:
    return any(
        is_traced(node.built_so_far())
        if _is_built_on_demand(node)
        else isinstance(node, jax.core.Tracer)
        for node in jax.tree.leaves(values, _is_built_on_demand)
    )


def in_traced_code(*values: object) -> bool:
    """Whether any is traced, or the call is in jit or a loop, where even a constant would be."""
    return is_traced(values, jax.device_put(0))


def numpy_for(*values: object) -> ModuleType:
    return jnp if is_traced(*values) else np


def check_or_nan(condition: Array | np.bool_ | bool, value: Array | int, error: str) -> Array:
    """`value`, if `condition` holds. Under tracing nothing can be raised, so it becomes NaN."""
    if is_traced(condition):
        return value * jnp.where(condition, 1, jnp.nan).astype(jnp.result_type(value, np.float32))
    if not condition:
        raise ValueError(error)
    return value  # type: ignore[return-value]


def rounding_scale(sizes: Array, largest: Array, dtype: np.dtype) -> Array:
    """The size on which each of some couplings may have been rounded.

    Zeros that were computed beside the `largest` hold its rounding. But a penalty of 1e15 must not
    hide couplings of order 1, so the largest counts only up to ε^(-1/4): 8,192, or 54.
    """
    xp = numpy_for(sizes, largest)
    return xp.maximum(sizes, xp.minimum(largest, float(np.finfo(dtype).eps) ** -0.25))


def nearly_equal(
    first: Array, second: Array, sizes: Array | None = None, largest: Array | None = None
) -> Array:
    """Equal but for rounding, on the `rounding_scale` of `sizes`: by default those of `first`."""
    xp = numpy_for(first, second, sizes, largest)
    own = xp.abs(first) if sizes is None else sizes
    most = own.max(initial=0) if largest is None else largest
    if xp is jnp:
        first, second, own, most = jax.lax.stop_gradient((first, second, own, most))
    dtype = np.result_type(first.dtype, np.float32)
    allowed = 100 * np.finfo(dtype).eps * rounding_scale(own, most, dtype)
    return (xp.abs(first - second) <= allowed).all()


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
    return jnp.multiply(*jnp.broadcast_arrays(a, b))
