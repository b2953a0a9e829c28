"""How much memory a job may take, and the refusal of one that needs more."""

import contextlib
import ctypes
import dataclasses
import math
import os
import platform
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

if TYPE_CHECKING:
    import jax

# (controller, limit, usage, the prefix of the statistics) in cgroup v2 and v1. Above `memory.high`
# a process is not killed, but throttled until it all but stops.
_CGROUP_FILES = (
    ("", "memory.max", "memory.current", ""),
    ("", "memory.high", "memory.current", ""),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
# The cache of files, which the kernel gives up when it must.
_RECLAIMABLE = "active_file", "inactive_file"
_CGROUP_ROOT = Path("/sys/fs/cgroup")
# Below this a job always fits, and asking the system would cost more than the job.
_NEGLIGIBLE = 2**24
# JAX reads its share of a GPU from the first or from the deprecated second, and refuses both.
_FRACTION_NAMES = "XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"
# CUDA itself needs a few per cent.
_USUAL_FRACTION, _LARGEST_FRACTION = 0.75, 0.95
# From this JAX on, the pool grows beyond the usual share unless one is set.
_POOL_GROWS_FROM = (0, 12, 2)
# XLA's pool on a GPU gives an array the rest of a free block too, if that is less than this and
# than the array. Holes of such a size count as free, though no vector fits in them.
_UNSPLIT_BYTES = 2**27
# The room taken for vectors that only save time, on a device that reports no figures.
_ASSUMED_ROOM = 2**30


def _container_headroom() -> float:
    """The least room under any control group that holds this process."""
    room = math.inf
    groups = {"/"}
    with contextlib.suppress(OSError):
        lines = Path("/proc/self/cgroup").read_text().splitlines()
        groups |= {line.split(":", 2)[2] for line in lines}
    folders = {part for group in groups for part in (Path(group), *Path(group).parents)}
    for controller, limit, usage, prefix in _CGROUP_FILES:
        for folder in folders:
            home = _CGROUP_ROOT / controller / folder.relative_to("/")
            with contextlib.suppress(OSError, ValueError):
                stats = dict(map(str.split, (home / "memory.stat").read_text().splitlines()))
                cache = sum(int(stats.get(prefix + name, 0)) for name in _RECLAIMABLE)
                used = int((home / usage).read_text()) - cache
                room = min(room, int((home / limit).read_text()) - used)
    return room


def _ulimit_headroom() -> float:
    if sys.platform != "linux":
        return math.inf
    import resource

    used = psutil.Process().memory_info()
    room = math.inf
    for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            room = min(room, limit - taken)
    return room


def _is_host(device: "jax.Device | None") -> bool:
    return device is None or device.platform == "cpu"


def available(device: "jax.Device | None" = None) -> float:
    """Bytes still free on a JAX device, or on the host within its container and ulimits.

    This is infinite for an accelerator that reports no figures: no job is refused there.
    """
    if device is not None and not _is_host(device):
        stats = device.memory_stats() or {}
        return (stats.get("bytes_limit") or math.inf) - stats.get("bytes_in_use", 0)
    room = min(psutil.virtual_memory().available, _container_headroom(), _ulimit_headroom())
    return max(int(room), 0)


def _fraction_advice(missing: float, device: "jax.Device | None") -> str:
    """JAX takes only a share of a GPU. Say so, if a larger one would hold the `missing` bytes."""
    if device is None or device.platform != "gpu":
        return ""
    import jax

    new, old = (os.environ.get(name) for name in _FRACTION_NAMES)
    fraction = float(
        new or old or (1 if jax.__version_info__ >= _POOL_GROWS_FROM else _USUAL_FRACTION)
    )
    limit = (device.memory_stats() or {}).get("bytes_limit")
    if not limit or fraction * (1 + missing / limit) > _LARGEST_FRACTION:
        return ""
    instead = f" in place of {_FRACTION_NAMES[1]}" if old else ""
    return (
        f"JAX takes only {fraction:.0%} of this GPU: it would fit with "
        f"{_FRACTION_NAMES[0]}={_LARGEST_FRACTION}{instead}, set before Python starts. "
    )


def count_text(count: int) -> str:
    """A count in full, or as a power of ten where the digits would not help."""
    if count < 10**18:
        return f"{count:,}"
    exponent = math.log10(count)
    return f"{10 ** (exponent % 1):.1f}e{int(exponent)}"


def size_text(size: float) -> str:
    """A number of bytes in decimal units."""
    for power, unit in enumerate(("B", "kB", "MB", "GB", "TB", "PB")):
        if size < 999.5 * 1000**power:
            return f"{size / 1000**power:.3g} {unit}"
    return f"{count_text(int(size))} B"


def release_freed() -> None:
    """glibc keeps the pages of many small arrays that were freed, unless it is asked for them."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def require(size: int, job: str, remedy: str, device: "jax.Device | None" = None) -> None:
    """Raise MemoryError unless `size` more bytes fit on `device` (default: the host)."""
    if size < _NEGLIGIBLE:
        return
    free = available(device)
    if size > free:
        raise MemoryError(
            f"{job} needs about {size_text(size)} of memory, but {size_text(free)} is free. "
            f"{_fraction_advice(size - free, device)}{remedy}"
        )


@dataclasses.dataclass(frozen=True)
class Budget:
    """The room for a solver's vectors.

    Attributes:
        dim: the dimension, for messages.
        vector_bytes: of one vector, in the memory that `device` draws on.
        reserved: the matvec's own buffers, in vectors.
        advice: what would make any job on this system smaller.
        least_of_all: the least of a number over the processes, which must run the same program.
        gathered_bytes: of one state, if a user's states are gathered on the host; otherwise 0.
    """

    dim: int
    vector_bytes: int
    reserved: float = 0.0
    advice: str = ""
    device: "jax.Device | None" = None
    least_of_all: Callable[[int], int] = int
    gathered_bytes: int = 0

    @property
    def platform(self) -> str:
        return "cpu" if self.device is None else self.device.platform

    @property
    def _beside(self) -> float:
        """The vectors that a job cannot use: those `reserved`, and what a GPU's pool wastes."""
        wasted = 2 * min(_UNSPLIT_BYTES / max(self.vector_bytes, 1), 1)
        return self.reserved + wasted * (self.platform == "gpu")

    def require(self, count: float, job: str, remedy: str = "", gathered: float = 0) -> None:
        """Raise MemoryError unless `count` more vectors fit, and the host has room for the
        states that the job has `gathered` there, if they do not stay on the devices."""
        size = int((count + self._beside) * self.vector_bytes)
        job = f"{job} at dimension {self.dim:,}"
        require(size, job, f"{remedy} {self.advice}".strip(), self.device)
        if on_host := int(gathered * self.gathered_bytes):
            advice = f"With Basis(.., sharded=True) states stay on their devices. {remedy}".strip()
            job += ", with the states gathered on the host,"
            require(on_host + size * _is_host(self.device), job, advice)

    @property
    def is_unknown(self) -> bool:
        """Whether the device reports no figures."""
        return available(self.device) == math.inf

    def fits(self, enough: float = math.inf) -> int:
        """How many more vectors fit, or if that `is_unknown` a cautious guess.

        It need not count beyond `enough`.
        """
        size = max(self.vector_bytes, 1)
        if (enough + self._beside) * size < _NEGLIGIBLE:
            return math.ceil(enough)
        free = available(self.device)
        count = _ASSUMED_ROOM / size if free == math.inf else free / size - self._beside
        return self.least_of_all(max(int(count), 0))
