"""What a translation does to many configurations: to their site numbers, and as a braid word."""

import math
from collections.abc import Sequence

import numpy as np

from ..arrays.host import sort_columns
from ..configurations.braiding import Braiding
from ..configurations.ranking import Ranking
from ..configurations.system import System
from ..fusion.generators import Move
from ..fusion.words import Words


class Shifts:
    """The `count` translations of a group. That by (a, b) steps is numbered a · periods[1] + b.

    They act on *ranked* site numbers, which count period by period, so that the configurations with
    an anyon in the first period rank first. A `line` has `minor` periods, of `cell` sites each.
    """

    def __init__(self, system: System, periods: tuple[int, int]) -> None:
        self.system, self.periods, self.count = system, periods, math.prod(periods)
        self.n_sites, (self._major, self.minor) = system.lattice.n_sites, periods
        self.line, self.cell = self.n_sites // self._major, self.n_sites // self.count
        counts, step = list(system.counts.values()), system.lattice.size[0] // self._major
        self.ranking = Ranking(self.n_sites, counts, system.stacking, system.hard_core, self.cell)
        self._renumbers = step > 1 and self.minor > 1
        numbers = np.arange(self.n_sites, dtype=self.ranking.dtype)
        self._to_lattice = numbers.reshape(self._major, step, self.minor, -1).swapaxes(1, 2).ravel()
        self._from_lattice = np.argsort(self._to_lattice).astype(numbers.dtype)

    def moved(self, sites: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """Each configuration moved by its shift, in the lattice's own site numbers."""
        back = self.difference(np.zeros_like(shifts), shifts).astype(sites.dtype)
        return self.from_ranked(self.moved_back(self.to_ranked(sites), back))

    def moved_back(self, sites: np.ndarray, shift: np.ndarray) -> np.ndarray:
        moved = self.shifted_unsorted(sites, shift)
        for part in self.ranking.species:
            sort_columns(moved[part])
        return moved

    def shifted_unsorted(self, sites: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Each anyon moved back by the shift, and left in its place in the list."""
        moved = sites - shift * sites.dtype.type(self.cell)
        if self.minor > 1:
            sideways = _remainder(sites, self.line)
            sideways -= _remainder(shift, self.minor) * self.cell
            moved += _where_negative(sideways, self.line)
        if self._major > 1:
            moved += _where_negative(moved.copy(), self.n_sites)
        return moved

    def difference(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        shift, minor = first - second, self.minor
        shift += _where_negative(_remainder(first, minor) - _remainder(second, minor), minor)
        return shift + _where_negative(shift.copy(), self.count)

    def to_ranked(self, sites: np.ndarray) -> np.ndarray:
        return self._from_lattice.take(sites) if self._renumbers else sites

    def from_ranked(self, sites: np.ndarray) -> np.ndarray:
        if self._renumbers:
            sites = self._to_lattice.take(sites)
            for part in self.ranking.species:
                sort_columns(sites[part])
        return sites


def _remainder(numbers: np.ndarray, divisor: int) -> np.ndarray:
    """NumPy has vector instructions for `//`, but none for `%`."""
    multiples = numbers // divisor
    multiples *= divisor
    return np.subtract(numbers, multiples, out=multiples)


def _where_negative(numbers: np.ndarray, value: int) -> np.ndarray:
    """`value` where they are negative and 0 elsewhere, in their place, and with no cast."""
    numbers >>= 8 * numbers.itemsize - 1
    numbers &= value
    return numbers


def translation_words(
    braiding: Braiding,
    words: Words,
    start: np.ndarray,
    sites: np.ndarray,
    cells: Sequence[np.ndarray] | np.ndarray,
) -> np.ndarray:
    """The words `start`, followed by moving the configurations `sites` by `cells` (x, y).

    With `ends`, those must be within two lengths of 0, since going round is then a phase.
    """
    keys = braiding.keys(sites)
    sort_columns(keys)
    result = start.copy()
    (rounds_x, along_x), (rounds_y, along_y) = map(np.divmod, cells, braiding.system.lattice.size)
    for sense, move in ((1, Move.UP), (-1, Move.DOWN)) if braiding.system.ends else ():
        for least in (1, 2):
            own = np.flatnonzero(sense * (rounds_y - rounds_x) >= least)
            for place in range(len(keys)):
                result[own] = words.then(result[own], move, place)
    up = np.flatnonzero(along_y)
    result[up] = _along_y(braiding, words, result[up], keys.take(up, axis=1), along_y[up])

    active = np.flatnonzero(along_x)
    limit = braiding.system.lattice.size[0] - along_x[active]
    crossings = (braiding.x_of_key.take(keys.take(active, axis=1)) >= limit).sum(axis=0)
    if braiding.system.encircles_an_end:
        most = 2 * crossings > len(keys)
        result[active[most]] = _full_turn(words, result[active[most]], crossings[most])
        crossings[most] = 0
    # On closed paths, all N crossing is the identity.
    crossings[crossings == len(keys)] = 0
    for done in range(crossings.max(initial=0)):
        active, crossings = active[crossings > done], crossings[crossings > done]
        result[active] = words.then(result[active], Move.RIGHT, len(keys) - 1)
    return result


def _full_turn(words: Words, result: np.ndarray, crossings: np.ndarray) -> np.ndarray:
    """If m > N/2 anyons cross the boundary, apply a full turn's phase and move N - m back."""
    count = words.n_anyons
    for place in range(count):
        result = words.then(result, Move.DOWN, place)
    for done in range(count - crossings.min(initial=count)):
        back = np.flatnonzero(count - crossings > done)
        result[back] = words.then(result[back], Move.LEFT, 0)
    return result


def _along_y(
    braiding: Braiding, words: Words, result: np.ndarray, keys: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """An anyon crosses the y seam from the top of its column, then passes below the rest."""
    columns = braiding.column_of_key.take(keys)
    crosses = braiding.y_of_key.take(keys) >= braiding.system.lattice.size[1] - cells
    for column, crossing in zip(columns, crosses, strict=True):
        active = np.flatnonzero(crossing)
        others, own = columns.take(active, axis=1), column[active]
        bottom = (others < own).sum(axis=0, dtype=np.int16)
        place = (others <= own).sum(axis=0, dtype=np.int16) - 1
        result[active] = words.then(result[active], Move.UP, place)
        while (above := place > bottom).any():
            active, bottom, place = active[above], bottom[above], place[above] - 1
            result[active] = words.then(result[active], Move.CLOCKWISE, place)
    return result
