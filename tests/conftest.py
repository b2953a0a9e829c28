"""The tests run on eight CPU devices, so that sharding needs no accelerator.

With JAXANYONS_TEST_ON=gpu they run on a GPU. Those marked `gpu` need no second device.
"""

import os
import signal
from pathlib import Path

import pytest

ON = os.environ.get("JAXANYONS_TEST_ON") or "cpu"
if ON not in ("cpu", "gpu"):
    raise pytest.UsageError(f"JAXANYONS_TEST_ON must be cpu or gpu, got {ON!r}")
os.environ["JAX_PLATFORMS"] = "cpu" if ON == "cpu" else "cuda,cpu"
os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=8"
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the workers share one GPU
os.environ["MPLBACKEND"] = "agg"
# Test processes run side by side, and spinning BLAS threads would slow them all.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Most of a first run is compilation. JAX keys a program by its text, so no stale one is ever used.
CACHE = Path(__file__).parents[1] / "build" / "jax-cache"
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(CACHE)
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
os.environ["JAX_PERSISTENT_CACHE_MIN_ENTRY_SIZE_BYTES"] = "-1"
# A shell starts background jobs with Ctrl-C ignored, and the tests and their children need it.
signal.signal(signal.SIGINT, signal.default_int_handler)

import jaxanyons  # noqa: E402, F401  (turns on 64-bit mode before any test imports JAX)


def pytest_sessionstart():
    """JAX may fall back to the CPU, where a green run would say nothing of the GPU."""
    if ON == "gpu":
        import jax

        try:
            jax.devices("gpu")
        except RuntimeError as error:
            raise pytest.UsageError(f"JAXANYONS_TEST_ON=gpu, but JAX has no GPU: {error}") from None
