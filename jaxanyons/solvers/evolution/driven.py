"""Evolution as one compiled loop: for a Hamiltonian that depends on time, and under `jit`.

A step of length h is the commutator-free Magnus product of fourth order on Simpson's nodes,

    exp(-ih (-H_0 + 4 H_½ + 3 H_1) / 12) exp(-ih (3 H_0 + 4 H_½ - H_1) / 12).

Its difference from two half steps estimates the error, and Richardson's extrapolation of the two
gives sixth order. The nodes include the ends of the step, so no jump of H can hide from them.
"""

import time as clock
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..precision import epsilon
from ..vectors import HIGHEST, norm
from .hoisting import Hoisted
from .stepping import Tally

# A series of _TERMS terms reaches rounding for ‖H‖·t up to _REACH.
_TERMS, _REACH = 64, 27.0
_ANGLES = np.pi * (np.arange(_TERMS) + 0.5) / _TERMS
_COSINE_TRANSFORM = np.cos(np.outer(np.arange(_TERMS), _ANGLES)) * 2 / _TERMS
_COSINE_TRANSFORM[0] /= 2
_LOG_FACTORIALS = np.cumsum(np.log(np.arange(1, _TERMS)))
# The six exponentials of the whole step and its halves: nodes and weights, in units of h.
_NODES = np.repeat([[0, 1 / 2, 1], [0, 1 / 4, 1 / 2], [1 / 2, 3 / 4, 1]], 2, axis=0)
_WEIGHTS = np.kron([[1], [1 / 2], [1 / 2]], [[3, 4, -1], [-1, 4, 3]]) / 12


class Control(NamedTuple):
    """The error allowed over a whole run, the time that the run covers, and the longest step."""

    tol: Any
    duration: Any
    max_step: Any


class Point(NamedTuple):
    """Where an integration stands. `step` is the length of the next one; NaN `error` is failure."""

    vector: jax.Array
    time: jax.Array
    step: jax.Array
    error: jax.Array
    matvecs: jax.Array


def first_point(vector: jax.Array, time: Any, control: Control, step: Any = None) -> Point:
    """The start of an integration, with nothing counted yet."""
    # Steps grow from a short one, so that they cannot settle on whole periods of a drive.
    step = jnp.asarray(control.max_step / 97 if step is None else step, float)
    return Point(vector, jnp.asarray(time, float), step, jnp.zeros(()), jnp.zeros((), int))


def exponential(H: Any, vector: jax.Array, span: jax.Array) -> tuple[jax.Array, Any, Any]:
    """exp(-iH span) vector by Chebyshev series, its rounding error, and the products with H."""
    kernel, eps, real = H.kernel(), epsilon(vector.dtype), vector.real.dtype
    bound = H.norm_bound()
    radius = jnp.where(bound == 0, 1, bound * (1 + 1e-4)).astype(real)
    angle = radius * span
    possible = jnp.abs(angle) * eps < 1e-2  # false for NaN too
    pieces = jnp.where(possible, jnp.ceil(jnp.abs(angle) / _REACH), 0).astype(int)
    phases = angle / jnp.maximum(pieces, 1) * np.cos(_ANGLES)
    # The series is of exp - 1, whose coefficients keep their relative accuracy in a short step.
    samples = lax.complex(-2 * jnp.sin(phases / 2) ** 2, -jnp.sin(phases))
    coefficients = jnp.matmul(_COSINE_TRANSFORM, samples, precision=HIGHEST).astype(vector.dtype)
    # |J_k(x)| ≤ (x/2)^k / k!
    sizes = np.arange(1, _TERMS) * jnp.log(jnp.abs(phases[0]) / 2) - _LOG_FACTORIALS
    terms = jnp.maximum(jnp.sum(sizes > np.log(eps / 8)), 1).astype(int)

    def add_term(k: jax.Array, carry: Any) -> Any:
        older, newer, total = carry
        following = kernel.apply(newer) * (jnp.where(k == 1, 1, 2) / radius).astype(real) - older
        return newer, following, total + coefficients[k] * following

    def piece(_: jax.Array, start: jax.Array) -> jax.Array:
        carry = (jnp.zeros_like(start), start, coefficients[0] * start)
        return start + lax.fori_loop(1, terms + 1, add_term, carry)[2]

    error = jnp.where(possible, eps * (1 + jnp.abs(angle)), jnp.nan)
    return lax.fori_loop(0, pieces, piece, vector), error, pieces * terms


