"""`Conjugations`: a group together with an antiunitary A: complex conjugation, and a motion.

In a sector that A keeps with A² = 1, the states with A ψ = ψ form a real space of the sector's
dimension, on which H has the same levels. Such a state is known from half of the orbits.
"""

from functools import cached_property

import numpy as np

from ..configurations.braiding import Braiding
from ..fusion.conjugation import phases_of_paths
from ..fusion.words import SpelledWords, Words
from ..lattices.motions import Motion, determinant
from ..lattices.rotations import turns_of
from .group import Symmetry
from .turns import motion_words

# What rounding may leave of a product of words that is a number.
_ROUNDING = 1e-11


class Conjugations(Symmetry):
    """Element `unitary.size` + h is A, and then the unitary element h. Sectors keep their numbers.

    For such an element g, ψ(c) = χ(g) conj(U_g† ψ(g·c)), with χ(g) = conj χ(h).
    """

    def __init__(self, unitary: Symmetry, motion: Motion) -> None:
        super().__init__(unitary.system, unitary.resolved)
        self._unitary, self.motion, self.order = unitary, motion, unitary.order
        self.size, self.n_sectors = 2 * unitary.size, unitary.n_sectors

    @property
    def translations(self) -> Symmetry:
        return self._unitary.translations

    @property
    def unitary(self) -> Symmetry:
        return self._unitary

    @cached_property
    def _images(self) -> np.ndarray:
        return self.motion.site_images(self.lattice).astype(self.shifts.ranking.dtype)

    def conjugated(self, sites: np.ndarray) -> np.ndarray:
        """Each anyon after A, left in its place in the list."""
        return self._images.take(sites)

    def are_antiunitary(self, elements: np.ndarray) -> np.ndarray:
        return elements >= self._unitary.size

    def moved(self, sites: np.ndarray, elements: np.ndarray) -> np.ndarray:
        conjugates, elements = np.divmod(elements, self._unitary.size)
        return self._unitary.moved(np.where(conjugates, self.conjugated(sites), sites), elements)

    def words(
        self,
        braiding: Braiding,
        words: Words,
        start: np.ndarray,
        sites: np.ndarray,
        elements: np.ndarray,
    ) -> np.ndarray:
        if not self.are_antiunitary(elements).any():
            return self._unitary.words(braiding, words, start, sites, elements)
        result, (conjugates, elements) = start.copy(), np.divmod(elements, self._unitary.size)
        for kind, motion in enumerate((None, self.motion)):
            own = np.flatnonzero(conjugates == kind)
            given = start[own], sites.take(own, axis=1), *self._unitary.motions(elements[own])
            result[own] = motion_words(braiding, words, *given, motion)
        return result

    def characters(self, sector: int, elements: np.ndarray) -> np.ndarray:
        conjugates, elements = np.divmod(elements, self._unitary.size)
        characters = self._unitary.characters(sector, elements)
        return np.where(conjugates, characters.conj(), characters)

    @property
    def exchanges_loops(self) -> bool:
        return bool(self._unitary.exchanges_loops or self.motion.matrix[0, 1])

    def wave_numbers(self, sector: int) -> np.ndarray:
        return self._unitary.wave_numbers(sector)

    def _key(self) -> tuple[object, ...]:
        return self._unitary, *(tuple(array.ravel().tolist()) for array in self.motion)

    def has_words(self, braiding: Braiding) -> bool:
        """Whether it is known how A acts on the fusion spaces."""
        system, matrix = self.system, self.motion.matrix
        if len(braiding.generators.labels.charges) == 1:
            return True
        if system.ends is not None:  # only y → -y leaves the paths and their ends in place
            fits = (
                not (system.encircles_an_end or self.twist) and (matrix == [[1, 0], [0, -1]]).all()
            )
        else:  # a ring or a ladder acts as a part of a torus
            fits = all(self.lattice.periodic) or not (matrix[0, 1] or matrix[1, 0])
        # Fusion paths single out the loop in y. Only a modular S-matrix can trade it for another.
        fits = fits and (not matrix[0, 1] or braiding.generators.labels.is_modular)
        space, mirrors = braiding.generators.space(system.order), determinant(matrix) < 0
        return bool(fits) and phases_of_paths(space, mirrors) is not None

    def kept_sectors(self, braiding: Braiding, sites: np.ndarray) -> np.ndarray:
        """For each sector, whether A keeps it with A² = 1. `sites` (N, 1) is any configuration.

        That is so if (h A)² = 1 for h = 1 and for each generator h. Its word commutes with every
        braid, so one configuration tells.
        """
        unitary, (px, py) = self._unitary, self.periods
        generators = np.unique([0, 1 % py, py % (px * py), self.n_translations % unitary.size])
        if (back := self._undoing_squares(generators)) is None or not self.has_words(braiding):
            return np.zeros(self.n_sectors, bool)
        words, sites = SpelledWords(braiding.generators, self.system.order), sites[:, 0 * back]
        probe = np.exp(2j * np.pi * np.random.default_rng(0).random(words.dim))
        images = np.tile(probe, (len(back), 1))
        for elements in (unitary.size + generators, unitary.size + generators, back):
            start = braiding.start(words, braiding.lineup(sites).keys)
            moves = self.words(braiding, words, start, sites, elements)
            images = images if elements is back else images.conj()
            images = np.array(list(map(words.apply, moves.tolist(), images)))
            sites = self.moved(sites, elements)
        numbers = images @ probe.conj() / words.dim
        are_numbers = np.abs(images - numbers[:, None] * probe).max() < _ROUNDING
        errors = [abs(self.characters(k, back) - numbers).max() for k in range(self.n_sectors)]
        return are_numbers & (np.array(errors) < _ROUNDING)

    def _undoing_squares(self, elements: np.ndarray) -> np.ndarray | None:
        """For each unitary h the translation (h A)⁻², or None if the group lacks one."""
        found, cell = [], np.array([(0, 0, s) for s in range(len(self.lattice.sites))])
        angles, shifts = self._unitary.motions(elements)
        for angle, shift in zip(angles.tolist(), shifts.T, strict=True):
            sites = points = np.vstack([cell, [(1, 0, 0), (0, 1, 0)]])
            for _ in range(2):
                sites = self.motion.moved(sites)
                sites = turns_of(self.lattice).motion(angle).moved(sites) if angle else sites
                sites[:, :2] += shift * self.resolved
            way = points - sites
            if (way != way[0]).any() or way[0, 2] or (way[0, :2] % self.steps).any():
                return None
            found.append(self.sector_at(way[0, :2] // self.steps))
        return np.array(found)
