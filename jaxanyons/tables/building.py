"""From a lister to a `Table`. Each process builds only its own devices' rows."""

import contextlib
import functools
import os
import warnings
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from ..arrays.gathers import padded
from ..fusion.multiplied import MultipliedWords, TooManyWords
from ..fusion.words import SpelledWords, Words
from ..kernels.hop_list import HopList
from ..kernels.layout import Layout
from ..kernels.native import library
from ..kernels.polynomial import AnyMatvec
from ..kernels.slots import Slots
from ..kernels.table import OWN_FULL_ORBITS, OWN_SHORT_ORBITS, Images, Pass, Table, tables_in
from ..runtime import memory
from ..runtime.signals import reclaim_sigterm
from ..space.rows import Rows
from ..space.sizes import ALWAYS_IN_STAGES, WORD_BYTES
from .bypass import bypass_images, pays_to_bypass
from .hops import HopLister, ListerFor
from .images import image_layout, listed_images, lister_of_images, wanted_images
from .layers import CommonSizes, EntrySizes, matrices_of
from .passes import ListedHops, ListSizes, hop_list_of, listed_passes, renumber_sources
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
_ListerWith = Callable[[Callable[[], Words]], HopLister]
Listing = TypeVar("Listing")


def build_table(
    rows: Rows, lister_for: ListerFor, form: TableForm, sizes: CommonSizes | None = None
) -> Table:
    """The table of a term within one system, padded to those built before with the same `sizes`."""
    reclaim_sigterm()
    lister, parts = with_words(rows, partial(new_lister, rows, lister_for), listed_passes)
    table = _table(lister, parts, _receivers(parts), form, sizes)
    if rows.layout.length * rows.layout.dtype.itemsize > WORD_BYTES:
        del lister
        memory.release_freed()  # the words may have taken more than a vector
    return table


def build_map_table(
    forward: tuple[HopLister, _Parts], backward: tuple[HopLister, _Parts], form: TableForm
) -> Table:
    """The table of a term from one system to another, with that of its adjoint."""
    reclaim_sigterm()
    receivers = _receivers(forward[1])
    table = _table(*forward, _receivers(backward[1]), form)
    return replace(table, adjoint=_table(*backward, receivers, form))


def _receivers(parts: _Parts) -> _Receivers:
    return [{o: np.flatnonzero(own.counts) for o, own in part.items() if o > 0} for part in parts]


class _Packer:
    """Brings lists of one lister's hops into a kernel's form, on the devices."""

    def __init__(self, lister: HopLister, form: TableForm, sizes: CommonSizes) -> None:
        self.matrices, self._entries = matrices_of(lister, sizes)
        self._entry_sizes = EntrySizes.of(self._entries, sizes)
        self._form, self._sizes = form, sizes

    def packed(
        self, name: Hashable, lists: list[ListedHops], layout: Layout, source: Layout
    ) -> HopList | Slots:
        """Takes over `lists`, one for each device of this process."""
        entry_sizes, largest = self._entry_sizes, self._sizes.largest
        sizes = ListSizes(*largest(("list", name), [own.finished().sizes() for own in lists]))
        # Slots cannot hold stages, so then JAX applies a list.
        if self._form is HopList or entry_sizes.staged:
            return hop_list_of(layout, lists, sizes, entry_sizes, self._form is HopList)
        pieces = partial(largest, ("pieces", name))
        return slots_of(layout, source, lists, self._entries, entry_sizes, pieces)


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
    turning, making, passes = None, dict[int, list[ListedHops]](), []
    wanted = wanted_images(parts, source) if lister.rows.symmetry.point_order > 1 else {}
    if wanted:
        with_images = partial(lister_of_images, lister.rows, wanted)
        turns, making = with_words(lister.rows, with_images, partial(listed_images, wanted))
        if pays_to_bypass(lister, turns):
            for origin in wanted:
                for part, own in zip(parts, making.pop(origin), strict=True):
                    bypass_images(lister, part[origin], turns, own)
        else:
            turning = _Packer(turns, form, CommonSizes(devices))
    packer = _Packer(lister, form, sizes)
    for origin in (OWN_FULL_ORBITS, OWN_SHORT_ORBITS, *range(1, devices.parts)):
        lists = [part.pop(origin) for part in parts]
        (count,) = sizes.largest(("hops", origin), [[len(own.sources)] for own in lists])
        if not count:
            continue
        sent = images = None
        if origin > 0:
            for both in zip(lists, *([making[origin]] if origin in making else []), strict=True):
                renumber_sources(both, 0, source.all_rows)
            rows = [own[devices.parts - origin].astype(source.index_dtype) for own in receivers]
            (count,) = sizes.largest(("sent", origin), [[len(own)] for own in rows])
            sent = devices.put([padded(own, count) for own in rows])
        if turning and origin in making:
            between = image_layout(layout, making[origin])
            lists, turned = map(
                list, zip(*(own.split(source.all_rows) for own in lists), strict=True)
            )
            first = turning.packed(origin, making[origin], between, source)
            second = packer.packed(("images", origin), turned, layout, between)
            images = Images(first, second, between)
        passes.append(Pass(packer.packed(origin, lists, layout, source), sent, origin, images))
    turn_matrices = turning.matrices if turning else None
    return Table(packer.matrices, tuple(passes), layout, source, turns=turn_matrices)


def with_words(
    rows: Rows, lister_with: _ListerWith, listed: Callable[[HopLister], Listing]
) -> tuple[HopLister, Listing]:
    """A lister and all its hops, with their words multiplied out if that takes little memory.

    How many words there are cannot be foreseen, so this tries, and otherwise starts again.
    """
    system, generators = rows.system, rows.braiding.generators
    devices, d = rows.layout.devices, system.fusion_dim
    if d < ALWAYS_IN_STAGES:
        vector = rows.count * d * rows.layout.dtype.itemsize
        room = max(WORD_BYTES, vector // devices.parts) if d >= _NEVER_IN_STAGES else np.inf
        lister, hops = lister_with(partial(MultipliedWords, generators, system.order, room)), None
        with contextlib.suppress(TooManyWords):
            hops = listed(lister)
        if not devices.largest([[hops is None]])[0] and hops is not None:
            return lister, hops
    lister = lister_with(partial(SpelledWords, generators, system.order))
    return lister, listed(lister)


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
