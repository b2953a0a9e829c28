"""Taking SIGTERM back from `jax.distributed`."""

import signal
import threading

import jax


def reclaim_sigterm() -> None:
    """Let SIGTERM act as Python believes it does. Call this before any long work on the host.

    `jax.distributed.initialize` installs a handler behind Python's back that only takes a note. A
    batch queue's warning would be lost there, and the job would run on until it is killed.
    """
    if threading.current_thread() is threading.main_thread() and jax.distributed.is_initialized():
        handler = signal.getsignal(signal.SIGTERM)
        if handler is not None:  # None is a handler that was there before Python started
            signal.signal(signal.SIGTERM, handler)
