"""Hops that move all the anyons at once, by a turn and a translation."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays.threads import threaded
from ..fusion.words import Words
from ..space.rows import Rows
from ..symmetry.group import Symmetry
from .hops import HopLister, Hops


class Motions(NamedTuple):
    """out[target] += couplings[coupling] · character(element) · U† in[source].

    U is the word of a motion of the target's `sites`. It is `spelled` from the braiding, the words,
    the empty word of each configuration, and the sites.
    """

    targets: np.ndarray
    sources: np.ndarray
    couplings: np.ndarray
    elements: np.ndarray
    sites: np.ndarray
    spelled: Callable[..., np.ndarray]

    @classmethod
    def by_elements(
        cls,
        symmetry: Symmetry,
        targets: np.ndarray,
        sources: np.ndarray,
        sites: np.ndarray,
        elements: np.ndarray,
    ) -> "Motions":
        """With one coupling, and the elements' own words."""
        spelled = partial(symmetry.words, elements=elements)
        return cls(targets, sources, 0 * targets, elements, sites, spelled)


class MotionLister(HopLister):
    """`find` gives the motions of some targets. `rows` are those of the larger group."""

    words: Words

    def __init__(self, rows: Rows, words: Words, find: Callable[[np.ndarray], Motions]) -> None:
        super().__init__(rows, words)
        self._find, self.rows_per_chunk = find, 2**15

    def chunks(self, targets: Iterable[np.ndarray]) -> Iterator[Hops]:
        # Words are made in one thread, so that every run numbers them alike.
        return map(self._hops, threaded(self._find, targets))

    def _hops(self, found: Motions) -> Hops:
        braiding, words = self.rows.braiding, np.zeros(len(found.targets), np.int32)
        if not self.words.trivial:
            start = braiding.start(self.words, braiding.lineup(found.sites).keys)
            words = found.spelled(braiding, self.words, start, found.sites)
        entries = self.number([words, found.couplings, found.elements, np.ones_like(words)])
        return Hops(found.targets, found.sources, entries)


def image_lister(rows: Rows, words: Words, numbers: np.ndarray) -> MotionLister:
    """Target i is the image numbers[i] of a row."""

    def find(targets: np.ndarray) -> Motions:
        return Motions.by_elements(rows.symmetry, targets, *rows.images(numbers.take(targets)))

    return MotionLister(rows, words, find)
