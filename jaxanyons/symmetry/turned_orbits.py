"""Orbits under translations and a turn, each of which joins up to n orbits of translations.

One of those gives the row. The others are its *images*: that after j turns has the number
j · rows + row. A hop that leads to an image needs only a translation's word, since the kernels
work out each image's amplitudes once, for all the hops that read it.
"""

import numpy as np

from ..arrays.threads import by_spans
from ..lattices import Lattice
from ..lattices.rotations import FULL_TURN, turns_of
from .orbits import Orbits
from .translations import Shifts

# The size of each anyon's wave. Integers make every machine choose the same rows.
_WAVE = 64


class TurnedOrbits(Orbits):
    """Element j · translations + t is j turns by 2π / `order`, and then the translation t."""

    def __init__(self, shifts: Shifts, order: int) -> None:
        super().__init__(shifts)
        self._plain, self._order, self.is_native = Orbits(shifts), order, False
        turns, angles = turns_of(shifts.system.lattice), range(0, FULL_TURN, FULL_TURN // order)
        self._images = np.array([turns.images(angle) for angle in angles], self.ranking.dtype)

    @property
    def by_translation(self) -> Orbits:
        return self._plain

    def turned(self, sites: np.ndarray, powers: np.ndarray | int) -> np.ndarray:
        """Each anyon after so many turns, left in its place in the list."""
        return self._images.take(sites + np.multiply(powers, self._shifts.n_sites, dtype=np.intp))

    def representatives(self) -> tuple[np.ndarray, np.ndarray]:
        sites, symmetric = self._plain.representatives()
        self._plain.index(sites)
        count, scores = sites.shape[1], scores_of(self._shifts.system.lattice, sites)
        self._next = by_spans(
            lambda own: self._plain.locate(self.turned(sites[:, own], 1))[0], count
        )

        def chosen(own: slice) -> np.ndarray:
            """Whether each is the best of its images, and whether it is one of them itself."""
            first = other = np.arange(own.start, own.stop)
            best, fixed = np.ones(len(first), bool), symmetric[own].copy()
            for _ in range(1, self._order):
                theirs = scores.take(other := self._next.take(other))
                best &= (scores[own] > theirs) | ((scores[own] == theirs) & (first <= other))
                fixed |= other == first
            return np.array([best, fixed])

        best, fixed = by_spans(chosen, count)
        return sites.take(np.flatnonzero(best), axis=1), fixed[best]

    def index(self, rows: np.ndarray) -> None:
        """`rows` must be among the `representatives`."""
        self._count = count = rows.shape[1]
        orbits = [by_spans(lambda own: self._plain.locate(rows[:, own])[0], count)]
        for _ in range(1, self._order):
            orbits.append(self._next.take(orbits[-1]))
        numbers = np.full(len(self._next), -1)
        for power in reversed(range(self._order)):
            numbers[orbits[power]] = np.arange(power * count, (power + 1) * count)
        self._plain = self._plain.renumbered(numbers, in_place=True)
        del self._next

    def locate(self, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        images = np.maximum(self._plain.locate(sites)[0], 0)
        powers = -(images // self._count) % self._order
        rows, shifts = self._plain.locate(self.turned(sites, powers))
        return rows, powers * self._shifts.count + shifts

    def stabilisers(self, sites: np.ndarray) -> np.ndarray:
        shifts, found = self._shifts, []
        (orbits, origins), plain = self._plain.locate(sites), self._plain.stabilisers(sites)
        for power in range(self._order):
            images, steps = self._plain.locate(self.turned(sites, power))
            coset = shifts.difference(shifts.difference(steps, origins), plain).astype(np.int64)
            found.append((power * shifts.count + coset) * (images == orbits))
        elements = np.sort(np.vstack(found), axis=0)
        elements[1:] *= elements[1:] != elements[:-1]
        elements.sort(axis=0)
        return elements[-1 - elements.any(axis=1).sum() :]


def scores_of(lattice: Lattice, sites: np.ndarray, mirrors: bool = False) -> np.ndarray:
    """Of configurations (N, count). The best represents its images, and a hop seldom changes that.

    First comes the longest density wave along x, which a half turn keeps. To tell `mirrors` apart,
    that along the diagonal is added. Then comes the way in which the density leans, in x or else
    in y, which a half turn reverses.
    """
    x, y = (lattice.positions / lattice.size).T
    phases = np.column_stack([x, 2 * x, y, 2 * y, *[x + y] * mirrors])
    waves = np.rint(_WAVE * np.exp(2j * np.pi * phases).view(float)).astype(np.int16)
    return by_spans(lambda own: _scores(waves, sites[:, own]), sites.shape[1])


def _scores(waves: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """`waves` has the real and imaginary parts of each exp(iq·r), for every site."""
    sums = waves.take(sites[0], axis=0)
    for own in sites[1:]:
        sums += waves.take(own, axis=0)
    a, b, c, d = np.ascontiguousarray(sums[:, :8].reshape(-1, 2, 4).T, np.int64)
    leans = 2 * a * b * c - (a * a - b * b) * d  # Im ρ(q)² ρ(-2q)
    diagonal = sum(own.astype(np.int64) ** 2 for own in sums.T[8:])
    # Rounding leaves up to N in each wave. Squared, that must not decide.
    noise = 4 * len(sites) * (abs(a[0]) + abs(b[0]) + 1)
    return a[0] ** 2 + b[0] ** 2 + diagonal + noise * np.sign(4 * leans[0] + leans[1]) // 4
