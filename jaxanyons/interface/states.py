"""The check on a user's state, and the stacking of states for a result."""

import contextlib
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal, cast

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays.host import aligned_copy
from ..arrays.numbers import holds_numbers
from ..arrays.traced import in_traced_code, is_traced
from ..common.types import Array
from ..runtime import memory
from ..runtime.forks import require_jax
from ..runtime.transfers import LazyArray, split_axes, to_devices
from ..runtime.x64 import require_precision
from .budget import require_gathering
from .protocols import Kernel, VectorSpace

Entries = Literal["any", "finite", "not all zero"]


@partial(jax.jit, static_argnums=1)
def _finite_and_nonzero(state: jax.Array, padding: int) -> tuple[jax.Array, jax.Array]:
    state = without_padding(state, len(state) - padding)
    return jnp.isfinite(state).all(), (state != 0).any()


def without_padding(states: jax.Array, dim: int) -> jax.Array:
    """States (.., size) with zeros after their first `dim` entries. A slice would gather them."""
    size = states.shape[-1]
    if size == dim:
        return states
    places = jnp.arange(size, dtype=np.int32 if size < 2**31 else np.int64)
    return jnp.where(places < dim, states, states.dtype.type(0))


def checked_state(
    space: VectorSpace,
    psi: object,
    name: str = "psi",
    entries: Entries = "not all zero",
) -> Array:
    """A user's flat state in the precision of `space`, ready for its `embed`.

    A host array is copied, since JAX reads it after the call has returned, and stays on the host.
    Each choice of `entries` includes those before it; a traced state's cannot be checked.
    The padding may hold anything, or be left out.
    """
    state = own_copy(name, psi, space.dtype)
    if state.shape not in ((space.size,), (space.dim,)):
        length = "size" if space.placement.sharded else "dimension"
        raise ValueError(
            f"{name} must be a state of shape ({space.size},), the {length} of the basis; "
            f"got shape {state.shape}"
        )
    if entries == "any" or isinstance(state, jax.core.Tracer):
        return state
    if isinstance(state, np.ndarray):
        finite, nonzero = np.isfinite(state[: space.dim]).all(), state[: space.dim].any()
    else:
        # The state may be a constant inside a user's jit. Elsewhere this context would only put
        # the whole mask of a padding on one device.
        padding = len(state) - space.dim
        as_it_is = padding and not in_traced_code()
        with contextlib.nullcontext() if as_it_is else jax.ensure_compile_time_eval():
            finite, nonzero = _finite_and_nonzero(state, padding)
    if not finite:
        raise ValueError(f"the state {name} has entries that are NaN or infinite in {space.dtype}")
    if not nonzero and entries == "not all zero":
        raise ValueError(f"the state {name} is zero in {space.dtype}, so it describes nothing")
    return state


def from_flat(space: VectorSpace, states: LazyArray) -> jax.Array:
    """Amplitudes (.., dim) as flat states, padded and placed as `extract` would."""
    placement, shape = space.placement, (*states.shape[:-1], space.size)
    if placement.sharded:
        require_jax()
        require_precision(states.dtype)
        return to_devices(shape, placement.devices.sharding(len(shape)), states.part)
    if not placement.gathers:
        return placement.devices.put([np.asarray(states)])
    require_gathering(space, math.prod(shape[:-1]), "This call")
    return cast(jax.Array, np.asarray(states))


def own_copy(name: str, amplitudes: object, dtype: np.dtype) -> Array:
    """Amplitudes in `dtype` that the caller cannot change. A JAX array is such already."""
    require_precision(dtype)
    if isinstance(amplitudes, jax.Array):
        require_jax()
    try:
        given = amplitudes if isinstance(amplitudes, jax.Array) else np.asarray(amplitudes)
        if not holds_numbers(given.dtype):
            raise TypeError
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of numbers, got {amplitudes!r:.60}") from None
    if isinstance(given, jax.Array):
        return given if given.dtype == dtype else given.astype(dtype)
    memory.require(given.size * dtype.itemsize, f"A copy of {name}", "Give it as a JAX array.")
    with np.errstate(over="ignore"):
        return aligned_copy(given, dtype, given.shape)


@jax.jit
def apply_kernel(kernel: Kernel, vector: jax.Array) -> jax.Array:
    return kernel.apply(vector)


def on_columns(
    apply: Callable[[Array], Array], source: VectorSpace, target: VectorSpace, psi: object
) -> Array:
    """`apply` on a user's state (size,), checked, or on each column of (size, n)."""
    require_jax()
    given = psi if isinstance(psi, jax.Array | np.ndarray) else own_copy("psi", psi, source.dtype)
    has_columns = given.ndim == 2 and len(given) in (source.size, source.dim)
    if not is_traced(given):
        require_gathering(target, 1 + (given.shape[1] if has_columns else 0), "H @ psi")
    if not has_columns:
        return apply(checked_state(source, given, entries="any"))
    if not given.shape[1]:
        return jnp.zeros((target.size, 0), own_copy("psi", given, source.dtype).dtype)

    def on_column(column: Array) -> Array:
        return apply(checked_state(source, column, entries="any"))

    if is_traced(given):
        return jax.lax.map(on_column, given.T).T
    return jnp.stack([on_column(given[:, i]) for i in range(given.shape[1])], axis=1)


@partial(jax.jit, static_argnums=1)
def _is_padded_with_zeros(array: jax.Array, dim: int) -> jax.Array:
    return ((array == 0) | without_padding(jnp.ones_like(array, bool), dim)).all()


def unpadded(space: VectorSpace, array: Array) -> LazyArray:
    """An observed array as a file holds it.

    One that is split and padded like states, such as ψ or |ψ|², loses the padding, since that
    depends on the devices.
    """
    like_states = space.placement.sharded and array.shape[-1:] == (space.size,)
    like_states = like_states and split_axes(array) == [array.ndim - 1]
    if like_states and _is_padded_with_zeros(array, space.dim):
        return LazyArray.of(array, space.dim)
    return LazyArray.of(array)


def stacked(space: VectorSpace, count: int, vectors: Iterator[jax.Array]) -> Array:
    """Working vectors as rows of flat states. Those gathered from devices stay on the host."""
    require_gathering(space, count + 1, f"Returning {count:,} states")
    states = map(space.extract, vectors)
    if (first := next(states, None)) is None:
        return np.zeros((0, 0), space.dtype)
    if not isinstance(first, np.ndarray):
        return jnp.stack([first, *states])
    rows = np.empty((count, space.size), first.dtype)
    rows[0] = first
    del first
    for i in range(1, count):
        rows[i] = next(states)
    return rows
