"""The isometry that writes the states of a rotation sector in their whole momentum sector."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...arrays.host import places_in_runs
from ...arrays.threads import by_spans
from ...configurations.system import System
from ...fusion.words import Words
from ...kernels.table import Table
from ...space.path_rows import has_path_rows
from ...space.rows import Rows, kept_with_rows
from ...space.sector import Sector, rows_of
from ...space.setup import Setup
from ...symmetry.turns import motion_words, turned_cells
from ...tables.building import TableForm, build_map_table, table_form, with_words
from ...tables.export import Blocks, hop_blocks, listed_blocks
from ...tables.hops import HopLister
from ...tables.motion_hops import MotionLister, Motions
from ...tables.passes import listed_passes
from ..operator import Operator, single_map
from ..term import Term


def unfolding(sector: Sector) -> Operator:
    """From a sector with a rotation to `sector.without_rotation()`. Its adjoint projects."""
    if has_path_rows(sector.symmetry.translations):
        raise ValueError(
            f"on a full lattice with {sector.system.fusion_dim:,} fusion states, this is not "
            "supported in a rotation sector unless the Basis has a momentum in y"
        )
    scale = np.full(1, sector.symmetry.order**-0.5)
    return single_map(sector, sector.without_rotation(), Unfolding(sector.setup), scale)


@dataclass(frozen=True)
class Unfolding(Term):
    """Each row of the momentum sector has one hop, from the row of `source` in its orbit."""

    source: Setup

    def label(self, system: System) -> str:
        return "unfolding"

    def norm_bound(self, rows: Rows) -> float:
        return self.source.symmetry.order**0.5

    def table(self, rows: Rows) -> Table:
        return _table(rows, self, table_form(rows.layout))

    def blocks(self, rows: Rows, characters: np.ndarray, couplings: np.ndarray) -> Blocks:
        hops = _Hops(rows_of(self.source), rows)
        listing = partial(listed_blocks, hops.forward(hops.turned.new_words))
        return partial(hop_blocks, listing, characters, couplings)


@kept_with_rows
def _table(rows: Rows, term: Unfolding, form: TableForm) -> Table:
    hops = _Hops(rows_of(term.source), rows)
    forward, backward = (
        with_words(hops.turned, lister, listed_passes) for lister in (hops.forward, hops.backward)
    )
    return build_map_table(forward, backward, form)


class _Hops:
    def __init__(self, turned: Rows, whole: Rows) -> None:
        self.turned, self._whole = turned, whole
        self._rows, self._elements = by_spans(
            lambda own: np.array(turned.orbits.locate(whole.sites[:, own])), whole.count
        )

    def forward(self, new_words: Callable[[], Words]) -> HopLister:
        def find(targets: np.ndarray) -> Motions:
            targets = targets[self._rows[targets] >= 0]  # some orbits have no state that U keeps
            hops = targets, self._rows[targets], self._whole.sites.take(targets, axis=1)
            return Motions.by_elements(self.turned.symmetry, *hops, self._elements[targets])

        lister = MotionLister(self.turned, new_words(), find)
        lister.layout = self._whole.layout
        return lister

    def backward(self, new_words: Callable[[], Words]) -> HopLister:
        """The inverse motions. The kernel conjugates the characters."""
        order = np.argsort(self._rows, kind="stable")
        ascending, symmetry = self._rows[order], self.turned.symmetry

        def find(rows: np.ndarray) -> Motions:
            first, last = (ascending.searchsorted(rows, side) for side in ("left", "right"))
            sources = order[np.repeat(first, last - first) + places_in_runs(last - first)]
            targets, elements = self._rows[sources], self._elements[sources]
            angles, cells = symmetry.motions(elements)
            cells = -turned_cells(symmetry.lattice, -angles, cells)
            inverse = partial(motion_words, angles=-angles, cells=cells)
            sites = self.turned.sites.take(targets, axis=1)
            return Motions(targets, sources, 0 * targets, elements, sites, inverse)

        lister = MotionLister(self.turned, new_words(), find)
        lister.source_layout = self._whole.layout
        return lister
