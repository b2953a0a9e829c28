"""Clocks, memory gauges and fresh processes."""

import json
import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

# Several processes take turns on one GPU, so none may reserve it whole.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def machine() -> str:
    import jax

    device = jax.devices()[0]
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "scipy"))
    host = f"{os.cpu_count()} {platform.machine()} cores"
    return f"device: {device.device_kind} ({device.platform}); host: {host}; {versions}"


def side_by_side(*functions: Callable[[], Any], rounds: int = 9) -> list[float]:
    """The best time of each function. They take turns, so a busy moment slows them alike."""
    import jax

    best = [float("inf")] * len(functions)
    for _ in range(rounds):
        for i, function in enumerate(functions):
            for _ in range(2):
                start = time.perf_counter()
                jax.block_until_ready(function())
                best[i] = min(best[i], time.perf_counter() - start)
    return best


def peak_bytes() -> int:
    """The most memory that this process has held on the host."""
    if sys.platform == "linux":  # getrusage would include the parent's peak
        with open("/proc/self/status") as status:
            return 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def in_fresh_process(function: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    """What `function` returns, with the process's `wall` time and `peak` memory."""
    program = (
        f"import json, {__name__} as timing, {function.__module__} as module\n"
        f"result = module.{function.__name__}(*{arguments!r})\n"
        "print(json.dumps({**result, 'peak': timing.peak_bytes()}))"
    )
    environment = {**os.environ, "OMP_NUM_THREADS": str(os.cpu_count())}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", program], stdout=subprocess.PIPE, check=True, env=environment
    )
    return {**json.loads(done.stdout.splitlines()[-1]), "wall": time.perf_counter() - start}


def row(*cells: Any) -> None:
    """A line of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells: str) -> None:
    row(*cells)
    row(*["---"] * len(cells))
