"""The propagator for H(t): the adaptive steps of `magnus.py`, run from Python."""

import time as clock
from collections.abc import Iterator

import jax
import numpy as np

from .drive import Drive
from .magnus import Integration, advance, start_integration
from .propagator import Tally
from .step_control import Control

compiled_advance = jax.jit(advance)


class MagnusPropagator:
    """A `Propagator` that runs the compiled loop of Magnus steps for a short while at a time."""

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
