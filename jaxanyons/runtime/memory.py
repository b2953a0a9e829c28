"""How much memory a job may take, and the refusal of one that needs more."""

import contextlib
import dataclasses
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

if TYPE_CHECKING:
    import jax

# (controller, limit, usage, the statistic for reclaimable file cache) in cgroup v2 and v1.
_CGROUP_FILES = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
_CGROUP_ROOT = Path("/sys/fs/cgroup")
# Below this a job always fits, and asking the system would cost more than the job.
_NEGLIGIBLE = 2**24


def _container_headroom() -> float:
    """The least room under any control group that holds this process."""
    room = math.inf
    groups = {"/"}
    with contextlib.suppress(OSError):
        lines = Path("/proc/self/cgroup").read_text().splitlines()
        groups |= {line.split(":", 2)[2] for line in lines}
    folders = {part for group in groups for part in (Path(group), *Path(group).parents)}
    for controller, limit, usage, cache in _CGROUP_FILES:
        for folder in folders:
            home = _CGROUP_ROOT / controller / folder.relative_to("/")
            with contextlib.suppress(OSError, ValueError):
                stats = dict(map(str.split, (home / "memory.stat").read_text().splitlines()))
                used = int((home / usage).read_text()) - int(stats.get(cache, 0))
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


def available(device: "jax.Device | None" = None) -> int:
    """Bytes still free on a JAX device, or on the host within its container and ulimits."""
    stats = device.memory_stats() if device is not None and device.platform != "cpu" else None
    if stats and "bytes_limit" in stats:
        return int(stats["bytes_limit"] - stats.get("bytes_in_use", 0))
    room = min(psutil.virtual_memory().available, _container_headroom(), _ulimit_headroom())
    return max(int(room), 0)


def count_text(count: int) -> str:
    """A count in full, or as a power of ten where the digits would not help."""
    if count < 10**18:
        return f"{count:,}"
    exponent = math.log10(count)
    return f"{10 ** (exponent % 1):.1f}e{int(exponent)}"


def size_text(size: int) -> str:
    """A number of bytes in decimal units."""
    for power, unit in enumerate(("B", "kB", "MB", "GB", "TB", "PB")):
        if size < 999.5 * 1000**power:
            return f"{size / 1000**power:.3g} {unit}"
    return f"{count_text(int(size))} B"


def require(size: int, job: str, remedy: str, device: "jax.Device | None" = None) -> None:
    """Raise MemoryError unless `size` more bytes fit on `device` (default: the host)."""
    if size < _NEGLIGIBLE:
        return
    free = available(device)
    if size > free:
        raise MemoryError(
            f"{job} needs about {size_text(size)} of memory, but {size_text(free)} is free. "
            f"{remedy}"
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
    """

    dim: int
    vector_bytes: int
    reserved: float = 0.0
    advice: str = ""
    device: "jax.Device | None" = None
    least_of_all: Callable[[int], int] = int

    @property
    def platform(self) -> str:
        return "cpu" if self.device is None else self.device.platform

    def require(self, count: float, job: str, remedy: str = "") -> None:
        """Raise MemoryError unless `count` more vectors fit."""
        size = int((count + self.reserved) * self.vector_bytes)
        advice = f"{remedy} {self.advice}".strip()
        require(size, f"{job} at dimension {self.dim:,}", advice, self.device)

    def fits(self) -> int:
        """How many more vectors fit."""
        free = available(self.device) / max(self.vector_bytes, 1)
        return self.least_of_all(max(int(free - self.reserved), 0))
