"""The propagator for constant H in real time: the series of `chebyshev.py`, run from Python."""

from collections.abc import Callable, Iterator

import jax
import numpy as np

from ...common.types import Array
from ...interface.protocols import LinearMap
from ..spectral_range import Interval, spectral_range
from ..throttle import Throttle
from ..updates import assign, vectors_to_use
from ..vectors import resident
from . import chebyshev
from .chebyshev import Series, Terms, Window
from .propagator import Tally


class ChebyshevPropagator:
    """A `Propagator`. `rate` is the error allowed per unit of time."""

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
