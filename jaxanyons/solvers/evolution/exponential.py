"""exp(-iHt) ψ inside a compiled program: a Chebyshev series over the rigorous bound on ‖H‖."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...common.types import Array
from ...interface.protocols import LinearMap
from ..precision import epsilon
from ..vectors import HIGHEST

# A series of _TERMS terms reaches rounding for ‖H‖·t up to _REACH.
_TERMS, _REACH = 128, 75.0
_ANGLES = np.pi * (np.arange(_TERMS) + 0.5) / _TERMS
# Reduced modulo a full turn in integers, since rounding in a large angle would show in the result.
_TURNS = np.outer(np.arange(_TERMS), 2 * np.arange(_TERMS) + 1) % (4 * _TERMS) / (4 * _TERMS)
_COSINE_TRANSFORM = np.cos(2 * np.pi * _TURNS) * 2 / _TERMS
_COSINE_TRANSFORM[0] /= 2


def _coefficients(angle: jax.Array) -> jax.Array:
    """Of T_k(x) in exp(-i angle x) - 1. Without the 1 they stay accurate in a short step."""
    phases = angle * np.cos(_ANGLES).astype(angle.dtype)
    samples = jnp.stack([-2 * jnp.sin(phases / 2) ** 2, -jnp.sin(phases)], axis=1)
    parts = jnp.matmul(_COSINE_TRANSFORM.astype(angle.dtype), samples, precision=HIGHEST)
    return lax.complex(parts[:, 0], parts[:, 1])


def _terms_needed(angle: jax.Array, tail: jax.Array) -> jax.Array:
    """By Kapteyn's inequality, |J_k(kz)| ≤ (z e^s / (1 + s))^k with s = √(1 - z²)."""
    orders = np.arange(1, _TERMS, dtype=angle.dtype)
    z = jnp.minimum(jnp.abs(angle) / orders, 1)
    s = jnp.sqrt(1 - z**2)
    return jnp.maximum(jnp.sum(orders * (jnp.log(z / (1 + s)) + s) > jnp.log(tail)), 1).astype(int)


def exponential(
    H: LinearMap, vector: jax.Array, span: jax.Array, tol: Array | float, tail: Array | float
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """exp(-iH span) vector, its relative error, and the number of products with H.

    The terms that are dropped add up to `tail`, or to rounding. Where rounding alone would pass
    `tol`, nothing is computed and the error says so.
    """
    eps, real = epsilon(vector.dtype), np.finfo(vector.dtype).dtype
    bound = H.norm_bound()
    # Scaling H, not its products, keeps them within range in any units.
    factor = jnp.where(bound == 0, 1, 2 / (bound * (1 + 1e-4))).astype(real)
    kernel = (factor * H).kernel()
    angle = jnp.where(bound == 0, 0, 2 * span / factor)
    rounding = eps * (1 + jnp.abs(angle))
    pieces = jnp.where(rounding <= tol, jnp.ceil(jnp.abs(angle) / _REACH), 0).astype(int)
    angle = (angle / jnp.maximum(pieces, 1)).astype(real)
    coefficients = _coefficients(angle)
    terms = _terms_needed(angle, jnp.maximum(tail / jnp.maximum(pieces, 1), eps / 8).astype(real))

    def add_term(k: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        older, newer, total = carry
        following = kernel.apply(newer) * jnp.where(k == 1, 0.5, 1).astype(real) - older
        return newer, following, total + coefficients[k] * following

    def piece(_: jax.Array, start: jax.Array) -> jax.Array:
        carry = (jnp.zeros_like(start), start, coefficients[0] * start)
        return start + lax.fori_loop(1, terms + 1, add_term, carry)[2]

    return lax.fori_loop(0, pieces, piece, vector), rounding + tail, pieces * terms