def magnus_step(H: Hoisted, vector: jax.Array, time: Any, h: Any) -> tuple[jax.Array, Any, Any]:
    """The vector at `time + h`, an estimate of its relative error, and the products with H."""

    # One loop over all six exponentials, so that the product with H is compiled once.
    def factor(carry: Any, row: Any) -> Any:
        (current, whole, matvecs), (restart, nodes, weights) = carry, row
        current, whole = jnp.where(restart, vector, current), jnp.where(restart, current, whole)
        a, b, c = (weights[j] * H(time + h * nodes[j]) for j in range(3))
        current, error, count = exponential(a + b + c, current, h)
        return (current, whole, matvecs + count), error

    rows = (np.arange(6) == 2, _NODES, _WEIGHTS.astype(vector.real.dtype))
    (halves, whole, matvecs), rounding = lax.scan(
        factor, (vector, vector, jnp.zeros((), int)), rows
    )
    size = norm(vector)
    # The halves are off by 1/15 of the difference once steps are short; 1/7 allows for long ones.
    error = norm(halves - whole) / jnp.where(size > 0, 7 * size, 1) + 0 * rounding.sum()
    return halves + (halves - whole) / 15, error, matvecs


def advance(H: Any, point: Point, end: Any, control: Control, attempts: Any = None) -> Point:
    """Integrate to the time `end`, or until failure, or for so many `attempts` at a step.

    H is an operator, or a `Hoisted` function of time that returns one.
    """
    if not isinstance(H, Hoisted):
        vector, error, matvecs = exponential(H, point.vector, end - point.time)
        return Point(vector, end, point.step, point.error + error, point.matvecs + matvecs)
    eps = epsilon(point.vector.dtype)

    def unfinished(carry: tuple[Point, jax.Array]) -> jax.Array:
        here, count = carry
        going = (here.time != end) & (here.error <= control.tol)
        return going if attempts is None else going & (count < attempts)

    def attempt(carry: tuple[Point, jax.Array]) -> tuple[Point, jax.Array]:
        here, count = carry
        last = jnp.abs(end - here.time) <= here.step
        time = jnp.where(last, end, here.time + jnp.sign(end - here.time) * here.step)
        span = jnp.abs(time - here.time)
        vector, error, matvecs = magnus_step(H, here.vector, here.time, time - here.time)
        allowed = control.tol * span / (2 * control.duration) + eps
        # Across a jump of H the error is of first order, and would never fit its share of tol.
        allowed += jnp.where(span < 1e-6 * control.duration, 1e-3 * control.tol, 0)
        accepted = error <= allowed
        step = span * jnp.clip(0.9 * (allowed / error) ** 0.25, 0.2, 3)
        step = jnp.where(accepted & last, jnp.maximum(step, here.step), step)
        # The method is unitary, so a drift of the norm shows that H is not Hermitian.
        size = norm(here.vector)
        drift = jnp.abs(norm(vector) - size) / jnp.where(size > 0, size, 1)
        total = here.error + jnp.where(accepted, jnp.maximum(error, drift), 0)
        there = Point(
            jnp.where(accepted, vector, here.vector),
            jnp.where(accepted, time, here.time),
            jnp.minimum(step, control.max_step),
            jnp.where(jnp.isfinite(error) & (span > 0), total, jnp.nan),
            here.matvecs + matvecs,
        )
        return there, count + 1

    return lax.while_loop(unfinished, attempt, (point, jnp.zeros((), int)))[0]


_advance = jax.jit(advance)


class Magnus:
    """A `Propagator` for a Hamiltonian that depends on time."""

    VECTORS = 10

    def __init__(self, H: Hoisted, tally: Tally, control: Control) -> None:
        self.tally, self._H, self._control = tally, H, control
        self._attempts = 1

    def step(
        self, vector: jax.Array, time: float, targets: np.ndarray
    ) -> Iterator[tuple[float, jax.Array]]:
        tally, end = self.tally, np.array(targets[0], jax.dtypes.canonicalize_dtype(float))
        point = first_point(vector, time, self._control, tally.step)
        point = point._replace(error=point.error + tally.error)
        began = clock.monotonic()
        point = _advance(self._H, point, end, self._control, self._attempts)
        tally.error, tally.step = float(point.error), float(point.step)
        tally.matvecs += int(point.matvecs)
        arrived = float(point.time) == end
        # Come back about twice a second, for progress and signals. Processes must agree on when.
        quick = self._attempts < 8 if jax.process_count() > 1 else clock.monotonic() - began < 0.3
        if quick and not arrived:
            self._attempts *= 2
        yield float(targets[0] if arrived else point.time), point.vector
