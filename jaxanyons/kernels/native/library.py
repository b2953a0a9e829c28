"""Making the native kernel known to XLA. It is built with the installed jaxlib's headers."""

import functools
import threading
from pathlib import Path

import jax
import jaxlib

from ...runtime import native

HANDLERS = ("jaxanyons_product", "jaxanyons_overlaps", "jaxanyons_dot", "jaxanyons_update")
_LOCK = threading.Lock()


def source() -> native.Source:
    path, headers = Path(__file__).with_name("handlers.cc"), Path(jax.ffi.include_dir())
    return native.Source(path, headers=(headers,), version=jaxlib.version.__version__)


def obstacle() -> str | None:
    """Make the kernel ready, building it if need be. Returns what prevents that, or None."""
    with _LOCK:
        return _register()


def might_work() -> bool:
    """A quick guess at `obstacle`, which builds nothing."""
    if _register.cache_info().currsize:
        return obstacle() is None
    return native.might_load(source())


@functools.cache
def _register() -> str | None:
    try:
        library = native.load(source())
    except native.Unavailable as error:
        return str(error)
    for name in HANDLERS:
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, name)), platform="cpu")
    return None
