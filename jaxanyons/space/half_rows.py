"""The rows under an antiunitary A: one of each two rows that it exchanges, and those that it fixes.

The other of the two is an image, and follows the images of any turn. A *fixed* row is a short orbit
that keeps all the complex states of the whole sector. Only half of their real span has A ψ = ψ, and
`kernels/projection.py` removes the rest. A real basis would take a dense matrix for each row.
"""

from typing import Any

import numpy as np

from ..arrays.threads import by_spans
from ..lattices.motions import determinant
from ..symmetry.conjugations import Conjugations
from ..symmetry.orbits import Orbits
from ..symmetry.rotations import turned_images
from ..symmetry.turned_orbits import scores_of
from .configuration_rows import ConfigurationRows
from .rows import Rows
from .setup import Setup
from .subspaces import OrbitKind, Subspace


def conjugates_of(
    symmetry: Conjugations, whole: Rows, rows: np.ndarray | slice
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that A takes some rows of the whole sectors to, and the elements that lead there."""
    found, elements = whole.orbits.locate(symmetry.conjugated(whole.sites[:, rows]))
    return found, elements.astype(np.int32) + symmetry.unitary.size


def _choice(symmetry: Conjugations, sites: np.ndarray, partners: np.ndarray) -> np.ndarray:
    """(2, rows): whether a row stands for itself and its conjugate, and whether it is that too."""
    scores = scores_of(symmetry.lattice, sites, mirrors=determinant(symmetry.motion.matrix) < 0)

    def chosen(own: slice) -> np.ndarray:
        rows, lead = np.arange(own.start, own.stop), scores[own] - scores.take(partners[own])
        return np.array(
            [(lead > 0) | ((lead == 0) & (rows <= partners[own])), rows == partners[own]]
        )

    return by_spans(chosen, len(partners))


class HalfRows(ConfigurationRows):
    """Made from the rows of the `whole` sectors, to which it keeps no reference.

    Attributes:
        own, partners: for each row, itself and its conjugate among those of the whole sectors.
    """

    symmetry: Conjugations

    def __init__(self, setup: Setup, whole: Rows) -> None:
        self._whole = whole
        super().__init__(setup)
        del self._whole

    def _find(self) -> int:
        whole, symmetry, d = self._whole, self.symmetry, self.system.fusion_dim
        self.braiding = whole.braiding
        self._whole_sites, self._whole_orbits = whole.sites, whole.orbits
        index: Any = np.int32 if whole.count * symmetry.point_order < 2**31 else np.int64
        partners, elements = by_spans(
            lambda own: np.array(conjugates_of(symmetry, whole, own), index), whole.count
        )
        self._elements = elements.astype(np.min_scalar_type(-symmetry.size))
        chosen, fixed = _choice(symmetry, whole.sites, partners)
        is_short, first_short = fixed.copy(), whole.layout.all_full_orbits
        is_short[first_short:] = True
        short = np.flatnonzero(chosen & is_short)
        self.own = np.concatenate([np.flatnonzero(chosen & ~is_short), short], dtype=index)
        self.partners = partners.take(self.own)
        self.sites = by_spans(lambda own: whole.sites.take(self.own[own], axis=1), len(self.own))

        paths, everywhere = Subspace.of_first_paths(d), np.zeros(symmetry.n_sectors, int)
        known = [OrbitKind(1, [paths], everywhere, is_plain=True), *whole.orbit_kinds]
        kinds = np.append(0, 1 + whole.kinds)[np.maximum(short + 1 - first_short, 0)]
        present, self.kinds = np.unique(2 * kinds + fixed[short], return_inverse=True)
        self.orbit_kinds = [
            known[kind]._replace(stabiliser=known[kind].stabiliser << is_fixed)
            for kind, is_fixed in (divmod(own, 2) for own in present.tolist())
        ]

        # The number of each row of the whole sectors, as a row or an image.
        self._numbers, rows = np.empty(whole.count, index), np.arange(self.count, dtype=index)
        self._numbers[self.partners] = symmetry.order * self.count + rows
        self._numbers[self.own] = rows
        return d

    def hop_index(self) -> Orbits:
        """A new one, since it takes more memory than several vectors of bosons."""
        numbers, kind = self._numbers, self._numbers.dtype
        turned = np.add.outer(np.arange(self.symmetry.order, dtype=kind) * self.count, numbers)
        return self._whole_orbits.by_translation.renumbered(np.append(turned, kind.type(-1)))

    @property
    def are_fixed(self) -> np.ndarray:
        """For each short orbit, whether A fixes it."""
        first = self.layout.all_full_orbits
        return self.own[first:] == self.partners[first:]

    def onto_themselves(self, fixed: np.ndarray) -> np.ndarray:
        """For some fixed rows, an antiunitary element that leaves each in its place."""
        return self._elements.take(self.own.take(fixed))

    def of_whole(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `images`, for rows of the whole sectors."""
        powers, here = np.divmod(self._numbers.take(rows), self.count)
        return here, self._whole_sites.take(rows, axis=1), self._elements.take(rows) * (powers > 0)

    def images(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        symmetry, (powers, rows) = self.symmetry, np.divmod(numbers, self.count)
        if symmetry.order == 1:
            partners = self.partners.take(rows)
            return rows, self._whole_sites.take(partners, axis=1), self._elements.take(partners)
        conjugates, powers = np.divmod(powers, symmetry.order)
        among_whole = np.where(conjugates, self.partners.take(rows), self.own.take(rows))
        sites = self._whole_sites.take(among_whole, axis=1)
        sites, elements = turned_images(symmetry.unitary, self._whole_orbits, sites, powers)
        own = np.flatnonzero(conjugates)
        mirrored = symmetry.conjugated(sites.take(own, axis=1))
        elements[own] = symmetry.unitary.size + self._whole_orbits.locate(mirrored)[1]
        return rows, sites, elements
