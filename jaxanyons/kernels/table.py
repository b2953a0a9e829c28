"""The table of a term's hops. Each process lists only its own devices' rows.

A device applies its hops in *passes*, one for each array that they read: its own full rows, its own
reduced rows, and the rows that each other device sends.
"""

import contextlib
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from ..arrays.gathers import padded
from ..arrays.host import spans
from ..basis.layout import Layout
from ..basis.path_rows import PathRows
from ..basis.rows import Rows
from ..basis.sizes import ALWAYS_IN_STAGES, WORD_BYTES
from ..fusion.multiplied import MultipliedWords, TooManyWords
from ..fusion.words import SpelledWords
from ..runtime.sigterm import reclaim_sigterm
from .hop_list import HopList, ListedHops
from .hops import HopLister, Hops, ListerFor
from .matrices import Matrices, matrices_of
from .path_hops import PathLister
from .slots import Slots

# Any other origin is how many places round the ring of devices the source rows travel.
OWN_FULL_ROWS, OWN_REDUCED_ROWS = 0, -1
# Below this d, a row may be shorter than the native kernel's vectors, and every word is small.
_NEVER_IN_STAGES = 8


@partial(jax.tree_util.register_dataclass, data_fields=["hops", "sent"], meta_fields=["origin"])
@dataclass(frozen=True)
class Pass:
    hops: HopList | Slots
    sent: jax.Array | None  # the rows that a device sends for this pass
    origin: int


class Table(NamedTuple):
    matrices: Matrices
    passes: tuple[Pass, ...]


def build_table(rows: Rows, lister_for: ListerFor, form: type[HopList] | type[Slots]) -> Table:
    reclaim_sigterm()
    layout, devices = rows.layout, rows.layout.devices
    lister, parts = _listed(rows, lister_for)
    matrices, entries = matrices_of(lister)
    staged = devices.largest([[entries[:, 4].any()]])[0]
    # Hops are reversible, so a device sends to another the rows that receive from it.
    receivers = [{o: np.flatnonzero(p.counts) for o, p in part.items() if o > 0} for part in parts]
    passes = []
    for origin in (OWN_FULL_ROWS, OWN_REDUCED_ROWS, *range(1, devices.parts)):
        lists = [part.pop(origin).finished(renumber=origin > 0) for part in parts]
        if not devices.largest([[len(own.sources)] for own in lists])[0]:
            continue
        sent = None
        if origin > 0:
            wanted = [own[devices.parts - origin].astype(layout.index_dtype) for own in receivers]
            (count,) = devices.largest([[len(own)] for own in wanted])
            sent = devices.put([padded(own, count) for own in wanted])
        hops: HopList | Slots
        if staged and form is Slots:  # slots have no room for stages, so JAX applies a list
            hops = replace(HopList.of(layout, lists, entries), native=False)
        else:
            hops = form.of(layout, lists, entries)
        passes.append(Pass(hops, sent, origin))
    return Table(matrices, tuple(passes))


def _listed(rows: Rows, lister_for: ListerFor) -> tuple[HopLister, list[dict[int, "_Pile"]]]:
    """All the hops, with their words multiplied out if that takes little memory.

    How many words there are cannot be foreseen, so this tries, and otherwise starts again.
    """
    system, generators = rows.system, rows.braiding.generators
    devices, d = system.devices, system.fusion_dim
    lister: HopLister
    if isinstance(rows, PathRows):
        lister = PathLister(rows, lister_for)
        return lister, [_list_part(lister, part) for part in devices.own_parts]
    if d < ALWAYS_IN_STAGES:
        vector = rows.count * d * system.dtype.itemsize
        room = max(WORD_BYTES, vector // devices.parts) if d >= _NEVER_IN_STAGES else np.inf
        lister, parts = lister_for(rows, MultipliedWords(generators, system.order, room)), None
        with contextlib.suppress(TooManyWords):
            parts = [_list_part(lister, part) for part in devices.own_parts]
        if not devices.largest([[parts is None]])[0] and parts is not None:
            return lister, parts
    lister = lister_for(rows, SpelledWords(generators, system.order))
    return lister, [_list_part(lister, part) for part in devices.own_parts]


class _Pile:
    """The hops of one pass. Byte arrays grow in place, and go back to the system when freed."""

    def __init__(self, rows: int) -> None:
        self.counts = np.zeros(rows, np.int32)
        self._sources, self._entries = bytearray(), bytearray()
        self._kind: np.dtype = np.dtype(np.uint16)

    def add(self, hops: Hops) -> None:
        if not len(hops.targets):
            return
        if hops.entries.max() > np.iinfo(self._kind).max:
            wider = np.frombuffer(self._entries, self._kind).astype(np.uint32)
            self._entries, self._kind = bytearray(wider.data), wider.dtype
        first, last = int(hops.targets[0]), int(hops.targets[-1])
        bounds = hops.targets.searchsorted(np.arange(first, last + 2, dtype=hops.targets.dtype))
        self.counts[first : last + 1] += np.diff(bounds)
        self._sources += hops.sources.astype(np.uint32).data
        self._entries += hops.entries.astype(self._kind).data

    def finished(self, renumber: bool) -> ListedHops:
        """If they `renumber`, the sources count only the rows that are read."""
        sources = np.frombuffer(self._sources, np.uint32)
        if renumber:
            read = np.zeros(len(self.counts), bool)
            read[sources] = True
            sources = (np.cumsum(read, dtype=np.uint32) - read)[sources]
        starts = np.append(0, np.cumsum(self.counts, dtype=np.int64))
        return ListedHops(starts, sources, np.frombuffer(self._entries, self._kind))


def _list_part(lister: HopLister, part: int) -> dict[int, _Pile]:
    layout = lister.rows.layout
    origins = range(OWN_REDUCED_ROWS, layout.devices.parts)
    piles = {origin: _Pile(layout.rows) for origin in origins}
    targets = (
        np.arange(*span, dtype=np.int32 if rows.stop < 2**31 - 2 else np.int64)
        for rows in layout.rows_of(part)
        for span in spans(rows.start, rows.stop, lister.rows_per_chunk)
    )
    for hops in lister.chunks(targets):
        for origin, share in _by_origin(layout, hops).items():
            piles[origin].add(share)
    return piles


def _by_origin(layout: Layout, hops: Hops) -> dict[int, Hops]:
    """Hops by their pass, with each row numbered as in the array that holds it."""
    parts, (targets, sources, entries) = layout.devices.parts, hops
    if parts == 1 and sources.max(initial=0) < layout.full_rows:
        return {OWN_FULL_ROWS: hops}
    origins = np.zeros(len(targets), np.int32)
    if parts > 1:
        (here, targets), (there, sources) = layout.homes(targets), layout.homes(sources)
        origins = (here - there) % parts
    reduced = (origins == 0) & (sources >= layout.full_rows)
    origins[reduced] = OWN_REDUCED_ROWS
    hops = Hops(targets, sources - reduced * sources.dtype.type(layout.full_rows), entries)
    present = np.flatnonzero(np.bincount(origins - OWN_REDUCED_ROWS)) + OWN_REDUCED_ROWS
    return {o: Hops(*(array[origins == o] for array in hops)) for o in present.tolist()}
