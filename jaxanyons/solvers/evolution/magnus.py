"""Adaptive steps under a Hamiltonian that depends on time, as one compiled loop.

A step of length h is the commutator-free Magnus product of fourth order on Simpson's nodes,

    exp(-ih (-H_0 + 4 H_½ + 3 H_1) / 12) exp(-ih (3 H_0 + 4 H_½ - H_1) / 12).

Its difference from two half steps estimates the error, and Richardson's extrapolation of the two
gives sixth order. Steps end where H jumps, and where H is constant a step is one exponential.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...common.types import Array
from ...interface.protocols import LinearMap
from ..precision import epsilon
from ..vectors import norm
from .chebyshev import PROBE_FROM
from .drive import LARGEST_ANGLE, Drive, inside, look_ahead, up_to_jump
from .exponential import exponential
from .traced_function import TracedFunction

# Nodes and weights, in units of h, of the exponentials: two for the whole step, four for its
# halves, and one that does for all where H is constant.
_NODES = np.repeat([[0, 1 / 2, 1], [0, 1 / 4, 1 / 2], [1 / 2, 3 / 4, 1], [1 / 2] * 3], 2, axis=0)
_WEIGHTS = np.kron([[1], [1 / 2], [1 / 2]], [[3, 4, -1], [-1, 4, 3]]) / 12
_WEIGHTS = np.append(_WEIGHTS, [[0, 1, 0]], axis=0)
# A run has stalled when so many attempts at a step cover less than this share of it.
_PATIENCE, _LEAST_PROGRESS = 2000, 1e-7
# The share of a step's allowed error that the cut of each series may take.
_TAIL = 0.01


class Control(NamedTuple):
    """The error allowed over a whole run, the time that it covers, and the limits of a step.

    `jumps` are the times at which a step must end, sorted, from -inf to inf.
    """

    tol: Array | float
    duration: Array | float
    max_step: Array | float
    jumps: Array = np.array([-np.inf, np.inf])

    def share(self, span: jax.Array) -> jax.Array:
        """The error allowed in a step. Half of `tol` is kept for rounding."""
        return jnp.where(span == 0, 0, jnp.abs(span) / (2 * self.duration)) * self.tol


class Watchdog(NamedTuple):
    """Counts the attempts at a step since an adaptive loop last made real progress, at `time`."""

    time: jax.Array
    attempts: jax.Array

    def after_attempt(self, time: jax.Array, progress: Array | float) -> "Watchdog":
        moved = jnp.abs(time - self.time) > progress
        return Watchdog(jnp.where(moved, time, self.time), jnp.where(moved, 0, self.attempts + 1))


class Point(NamedTuple):
    """Where an integration stands. `step` is the length of the next one.

    `error` is NaN if H was not finite, and infinite if the steps have stalled.
    `constant_until` is NaN, or the end of a long stretch of constant H that is left to the caller.
    """

    vector: jax.Array
    time: jax.Array
    step: jax.Array
    error: jax.Array
    matvecs: jax.Array
    watchdog: Watchdog
    constant_until: jax.Array


def first_point(
    vector: jax.Array, time: Array | float, control: Control, step: float | None = None
) -> Point:
    """The start of an integration, with nothing counted yet."""
    # Steps grow from a short one, so that they cannot settle on whole periods of a drive.
    length = jnp.asarray(control.max_step / 97 if step is None else step, float)
    start, none = jnp.asarray(time, float), jnp.zeros((), int)
    watchdog, nan = Watchdog(start, none), jnp.full((), np.nan, float)
    return Point(vector, start, length, jnp.zeros(()), none, watchdog, nan)


def magnus_step(
    H: Drive,
    vector: jax.Array,
    start: jax.Array,
    end: jax.Array,
    tail: Array | float = 0.0,
    constant: Array | bool = False,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The vector at `end`, its relative distance from a cruder one, and the products with H."""
    weights = jnp.asarray(_WEIGHTS, np.finfo(vector.dtype).dtype)

    # One loop over all the exponentials, so that the product with H is compiled once.
    def factor(index: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        current, whole, spoilt, matvecs = carry
        restart = index == 2
        current, whole = jnp.where(restart, vector, current), jnp.where(restart, current, whole)
        times = inside(start, end, jnp.asarray(_NODES)[index])
        a, b, c = (weights[index][j] * H(times[j]) for j in range(3))
        current, error, count = exponential(a + b + c, current, end - start, 1.0, tail)
        return current, whole, spoilt + 0 * error, matvecs + count

    first, last = jnp.where(constant, 6, 0), jnp.where(constant, 7, 6)
    carry = (vector, vector, jnp.zeros(()), jnp.zeros((), int))
    halves, whole, spoilt, matvecs = lax.fori_loop(first, last, factor, carry)
    size = norm(vector)
    difference = jnp.where(constant, 0, halves - whole)
    # Scaled first, since the squares of a small difference of small vectors would underflow.
    distance = norm(difference * (1 / jnp.where(size > 0, size, 1)))
    return halves + difference / 15, distance + spoilt, matvecs


def _attempt(H: Drive, here: Point, end: jax.Array, control: Control, may_pause: bool) -> Point:
    """Try one step towards `end`. If it fails, only the counters and the next length change."""
    eps = epsilon(here.vector.dtype)
    stop = up_to_jump(control.jumps, here.time, end)
    ahead = look_ahead(H, here.time, stop, here.step, control.max_step)
    span = jnp.abs(ahead.end - here.time)
    angle, share = ahead.bound * span, control.share(span)
    affordable = angle <= 2 * LARGEST_ANGLE
    paused = affordable & ahead.constant & (angle > PROBE_FROM) & may_pause
    time = jnp.where(affordable & ~paused, ahead.end, here.time)
    vector, distance, matvecs = magnus_step(
        H, here.vector, here.time, time, _TAIL * share, ahead.constant
    )
    # Once ‖H‖·h is small the halves are off by 1/15 of the distance; before, by up to all of it.
    error = jnp.maximum(distance * jnp.clip(angle / 14, 1 / 7, 1), ahead.unseen * span)
    allowed = share + eps * (1 + angle)
    # Across a jump that no switch marks, the error is of first order and never fits its share.
    allowed += jnp.where(span < 1e-6 * control.duration, 1e-3 * control.tol, 0)
    accepted = affordable & ~paused & (error <= allowed)

    step = span * jnp.clip(0.9 * (allowed / error) ** 0.25, 0.2, 3)
    cut_short = accepted & (span < 0.99 * here.step)
    step = jnp.where(cut_short, jnp.maximum(step, here.step), step)
    step = jnp.where(affordable, jnp.where(ahead.constant, here.step, step), span / 5)

    # The method is unitary, so a drift of the norm shows that H is not Hermitian.
    size = norm(here.vector)
    drift = jnp.abs(norm(vector) - size) / jnp.where(size > 0, size, 1)
    series = eps * angle / 2 + jnp.where(ahead.constant, 1, 4) * _TAIL * share
    total = here.error + jnp.where(accepted, jnp.maximum(error, drift) + series, 0)
    time = jnp.where(accepted, time, here.time)
    watchdog = here.watchdog.after_attempt(time, _LEAST_PROGRESS * control.duration)
    total = jnp.where((span > 0) & (watchdog.attempts < _PATIENCE), total, jnp.inf)
    return Point(
        jnp.where(accepted, vector, here.vector),
        time,
        jnp.minimum(step, control.max_step),
        jnp.where(jnp.isfinite(error + angle), total, jnp.nan),
        here.matvecs + matvecs,
        watchdog,
        jnp.where(paused, ahead.end, jnp.nan),
    )


def advance(
    H: LinearMap | Drive,
    point: Point,
    end: jax.Array,
    control: Control,
    attempts: int | None = None,
) -> Point:
    """Integrate to the time `end`, or until failure, or for so many `attempts` at a step.

    With `attempts` it also pauses where H stays constant for long.
    """
    if not isinstance(H, TracedFunction):
        span = end - point.time
        vector, error, matvecs = exponential(H, point.vector, span, control.tol - point.error, 0.0)
        error, matvecs = point.error + error, point.matvecs + matvecs
        return point._replace(vector=vector, time=end, error=error, matvecs=matvecs)

    def unfinished(carry: tuple[Point, jax.Array]) -> jax.Array:
        here, count = carry
        going = (here.time != end) & (here.error <= control.tol) & jnp.isnan(here.constant_until)
        return going if attempts is None else going & (count < attempts)

    def attempt(carry: tuple[Point, jax.Array]) -> tuple[Point, jax.Array]:
        return _attempt(H, carry[0], end, control, attempts is not None), carry[1] + 1

    point = lax.while_loop(unfinished, attempt, (point, jnp.zeros((), int)))[0]
    # Reaching an output time is progress, however close it lies to the last.
    idle = jnp.where(point.time == end, 0, point.watchdog.attempts)
    return point._replace(watchdog=point.watchdog._replace(attempts=idle))
