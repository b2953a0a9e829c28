"""Clocks, memory gauges and fresh processes."""

import compileall
import contextlib
import importlib.util
import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import psutil

if TYPE_CHECKING:
    import jax

# Several processes take turns on one GPU, so none may reserve it whole.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

ROOT = Path(__file__).resolve().parents[2]
# A fresh process imports this module first.
STARTED = time.perf_counter()
_MARK = "figures: "
# What a job in a fresh process reports, as JSON: numbers, words or lists, by name.
Figures = dict[str, Any]


class MissingPeer(Exception):
    """What a benchmark is to stand beside is not installed."""


def machine() -> str:
    import jax

    device = jax.devices()[0]
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "scipy"))
    host = f"{os.cpu_count()} {platform.machine()} cores"
    return f"device: {device.device_kind} ({device.platform}); host: {host}; {versions}"


def wait(result: Any) -> None:
    """Until JAX or CuPy has computed it."""
    import jax

    getattr(getattr(result, "device", None), "synchronize", bool)()
    jax.block_until_ready(result)


def seconds_of(function: Callable[[], object]) -> float:
    """Of one call."""
    start = time.perf_counter()
    wait(function())
    return time.perf_counter() - start


def side_by_side(
    *functions: Callable[[], object], rounds: int = 5, turn: float = 0.5
) -> list[float]:
    """The median time of each function.

    They take turns, so that a busy moment slows them alike. A turn repeats its function for at
    least `turn` seconds, as a solver would. An accelerator's calls are queued, in ever longer
    batches, since a wait costs it as much as a small kernel. A CPU would run such calls at once.
    """
    import jax

    queues = jax.default_backend() != "cpu"
    times: list[list[float]] = [[] for _ in functions]
    for _ in range(rounds):
        for own, function in zip(times, functions, strict=True):
            wait(function())
            start, calls = time.perf_counter(), 0
            while (elapsed := time.perf_counter() - start) < turn:
                batch = 1 + queues * min(4 * calls, int(calls * (turn - elapsed) / (elapsed or 1)))
                for _ in range(batch - 1):
                    function()
                wait(function())
                calls += batch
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


def peaks() -> Figures:
    """The most bytes held on the host, and on an accelerator if this process has used one."""
    jax = sys.modules.get("jax")
    figures = (jax.local_devices()[0].memory_stats() if jax else None) or {}
    return {"peak": peak_bytes(), "device peak": figures.get("peak_bytes_in_use")}


def peak_text(result: Figures) -> str:
    """In GB."""
    host, device = figure(result["peak"] / 1e9), result["device peak"]
    return f"{host} on the host and {figure(device / 1e9)} on the device" if device else host


def send(found: Figures | Iterator[Figures]) -> None:
    """To the process that started this one."""
    for figures in [found] if isinstance(found, dict) else found:
        print(f"\n{_MARK}{json.dumps({**peaks(), **figures})}", flush=True)


def from_fresh_process(
    function: Callable[..., Figures | Iterator[Figures]],
    *arguments: object,
    seconds: float = threading.TIMEOUT_MAX,
    environment: Mapping[str, str] = {},
    errors: IO[str] | None = None,
) -> Iterator[Figures]:
    """What `function` returns or yields, as it comes, each with the `peaks` so far.

    After `seconds`, the process and all that it has started are killed. Its stderr is `errors`.
    """
    program = (
        f"import {__name__} as timing, {function.__module__} as module\n"
        f"timing.send(module.{function.__name__}(*{arguments!r}))"
    )
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    settings = {**os.environ, "OMP_NUM_THREADS": str(os.cpu_count()), "PYTHONPATH": paths}
    settings.pop("JAX_COMPILATION_CACHE_DIR", None)
    child = subprocess.Popen(
        [sys.executable, "-c", program],
        stdout=subprocess.PIPE,
        stderr=errors,
        env={**settings, **environment},
        text=True,
    )

    def kill() -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            family = psutil.Process(child.pid).children(recursive=True)
            child.kill()
            for process in family:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()

    timer, start = threading.Timer(seconds, kill), time.monotonic()
    timer.daemon = True
    timer.start()
    with child:
        try:
            lines = (line for line in child.stdout or () if line.startswith(_MARK))
            yield from (json.loads(line.removeprefix(_MARK)) for line in lines)
            child.wait()
        finally:
            timer.cancel()
            if child.returncode is None:
                kill()
    if child.returncode and time.monotonic() - start >= seconds:
        raise TimeoutError(f"it was stopped after {seconds:g} s")
    if child.returncode:
        raise ChildProcessError(f"it ended with status {child.returncode}")


def in_fresh_process(function: Callable[..., Figures], *arguments: object) -> Figures:
    """What `function` returns, with the process's `wall` time and its `peaks`."""
    compile_package()
    start = time.perf_counter()
    (figures,) = from_fresh_process(function, *arguments)
    return {**figures, "wall": time.perf_counter() - start}


def compile_package() -> None:
    """pip compiles what it installs to bytecode, but not a checkout."""
    package = importlib.util.find_spec("jaxanyons")
    assert package is not None and package.origin is not None
    compileall.compile_dir(os.path.dirname(package.origin), quiet=2)


def figure(number: float | None) -> str:
    """Three digits, however small it is, and no exponent if it is large."""
    if number is None:
        return ""
    return f"{number:,.0f}" if abs(number) >= 999.5 else f"{number:#.3g}".rstrip(".")


def row(*cells: object) -> None:
    """A line of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells: str) -> None:
    row(*cells)
    row(*["---"] * len(cells))
