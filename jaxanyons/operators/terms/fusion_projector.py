"""The projector on two neighbours fusing to a given charge."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ...basis.basis import Basis, sector_of
from ...basis.rows import Rows
from ...basis.system import System
from ...common.types import Charge, Numbers
from ...fusion.words import Words
from ...kernels.hops import HopLister, Hops
from ...models.access import charge_index
from ..bonds import most_bonded_pairs, per_bond, walk_classes
from ..operator import Operator, single_term
from ..supports import Supports, on_bonds
from ..term import HopTerm


def fusion_projector(basis: Basis, charge: Charge, weights: Numbers = 1.0) -> Operator:
    """Σ_bonds w P, where P projects two anyons at the ends of a bond on their fusing to `charge`.

    `weights` is a number, one for each bond of the cell, or (Lx, Ly, bonds per cell); (L,) for a
    chain.
    """
    sector = sector_of(basis)
    term = FusionProjector(charge_index(basis.model, charge))
    return single_term(sector, term, per_bond(sector, "weights", weights))


@dataclass(frozen=True)
class FusionProjector(HopTerm):
    """A coupling for each bond of a period."""

    channel: int

    def label(self, system: System) -> str:
        return f"fusion_projector({system.model.charges[self.channel]})"

    def norm_bound(self, rows: Rows) -> float:
        return most_bonded_pairs(rows)

    def supports(self, system: System, couplings: np.ndarray) -> list[Supports] | None:
        if not system.hard_core and system.can_share_a_site():
            return None  # the way past other anyons on the same sites depends on their order
        return [on_bonds(system, self, couplings).both_ways()]

    def lister(self, rows: Rows, words: Words) -> HopLister:
        return _Lister(rows, words, self.channel)


class _Lister(HopLister):
    words: Words

    def __init__(self, rows: Rows, words: Words, channel: int) -> None:
        super().__init__(rows, words)
        self._channel, self._classes = channel, walk_classes(rows.system)

    def chunks(self, targets: Iterable[np.ndarray]) -> Iterator[Hops]:
        return map(self._projectors, targets)

    def _projectors(self, targets: np.ndarray) -> Hops:
        """Move one anyon along the bond until it is next to the other, project, and move back."""
        braiding = self.rows.braiding
        sites = self.rows.sites.take(targets, axis=1)
        walks = braiding.walks.outgoing.take(sites.T, axis=1).transpose(1, 2, 0)
        goals = braiding.walks.partners.take(sites.T, axis=1).transpose(1, 2, 0)
        order = list(self.rows.system.order)
        fuses = self.rows.system.model.fusion_rules[order][:, order, self._channel] > 0
        meets = (goals[..., None] == sites.T[:, None, None]) & fuses[:, None]
        rows, mover, direction, partner = np.nonzero(meets)
        walks = walks[rows, mover, direction]
        words = np.zeros(len(rows), dtype=np.int32)
        if len(self.words.generators.labels.charges) > 1 and len(rows):
            lineup = braiding.lineup(sites)
            home, pair = lineup.places[mover, rows], lineup.places[partner, rows]
            pair -= pair > home
            goal = pair + ~braiding.walks.rightward[walks]
            words = braiding.walk(self.words, lineup.keys, rows, walks, home, goal)
            words = self.words.projected(words, pair, self._channel)
        entries = self.number([words, self._classes[walks] // 2, 0 * rows, 0 * rows + 1])
        return Hops(targets[rows], targets[rows], entries)
