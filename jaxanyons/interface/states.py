"""The check on a user's state, and the stacking of states for a result."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays.host import aligned_copy
from ..arrays.numbers import holds_numbers
from ..arrays.traced import is_traced
from ..common.types import Array
from ..runtime import memory
from ..runtime.forks import require_jax
from ..runtime.x64 import require_precision
from .protocols import VectorSpace

Entries = Literal["any", "finite", "not all zero"]


@jax.jit
def _finite_and_nonzero(state: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jnp.isfinite(state).all(), (state != 0).any()


def checked_state(
    space: VectorSpace,
    psi: object,
    name: str = "psi",
    entries: Entries = "not all zero",
) -> Array:
    """A user's flat state in the precision of `space`, ready for its `embed`.

    A host array is copied, since JAX reads it after the call has returned, and stays on the host.
    Each choice of `entries` includes those before it; a traced state's cannot be checked.
    """
    state = own_copy(name, psi, space.dtype)
    if state.shape != (space.dim,):
        raise ValueError(
            f"{name} must be a state of shape ({space.dim},), the dimension of the basis; "
            f"got shape {state.shape}"
        )
    if entries == "any" or isinstance(state, jax.core.Tracer):
        return state
    if isinstance(state, np.ndarray):
        finite, nonzero = np.isfinite(state).all(), state.any()
    else:
        with jax.ensure_compile_time_eval():  # the state may be a constant inside a user's jit
            finite, nonzero = _finite_and_nonzero(state)
    if not finite:
        raise ValueError(f"the state {name} has entries that are NaN or infinite in {space.dtype}")
    if not nonzero and entries == "not all zero":
        raise ValueError(f"the state {name} is zero in {space.dtype}, so it describes nothing")
    return state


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


def on_columns(
    apply: Callable[[Array], Array], source: VectorSpace, target_dim: int, psi: object
) -> Array:
    """`apply` on a user's state (dim,), checked, or on each column of (dim, n)."""
    require_jax()
    given = psi if isinstance(psi, jax.Array | np.ndarray) else own_copy("psi", psi, source.dtype)
    if given.ndim != 2 or len(given) != source.dim:
        return apply(checked_state(source, given, entries="any"))
    if not given.shape[1]:
        return jnp.zeros((target_dim, 0), own_copy("psi", given, source.dtype).dtype)
    on_column = partial(on_columns, apply, source, target_dim)
    if is_traced(given):
        return jax.lax.map(on_column, given.T).T
    return jnp.stack([on_column(column) for column in given.T], axis=1)


def stacked(states: list[jax.Array], dtype: np.dtype) -> Array:
    """Flat states as rows. Those gathered from several devices stay on the host."""
    if all(isinstance(state, np.ndarray) for state in states):
        return np.stack(states) if states else np.zeros((0, 0), dtype)
    return jnp.stack(states)
