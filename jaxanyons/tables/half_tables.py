"""The tables of half a sector beside those of its terms: its projection, and its unfolding."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from ..arrays.gathers import padded
from ..fusion.words import Words
from ..kernels.layout import Layout
from ..kernels.projection import Projection
from ..kernels.table import Table
from ..space.half_rows import HalfRows
from ..space.rows import kept_with_rows
from .building import TableForm, build_map_table, build_table, with_words
from .hops import HopLister, Hops
from .motion_hops import MotionLister, Motions
from .passes import listed_passes
from .path_hops import new_lister


@kept_with_rows
def projection_of(rows: HalfRows, form: TableForm) -> Projection | None:
    """None if A fixes no row."""
    layout, fixed = rows.layout, rows.are_fixed
    if not fixed.any():
        return None

    def find(short: np.ndarray) -> Motions:
        short = short[fixed[short]]
        own = layout.all_full_orbits + short
        elements, sites = rows.onto_themselves(own), rows.sites.take(own, axis=1)
        return Motions.by_elements(rows.symmetry, short, short, sites, elements)

    def lister_for(_: object, words: Words) -> HopLister:
        lister = MotionLister(rows, words, find)
        short = Layout(layout.devices, layout.dtype, layout.fusion_dim, len(fixed), 0)
        lister.layout = lister.source_layout = short
        return lister

    devices, real = layout.devices, np.finfo(layout.dtype).dtype
    shares = padded(fixed.astype(real) / 2, devices.parts * layout.short_orbits)
    own_shares = devices.put(shares.reshape(devices.parts, -1)[devices.own_parts])
    return Projection(build_table(rows, lister_for, form), own_shares, layout)


@kept_with_rows
def unfolding_table(rows: HalfRows, whole: Layout, form: TableForm, both_ways: bool) -> Table:
    """Each row of the whole sector has one hop: from itself in the half, or from its conjugate.

    In place of its adjoint it may have what undoes it, which several devices always need.
    """

    def find(targets: np.ndarray) -> Motions:
        return Motions.by_elements(rows.symmetry, targets, *rows.of_whole(targets))

    def forward(_: object, words: Words) -> HopLister:
        lister = MotionLister(rows, words, find)
        lister.layout = whole
        return lister

    def backward(_: object, words: Words) -> HopLister:
        lister = _Folding(rows, words)
        lister.source_layout = whole
        return lister

    if not both_ways:
        return build_table(rows, forward, form)
    ways = (partial(new_lister, rows, lister_for) for lister_for in (forward, backward))
    there, back = (with_words(rows, lister, listed_passes) for lister in ways)
    return build_map_table(there, back, form)


class _Folding(HopLister):
    """Takes twice each row, and none of its conjugate."""

    rows: HalfRows

    def chunks(self, targets: Iterable[np.ndarray]) -> Iterator[Hops]:
        """The hop from the conjugate says which rows a device sends in the other direction."""
        zeros = np.zeros(3, int)
        none, once, twice = self.number([zeros, zeros, zeros, np.arange(3) ** 2]).astype(np.uint8)
        for rows in targets:
            own, partners = self.rows.own.take(rows), self.rows.partners.take(rows)
            entries = np.column_stack(
                [np.where(own == partners, once, twice), np.full(len(own), none)]
            )
            yield Hops(
                np.repeat(rows, 2), np.column_stack([own, partners]).ravel(), entries.ravel()
            )
