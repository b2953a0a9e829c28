"""Which kernel a system gets, and so which form its tables take."""

import functools
import os
import warnings

from ..kernels.hop_list import HopList
from ..kernels.layout import Layout
from ..kernels.native import library
from ..kernels.polynomial import AnyMatvec
from ..kernels.slots import Slots
from ..kernels.table import tables_in

# From this many amplitudes on, warn if the native kernel is not available.
_WARN_FROM = 2**16


def table_form(layout: Layout) -> type[HopList] | type[Slots]:
    """A list for the native kernel on a CPU; slots for the JAX kernel."""
    wanted = os.environ.get("JAXANYONS_KERNEL", "").strip().lower()
    if wanted not in ("", "native", "xla"):
        raise ValueError(f"JAXANYONS_KERNEL must be xla, native or unset, got {wanted!r}")
    if wanted == "xla" or layout.devices.local.platform != "cpu":
        return Slots
    # A small system may never be applied, so the build waits until then.
    small = layout.length * layout.devices.parts < _WARN_FROM and not wanted
    works = library.might_work() if small else library.obstacle() is None
    if not works and wanted:
        raise ValueError(f"JAXANYONS_KERNEL=native, but {library.obstacle()}")
    if not works and not small:
        _warn_once()
    (missing,) = layout.devices.largest([[not works]])
    return Slots if missing else HopList


@functools.cache
def _warn_once() -> None:
    warnings.warn(
        f"the native kernel for CPUs is not available: {library.obstacle()}. The JAX kernel gives "
        "the same results, several times more slowly. JAXANYONS_KERNEL=xla silences this.",
        RuntimeWarning,
        stacklevel=2,
    )


def kernel_name(matvec: AnyMatvec) -> str:
    """What applies an operator's hops, in words."""
    platform = matvec.layout.devices.local.platform
    native = (table.runs_natively(platform) for table in tables_in(matvec))
    return "native" if all(native) else "JAX"
