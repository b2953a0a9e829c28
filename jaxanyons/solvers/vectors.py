"""Inner products of working vectors, and the checks on a solver's operator and state."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .interface import LinearMap

HIGHEST = lax.Precision.HIGHEST
# Terms added one after another, by their size in bytes. Rounding grows with this number, and not
# with the vector's length.
_LONGEST_RUN = {4: 128, 8: 2048}


def sums(*terms: jax.Array) -> tuple[jax.Array, ...]:
    """The sum of each of two or more real vectors, in blocks, in one pass over their inputs.

    XLA fuses a reduction of several operands with the arithmetic that makes them. On a CPU,
    `jnp.sum` and `jnp.vdot` first write the products to memory, which takes ten times as long.
    """
    zeros = tuple(np.zeros((), term.dtype) for term in terms)

    def add(left: tuple[jax.Array, ...], right: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        return tuple(a + b for a, b in zip(left, right, strict=True))

    # A multiple of the number of devices that hold the vector, so that no block spans two.
    devices = jax.device_count()
    parts = math.gcd(terms[0].size, math.lcm(devices, *range(1, min(devices, 8) + 1)))
    terms = tuple(term.reshape(parts, -1) for term in terms)
    while (length := terms[0].shape[1]) != 1:
        blocks = max(-(-length // _LONGEST_RUN[terms[0].dtype.itemsize]), 1)
        padded = (jnp.pad(term, ((0, 0), (0, -length % blocks))) for term in terms)
        terms = lax.reduce(tuple(p.reshape(parts, blocks, -1) for p in padded), zeros, add, (2,))
    return tuple(term.sum() for term in terms)


@jax.custom_jvp
def dot(left: jax.Array, right: jax.Array) -> jax.Array:
    """<left|right> of two complex vectors, accurate at any length, with no temporary vector."""
    product = left.conj() * right
    real, imaginary = sums(product.real, product.imag)
    # Each part needs the other, or taking one alone would leave XLA the slow, single reduction.
    return lax.complex(real + 0 * imaginary, imaginary + 0 * real)


@dot.defjvp
def _dot_jvp(vectors: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # JAX would differentiate the fused reduction by unrolling it.
    (left, right), (d_left, d_right) = vectors, tangents
    return dot(left, right), jnp.sum(d_left.conj() * right + left.conj() * d_right)


def norm(vector: jax.Array) -> jax.Array:
    """The Euclidean norm of a complex vector, as careful as `dot`."""
    return jnp.sqrt(dot(vector, vector).real)


def stacked(states: list[Any], dtype: Any) -> Any:
    """Flat states as rows. Those gathered from several devices stay on the host."""
    if all(isinstance(state, np.ndarray) for state in states):
        return np.stack(states) if states else np.zeros((0, 0), dtype)
    return jnp.stack(states)


def require_operator(H: Any, name: str = "H") -> Any:
    """Raise unless H is one of the package's operators, Hermitian and finite.

    Returns a factor for results: 1, or NaN where traced couplings are not Hermitian.
    """
    if not isinstance(H, LinearMap):
        raise TypeError(
            f"{name} must be an operator such as hopping(basis), got {type(H).__name__}"
        )
    return H._require_hermitian()


@jax.jit
def _finite_and_nonzero(state: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jnp.isfinite(state).all(), (state != 0).any()


def checked_state(H: Any, psi: Any, name: str = "psi") -> Any:
    """A user's flat state in the precision of H (or of a basis), ready for `_embed`.

    A state is rounded to complex64 if the basis was built so. A host array stays on the host.
    A traced state has only its shape checked.
    """
    dim = H.shape[0] if hasattr(H, "shape") else H.dim
    try:
        state = psi if isinstance(psi, jax.Array) else np.asarray(psi)
        if state.dtype.kind not in "iufc":
            raise TypeError
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of numbers, got {psi!r:.60}") from None
    if state.shape != (dim,):
        raise ValueError(
            f"{name} must be a state of shape ({dim},), the dimension of the basis; "
            f"got shape {state.shape}"
        )
    with np.errstate(over="ignore"):
        state = state if state.dtype == H.dtype else state.astype(H.dtype)
    if isinstance(state, jax.core.Tracer):
        return state
    if isinstance(state, np.ndarray):
        finite, nonzero = np.isfinite(state).all(), state.any()
    else:
        finite, nonzero = _finite_and_nonzero(state)
    if isinstance(finite, jax.core.Tracer):  # a constant inside a user's jit
        return state
    if not finite:
        raise ValueError(f"the state {name} has entries that are NaN or infinite in {H.dtype}")
    if not nonzero:
        raise ValueError(f"the state {name} is zero in {H.dtype}, so it describes nothing")
    return state
