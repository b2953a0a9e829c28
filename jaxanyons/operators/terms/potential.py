"""The energy of each site."""

from dataclasses import dataclass

import jax
import numpy as np

from ..._gathers import lookup
from ..._traced import checked, in_precision, numpy_for
from ..._types import Array, Numbers
from ...basis.basis import Basis, sector_of
from ...basis.rows import Rows
from ...basis.system import System
from ..bonds import invariant
from ..operator import Operator, single_term
from ..term import DiagonalTerm


def potential(basis: Basis, values: Numbers) -> Operator:
    """Σ_sites v_i n_i. `values` is a number, or has the lattice's shape; (L,) for a chain."""
    sector, lattice = sector_of(basis), basis.lattice
    energies = in_precision(checked("values", values), sector.dtype)
    xp = numpy_for(energies)
    if energies.shape == lattice.shape[:1] and lattice.shape[1:] == (1,):
        energies = energies[:, None]
    if energies.shape not in ((), lattice.shape):
        raise ValueError(
            f"values must have the lattice's shape {lattice.shape}, got {energies.shape}"
        )
    energies = xp.broadcast_to(energies, lattice.shape).reshape(*lattice.size, -1)
    energies = xp.broadcast_to(invariant(sector, "the potential", energies), energies.shape)
    return single_term(sector, Potential(), energies.ravel())


@dataclass(frozen=True)
class Potential(DiagonalTerm):
    """A coupling for each site."""

    def label(self, system: System) -> str:
        return "potential"

    def norm_bound(self, rows: Rows) -> float:
        return rows.system.n_anyons

    def row_data(self, rows: Rows, sites: np.ndarray) -> np.ndarray:
        return sites

    def table(self, rows: Rows) -> jax.Array:
        return rows.sites_on_devices  # the observables use it too

    def diagonal(self, couplings: Array, table: Array) -> Array:
        first, *others = (lookup(couplings, sites) for sites in table)
        return sum(others, first)
