"""The rows of a lattice with no anyons, from which a map may start."""

import numpy as np

from ..common.types import Momentum
from ..runtime.transfers import LazyArray
from .reductions import Reduction
from .rows import Rows
from .subspaces import Subspace


class EmptyRows(Rows):
    """One row, with an amplitude for each path (x_0,).

    Every translation fixes it, so it is a reduced row with states at momentum 0 alone.
    """

    def _find(self) -> int:
        d, n_shifts = self.system.fusion_dim, self.system.n_shifts
        subspaces = [Subspace.of_first_paths(0), Subspace.of_first_paths(d)]
        self.reductions = [Reduction(n_shifts, subspaces, np.eye(1, n_shifts, dtype=int)[0])]
        self.sites, self.kinds = np.zeros((0, 1), np.int16), np.zeros(1, int)
        return d

    def on_rows(
        self, momentum: Momentum | None, sites: np.ndarray, amplitudes: LazyArray, part: int
    ) -> np.ndarray:
        return np.array(np.asarray(amplitudes)[None] * (part == 0), self.system.dtype)
