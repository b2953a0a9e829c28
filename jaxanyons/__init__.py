"""Exact simulation of anyons hopping on two-dimensional lattices, after arXiv:2206.14730."""

import os
import sys

import lazy_loader

from .runtime.forks import watch_for_forks as _watch_for_forks

_watch_for_forks()

if "JAX_ENABLE_X64" not in os.environ:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"

# The names in __init__.pyi load on first use, so that `jaxanyons --help` does not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
