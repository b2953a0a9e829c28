"""Numbering configurations by a combinatorial rank, with no search.

Configurations are arrays (N, count) of site numbers: species after species, ascending in each.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..arrays.host import places_in_runs


class Combinations:
    """The ascending choices of `count` out of `sites` sites, in lexicographic order."""

    def __init__(self, sites: int, count: int, repeats: bool) -> None:
        self.count, self.repeats = count, repeats
        # Without repeats, site k of a choice is at least k. Its excess over that never falls.
        self._room = sites if repeats else sites - count + 1
        self.size = math.comb(self._room + count - 1, count)
        # _after[k][e]: the choices of sites k, k + 1, .. that all have an excess above e.
        self._after = np.zeros((count, self._room), dtype=np.int64)
        self._totals = np.zeros(count, dtype=np.int64)
        ways = np.ones(self._room, dtype=np.int64)
        for k in reversed(range(count)):
            ways = np.cumsum(ways[::-1])[::-1]
            self._totals[k], self._after[k, :-1] = ways[0], ways[1:]
        self.by_site = np.zeros((count, sites), np.int32 if self.size < 2**31 else np.int64)
        for k in range(count):
            self.by_site[k, self._least(k) :][: self._room] = self._after[k]

    def _least(self, k: int) -> int:
        return 0 if self.repeats else k

    def starting_below(self, site: int) -> int:
        """How many choices start below `site`. They come first."""
        return self.size - int(self._after[0, min(site, self._room) - 1])

    def rank(self, sites: np.ndarray) -> np.ndarray:
        later = self.by_site[0].take(sites[0])
        for k in range(1, self.count):
            later += self.by_site[k].take(sites[k])
        return self.size - 1 - later

    def consecutive(self, start: int, stop: int, out: np.ndarray) -> None:
        """`unrank` of start .. stop - 1. Choices that begin alike share the work."""
        # The distinct beginnings so far: the first rank of each, and the excess of its last site.
        firsts, excess = np.zeros(1, np.int64), np.zeros(1, np.intp)
        ways = np.column_stack([self._totals, self._after])
        for k in range(self.count):
            options = self._room - excess
            least = np.repeat(excess, options)
            excess = least + places_in_runs(options)
            firsts = np.repeat(firsts, options) + ways[k].take(least) - ways[k].take(excess)
            kept = slice(firsts.searchsorted(start, "right") - 1, firsts.searchsorted(stop))
            firsts, excess = firsts[kept], excess[kept]
            lengths = np.diff(np.maximum(firsts, start), append=stop)
            out[k] = np.repeat((excess + self._least(k)).astype(out.dtype), lengths)

    def unrank(self, ranks: np.ndarray, out: np.ndarray) -> None:
        later = self.size - 1 - ranks
        for k in range(self.count):
            rising = self._after[k, ::-1]
            index = np.searchsorted(rising, later, side="right") - 1
            later -= rising.take(index)
            out[k] = self._room - 1 + self._least(k) - index


class Ranking:
    """The configurations of several species whose very first site is below `anchor_sites`.

    With `hard_core` each species takes the sites that earlier ones left. Otherwise the species
    overlap freely, and those marked in `stacking` may also repeat a site.
    """

    def __init__(
        self,
        n_sites: int,
        counts: Sequence[int],
        stacking: Sequence[bool],
        hard_core: bool,
        anchor_sites: int,
    ) -> None:
        self.dtype = np.int16 if n_sites < 2**13 else np.int32
        self._hard_core = hard_core
        bounds = [0, *itertools.accumulate(counts)]
        self.species = [slice(*pair) for pair in itertools.pairwise(bounds)]
        self._choices = [
            Combinations(n_sites - taken * hard_core, count, repeats)
            for taken, count, repeats in zip(bounds[:-1], counts, stacking, strict=True)
        ]
        first, *others = self._choices
        self.size = first.starting_below(anchor_sites) * math.prod(c.size for c in others)

    def rank(self, sites: np.ndarray) -> np.ndarray:
        ranks = self._choices[0].rank(sites[self.species[0]])
        for part, choices in zip(self.species[1:], self._choices[1:], strict=True):
            own = sites[part].copy()
            if self._hard_core:
                for taken in sites[: part.start]:
                    own -= taken < sites[part]
            ranks = ranks.astype(np.int64) * choices.size + choices.rank(own)
        return ranks

    def table(self) -> tuple[int, np.ndarray]:
        """(last, T), such that one species on the sites s has the rank last - Σ_k T[k, s_k]."""
        (choices,) = self._choices
        return choices.size - 1, choices.by_site

    def unrank(self, start: int, stop: int) -> np.ndarray:
        """The configurations of rank start .. stop - 1."""
        sites = np.empty((self.species[-1].stop, stop - start), dtype=self.dtype)
        if len(self.species) == 1:
            self._choices[0].consecutive(start, stop, sites)
            return sites
        ranks = np.arange(start, stop)
        for part, choices in zip(self.species[:0:-1], self._choices[:0:-1], strict=True):
            ranks, own = np.divmod(ranks, choices.size)
            choices.unrank(own, sites[part])
        self._choices[0].unrank(ranks, sites[self.species[0]])
        if self._hard_core:
            for part in self.species[1:]:
                for taken in np.sort(sites[: part.start], axis=0):
                    sites[part] += taken <= sites[part]
        return sites
