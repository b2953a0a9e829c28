"""Bringing the anyons on a chain of bonds together, so that they can be fused."""

import numpy as np

from ..fusion.generators import Move
from ..fusion.words import Words
from ..lattices.walks import Seam
from .braiding import Braiding


def gather(
    braiding: Braiding, words: Words, sites: np.ndarray, stops: np.ndarray, walks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The word that makes some anyons neighbours in the fusion order, and the first one's place.

    In each of the configurations `sites` (N, count), the anyon on stops[0] follows walks[0] until
    just short of the one on stops[1]. Both then follow walks[1] together, and so on. `stops` is
    (m, count) and `walks` (m - 1, count); each stop holds exactly one anyon.
    """
    group = _Group(braiding, words, sites)
    rank, table = braiding.walks.rank, braiding.walks
    group.join(stops[0])
    for start, goal, walk in zip(stops, stops[1:], walks, strict=False):
        cut, on_the_way = rank[start], np.ones(len(walk), bool)
        for leg, seams in enumerate(table.seam):
            seam = seams[walk] * on_the_way
            end = np.where(seam, table.sites_left[leg][walk], rank[goal] + ~table.rightward[walk])
            end = np.where(on_the_way, end, cut)
            group.move(leg, walk, cut, end)
            group.cross(seam, end)
            cut = np.select([seam == Seam.RIGHT, seam == Seam.LEFT], [0, len(rank)], end)
            on_the_way = seam != Seam.NONE
        group.join(goal)
    return group.word, group.place(rank[stops[-1]])


class _Group:
    """Anyons that move as one, in many configurations. A *cut* counts the sites to their left."""

    def __init__(self, braiding: Braiding, words: Words, sites: np.ndarray) -> None:
        self._walks, self._words, keys = braiding.walks, words, braiding.lineup(sites).keys
        self._ranks = keys // braiding.n_species
        self._sites = np.argsort(self._walks.rank)[self._ranks]
        self._outside, self._size = np.ones(keys.shape, bool), 0
        self.word = braiding.start(words, keys)

    def join(self, site: np.ndarray) -> None:
        self._outside &= self._sites != site
        self._size += 1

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

    def cross(self, seam: np.ndarray, cut: np.ndarray) -> None:
        place, last = self.place(cut), len(self._ranks) - 1
        for kind in list(Seam)[1:]:
            chosen = np.flatnonzero(seam == kind)
            for i in range(self._size):
                own = {Seam.RIGHT: last, Seam.LEFT: 0}.get(kind, place[chosen] + i)
                self._then(chosen, Move[kind.name], own)
