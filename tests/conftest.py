"""The tests run on eight CPU devices, so that sharding needs no accelerator."""

import os
import signal

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=8"
os.environ["MPLBACKEND"] = "agg"
# Test processes run side by side, and spinning BLAS threads would slow them all.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A shell starts background jobs with Ctrl-C ignored, and the tests and their children need it.
signal.signal(signal.SIGINT, signal.default_int_handler)

import jaxanyons  # noqa: E402, F401  (turns on 64-bit mode before any test imports JAX)
