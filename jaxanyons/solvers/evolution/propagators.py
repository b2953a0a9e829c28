"""The steps that `evolve` runs from Python. Those in a Lanczos basis are in `krylov.py`.

`step(vector, time, targets)` yields (time, vector) at each target that it passes, and at its end.
It leaves `vector` as it is. If it cannot advance, the error in its `tally` is infinite or NaN.
"""

import dataclasses
import functools
import time as clock
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from ...common.types import Array
from ...interface.protocols import Kernel, LinearMap
from .. import stack
from ..spectral_range import Interval, spectral_range
from ..updates import Throttle, scaled, vectors_to_use
from ..vectors import resident
from . import chebyshev
from .chebyshev import Series, Terms, Window
from .drive import Drive
from .integration import Integration, advance, start_integration
from .step_control import Control, only_if
from .taylor import FEWEST_TERMS, Expansion


@functools.partial(jax.jit, donate_argnums=2)
def compiled_advance(
    H: Drive,
    state: Integration,
    series: Expansion,
    ends: jax.Array,
    control: Control,
    attempts: int,
) -> tuple[Integration, Expansion, jax.Array]:
    """`advance`, with all that the host reads in one array. The last is how far `series` leads."""
    state, series = advance(H, state, series, ends, control, attempts)
    reach = series.furthest(state.time, ends[1])
    return state, series, jnp.stack([state.time, state.error, state.step, state.matvecs, reach])


@dataclasses.dataclass
class Tally:
    """What a run carries from step to step, and so what a checkpoint holds beside the state."""

    error: float = 0.0
    matvecs: int = 0
    # An interval that holds the spectrum (Chebyshev), or the extreme Ritz values so far (Krylov).
    lowest: float | None = None
    highest: float | None = None
    # The next step under H(t).
    step: float | None = None
    # The part of `error` from before later times were added to the run.
    inherited: float = 0.0


@functools.partial(jax.jit, donate_argnums=2, static_argnums=5)
def series_part(
    kernel: Kernel, series: Series, terms: Terms, vector: jax.Array, span: Array, shifted: bool
) -> tuple[Terms, jax.Array]:
    """`terms` after a `span` of the pairs of a series on `vector`, and whether they have grown.

    At the start of a series, `terms` only lends its buffers.
    """
    first, stop = span
    terms = only_if(first == 0, lambda _: chebyshev.first_terms(series, vector), terms)
    terms = chebyshev.with_pairs(kernel, series, terms, first, stop, shifted)
    is_last, even = stop == series.pair_count, terms[0]
    return terms, only_if(is_last, lambda _: chebyshev.has_grown(even, vector), jnp.array(False))


