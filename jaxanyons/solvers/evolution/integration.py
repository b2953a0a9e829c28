"""Evolution in one compiled loop, under a constant H or under H(t).

Steps end where H jumps. Where it is constant a step is one `exponential`, and elsewhere a `taylor`
series, which serves all the output times that it reaches.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...common.types import Real
from ...interface.protocols import LinearMap
from ..lanczos import inverse
from ..spectral_range import Interval, traced_spectral_range
from ..vectors import norm
from .chebyshev import MEASURE_FROM, RANGE_STEPS
from .drive import LARGEST_ANGLE, Drive, inside, look_ahead, towards, up_to_jump
from .exponential import Spectrum, exponential
from .step_control import Control, StallCounter, only_if
from .taylor import Expansion, expanded

# A run has stalled when so many attempts at a step cover less than this share of it.
_MOST_ATTEMPTS, _LEAST_PROGRESS = 2000, 1e-7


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
    length = control.max_step if step is None else step
    start, length, zero, low, high = (
        jnp.asarray(number, float) for number in (time, length, 0.0, -np.inf, np.inf)
    )
    stalls, spectrum = StallCounter.at(start), Spectrum(Interval(low, high), start, zero)
    return Integration(vector, start, length, zero, stalls.attempts, stalls, spectrum)


def with_measured_spectrum(
    H: LinearMap, state: Integration, time: jax.Array, wanted: jax.Array
) -> Integration:
    """`state`, with a new estimate of the spectrum of H = H(`time`) if that is `wanted`."""

    def measure(_: Spectrum) -> Spectrum:
        return Spectrum(traced_spectral_range(H, RANGE_STEPS), time, jnp.zeros(()))

    spectrum = only_if(wanted, measure, state.spectrum)
    return state._replace(spectrum=spectrum, matvecs=state.matvecs + RANGE_STEPS * wanted)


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


def _constant_step(H: Drive, here: Integration, end: jax.Array, control: Control) -> Integration:
    """Towards `end`, up to which H is constant. Its spectrum is measured whenever that pays.

    By Weyl's inequality, no level has moved since then by more than the norm of the change in H.
    """
    time = inside(here.time, end, np.zeros(()))
    now, (interval, measured_at, excess) = H(time), here.spectrum
    bound, change = now.norm_bound().astype(float), now.distance(H(measured_at))
    end, radius = towards(here.time, end, LARGEST_ANGLE / bound), (interval.high - interval.low) / 2
    excess += jnp.clip(bound - radius, 0, change) * jnp.abs(end - here.time)
    saving = excess + jnp.where(jnp.isinf(radius), bound * control.duration, 0)
    here = here._replace(spectrum=here.spectrum._replace(excess=excess))
    here = with_measured_spectrum(now, here, time, wanted := saving > MEASURE_FROM)
    change, (low, high) = jnp.where(wanted, 0, change), here.spectrum.interval
    interval, spans = Interval(low - change, high + change), (end - here.time)[None]
    new = exponential(now, interval, [here.vector], spans, control.rate / 4, 1.0)
    error = jnp.where(end == here.time, jnp.inf, here.error + new.error)
    return here._replace(
        vector=new.states[0],
        time=end,
        error=jnp.where(jnp.isfinite(bound), error, jnp.nan),
        matvecs=here.matvecs + new.matvecs,
        spectrum=here.spectrum.unless(new.missed),
    )


def _attempt(
    H: Drive, here: Integration, series: Expansion, ends: jax.Array, control: Control
) -> tuple[Integration, Expansion]:
    """Go towards ends[0] along `series`, or else try a new step, which may reach to ends[1]."""
    Both = tuple[Integration, Expansion]
    (end, horizon), size, error = ends, norm(here.vector), here.error

    def taylor_step(both: Both, stop: jax.Array) -> Both:
        here, series = both
        series, step = expanded(H, [here.vector], series, here.time, stop, here.step, control)
        error, matvecs = here.error + 0 * series.rate, here.matvecs + series.counts[0]
        return here._replace(step=step, error=error, matvecs=matvecs), series

    def new_step(both: Both) -> Both:
        here, series = both
        stop = up_to_jump(control.jumps, here.time, horizon)
        ahead = look_ahead(H, here.time, end, stop, here.step, control.max_step)
        stop = jnp.where(jnp.abs(end - here.time) < jnp.abs(ahead.end - here.time), end, ahead.end)
        here = only_if(ahead.constant, lambda here: _constant_step(H, here, stop, control), here)
        return only_if(~ahead.constant, lambda both: taylor_step(both, ahead.end), (here, series))

    here, series = only_if(series.furthest(here.time, end) == here.time, new_step, (here, series))
    time = series.furthest(here.time, end)

    def follow(here: Integration) -> Integration:
        error = here.error + series.rate * jnp.abs(time - here.time)
        return here._replace(vector=series.at(time), time=time, error=error)

    here = only_if(time != here.time, follow, here)
    # A drift of the norm shows that H is not Hermitian.
    error = jnp.maximum(here.error, error + jnp.abs(norm(here.vector) - size) * inverse(size))
    stalls = here.stalls.after_attempt(here.time, _LEAST_PROGRESS * control.duration)
    error = jnp.where(stalls.attempts < _MOST_ATTEMPTS, error, jnp.inf)
    return here._replace(error=error, stalls=stalls), series


def advance(
    H: Drive,
    state: Integration,
    series: Expansion,
    ends: jax.Array,
    control: Control,
    attempts: int | None = None,
) -> tuple[Integration, Expansion]:
    """Integrate to ends[0], or until failure, or for so many `attempts` at a step.

    `series` is the latest. A new one may go on to ends[1], for the output times up to there.
    """
    Carry = tuple[Integration, Expansion, jax.Array]

    def unfinished(carry: Carry) -> jax.Array:
        here, _, count = carry
        going = (here.time != ends[0]) & (here.error <= control.tol)
        return going if attempts is None else going & (count < attempts)

    def attempt(carry: Carry) -> Carry:
        return *_attempt(H, *carry[:2], ends, control), carry[2] + 1

    state, series, _ = lax.while_loop(unfinished, attempt, (state, series, jnp.zeros((), int)))
    # Reaching an output time is progress, however close it lies to the last.
    idle = jnp.where(state.time == ends[0], 0, state.stalls.attempts)
    return state._replace(stalls=state.stalls._replace(attempts=idle)), series
