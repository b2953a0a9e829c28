"""From a lister to a `Table`. Each process builds only its own devices' rows."""

import contextlib
import functools
import os
import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from ..arrays.gathers import padded
from ..fusion.multiplied import MultipliedWords, TooManyWords
from ..fusion.words import SpelledWords
from ..kernels.hop_list import HopList
from ..kernels.layout import Layout
from ..kernels.native import library
from ..kernels.polynomial import AnyMatvec
from ..kernels.slots import Slots
from ..kernels.table import OWN_FULL_ORBITS, OWN_SHORT_ORBITS, Pass, Table, tables_in
from ..runtime.signals import reclaim_sigterm
from ..space.rows import Rows
from ..space.sizes import ALWAYS_IN_STAGES, WORD_BYTES
from ..tables.hops import HopLister
from .hops import ListerFor
from .layers import CommonSizes, EntrySizes, matrices_of
from .passes import ListedHops, ListSizes, hop_list_of, listed_passes
from .path_hops import new_lister
from .slot_filling import slots_of

# From this many amplitudes on, warn if the native kernel is not available.
_WARN_FROM = 2**16
# Below this d, a row may be shorter than the native kernel's vectors, and every word is small.
_NEVER_IN_STAGES = 8
TableForm = type[HopList] | type[Slots]
# For each device of this process, by origin: the hops of each pass, and the rows that they reach.
_Parts = list[dict[int, ListedHops]]
_Receivers = list[dict[int, np.ndarray]]


def build_table(
    rows: Rows, lister_for: ListerFor, form: TableForm, sizes: CommonSizes | None = None
) -> Table:
    """The table of a term within one system, padded to those built before with the same `sizes`."""
    reclaim_sigterm()
    lister, parts = _listed(rows, lister_for)
    return _table(lister, parts, _receivers(parts), form, sizes)


def build_map_table(forward: HopLister, backward: HopLister, form: TableForm) -> Table:
    """The table of a term from one system to another, with that of its adjoint."""
    reclaim_sigterm()
    there, back = listed_passes(forward), listed_passes(backward)
    receivers = _receivers(there)
    table = _table(forward, there, _receivers(back), form)
    return replace(table, adjoint=_table(backward, back, receivers, form))


def _receivers(parts: _Parts) -> _Receivers:
    return [{o: np.flatnonzero(p.counts) for o, p in part.items() if o > 0} for part in parts]


def _table(
    lister: HopLister,
    parts: _Parts,
    receivers: _Receivers,
    form: TableForm,
    sizes: CommonSizes | None = None,
) -> Table:
    """A device sends to another the rows that receive from it in the adjoint: the `receivers`."""
    layout, source, devices = lister.layout, lister.source_layout, lister.layout.devices
    sizes = sizes or CommonSizes(devices)
    matrices, entries = matrices_of(lister, sizes)
    entry_sizes, passes = EntrySizes.of(entries, sizes), []
    for origin in (OWN_FULL_ORBITS, OWN_SHORT_ORBITS, *range(1, devices.parts)):
        lists = [part.pop(origin).finished(renumber=origin > 0) for part in parts]
        list_sizes = ListSizes(*sizes.largest(("list", origin), [own.sizes() for own in lists]))
        if not list_sizes.hops:
            continue
        sent = None
        if origin > 0:
            wanted = [own[devices.parts - origin].astype(source.index_dtype) for own in receivers]
            (count,) = sizes.largest(("sent", origin), [[len(own)] for own in wanted])
            sent = devices.put([padded(own, count) for own in wanted])
        hops: HopList | Slots
        if form is Slots and not entry_sizes.staged:
            largest = partial(sizes.largest, ("pieces", origin))
            hops = slots_of(layout, source, lists, entries, entry_sizes, largest)
        else:  # slots cannot hold stages, so then JAX applies a list
            hops = hop_list_of(layout, lists, list_sizes, entry_sizes, form is HopList)
        passes.append(Pass(hops, sent, origin))
    return Table(matrices, tuple(passes), layout, source)


def _listed(rows: Rows, lister_for: ListerFor) -> tuple[HopLister, _Parts]:
    """All the hops, with their words multiplied out if that takes little memory.

    How many words there are cannot be foreseen, so this tries, and otherwise starts again.
    """
    system, generators = rows.system, rows.braiding.generators
    devices, d = rows.layout.devices, system.fusion_dim
    if d < ALWAYS_IN_STAGES:
        vector = rows.count * d * rows.layout.dtype.itemsize
        room = max(WORD_BYTES, vector // devices.parts) if d >= _NEVER_IN_STAGES else np.inf
        words = partial(MultipliedWords, generators, system.order, room)
        lister, parts = new_lister(rows, lister_for, words), None
        with contextlib.suppress(TooManyWords):
            parts = listed_passes(lister)
        if not devices.largest([[parts is None]])[0] and parts is not None:
            return lister, parts
    lister = new_lister(rows, lister_for, partial(SpelledWords, generators, system.order))
    return lister, listed_passes(lister)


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
