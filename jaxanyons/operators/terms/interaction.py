"""Any interaction between densities, from on-site to long-range."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...arrays.gathers import bin_sums, lookup
from ...arrays.multilinear import Arguments, Platform, contract
from ...arrays.numbers import coupling_array
from ...arrays.traced import check_or_nan, nearly_equal, numpy_for
from ...common.types import Array, Numbers
from ...configurations.system import System
from ...kernels.occupation import place_in_period
from ...lattices.distances import nearest_distances, value_at
from ...runtime import memory
from ...space.basis import Basis, sector_of
from ...space.rows import Rows
from ...space.sector import Sector
from ...symmetry.group import Symmetry
from ..bonds import invariant, seen_from_cells, stacked
from ..operator import Operator, single_term
from ..supports import Supports, period_sites
from ..term import DiagonalTerm

# The pairs of anyons that one step of the loop sums on a GPU: all those of eight.
_PAIRS_PER_STEP = 28


def interaction(basis: Basis, V: Numbers | Callable[[float], Numbers]) -> Operator:
    """Σ_(i<j) V_ij n_i n_j + Σ_i V_ii n_i (n_i - 1) / 2, counting anyons of every charge.

    Args:
        V: a symmetric array with the lattice's shape twice; (L, L) for a chain. Or a function of
            the distance to the nearest image, in the units of the lattice's `vectors`. It is called
            with one distance at a time, and with 0 only if anyons can share a site. The distance
            compares as an exact number does, so `r == 1 / math.sqrt(3)` holds despite rounding.

    Example:
        >>> import jaxanyons as ja
        >>> basis = ja.Basis(ja.models.boson(), ja.lattices.chain(6), 3, hard_core=False)
        >>> hubbard = ja.hopping(basis) + ja.interaction(basis, lambda r: 4.0 * (r == 0))
    """
    sector = sector_of(basis)
    lattice, periods = sector.system.lattice, sector.symmetry.periods
    pairs = lattice.n_sites**2 // math.prod(periods)
    memory.require(80 * pairs, f"An interaction of {pairs:,} pairs of sites", "Use a sector.")
    couplings = _of_distance(sector, V) if callable(V) else _of_sites(sector, V)
    term = Interaction((*lattice.size, len(lattice.sites)), periods)
    return single_term(sector, term, couplings.ravel())


def _of_sites(sector: Sector, V: object) -> Array:
    lattice, values = sector.system.lattice, coupling_array("V", V, sector.dtype)
    square = (lattice.n_sites,) * 2
    if values.shape != lattice.shape * 2 and (values.shape, lattice.shape[1:]) != (square, (1,)):
        raise ValueError(
            "V must be a function of the distance, or have the lattice's shape twice, "
            f"{lattice.shape * 2}; got shape {values.shape}"
        )
    values = values.reshape(square)
    error = "V must be symmetric, with a pair's energy in both V_ij and V_ji"
    values = check_or_nan(nearly_equal(values, values.T), (values + values.T) / 2, error)
    places = seen_from_cells(sector.symmetry, len(lattice.sites))
    return invariant(sector, "V", lookup(values.ravel(), places.ravel()).reshape(places.shape))


def _of_distance(sector: Sector, V: Callable[[float], object]) -> Array:
    system, symmetry = sector.system, sector.symmetry
    sites = symmetry.one_period(np.arange(system.lattice.n_sites).reshape(*system.lattice.size, -1))
    distances, places = nearest_distances(system.lattice, np.ravel(sites))
    shared = not system.hard_core and system.can_share_a_site()

    def energy(distance: float) -> Array:
        try:
            value = value_at(V, distance) if distance or shared else 0.0
        except ZeroDivisionError:
            value = math.inf
        if getattr(value, "dtype", type(value)) == np.dtype(bool):
            value = numpy_for(value).asarray(value, float)
        number = coupling_array(f"V at the distance {distance:g}", value, sector.dtype)
        if number.shape:
            raise ValueError(f"V must give one number for a distance, got shape {number.shape}")
        return number

    energies = [energy(distance) for distance in distances]
    return lookup(stacked(sector.dtype, energies), places)


@dataclass(frozen=True)
class Interaction(DiagonalTerm):
    """A coupling for each site of a period and each site of the lattice, flattened.

    It is also the form F(couplings, weights) = Σ_rows weight Σ_pairs coupling, a multilinear
    `Form`, so that it and its derivatives can loop over the pairs, of which there may be hundreds.
    """

    shape: tuple[int, int, int]
    periods: tuple[int, int]
    loops = True

    def label(self, system: System) -> str:
        return "interaction"

    def norm_bound(self, rows: Rows) -> float:
        return math.comb(rows.system.n_anyons, 2)

    def supports(self, symmetry: Symmetry, couplings: np.ndarray) -> list[Supports]:
        first, second = period_sites(symmetry).reshape(-1, 1, 3), np.argwhere(np.ones(self.shape))
        pairs = np.stack(np.broadcast_arrays(first, second), axis=2)
        return [Supports(self, pairs.reshape(-1, 2, 3), couplings, wraps=True)]

    def diagonal(self, couplings: Array, table: Array) -> Array:
        if isinstance(couplings, np.ndarray) and isinstance(table, np.ndarray):
            pairs = zip(*np.triu_indices(len(table), 1), strict=True)
            zeros = np.zeros(table.shape[1], couplings.dtype)
            return sum(
                (
                    couplings[place_in_period(self.shape, self.periods, table[i], table[j])]
                    for i, j in pairs
                ),
                zeros,
            )
        values = jax.ShapeDtypeStruct(table.shape[1:], couplings.dtype)
        return contract(self, [jnp.asarray(couplings), values], table)

    def contract(
        self, slot: int, arguments: Arguments, sites: jax.Array, start: object, platform: Platform
    ) -> jax.Array:
        (couplings, weights) = arguments
        count = math.prod(self.shape) ** 2 // math.prod(self.periods)
        pairs = jnp.asarray(np.transpose(np.triu_indices(len(sites), 1)), np.int32)

        def add(total: jax.Array, pair: jax.Array) -> tuple[jax.Array, None]:
            first, second = (lax.dynamic_index_in_dim(sites, i, keepdims=False) for i in pair)
            places = jnp.asarray(place_in_period(self.shape, self.periods, first, second))
            if couplings is not None:
                return total + lookup(couplings, places), None
            assert weights is not None
            return total + bin_sums(weights, places, count), None

        (given,) = (array for array in arguments if array is not None)
        zeros = jnp.zeros(count if couplings is None else sites.shape[1], given.dtype)
        unroll = _PAIRS_PER_STEP if platform == "gpu" and couplings is not None else 1
        return lax.scan(add, zeros, pairs, unroll=unroll)[0] if len(pairs) else zeros
