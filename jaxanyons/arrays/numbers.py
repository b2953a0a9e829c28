"""A user's arrays of numbers: checked, copied and converted once, where they come in.

JAX reads a NumPy array some time after the call that was given it, so no later code may see the
caller's own. Nor may it see a narrow type, in which sums overflow and quotients lose digits.
"""

import numbers
from collections.abc import Sized
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from ..common.types import Array
from ..runtime import memory
from ..runtime.x64 import require_precision
from .traced import is_traced


def holds_numbers(dtype: np.dtype) -> bool:
    """Booleans do not count, since they are usually a slip."""
    return bool(jnp.issubdtype(dtype, np.number))


def host_array(name: str, value: object, expected: str = "numeric") -> np.ndarray:
    """A new array of finite numbers, in float64 or complex128."""
    try:
        if isinstance(value, Sized) and getattr(value, "ndim", None) != 0:
            count = value.size if isinstance(value, np.ndarray | jax.Array) else len(value)
            memory.require(24 * count, f"Reading the {count:,} numbers of {name}", "Give fewer.")
        array = _as_numbers(np, name, value, expected)
    except OverflowError:
        raise ValueError(f"{name} is too large: {value!r:.60}") from None
    array = np.array(array, complex if array.dtype.kind == "c" else float)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but has NaN or infinite entries")
    return array


def coupling_array(name: str, value: object, dtype: np.dtype) -> Array:
    """A `host_array`, or for traced numbers an array in the precision of the complex `dtype`."""
    if not is_traced(value):
        return host_array(name, value)
    require_precision(dtype)
    is_complex = _as_numbers(jnp, name, value, "numeric").dtype.kind == "c"
    # From `value` again, or a float32 in a list would round the Python numbers beside it.
    return jnp.asarray(value, dtype if is_complex else np.finfo(dtype).dtype)


def real_array(name: str, value: object, hint: str = "") -> Array:
    """Real numbers in the widest float: a `host_array`, unless they are traced."""
    traced, expected = is_traced(value), "real numbers"
    array = _as_numbers(jnp, name, value, expected) if traced else host_array(name, value, expected)
    if array.dtype.kind == "c":
        raise ValueError(f"{name} must be real, got {value!r:.60}.{hint}")
    return jnp.asarray(value, float) if traced else array


def _as_numbers(xp: ModuleType, name: str, value: object, expected: str) -> Array:
    try:
        array = xp.asarray(value)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            f"{name} is used on the host, so it cannot be traced: call this outside jit, vmap "
            "and grad"
        ) from None
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be {expected} and of a regular shape, got {value!r:.200}"
        ) from None
    if array.dtype == object and all(isinstance(x, numbers.Real) for x in array.flat):
        return array.astype(float)  # fractions, and integers beyond 64 bits
    if not holds_numbers(array.dtype):
        raise TypeError(f"{name} must be {expected}, got {value!r:.200}")
    return array
