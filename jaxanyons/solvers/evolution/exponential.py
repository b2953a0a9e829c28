"""exp(-iHt) ψ inside a compiled program: the series of `chebyshev.py`, in loops on the device."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ...common.types import Real
from ...interface.protocols import LinearMap
from ..precision import epsilon
from ..spectral_range import Interval
from . import chebyshev
from .chebyshev import Series, Window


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
