"""The nearest-neighbour interaction."""

import itertools
from dataclasses import dataclass

import numpy as np

from ...arrays.gathers import lookup, padded
from ...arrays.numbers import coupling_array
from ...arrays.threads import for_each, spans
from ...common.types import Array, Numbers
from ...configurations.system import System
from ...space.basis import Basis, sector_of
from ...space.rows import Rows, kept_with_rows
from ...symmetry.group import Symmetry
from ..bonds import most_bonded_pairs, per_bond, walk_classes
from ..operator import Operator, single_term
from ..supports import Supports, on_bonds
from ..term import DiagonalTerm

_ROWS_PER_CHUNK = 2**16


def repulsion(basis: Basis, weights: Numbers = 1.0) -> Operator:
    """Σ_bonds w n_i n_j, counting anyons of every charge.

    `weights` is a number, one for each bond of the cell, or (Lx, Ly, bonds per cell); (L,) for a
    chain.
    """
    sector = sector_of(basis)
    values = coupling_array("weights", weights, sector.dtype)
    if values.shape:
        return single_term(sector, WeightedRepulsion(), per_bond(sector, "weights", values))
    return single_term(sector, Repulsion(), values)


@dataclass(frozen=True)
class Repulsion(DiagonalTerm):
    """One coupling, which multiplies each row's count of bonded pairs."""

    def label(self, system: System) -> str:
        return "repulsion"

    def norm_bound(self, rows: Rows) -> float:
        return most_bonded_pairs(rows)

    def supports(self, symmetry: Symmetry, couplings: np.ndarray) -> list[Supports]:
        return [on_bonds(symmetry, Repulsion(), couplings).both_ways()]

    def row_data(self, rows: Rows, sites: np.ndarray) -> np.ndarray:
        forward = rows.braiding.walks.partners
        counts = np.zeros(sites.shape[1], np.min_scalar_type(len(sites) ** 2 * len(forward)))
        for neighbours in forward.astype(sites.dtype):
            for site in sites:
                counts += (neighbours.take(site) == sites).sum(axis=0, dtype=counts.dtype)
        return counts[None]


@dataclass(frozen=True)
class WeightedRepulsion(Repulsion):
    """A coupling for each bond of a period. A row lists the bond of each of its bonded pairs."""

    def label(self, system: System) -> str:
        return "repulsion(weights)"

    def row_data(self, rows: Rows, sites: np.ndarray) -> np.ndarray:
        walks, bonds = rows.braiding.walks, walk_classes(rows.symmetry) // 2
        none = int(bonds.max()) + 1
        table = np.full((max(_most_pairs(rows), 1), sites.shape[1]), none, np.min_scalar_type(none))
        partners, outgoing = (
            walks.partners.astype(sites.dtype),
            walks.outgoing[: len(walks.partners)],
        )

        def fill(span: tuple[int, int]) -> None:
            own = sites[:, slice(*span)]
            filled = np.zeros(own.shape[1], np.intp)
            for site, (neighbours, walk) in itertools.product(
                own, zip(partners, outgoing, strict=True)
            ):
                counts = (neighbours.take(site) == own).sum(axis=0, dtype=np.int16)
                for count in range(counts.max(initial=0)):  # more than one only on shared sites
                    row = np.flatnonzero(counts > count)
                    table[filled[row], span[0] + row] = bonds[walk[site[row]]]
                    filled[row] += 1

        for_each(fill, spans(0, sites.shape[1], _ROWS_PER_CHUNK))
        return table

    def diagonal(self, couplings: Array, table: Array) -> Array:
        weights = padded(couplings.ravel(), couplings.size + 1)
        first, *others = (lookup(weights, bonds) for bonds in table)
        return sum(others, first)


@kept_with_rows
def _most_pairs(rows: Rows) -> int:
    return int(Repulsion().row_data(rows, rows.sites).max())
