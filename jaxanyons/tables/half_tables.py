"""The tables of half a sector beside those of its terms: its projection, and its unfolding."""

from collections.abc import Callable, Iterable, Iterator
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

# The targets, the sources, and the square of each hop's factor
_Copies = tuple[np.ndarray, np.ndarray, np.ndarray]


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
def unfolding_table(rows: HalfRows, whole: Layout, form: TableForm) -> Table:
    """Each row of the whole sector is a row of the half, or an image of one.

    In place of its adjoint it has what undoes it. That takes twice the row, and none of its image.
    """

    def forward(targets: np.ndarray) -> _Copies:
        return targets, rows.numbers.take(targets), np.ones_like(targets)

    def backward(targets: np.ndarray) -> _Copies:
        # The image's hop stays, since it says which rows a device sends in the other direction.
        own, partners = rows.own.take(targets), rows.partners.take(targets)
        squares = np.column_stack([np.where(own == partners, 1, 4), 0 * own])
        return np.repeat(targets, 2), np.column_stack([own, partners]).ravel(), squares.ravel()

    ways = (forward, whole, rows.layout), (backward, rows.layout, whole)
    there, back = (with_words(rows, partial(_Lister, rows, *own), listed_passes) for own in ways)
    return build_map_table(there, back, form)


class _Lister(HopLister):
    """Of hops that only copy a row."""

    def __init__(
        self,
        rows: HalfRows,
        find: Callable[[np.ndarray], _Copies],
        layout: Layout,
        source_layout: Layout,
        new_words: Callable[[], Words],
    ) -> None:
        super().__init__(rows, new_words())
        self._find, self.layout, self.source_layout = find, layout, source_layout
        self.rows_per_chunk = 2**17

    def chunks(self, targets: Iterable[np.ndarray]) -> Iterator[Hops]:
        for own, sources, squares in map(self._find, targets):
            zeros = np.broadcast_to(np.int8(0), own.shape)
            yield Hops(own, sources, self.number([zeros, zeros, zeros, squares]))
