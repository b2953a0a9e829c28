"""Hops that move all the anyons at once, by a turn and a translation."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays.threads import threaded
from ..fusion.words import Words
from ..space.rows import Rows
from ..symmetry.turns import motion_words, turned_cells
from .hops import HopLister, Hops


class Motions(NamedTuple):
    """out[target] += couplings[coupling] · character(element) · U† in[source].

    U is the word of the motion by `angles` and `cells` (2, count), on the target's `sites`.
    """

    targets: np.ndarray
    sources: np.ndarray
    couplings: np.ndarray
    elements: np.ndarray
    sites: np.ndarray
    angles: np.ndarray
    cells: np.ndarray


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
        braiding, (sites, angles, cells) = self.rows.braiding, found[-3:]
        words = np.zeros(len(angles), np.int32)
        if not self.words.trivial:
            start = braiding.start(self.words, braiding.lineup(sites).keys)
            words = motion_words(braiding, self.words, start, sites, angles, cells)
        entries = self.number([words, found.couplings, found.elements, np.ones_like(words)])
        return Hops(found.targets, found.sources, entries)


def image_lister(rows: Rows, words: Words, numbers: np.ndarray) -> MotionLister:
    """Target i is the image numbers[i] of a row, as in `symmetry/turned_orbits.py`."""
    return MotionLister(rows, words, partial(_from_images, rows, numbers))


def _from_images(rows: Rows, numbers: np.ndarray, targets: np.ndarray) -> Motions:
    symmetry, (powers, sources) = rows.symmetry, np.divmod(numbers.take(targets), rows.count)
    turns = powers.astype(np.int64) * symmetry.n_translations
    turned = symmetry.moved(rows.sites.take(sources, axis=1), turns)
    shifts = rows.orbits.by_translation.locate(turned)[1]
    # The way back is the rest of a full turn, and then the opposite of the turned translation.
    angles, cells = symmetry.motions(symmetry.size - turns + shifts)
    cells = -turned_cells(symmetry.lattice, angles, cells) % np.array(symmetry.periods)[:, None]
    elements = symmetry.size - turns + cells[0] * symmetry.periods[1] + cells[1]
    sites = symmetry.translations.moved(turned, shifts)
    return Motions(targets, sources, 0 * sources, elements, sites, angles, cells)
