"""Clocks, memory gauges and fresh processes."""

import compileall
import importlib.util
import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import jax

# Several processes take turns on one GPU, so none may reserve it whole.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


# What a job in a fresh process reports, as JSON: numbers, words or lists, by name.
Figures = dict[str, Any]


def machine() -> str:
    import jax

    device = jax.devices()[0]
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "scipy"))
    host = f"{os.cpu_count()} {platform.machine()} cores"
    return f"device: {device.device_kind} ({device.platform}); host: {host}; {versions}"


def side_by_side(
    *functions: Callable[[], object], rounds: int = 5, turn: float = 0.5
) -> list[float]:
    """The median time of each function.

    They take turns, so that a busy moment slows them alike. A turn repeats its function for at
    least `turn` seconds, as a solver would.
    """
    import jax

    times: list[list[float]] = [[] for _ in functions]
    for _ in range(rounds):
        for own, function in zip(times, functions, strict=True):
            jax.block_until_ready(function())
            start, calls = time.perf_counter(), 0
            while (elapsed := time.perf_counter() - start) < turn:
                jax.block_until_ready(function())
                calls += 1
            own.append(elapsed / calls)
    return [statistics.median(own) for own in times]


def compiled_memory(lowered: "jax.stages.Lowered") -> Any:
    """XLA's account of a program's arguments and temporaries, per device."""
    return lowered.compile().memory_analysis()


def peak_bytes() -> int:
    """The most memory that this process has held on the host."""
    if sys.platform == "linux":  # getrusage would include the parent's peak
        with open("/proc/self/status") as status:
            return 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def in_fresh_process(function: Callable[..., Figures], *arguments: object) -> Figures:
    """What `function` returns, with the process's `wall` time and `peak` memory."""
    # pip compiles what it installs to bytecode, but not a checkout.
    package = importlib.util.find_spec("jaxanyons")
    assert package is not None and package.origin is not None
    compileall.compile_dir(os.path.dirname(package.origin), quiet=2)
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


def row(*cells: object) -> None:
    """A line of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells: str) -> None:
    row(*cells)
    row(*["---"] * len(cells))