class ChebyshevPropagator:
    """A propagator for constant H in real time. `rate` is the error allowed per unit of time."""

    VECTORS = 4

    def __init__(self, H: LinearMap, tally: Tally, rate: float, duration: float) -> None:
        self.tally, self._kernel, self._rate = tally, H.kernel(), rate
        self._bound, self._throttle = float(H.norm_bound()), Throttle()
        self._sums = vectors_to_use(H, 1, chebyshev.MOST_SUMS, extra_vectors=self.VECTORS + 2)
        self._spare: list[jax.Array] = []
        if tally.lowest is not None and tally.highest is not None:
            self._use(tally.lowest, tally.highest)
        elif self._bound * duration > chebyshev.MEASURE_FROM:
            self._use(*map(float, spectral_range(H, chebyshev.RANGE_STEPS)))
            tally.matvecs += chebyshev.RANGE_STEPS
        else:
            self._use(-self._bound, self._bound)

    def _use(self, low: float, high: float) -> None:
        self.tally.lowest, self.tally.highest = low, high
        if abs(high + low) < 0.1 * (high - low):  # a shift would cost a pass over the vectors
            low, high = min(low, -high), max(high, -low)
        self._window = Window.around(Interval(low, high), self._bound)

    def step(
        self, vector: jax.Array, time: float, targets: np.ndarray
    ) -> Iterator[tuple[float, jax.Array]]:
        ends, reached = self._window.next_times(time, targets[: self._sums])
        ends = ends[: max(int(reached), 1)]
        # One program serves single times, and one all the others.
        spans = np.pad(ends - time, (0, (self._sums - len(ends)) * (len(ends) > 1)))
        series = Series.of(self._window, spans, self._rate, vector.dtype)
        count = int(series.pair_count)
        even, odd, *sums = self._spare + [
            scaled(0, vector) for _ in range(2 + len(spans) - len(self._spare))
        ]
        stop = None
        while stop != count:
            first = stop or 0
            stop = first + self._throttle.before_steps(even, count - first)
            span, shifted = np.array([first, stop], np.int32), bool(self._window.centre)
            (even, odd, sums), grown = series_part(
                self._kernel, series, (even, odd, sums), vector, span, shifted
            )
        self.tally.matvecs += 2 * count
        has_grown = bool(grown)
        self._throttle.after_wait()
        if has_grown:
            if (self.tally.lowest, self.tally.highest) == (-self._bound, self._bound):
                raise ValueError("H is not Hermitian, or its matvecs overflow")
            del even, odd, sums
            self._spare = []
            self._use(-self._bound, self._bound)
            yield from self.step(vector, time, targets)
            return
        self._spare, self.tally.error = [even, odd], self.tally.error + float(series.error)
        del sums[len(ends) :]
        for end in ends.tolist():
            yield end, sums.pop(0)


class TaylorPropagator:
    """A propagator that runs the compiled loop for H(t), for a short while at a time."""

    VECTORS = FEWEST_TERMS + 7

    def __init__(self, H: Drive, tally: Tally, control: Control, terms: int) -> None:
        self.tally, self._H, self._control = tally, H, control
        self._attempts, self._rows = 1, terms
        self._latest: tuple[Integration, Expansion] | None = None

    def _first(self, vector: jax.Array, time: float) -> tuple[Integration, Expansion]:
        """On the devices as the later ones are, or they would need another program."""
        state = start_integration(vector, time, self._control, self.tally.step)
        numbers = jax.device_get(state._replace(vector=None))  # type: ignore[arg-type]
        return resident(vector, (numbers, Expansion.empty(stack.empty_stack(self._rows, vector))))

    def _advance(
        self, vector: jax.Array, time: float, ends: np.ndarray
    ) -> tuple[float, jax.Array, float]:
        """The time and the vector on the way to ends[0], and how far their series leads on."""
        tally, began = self.tally, clock.monotonic()
        state, series = self._latest or self._first(vector, time)
        start, error = np.array([time, tally.error], ends.dtype)
        none = np.zeros((), state.matvecs.dtype)
        state = state._replace(vector=vector, time=start, error=error, matvecs=none)  # type: ignore[arg-type]
        state, series, numbers = compiled_advance(
            self._H, state, series, ends, self._control, self._attempts
        )
        self._latest = state._replace(vector=None), series  # type: ignore[arg-type]
        time, tally.error, tally.step, matvecs, reach = np.asarray(numbers).tolist()
        tally.matvecs += int(matvecs)
        # Return about twice a second, for progress and signals. Processes must agree on when.
        quick = self._attempts < 8 if jax.process_count() > 1 else clock.monotonic() - began < 0.3
        if quick and time != ends[0]:
            self._attempts *= 2
        return time, state.vector, reach

    def step(
        self, vector: jax.Array, time: float, targets: np.ndarray
    ) -> Iterator[tuple[float, jax.Array]]:
        """This ends with a series, so that a checkpoint loses none."""
        rounded = targets.astype(jax.dtypes.canonicalize_dtype(float))
        reach = None
        for target, end in zip(targets.tolist(), rounded.tolist(), strict=True):
            goal = end if reach is None or abs(end - time) <= abs(reach - time) else reach
            ends = np.array([goal, rounded[-1]], rounded.dtype)
            time, vector, reach = self._advance(vector, time, ends)
            yield target if time == end else time, vector
            if time != end or time == reach or not self.tally.error <= self._control.tol:
                return
