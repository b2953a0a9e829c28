"""A process that is forked after JAX has started lacks JAX's threads, and would wait for ever.

What runs on the host alone, such as `eigvalsh`, still works there. This module imports nothing
slow, since it must be in place from `import jaxanyons` on.
"""

import os
import sys

_started_before_fork = False
_forked_after_start = False


def _before_fork() -> None:
    global _started_before_fork
    # JAX has no public way to ask this that would not itself start it.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _started_before_fork = getattr(bridge, "backends_are_initialized", bool)()


def _in_child() -> None:
    global _forked_after_start
    _forked_after_start = _started_before_fork


def watch_for_forks() -> None:
    if sys.platform != "win32":
        os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def jax_can_run() -> bool:
    return not _forked_after_start


def require_jax() -> None:
    """Call this before the first JAX operation of any public call."""
    if _forked_after_start:
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX would hang in it. Start the "
            'workers with spawn: multiprocessing.get_context("spawn").Pool().'
        )
