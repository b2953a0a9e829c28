"""The check on a user's state, and the stacking of states for a result."""

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from ._interface import VectorSpace
from ._types import Array


@jax.jit
def _finite_and_nonzero(state: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jnp.isfinite(state).all(), (state != 0).any()


def checked_state(
    space: VectorSpace,
    psi: object,
    name: str = "psi",
    entries: Literal["any", "finite", "not all zero"] = "not all zero",
) -> Array:
    """A user's flat state in the precision of `space`, ready for its `embed`.

    A host array stays on the host. Each choice of `entries` includes those before it; the
    entries of a traced state cannot be checked.
    """
    try:
        state = psi if isinstance(psi, jax.Array) else np.asarray(psi)
        if state.dtype.kind not in "iufc":
            raise TypeError
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of numbers, got {psi!r:.60}") from None
    if state.shape != (space.dim,):
        raise ValueError(
            f"{name} must be a state of shape ({space.dim},), the dimension of the basis; "
            f"got shape {state.shape}"
        )
    with np.errstate(over="ignore"):
        state = state if state.dtype == space.dtype else state.astype(space.dtype)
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


def stacked(states: list[jax.Array], dtype: np.dtype) -> Array:
    """Flat states as rows. Those gathered from several devices stay on the host."""
    if all(isinstance(state, np.ndarray) for state in states):
        return np.stack(states) if states else np.zeros((0, 0), dtype)
    return jnp.stack(states)
