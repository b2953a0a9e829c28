"""Bringing the anyons on a chain of bonds together, so that they can be fused."""

import numpy as np

from ..fusion.generators import Move
from ..fusion.words import Words
from ..lattices.walks import Seam
from .braiding import Braiding


def gather(
    braiding: Braiding,
    words: Words,
    sites: np.ndarray,
    anyons: np.ndarray,
    walks: np.ndarray,
    straighten: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The word that makes some anyons neighbours in the fusion order, and the first one's place.

    In each of the configurations `sites` (N, count), the one numbered anyons[0] follows walks[0]
    until just short of anyons[1]. Both then follow walks[1] together, and so on. `anyons` is
    (m, count) and `walks` (m - 1, count).

    To `straighten`, the group turns with the bonds as a rigid row, and at last onto +x. The anyons
    then stand in the order of `anyons`, unbraided up to full turns of them all.
    """
    group = _Group(braiding, words, sites)
    table, count = braiding.walks, len(sites)
    cut, before = group.join(anyons[0]), walks[0]
    for anyon, walk in zip(anyons[1:], walks, strict=True):
        if straighten:
            (x, y), (next_x, next_y) = table.step[before].T, table.step[walk].T
            reverses = table.rightward[before] != table.rightward[walk]
            group.half_turn(reverses, x * next_y < y * next_x, cut)
        goal, on_the_way = group.rank(anyon) + ~table.rightward[walk], np.ones(len(walk), bool)
        for leg, seams in enumerate(table.seam):
            seam = seams[walk] * on_the_way
            end = np.where(seam, table.sites_left[leg][walk] * count, goal)
            end = np.where(on_the_way, end, cut)
            group.move(leg, walk, cut, end)
            group.cross(seam, end)
            cut = np.select(
                [seam == Seam.RIGHT, seam == Seam.LEFT], [0, len(table.rank) * count], end
            )
            on_the_way = seam != Seam.NONE
        cut, before = group.join(anyon), walk
    if straighten:
        group.half_turn(~table.rightward[before], np.zeros(len(cut), bool), cut)
    return group.word, group.place(cut)


class _Group:
    """Anyons that move as one, in many configurations.

    An anyon's *rank* is N × that of its site + its place in the fusion order, which tells apart
    those on one site. The anyons of a rank below the *cut* are to the left of the group.
    """

    def __init__(self, braiding: Braiding, words: Words, sites: np.ndarray) -> None:
        self._walks, self._words = braiding.walks, words
        keys, self._places = braiding.lineup(sites)
        site_ranks = keys.astype(np.int32) // braiding.n_species
        self._sites = np.argsort(self._walks.rank)[site_ranks]
        self._ranks = site_ranks * len(keys) + np.arange(len(keys), dtype=np.int32)[:, None]
        self._outside, self._size = np.ones(keys.shape, bool), 0
        self.word = braiding.start(words, keys)

    def rank(self, anyon: np.ndarray) -> np.ndarray:
        each = np.arange(len(anyon))
        return self._ranks[self._places[anyon, each], each]

    def join(self, anyon: np.ndarray) -> np.ndarray:
        """Returns the cut."""
        rank = self.rank(anyon)
        self._outside &= self._ranks != rank
        self._size += 1
        return rank

    def place(self, cut: np.ndarray) -> np.ndarray:
        return (self._outside & (self._ranks < cut)).sum(axis=0)

    def _then(self, chosen: np.ndarray, moves: np.ndarray | int, places: np.ndarray | int) -> None:
        if len(chosen) and not self._words.trivial:
            self.word[chosen] = self._words.then(self.word[chosen], moves, places)

    def move(self, leg: int, walk: np.ndarray, cut: np.ndarray, end: np.ndarray) -> None:
        """Along one leg, with an exchange of each member and each anyon that is passed."""
        place, count = self.place(cut), len(self._ranks)
        for right, low, high in ((True, cut, end), (False, end, cut)):
            passed = self._outside & (low <= self._ranks) & (self._ranks < high)
            for other in range(count) if right else reversed(range(count)):
                chosen = np.flatnonzero(passed[other])
                below = self._walks.passes_below(leg, walk[chosen], self._sites[other, chosen])
                for i in range(self._size):
                    pair = place[chosen] + (self._size - 1 - i if right else i - 1)
                    self._then(chosen, (right != below) * Move.CLOCKWISE, pair)
                place[chosen] += 1 if right else -1

    def half_turn(self, turns: np.ndarray, clockwise: np.ndarray, cut: np.ndarray) -> None:
        """Where the group `turns` past the vertical, each member is exchanged with every other."""
        chosen = np.flatnonzero(turns)
        place = self.place(cut)[chosen]
        for last in reversed(range(self._size)):
            for i in range(last):
                self._then(chosen, clockwise[chosen] * Move.CLOCKWISE, place + i)

    def cross(self, seam: np.ndarray, cut: np.ndarray) -> None:
        place, last = self.place(cut), len(self._ranks) - 1
        for kind in list(Seam)[1:]:
            chosen = np.flatnonzero(seam == kind)
            for i in range(self._size):
                own = {Seam.RIGHT: last, Seam.LEFT: 0}.get(kind, place[chosen] + i)
                self._then(chosen, Move[kind.name], own)
