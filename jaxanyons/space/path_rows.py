"""The rows of a full lattice, where nothing moves: one for each orbit of fusion *paths*.

There is a single configuration, and its d states are the whole space. A translation in x only
rotates a path, so its orbits serve as rows of one state each, like the configurations of bosons.
Stored states and product states still have d amplitudes on the one configuration.
"""

from collections.abc import Iterator

import numpy as np

from ..arrays.threads import threaded
from ..fusion.codes import MOST_BITS, Codes, bits_per_label
from ..runtime.transfers import LazyArray
from ..symmetry.group import Symmetry
from .rows import Rows
from .subspaces import OrbitKind, Subspace

# Below this d, matrices on the fusion space are small and quick to make.
LEAST_FUSION_DIM = 50_000
_MOST_LABELS = 16


def has_path_rows(symmetry: Symmetry) -> bool:
    system = symmetry.system
    if not system.hard_core or list(system.counts.values()) != [system.lattice.n_sites]:
        return False
    labels, charge = system.model.topological_part[0], system.order[0]
    bits = (system.n_anyons + 1) * bits_per_label(len(labels.charges))
    return (
        system.fusion_dim >= LEAST_FUSION_DIM
        and not symmetry.resolved[1]
        and symmetry.point_order == 1
        and not system.encircles_an_end
        and bits <= MOST_BITS
        and len(labels.charges) <= _MOST_LABELS
        and labels.fusion_rules.max() == 1
        and system.model.exchange_signs[charge, charge] == 1
    )


class PathRows(Rows):
    """`sites` repeats the one configuration, and `paths` (rows,) has each row's code."""

    def _find(self) -> int:
        system = self.system
        self.codes, self._period = Codes(self.braiding.generators, system.order), self.symmetry.size
        # In a field too this is all that X does, since the phases of a full lattice cancel.
        self._per_step = system.n_anyons // self._period
        self._ascending = np.concatenate(list(threaded(self._least_of_orbits, self.codes.all())))
        stabilisers = np.ones(len(self._ascending), np.int8)
        for shift in range(self._period // 2, 0, -1):
            if self._period % shift == 0:
                stabilisers[self._shifted(self._ascending, shift) == self._ascending] = (
                    self._period // shift
                )
        order = np.argsort(stabilisers > 1, kind="stable")
        self.paths, self._row = self._ascending[order], np.argsort(order).astype(np.int32)
        present, self.kinds = np.unique(stabilisers[stabilisers > 1], return_inverse=True)
        self.orbit_kinds = [self._orbit_kind(int(stabiliser)) for stabiliser in present]
        configuration = np.arange(system.n_anyons, dtype=self.orbits.ranking.dtype)[:, None]
        self.orbits.index(configuration)
        self.sites = np.broadcast_to(configuration, (system.n_anyons, len(order)))
        return 1

    @property
    def configurations(self) -> np.ndarray:
        return self.sites[:, :1]

    def path_numbers(self) -> np.ndarray:
        return np.concatenate(list(self.codes.all())).searchsorted(self.paths)

    def _shifted(self, codes: np.ndarray, steps: int) -> np.ndarray:
        return self.codes.rotated(codes, steps * self._per_step)

    def _least_of_orbits(self, codes: np.ndarray) -> np.ndarray:
        for shift in range(1, self._period):
            codes = codes[codes <= self._shifted(codes, -shift)]
        return codes

    def _orbit_kind(self, stabiliser: int) -> OrbitKind:
        """A short orbit has a state in the sectors whose character is 1 on its stabiliser."""
        subspaces = [Subspace.of_first_paths(0), Subspace.of_first_paths(1)]
        allowed = np.arange(self._period) % stabiliser == 0
        return OrbitKind(stabiliser, subspaces, allowed.astype(int))

    def locate(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row of each path, and the shift that takes it there."""
        least, shifts = self.codes.least_rotation(codes, self._per_step, self._period)
        return self._row.take(self._ascending.searchsorted(least)), shifts

    def _scales(self) -> np.ndarray:
        """1 / √(the length of each orbit)."""
        return np.append(np.ones(self.layout.all_full_orbits), self.weights()) / self._period**0.5

    def on_configurations(
        self, sector: int, amplitudes: Iterator[np.ndarray]
    ) -> Iterator[np.ndarray]:
        """Neighbouring paths lie in rows far apart, so this holds the whole state."""
        characters = self.symmetry.characters(sector, np.arange(self._period))
        scaled = np.concatenate(list(amplitudes)) * self._scales()
        for rows, shifts in threaded(self.locate, self.codes.all()):
            yield scaled.take(rows) * characters.take(shifts)

    def on_rows(
        self, sector: int, sites: np.ndarray, amplitudes: LazyArray, part: int
    ) -> np.ndarray:
        characters = self.symmetry.characters(sector, np.arange(self._period)).conj()
        result, scales, start = np.zeros(self.layout.rows, complex), self._scales(), 0
        for rows, shifts in threaded(self.locate, self.codes.all()):
            terms = amplitudes.read(start, start + len(rows)) * characters.take(shifts)
            homes, places = self.layout.homes(rows)
            np.add.at(result, places[homes == part], (terms * scales.take(rows))[homes == part])
            start += len(rows)
        return result.astype(self.layout.dtype, copy=False)[:, None]
