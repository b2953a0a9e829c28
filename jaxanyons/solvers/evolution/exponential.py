"""exp(-iHt) ψ in a compiled loop: as many Chebyshev series as it takes, each checked."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...common.types import Real
from ...interface.protocols import LinearMap
from ..scales import epsilon
from ..spectral_range import Interval
from . import chebyshev
from .chebyshev import Series, Window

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
        last, _, sums = chebyshev.summed(kernel, series, start)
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
