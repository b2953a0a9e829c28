"""From motions of anyons on the lattice to words in the braid generators, many at a time."""

from typing import NamedTuple

import numpy as np

from ..arrays.host import distinct, sort_columns
from ..fusion.generators import Generators, Move
from ..fusion.multiplied import MultipliedWords
from ..fusion.words import SpelledWords, Words
from ..lattices.walks import Seam, Walks
from .system import System

# A turn's words are half full, and there is one for each order of the anyons by height.
_SPELLED_FROM, _TURNS_SPELLED_FROM = 256, 20
_SEAM_MOVES = np.array([0, *(Move[seam.name] for seam in list(Seam)[1:])])


class Lineup(NamedTuple):
    """Configurations with their anyons in fusion order: by x, then y, then charge."""

    keys: np.ndarray  # (N, count) ascending: the site's rank · species + the charge's rank
    places: np.ndarray  # (N, count): where each anyon of the configuration stands in `keys`


class Braiding:
    """The order of the anyons, and the words of their hops."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.walks = Walks(system.lattice)
        self.generators = Generators(system.model, system.ends)
        self._charges = np.array(sorted(system.counts))
        self.n_species = len(self._charges)
        kind = np.dtype("i2" if system.lattice.n_sites * self.n_species < 2**15 else "i4")
        self._site_keys = (self.walks.rank * self.n_species).astype(kind)
        self._charge_keys = np.searchsorted(self._charges, system.order).astype(kind)
        self._site_of_key = np.repeat(np.argsort(self.walks.rank), self.n_species)
        cells = system.lattice.positions.astype(kind)[self._site_of_key]
        self.x_of_key, self.y_of_key = np.ascontiguousarray(cells.T)
        self.column_of_key = self.walks.column[self._site_of_key].astype(kind)

    @property
    def trivial(self) -> bool:
        """Whether the anyons are ordinary bosons, for which every word is the number 1."""
        return self.system.fusion_dim == 1 and self.new_words().trivial

    def new_words(self, turns: bool = False) -> Words:
        """For a few words, such as translations or `turns`. A hop table chooses for itself."""
        limit = _TURNS_SPELLED_FROM if turns else _SPELLED_FROM
        kind = MultipliedWords if self.system.fusion_dim < limit else SpelledWords
        return kind(self.generators, self.system.order)

    def keys(self, sites: np.ndarray) -> np.ndarray:
        """What anyons (N, ..) on those sites are ordered by."""
        charges = self._charge_keys.reshape(-1, *[1] * (sites.ndim - 1))
        return self._site_keys.take(sites) + charges

    def lineup(self, sites: np.ndarray) -> Lineup:
        keys = self.keys(sites)
        places = np.zeros_like(keys)
        for i, key in enumerate(keys):
            places[:i] += key < keys[:i]
            places[i + 1 :] += key <= keys[i + 1 :]
        sort_columns(keys)
        return Lineup(keys, places)

    def order(self, keys: np.ndarray) -> tuple[int, ...]:
        """The charges of one configuration, in fusion order."""
        return tuple(self._charges[keys % self.n_species].tolist())

    def start(self, words: Words, keys: np.ndarray) -> np.ndarray:
        """The empty word of each configuration, from its sorted `keys`."""
        if self.n_species == 1 or words.trivial:
            return np.full(keys.shape[1], words.empty(self.system.order), dtype=np.int32)
        examples, groups = distinct(list(keys % self.n_species))
        return np.array([words.empty(self.order(keys[:, i])) for i in examples], np.int32)[groups]

    def walk(
        self,
        words: Words,
        keys: np.ndarray,
        rows: np.ndarray,
        walks: np.ndarray,
        home: np.ndarray,
        goal: np.ndarray,
    ) -> np.ndarray:
        """The word of each walk, made by the anyon at place `home` of configuration `rows`.

        `goal` is its place at the end. It differs from `home` by the anyons passed.
        """
        result = self.start(words, keys).take(rows)
        active, place = np.arange(len(rows)), home.astype(np.intp)
        for leg, seams in enumerate(self.walks.seam):
            seam = seams.take(walks)
            crossing = np.flatnonzero(seam)
            limit = self.walks.sites_left[leg].take(walks[crossing]) * self.n_species
            left = (keys.take(rows[crossing], axis=1) < limit.astype(keys.dtype)).sum(axis=0)
            stop = goal.astype(np.intp)
            stop[crossing] = left - (home[crossing] < left)

            moving = np.flatnonzero(place != stop)
            while len(moving):
                here = place[moving]
                right = stop[moving] > here
                pair = here - ~right
                other = pair + (pair >= home[moving])
                sites = self._site_of_key.take(keys.take(other * keys.shape[1] + rows[moving]))
                clockwise = right != self.walks.passes_below(leg, walks[moving], sites)
                hop = active[moving]
                result[hop] = words.then(result[hop], clockwise * Move.CLOCKWISE, pair)
                place[moving] = here = pair + right
                moving = moving[here != stop[moving]]

            active, rows, walks, home, goal, place, seam = (
                array[crossing] for array in (active, rows, walks, home, goal, place, seam)
            )
            result[active] = words.then(result[active], _SEAM_MOVES[seam], place)
            place[seam == Seam.RIGHT] = 0
            place[seam == Seam.LEFT] = len(keys) - 1
        return result
