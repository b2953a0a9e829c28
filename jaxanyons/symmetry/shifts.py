"""Translations as arithmetic on the site numbers of many configurations at once."""

import math

import numpy as np

from ..arrays.host import sort_columns
from ..configurations.ranking import Ranking
from ..configurations.system import System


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
