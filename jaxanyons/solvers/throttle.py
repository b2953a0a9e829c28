"""A limit on the steps that are queued on the device but not yet computed."""

import time

import jax

from .vectors import is_on_cpu

# The queued work for which Ctrl-C, a progress bar or a checkpoint may have to wait.
_SECONDS = 1.0


class Throttle:
    """Lets a loop in Python queue about a second of steps, and then waits for them."""

    def __init__(self) -> None:
        self._allowed, self._queued, self._since = 1, 0, 0.0

    def before_step(self, latest: jax.Array) -> None:
        """`latest` is a result of the step before."""
        # A long queue of collectives can deadlock XLA's CPU devices.
        simulated = len(latest.sharding.device_set) > 1 and is_on_cpu(latest)
        if self._queued >= (1 if simulated else self._allowed):
            latest.block_until_ready()
            self.after_wait()
        if not self._queued:
            self._since = time.monotonic()
        self._queued += 1

    def after_wait(self) -> None:
        """Note that the queue has run empty, which shows how long its steps took."""
        if self._queued:
            elapsed = max(time.monotonic() - self._since, 1e-6)
            self._allowed, self._queued = max(int(self._queued * _SECONDS / elapsed), 1), 0
