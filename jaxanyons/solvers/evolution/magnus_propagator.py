"""The propagator for a Hamiltonian that depends on time, driven from Python."""

import time as clock
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from .chebyshev import Chebyshev
from .drive import Drive
from .magnus import Control, Watchdog, advance, first_point
from .propagator import Tally

compiled_advance = jax.jit(advance)


class MagnusPropagator:
    """A `Propagator` that runs the compiled loop of Magnus steps for a short while at a time."""

    VECTORS = 11

    def __init__(self, H: Drive, tally: Tally, control: Control) -> None:
        self.tally, self._H, self._control = tally, H, control
        self._attempts = 1
        self._watchdog: Watchdog | None = None

    def step(
        self, vector: jax.Array, time: float, targets: np.ndarray
    ) -> Iterator[tuple[float, jax.Array]]:
        tally, end = self.tally, np.array(targets[0], jax.dtypes.canonicalize_dtype(float))
        point = first_point(vector, time, self._control, tally.step)
        watchdog = self._watchdog or point.watchdog
        point = point._replace(error=point.error + tally.error, watchdog=watchdog)
        began = clock.monotonic()
        point = compiled_advance(self._H, point, end, self._control, self._attempts)
        tally.error, tally.step = float(point.error), float(point.step)
        tally.matvecs += int(point.matvecs)
        # On the host, as in a first point, so that the program is not compiled for a second place.
        self._watchdog = jax.tree.map(lambda x: jnp.asarray(np.asarray(x)), point.watchdog)
        time, vector, until = float(point.time), point.vector, float(point.constant_until)
        del point
        if tally.error <= self._control.tol and not np.isnan(until):
            time, vector = until, self._while_constant(vector, time, until)
        arrived = time == end
        # Come back about twice a second, for progress and signals. Processes must agree on when.
        quick = self._attempts < 8 if jax.process_count() > 1 else clock.monotonic() - began < 0.3
        if quick and not arrived:
            self._attempts *= 2
        yield float(targets[0]) if arrived else time, vector

    def _while_constant(self, vector: jax.Array, time: float, end: float) -> jax.Array:
        """`Chebyshev` locates the spectrum, and so needs fewer products than a compiled series."""
        H, tally = self._H(jnp.asarray(np.float64(time + end) / 2)), Tally()
        H.require_hermitian()
        rate = float(self._control.tol / (4 * self._control.duration))
        # Counted from the start of the stretch, so that the steps cannot fall below rounding.
        series, span, elapsed = Chebyshev(H, tally, rate, abs(end - time)), end - time, 0.0
        while elapsed != span:
            ((elapsed, vector),) = series.step(vector, elapsed, np.array([span]))
        self.tally.error += tally.error
        self.tally.matvecs += tally.matvecs
        return vector
