"""The on-site potential."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...arrays.gathers import lookup
from ...common.types import Array, Charge, Numbers
from ...configurations.system import System
from ...space.basis import Basis, sector_of
from ...space.rows import Rows
from ...space.sector import Sector
from ...symmetry.group import Symmetry
from ..bonds import invariant, on_grid, per_charge
from ..operator import Operator, single_term
from ..supports import Supports, on_sites
from ..term import DiagonalTerm
from ..turned_couplings import for_one_term


def potential(basis: Basis, values: Numbers | Mapping[Charge, Numbers]) -> Operator:
    """Σ_sites v_i n_i.

    `values` is a number, or has the lattice's shape; (L,) for a chain. With {charge: values}, each
    charge has its own, and one that is left out has none.
    """
    sector = sector_of(basis)
    if not isinstance(values, Mapping):
        return _potential(sector, Potential(), values)
    order, terms = sector.system.order, []
    for charge, own in per_charge(sector.system, "values", values, None).items():
        if own is not None:
            first = order.index(charge)
            terms.append(_potential(sector, Potential(first, first + order.count(charge)), own))
    return sum(terms[1:], terms[0]) if terms else potential(basis, 0)


def _potential(sector: Sector, term: "Potential", values: object) -> Operator:
    energies = on_grid(sector, "values", values, sector.system.lattice.shape, "the lattice's shape")
    symmetry = sector.symmetry
    couplings = symmetry.every_period(invariant(sector, "the potential", energies)).ravel()
    if symmetry.order > 1:  # the mean over the turns reaches only the first period
        mean = for_one_term(symmetry, term, couplings).reshape(energies.shape)
        couplings = symmetry.every_period(symmetry.one_period(mean)).ravel()
    return single_term(sector, term, couplings)


@dataclass(frozen=True)
class Potential(DiagonalTerm):
    """A coupling for each site, for the anyons `first` to `stop` of a configuration, or for all."""

    first: int = 0
    stop: int | None = None

    def label(self, system: System) -> str:
        charge = system.model.charges[system.order[self.first]]
        return "potential" if self.stop is None else f"potential({charge})"

    def norm_bound(self, rows: Rows) -> float:
        return len(rows.system.order[self.first : self.stop])

    def supports(self, symmetry: Symmetry, couplings: np.ndarray) -> list[Supports]:
        values = symmetry.one_period(couplings.reshape(*symmetry.lattice.size, -1))
        return [on_sites(symmetry, self, np.asarray(values))]

    def diagonal(self, couplings: Array, table: Array) -> Array:
        first, *others = (lookup(couplings, sites) for sites in table[self.first : self.stop])
        return sum(others, first)
