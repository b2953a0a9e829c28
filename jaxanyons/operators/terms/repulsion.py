"""The energy of neighbours."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...basis.basis import Basis, sector_of
from ...basis.rows import Rows
from ...basis.system import System
from ..bonds import most_bonded_pairs
from ..operator import Operator, single_term
from ..term import DiagonalTerm


def repulsion(basis: Basis) -> Operator:
    """Σ_bonds n_i n_j, counting anyons of every charge."""
    return single_term(sector_of(basis), Repulsion(), np.ones(()))


@dataclass(frozen=True)
class Repulsion(DiagonalTerm):
    """One coupling, which multiplies each row's count of bonded pairs."""

    def label(self, system: System) -> str:
        return "repulsion"

    def norm_bound(self, rows: Rows) -> float:
        return most_bonded_pairs(rows)

    def row_data(self, rows: Rows, sites: np.ndarray) -> np.ndarray:
        forward = rows.braiding.walks.partners
        counts = np.zeros(sites.shape[1], np.min_scalar_type(len(sites) ** 2 * len(forward)))
        for neighbours in forward.astype(sites.dtype):
            for site in sites:
                counts += (neighbours.take(site) == sites).sum(axis=0, dtype=counts.dtype)
        return counts[None]

    def diagonal(self, couplings: Array, table: Array) -> Array:
        return couplings * table[0]
