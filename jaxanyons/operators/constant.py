"""The term that a number stands for in `H + 2`."""

from dataclasses import dataclass

import numpy as np

from ..common.types import Array
from ..configurations.system import System
from ..space.rows import Rows
from ..symmetry.group import Symmetry
from .supports import Supports, on_sites
from .term import DiagonalTerm


@dataclass(frozen=True)
class Constant(DiagonalTerm):
    """One coupling, times the identity."""

    def label(self, system: System) -> str:
        return "constant"

    def norm_bound(self, rows: Rows) -> float:
        return 1

    def supports(self, symmetry: Symmetry, couplings: np.ndarray) -> list[Supports]:
        return [on_sites(symmetry, self, couplings)]

    def row_data(self, rows: Rows, sites: np.ndarray) -> np.ndarray:
        return np.ones((1, sites.shape[1]), np.int8)

    def diagonal(self, couplings: Array, table: Array) -> Array:
        return couplings * table[0]
