"""The translations that a magnetic field leaves on a torus.

With F flux quanta, let gx = gcd(F, Lx) and gy = gcd(F, Ly). In the gauge A = (0, Bx), Y is the
plain translation by Ly / gy cells. X is one by Lx / gx cells, and X^a gives each anyon the phase

    exp(2πi F (a / gx - w) y / Ly),

where y is its height, and w = 1 if it crosses the x seam. Then X^gx = Y^gy = 1, and
X Y = exp(2πi N F / (gx gy)) Y X. With q the denominator of that fraction, X and Y^q commute.
"""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple, Self

import numpy as np

from ..lattices import Lattice


class MagneticGroup(NamedTuple):
    """The orders of X and Y, and Σ_a N_a F_a."""

    gx: int
    gy: int
    quanta: int

    @classmethod
    def of(cls, lattice: Lattice, fields: Sequence[float], counts: Mapping[int, int]) -> Self:
        whole = [round(field) for field in fields]
        gx, gy = (math.gcd(length, *whole) for length in lattice.size)
        return cls(gx, gy, sum(count * whole[a] for a, count in counts.items()))

    @property
    def q(self) -> int:
        """Y leads through q sectors, whose nx differ by multiples of gx / q."""
        return Fraction(self.quanta, self.gx * self.gy).denominator


class Gauge:
    """The phases that translations give to anyons, beside their words. With no field, all are 0.

    A phase is an integer, in units of 2π / `denominator`. So sums are exact, and equal phases can
    share an entry of a table.

    Attributes:
        heights: {charge: F y / (gx Ly) as a phase, for each site}; empty with no field.
    """

    def __init__(
        self,
        lattice: Lattice,
        periods: tuple[int, int],
        order: Sequence[int],
        fields: Mapping[int, int],
    ) -> None:
        """`fields` has the flux quanta of each charge, and `order` the charge of each anyon."""
        (length, width), self._periods, self._order = lattice.size, periods, order
        self._step, self._column = length // periods[0], lattice.n_sites // length
        self._n_sites = lattice.n_sites
        # As fine as a sum over all the anyons allows in 64 bits, for the heights within a cell.
        cell = 2 ** (62 - (width * periods[0] * (len(order) + 2)).bit_length())
        self.denominator = width * cell
        self.heights: dict[int, np.ndarray] = {}
        for charge in fields if periods[0] > 1 and any(fields.values()) else ():
            quanta = fields[charge] // periods[0]
            within = [round(quanta * cell * Fraction(y)) for _, y in lattice.sites]
            column = [(quanta * cell * y + own) for y in range(width) for own in within]
            self.heights[charge] = np.tile([own % self.denominator for own in column], length)
        self._links = lattice.links

    def factors(self, phases: np.ndarray) -> np.ndarray:
        return np.exp(2j * np.pi * (phases / self.denominator))

    def of_shifts(self, sites: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """That of moving each of the configurations (N, count) by its shift."""
        if not self.heights:
            return np.broadcast_to(np.int8(0), shifts.shape)
        phases, powers = np.zeros(len(shifts), np.int64), shifts // self._periods[1]
        moving = np.flatnonzero(powers)
        powers, anyons = powers[moving].astype(np.int64), sites.take(moving, axis=1)
        each = (self._of_anyon(*pair, powers) for pair in zip(self._order, anyons, strict=True))
        phases[moving] = sum(each) % self.denominator
        return phases

    def from_first_period(self, charge: int, sites: np.ndarray) -> np.ndarray:
        """That of an anyon which the power of X takes from the first period to each of `sites`.

        They are an array (Lx, Ly, k) of site numbers, the same in each cell but for a translation.
        """
        if not self.heights:
            return np.zeros(sites.shape, np.int64)
        powers, first = np.divmod(np.arange(len(sites)), self._step)
        return self._of_anyon(charge, sites[first], powers[:, None, None]) % self.denominator

    def of_walks(self, charge: int) -> np.ndarray:
        """By how much a hop along each walk is ahead of its translate in the first period."""
        links = self._links
        start, end = (self.from_first_period(charge, own) for own in (links.start, links.end))
        return np.stack([end - start, start - end], axis=-1).ravel() % self.denominator

    def _of_anyon(self, charge: int, sites: np.ndarray, powers: np.ndarray) -> np.ndarray:
        crosses = sites + powers * (self._step * self._column) >= self._n_sites
        return self.heights[charge].take(sites) * (powers - self._periods[0] * crosses)
