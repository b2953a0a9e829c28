"""The memory that is left for working vectors."""

from ..runtime.memory import Budget
from .protocols import Hermitian, Kernel, VectorSpace


def budget(H: Hermitian) -> Budget:
    """Beside the tables of H and the buffers of its matvec."""
    return room(H.space, H.kernel())


def room(space: VectorSpace, kernel: Kernel | None = None) -> Budget:
    """Beside the buffers of a `kernel`, if there is one."""
    placement, itemsize = space.placement, space.dtype.itemsize
    devices, device = placement.devices, placement.devices.local
    # CPU devices all draw on the host's memory.
    sharing = len(devices.own_parts) if device.platform == "cpu" else 1
    return Budget(
        space.dim,
        max(placement.length * itemsize * sharing, 1),
        0 if kernel is None else kernel.temporaries(device.platform),
        placement.advice(),
        device,
        lambda count: -devices.largest([[-count]])[0],
        placement.gathers * space.dim * itemsize,
    )


def require_gathering(space: VectorSpace, count: int, job: str) -> None:
    """Raise MemoryError if `extract` gathers on the host, and that many states won't fit."""
    if space.placement.gathers:
        room(space).require(0, job, gathered=count)
