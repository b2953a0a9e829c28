"""The steps that `evolve` runs from Python. Those in a Lanczos basis are in `krylov.py`.

`step(vector, time, targets)` yields (time, vector) at each target that it passes, and at its end.
It leaves `vector` as it is. If it cannot advance, the error in its `tally` is infinite or NaN.
"""

import dataclasses
import time as clock
from collections.abc import Callable, Iterator

import jax
import numpy as np

from ...common.types import Array
from ...interface.protocols import LinearMap
from ..spectral_range import Interval, spectral_range
from ..updates import Throttle, assign, vectors_to_use
from ..vectors import resident
from . import chebyshev
from .chebyshev import Series, Terms, Window
from .drive import Drive
from .magnus import Integration, advance, start_integration
from .step_control import Control

compiled_advance = jax.jit(advance)


@dataclasses.dataclass
class Tally:
    """What a run carries from step to step, and so what a checkpoint holds beside the state."""

    error: float = 0.0
    matvecs: int = 0
    # An interval that holds the spectrum (Chebyshev), or the extreme Ritz values so far (Krylov).
    lowest: float | None = None
    highest: float | None = None
    # The next step of a Magnus integration.
    step: float | None = None
    # The part of `error` from before later times were added to the run.
    inherited: float = 0.0


class ChebyshevPropagator:
    """A propagator for constant H in real time. `rate` is the error allowed per unit of time."""

    VECTORS = 4

    def __init__(self, H: LinearMap, tally: Tally, rate: float, duration: float) -> None:
        self.tally, self._kernel, self._rate = tally, H.kernel(), rate
        self._bound, self._throttle = float(H.norm_bound()), Throttle()
        self._sums = vectors_to_use(H, 1, chebyshev.MOST_SUMS, extra_vectors=self.VECTORS + 2)
        self._spare: list[jax.Array | None] = [None, None]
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

    def _loop(self, count: Array, body: Callable[[Array, Terms], Terms], terms: Terms) -> Terms:
        for i in range(int(count)):
            self._throttle.before_step(terms[0])
            terms = body(np.array(i), terms)
        return terms

    def step(
        self, vector: jax.Array, time: float, targets: np.ndarray
    ) -> Iterator[tuple[float, jax.Array]]:
        ends, reached = self._window.next_times(time, targets[: self._sums])
        ends = ends[: max(int(reached), 1)]
        series = Series.of(self._window, ends - time, self._rate, vector.dtype)
        even, odd = assign(self._spare[0], 1, vector), assign(self._spare[1], 0, vector)
        self._kernel = resident(vector, self._kernel)
        even, odd, sums = chebyshev.summed(self._kernel, series, even, odd, self._loop)
        self.tally.matvecs += 2 * int(series.pair_count)
        has_grown = bool(chebyshev.has_grown(even, vector))
        self._throttle.after_wait()
        if has_grown:
            if (self.tally.lowest, self.tally.highest) == (-self._bound, self._bound):
                raise ValueError("H is not Hermitian, or its matvecs overflow")
            del even, odd, sums
            self._spare = [None, None]
            self._use(-self._bound, self._bound)
            yield from self.step(vector, time, targets)
            return
        self._spare, self.tally.error = [even, odd], self.tally.error + float(series.error)
        for end in ends.tolist():
            yield end, sums.pop(0)


class MagnusPropagator:
    """A propagator that runs the compiled loop of Magnus steps for a short while at a time."""

    VECTORS = 11

    def __init__(self, H: Drive, tally: Tally, control: Control) -> None:
        self.tally, self._H, self._control = tally, H, control
        self._attempts = 1
        self._latest: Integration | None = None  # on the host, and without its vector

    def step(
        self, vector: jax.Array, time: float, targets: np.ndarray
    ) -> Iterator[tuple[float, jax.Array]]:
        tally, clock_type = self.tally, jax.dtypes.canonicalize_dtype(float)
        start, end, error = np.array([time, targets[0], tally.error], clock_type)
        if self._latest is None:
            first = start_integration(vector, time, self._control, tally.step)
            self._latest = jax.device_get(first._replace(vector=None))  # type: ignore[arg-type]
        state = self._latest._replace(vector=vector, time=start, error=error)
        began = clock.monotonic()
        state = compiled_advance(self._H, state, end, self._control, self._attempts)
        latest = jax.device_get(state._replace(vector=None))
        tally.error, tally.step = float(latest.error), float(latest.step)
        tally.matvecs += int(latest.matvecs)
        self._latest, arrived = latest._replace(matvecs=0 * latest.matvecs), latest.time == end
        # Return about twice a second, for progress and signals. Processes must agree on when.
        quick = self._attempts < 8 if jax.process_count() > 1 else clock.monotonic() - began < 0.3
        if quick and not arrived:
            self._attempts *= 2
        yield float(targets[0] if arrived else latest.time), state.vector
