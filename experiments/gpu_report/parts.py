"""The parts of the report, each as jobs for fresh processes: in full, and for a rehearsal."""

import platform
from collections.abc import Callable, Iterator, Mapping
from importlib.metadata import version
from typing import NamedTuple

from ..benchmarks import cusparse, halves, rotations, search
from ..benchmarks.timing import Figures
from . import agreement, capacity

_DTYPES = ("complex128", "complex64")
# A job that is alone on the device gets JAX's default, as a user's would.
_ALONE = {"XLA_PYTHON_CLIENT_PREALLOCATE": "true"}
# Spinning BLAS threads would slow all the jobs that run side by side.
_SHARING = {"OPENBLAS_NUM_THREADS": "1"}


class Job(NamedTuple):
    function: Callable[..., Figures | Iterator[Figures]]
    arguments: tuple[object, ...]
    seconds: float  # after which it counts as hung
    environment: Mapping[str, str] = {}


class Part(NamedTuple):
    """Parts that are not `alone` time nothing and need little memory, so they run side by side."""

    jobs: list[Job]
    alone: bool = True


def parts(rehearse: bool) -> dict[str, Part]:
    """The compilers change their ways at about 50,000 states, so only a rehearsal stays below."""
    length, on = (4, "cpu") if rehearse else (8, "gpu")
    tests = ("tests/physics/test_paper_agreement.py",) if rehearse else ("-n", "8")
    full = (4, (5, 4)) if rehearse else (8, (6, 5))
    searches = [(4, 5, True)] if rehearse else [(6, 6, True), (8, 6)]
    # Words that are multiplied out, and words in stages.
    turned = (
        [("fibonacci", 4, 4, 0)] if rehearse else [("fibonacci", 6, 7, 0), ("fibonacci", 8, 5, 0)]
    )
    # Hops that conjugate, and images that do.
    sizes_halved = [(4, 5)] if rehearse else [(4, 24), (7, 7)]
    halved = [("fibonacci", *own, (0, 1), None) for own in sizes_halved]
    largest = (6, (4, 4)) if rehearse else (6, (15, 9))
    sizes = [(10**3, (1, 47), 0.003)] if rehearse else [(size,) for size in cusparse.SIZES]
    most = {**_ALONE, "XLA_CLIENT_MEM_FRACTION": "0.95"}

    def in_both(function: Callable[..., Iterator[Figures]], *more: object) -> Part:
        return Part([Job(function, (own, *more), 240, _SHARING) for own in _DTYPES], alone=False)

    return {
        "tests": Part([Job(agreement.marked_tests, (on, *tests), 240)], alone=False),
        "calls": in_both(agreement.public_calls),
        "drives": in_both(agreement.drives, length),
        "levels": in_both(agreement.levels, length),
        "check": in_both(agreement.command, length if rehearse else 10),
        "table": Part([Job(agreement.table_one, (), 120)], alone=False),
        "memory": Part(
            [Job(capacity.nearly_full, full, 120, _ALONE), Job(capacity.too_large, (), 60, _ALONE)]
        ),
        "search": Part([Job(search.search, own, 120) for own in searches]),
        "rotations": Part([Job(rotations.compare, (own,), 90) for own in turned]),
        "halves": Part([Job(halves.compare, (own,), 90) for own in halved]),
        "matvec": Part([Job(cusparse.measure, own, 200, _pool_for(own[0])) for own in sizes]),
        "largest": Part([Job(capacity.largest, largest, 400, most)]),
    }


def _pool_for(size: int) -> Mapping[str, str]:
    """CuPy takes its memory from what JAX leaves."""
    return _ALONE if size > cusparse.LARGEST_MATRIX else {}


def machine() -> Figures:
    """This also builds the native listing, which a machine does once."""
    import jax

    from jaxanyons.arrays.threads import cores
    from jaxanyons.symmetry.native import twins

    device = jax.local_devices()[0]
    return {
        "device": device.device_kind,
        "platform": device.platform,
        "runtime": " ".join(device.client.platform_version.split()),
        "device bytes for JAX": (device.memory_stats() or {}).get("bytes_limit"),
        "cores": cores(),
        "native listing": twins.library() is not None,
        "python": platform.python_version(),
        **{name: version(name) for name in ("jax", "numpy", "scipy")},
    }
