"""Deferring Ctrl-C and SIGTERM until the current work has been saved."""

import signal
import threading
from collections.abc import Callable
from types import FrameType

import jax


class Interrupted(KeyboardInterrupt):
    """Ends a worker thread after its save; only the main thread can pass a signal on."""


class HeldSignals:
    """Between `hold` and `release`, the first signal only sets `pending`."""

    def __init__(self) -> None:
        self.pending = 0
        self._handlers: dict[int, Callable[[int, FrameType | None], object] | int | None] = {}

    def hold(self) -> None:
        if threading.current_thread() is not threading.main_thread():
            return
        for number in (signal.SIGINT, signal.SIGTERM):
            # None is a handler installed outside Python, which could not be put back.
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                self._handlers[number] = signal.signal(number, self._note)

    def _note(self, number: int, frame: FrameType | None) -> None:
        # A second Ctrl-C stops at once. A second SIGTERM does not: batch queues repeat it.
        second_ctrl_c = self.pending == number == signal.SIGINT
        self.pending = number
        if second_ctrl_c:
            self.release()

    def release(self) -> None:
        """Put the earlier handlers back, and give them the signal that came meanwhile."""
        while self._handlers:
            signal.signal(*self._handlers.popitem())
        number, self.pending = self.pending, 0
        if number:
            signal.raise_signal(number)

    def pass_on(self) -> None:
        """Deliver a pending signal, and go on holding if the program survives it."""
        if not self.pending:
            return
        if threading.current_thread() is not threading.main_thread():
            raise Interrupted
        self.release()
        self.hold()


def reclaim_sigterm() -> None:
    """Let SIGTERM act as Python believes it does. Call this before any long work on the host.

    `jax.distributed.initialize` installs a handler behind Python's back that only takes a note. A
    batch queue's warning would be lost there, and the job would run on until it is killed.
    """
    if threading.current_thread() is threading.main_thread() and jax.distributed.is_initialized():
        handler = signal.getsignal(signal.SIGTERM)
        if handler is not None:  # None is a handler that was there before Python started
            signal.signal(signal.SIGTERM, handler)
