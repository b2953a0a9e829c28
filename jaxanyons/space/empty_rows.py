"""The rows of a lattice with no anyons, from which a map may start."""

import numpy as np

from ..runtime.transfers import LazyArray
from .rows import Rows
from .subspaces import OrbitKind, Subspace


class EmptyRows(Rows):
    """One row, with an amplitude for each path (x_0,).

    Every translation fixes it, so it is a short orbit with states at momentum 0 alone.
    """

    def _find(self) -> int:
        d, size = self.system.fusion_dim, self.symmetry.size
        subspaces = [Subspace.of_first_paths(0), Subspace.of_first_paths(d)]
        self.orbit_kinds = [OrbitKind(size, subspaces, np.eye(1, size, dtype=int)[0])]
        self.sites, self.kinds = np.zeros((0, 1), np.int16), np.zeros(1, int)
        return d

    def on_rows(
        self, sector: int, sites: np.ndarray, amplitudes: LazyArray, part: int
    ) -> np.ndarray:
        return np.array(np.asarray(amplitudes)[None] * (part == 0), self.layout.dtype)
