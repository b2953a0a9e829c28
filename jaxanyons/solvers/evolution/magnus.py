"""Evolution in one compiled loop: exponentials of a constant H, and adaptive steps under H(t).

A step of length h is the commutator-free Magnus product of fourth order on Simpson's nodes
(Blanes and Moan, Appl. Numer. Math. 56, 1519, 2006),

    exp(-ih (-H_0 + 4 H_½ + 3 H_1) / 12) exp(-ih (3 H_0 + 4 H_½ - H_1) / 12).

Its difference from two half steps estimates the error, and Richardson's extrapolation of the two
gives sixth order. Steps end where H jumps, and where H is constant a step is one exponential.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...common.types import Array, Real
from ...interface.protocols import LinearMap
from ..scales import epsilon
from ..spectral_range import Interval, traced_spectral_range
from ..vectors import norm
from . import chebyshev
from .chebyshev import MEASURE_FROM, RANGE_STEPS, Series, Window
from .drive import LARGEST_ANGLE, Drive, StepRange, inside, look_ahead, up_to_jump
from .step_control import Control, StallCounter, next_step
from .traced_function import TracedFunction

# Nodes and weights, in units of h, of the exponentials: two for the whole step, four for its
# halves, and a single one for a step over which H is constant.
_NODES = np.repeat([[0, 1 / 2, 1], [0, 1 / 4, 1 / 2], [1 / 2, 3 / 4, 1], [1 / 2] * 3], 2, axis=0)
_WEIGHTS = np.kron([[1], [1 / 2], [1 / 2]], [[3, 4, -1], [-1, 4, 3]]) / 12
_WEIGHTS = np.append(_WEIGHTS, [[0, 1, 0]], axis=0)
# A run has stalled when so many attempts at a step cover less than this share of it.
_MOST_ATTEMPTS, _LEAST_PROGRESS = 2000, 1e-7
# The share of a step's allowed error for truncating each series, and where H is constant.
_TRUNCATION, _CONSTANT_TRUNCATION = 0.01, 0.25
_UNBOUNDED = Interval(-np.inf, np.inf)


class Evolved(NamedTuple):
    """The states after some spans of time, of which the first `reached` are valid.

    Attributes:
        missed: whether the given interval proved not to hold the spectrum.
        elapsed: the time of the first state.
    """

    states: list[jax.Array]
    reached: jax.Array
    error: jax.Array
    matvecs: jax.Array
    missed: jax.Array
    elapsed: jax.Array


def exponential(
    H: LinearMap,
    spectrum: Interval,
    states: Sequence[jax.Array],
    spans: jax.Array,
    rate: Real,
    tol: Real,
    wanted: jax.Array | bool = True,
) -> Evolved:
    """Evolve states[0] by spans[0], and by as many more of `spans` as the last series reaches.

    The other `states` are replaced by those. `spectrum` may be infinite or wrong, and the bound on
    ‖H‖ is then used. `rate` is the error allowed per unit of time. The states stay as they are if
    nothing is `wanted`, or if rounding alone would pass `tol`, which the error then shows.
    """
    kernel, bound, dtype = H.kernel(), H.norm_bound().astype(float), states[0].dtype
    spectrum = spectrum.within(bound)
    is_rigorous = ~jnp.asarray((spectrum.low > -bound) | (spectrum.high < bound))
    # Unlike those on the host, the coefficients here have no more digits than the states.
    rounding = epsilon(dtype) * Window.around(spectrum, bound).angle(spans[0])
    possible = rounding <= tol

    def one_series(so_far: Evolved) -> Evolved:
        interval = Interval(
            *jnp.where(so_far.missed, jnp.stack([-bound, bound]), jnp.stack(spectrum))
        )
        window, start = Window.around(interval, bound), so_far.states[0]
        ends, reached = window.next_times(so_far.elapsed, spans)
        series = Series.of(window, ends - so_far.elapsed, rate, dtype)
        loop = functools.partial(lax.fori_loop, jnp.zeros_like(series.pair_count))
        last, _, sums = chebyshev.summed(kernel, series, start, jnp.zeros_like(start), loop)
        repeat = chebyshev.has_grown(last, start) & ~(is_rigorous | so_far.missed)
        error = (
            series.error + epsilon(dtype) * window.angle(jnp.abs(ends - so_far.elapsed).max()) / 2
        )
        return Evolved(
            [jnp.where(repeat, start, sums[0]), *sums[1:]],
            jnp.where(repeat, 0, reached),
            so_far.error + jnp.where(repeat, 0, error),
            so_far.matvecs + 2 * series.pair_count,
            so_far.missed | repeat,
            jnp.where(repeat, so_far.elapsed, ends[0]),
        )

    none, error = jnp.zeros((), int), jnp.where(wanted & ~possible, rounding, 0)
    first = Evolved(list(states), none, error, none, jnp.array(False), jnp.zeros(()))
    return lax.while_loop(
        lambda so_far: wanted & possible & (so_far.reached == 0), one_series, first
    )


class Spectrum(NamedTuple):
    """An `interval` that holds the spectrum of H at `time`. It is infinite until it is measured.

    Attributes:
        excess: the sum over the steps since then of their length × what H's change added to the
            interval, which is about the products that a new measurement would have saved. It is
            -inf once a measurement has proved wrong.
    """

    interval: Interval
    time: jax.Array
    excess: jax.Array

    def unless(self, missed: jax.Array) -> "Spectrum":
        """Itself, or if it `missed` a level, one that is never measured again."""
        unknown = Spectrum(_UNBOUNDED, self.time, jnp.array(-np.inf))
        return jax.tree.map(lambda a, b: jnp.where(missed, a, b), unknown, self)


class Integration(NamedTuple):
    """The state of an integration. `step` is the length of the next one.

    `error` is NaN if H was not finite, and infinite if the steps have stalled.
    """

    vector: jax.Array
    time: jax.Array
    step: jax.Array
    error: jax.Array
    matvecs: jax.Array
    stalls: StallCounter
    spectrum: Spectrum


def start_integration(
    vector: jax.Array, time: Real, control: Control, step: float | None = None
) -> Integration:
    """With nothing counted or measured yet."""
    # Steps grow from a short one, so that they cannot settle on whole periods of a drive.
    length = control.max_step / 97 if step is None else step
    start, length, zero, low, high = (
        jnp.asarray(number, float) for number in (time, length, 0.0, -np.inf, np.inf)
    )
    stalls, spectrum = StallCounter.at(start), Spectrum(Interval(low, high), start, zero)
    return Integration(vector, start, length, zero, stalls.attempts, stalls, spectrum)


def with_measured_spectrum(
    H: LinearMap, state: Integration, time: jax.Array, wanted: jax.Array
) -> Integration:
    """`state`, with a new estimate of the spectrum of H = H(`time`) if that is `wanted`."""

    def measure(_: tuple[Spectrum, jax.Array]) -> tuple[Spectrum, jax.Array]:
        return Spectrum(traced_spectral_range(H, RANGE_STEPS), time, jnp.zeros(())), jnp.array(
            False
        )

    # A loop that runs once or never, since under vmap `cond` would always run its branch.
    spectrum, _ = lax.while_loop(lambda pair: pair[1], measure, (state.spectrum, wanted))
    return state._replace(spectrum=spectrum, matvecs=state.matvecs + RANGE_STEPS * wanted)


class MagnusStep(NamedTuple):
    """The new vector, and the relative distance of one step from two halves. See `Evolved`."""

    vector: jax.Array
    distance: jax.Array
    matvecs: jax.Array
    missed: jax.Array


def magnus_step(
    H: Drive,
    vector: jax.Array,
    start: jax.Array,
    end: jax.Array,
    spectrum: Interval = _UNBOUNDED,
    rate: Real = 0.0,
    constant: Array | bool = False,
) -> MagnusStep:
    """`spectrum` must contain the spectrum of each weighted mean of H in the step."""
    weights = jnp.asarray(_WEIGHTS, np.finfo(vector.dtype).dtype)
    Carry = tuple[MagnusStep, jax.Array]

    # One loop over all the exponentials, so that the series is compiled once.
    def factor(index: jax.Array, carry: Carry) -> Carry:
        (so_far, whole), restart = carry, index == 2
        current = jnp.where(restart, vector, so_far.vector)
        whole = jnp.where(restart, so_far.vector, whole)
        times = inside(start, end, jnp.asarray(_NODES)[index])
        a, b, c = (weights[index][j] * H(times[j]) for j in range(3))
        interval = Interval(*(weights[index].sum() * edge for edge in spectrum))
        new = exponential(a + b + c, interval, [current], (end - start)[None], rate, 1.0)
        nan_if_failed, matvecs = so_far.distance + 0 * new.error, so_far.matvecs + new.matvecs
        return MagnusStep(new.states[0], nan_if_failed, matvecs, so_far.missed | new.missed), whole

    first, last = jnp.where(constant, 6, 0), jnp.where(constant, 7, 6)
    nothing = MagnusStep(vector, jnp.zeros(()), jnp.zeros((), int), jnp.array(False))
    halves, whole = lax.fori_loop(first, last, factor, (nothing, vector))
    size = norm(vector)
    difference = jnp.where(constant, 0, halves.vector - whole)
    # Scaled first, since the squares of a small difference of small vectors would underflow.
    distance = norm(difference * (1 / jnp.where(size > 0, size, 1))) + halves.distance
    return halves._replace(vector=halves.vector + difference / 15, distance=distance)


def _spectrum_ahead(
    H: Drive, here: Integration, ahead: StepRange, control: Control, may_measure: bool
) -> tuple[Integration, Interval]:
    """An interval for the step ahead, estimated again whenever that saves matvecs.

    By Weyl's inequality, no level has moved since then by more than the norm of the change in H.
    """
    time = inside(here.time, ahead.end, np.zeros(()))
    now, (interval, measured_at, excess) = H(time), here.spectrum
    change, radius = now.distance(H(measured_at)), (interval.high - interval.low) / 2
    if may_measure:
        excess += jnp.clip(ahead.bound - radius, 0, change) * jnp.abs(ahead.end - here.time)
        saving = excess + jnp.where(jnp.isinf(radius), ahead.bound * control.duration, 0)
        here = here._replace(spectrum=here.spectrum._replace(excess=excess))
        here = with_measured_spectrum(now, here, time, wanted := saving > MEASURE_FROM)
        change, interval = jnp.where(wanted, 0, change), here.spectrum.interval
    # The moduli of an exponential's weights add up to 4/3 of their sum.
    margin = change + 4 / 3 * ahead.variation
    return here, Interval(interval.low - margin, interval.high + margin)


def _attempt(
    H: Drive, here: Integration, end: jax.Array, control: Control, may_measure: bool
) -> Integration:
    """Try one step towards `end`. If it fails, the vector and the time stay as they are."""
    eps = epsilon(here.vector.dtype)
    stop = up_to_jump(control.jumps, here.time, end)
    ahead = look_ahead(H, here.time, stop, here.step, control.max_step)
    here, spectrum = _spectrum_ahead(H, here, ahead, control, may_measure)
    span = jnp.abs(ahead.end - here.time)
    angle, share = ahead.bound * span, control.rate * span
    short_enough = angle <= 2 * LARGEST_ANGLE
    time = jnp.where(short_enough, ahead.end, here.time)
    # Where H is constant, truncating the series is the only error.
    tail = jnp.where(ahead.constant, _CONSTANT_TRUNCATION, _TRUNCATION)
    new = magnus_step(
        H, here.vector, here.time, time, spectrum, tail * control.rate, ahead.constant
    )
    # Once ‖H‖·h is small the halves are off by 1/15 of the distance; before, by up to all of it.
    error = jnp.maximum(new.distance * jnp.clip(angle / 14, 1 / 7, 1), ahead.unseen * span)
    allowed = share + eps * (1 + angle)
    # Across an undetected jump the error is of first order, and no step would meet the tolerance.
    allowed += jnp.where(span < 1e-6 * control.duration, 1e-3 * control.tol, 0)
    accepted = short_enough & (error <= allowed)

    step = next_step(here.step, span, accepted, 0.9 * (allowed / error) ** 0.25, 3)
    step = jnp.where(short_enough, jnp.where(ahead.constant, here.step, step), span / 5)

    # The method is unitary, so a drift of the norm shows that H is not Hermitian.
    size = norm(here.vector)
    drift = jnp.abs(norm(new.vector) - size) / jnp.where(size > 0, size, 1)
    series = eps * angle / 2 + jnp.where(ahead.constant, 1, 4) * tail * share
    total = here.error + jnp.where(accepted, jnp.maximum(error, drift) + series, 0)
    time = jnp.where(accepted, time, here.time)
    stalls = here.stalls.after_attempt(time, _LEAST_PROGRESS * control.duration)
    total = jnp.where((span > 0) & (stalls.attempts < _MOST_ATTEMPTS), total, jnp.inf)
    return Integration(
        jnp.where(accepted, new.vector, here.vector),
        time,
        jnp.minimum(step, control.max_step),
        jnp.where(jnp.isfinite(error + angle), total, jnp.nan),
        here.matvecs + new.matvecs,
        stalls,
        here.spectrum.unless(new.missed),
    )


def advance_constant(
    H: LinearMap,
    state: Integration,
    ends: jax.Array,
    control: Control,
    later: Sequence[jax.Array] = (),
    wanted: jax.Array | bool = True,
) -> tuple[Integration, list[jax.Array], jax.Array]:
    """Go to ends[0]. Also the `later` states, at the other `ends`, and how many are reached."""
    spans, rate, left = ends - state.time, control.rate / 2, control.tol - state.error
    new = exponential(H, state.spectrum.interval, [state.vector, *later], spans, rate, left, wanted)
    state = state._replace(
        vector=new.states[0],
        time=ends[0],
        error=state.error + new.error,
        matvecs=state.matvecs + new.matvecs,
        spectrum=state.spectrum.unless(new.missed),
    )
    return state, new.states[1:], new.reached


def advance(
    H: LinearMap | Drive,
    state: Integration,
    end: jax.Array,
    control: Control,
    attempts: int | None = None,
    may_measure: bool = True,
) -> Integration:
    """Integrate to the time `end`, or until failure, or for so many `attempts` at a step."""
    if not isinstance(H, TracedFunction):
        return advance_constant(H, state, end[None], control)[0]

    def unfinished(carry: tuple[Integration, jax.Array]) -> jax.Array:
        here, count = carry
        going = (here.time != end) & (here.error <= control.tol)
        return going if attempts is None else going & (count < attempts)

    def attempt(carry: tuple[Integration, jax.Array]) -> tuple[Integration, jax.Array]:
        return _attempt(H, carry[0], end, control, may_measure), carry[1] + 1

    state = lax.while_loop(unfinished, attempt, (state, jnp.zeros((), int)))[0]
    # Reaching an output time is progress, however close it lies to the last.
    idle = jnp.where(state.time == end, 0, state.stalls.attempts)
    return state._replace(stalls=state.stalls._replace(attempts=idle))
