"""Expectation values in one state, in real space or a sector. States are taken as normalised."""

import math
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays.gathers import lookup
from ..arrays.traced import is_traced
from ..common.arguments import has_length
from ..common.types import Array, Charge, Numbers
from ..interface.budget import room
from ..interface.protocols import linear_map
from ..interface.states import checked_state
from ..kernels.matvec import Matvec
from ..kernels.occupation import place_in_period
from ..operators.algebra import require_one_basis
from ..operators.hermiticity import is_hermitian
from ..operators.operator import Operator, terms_of
from ..operators.polynomial import Expression
from ..operators.term import Term
from ..operators.term_sum import TermSum
from ..operators.terms.hopping import hopping_part
from ..operators.terms.projectors import fusion_projector
from ..operators.turned_couplings import averaged
from ..runtime import memory
from ..solvers.vectors import matrix_element
from ..space.basis import Basis, sector_of
from ..space.sector import Sector
from ..symmetry.group import Symmetry


def _embedded(terms: Expression, psi: Numbers) -> jax.Array:
    """The working vector, if there is room for it, its conjugate and their images."""
    state = checked_state(terms.target, psi)
    # Under jit an unsharded state is whole on each device, beside a copy to cut up.
    whole = terms.target.layout.devices.parts * (
        terms.target.placement.gathers and is_traced(state)
    )
    room(terms.target, terms.kernel()).require(3 + 2 * whole, "An expectation value")
    return terms.target.embed(state)


def expectation(operator: Operator, psi: Numbers) -> jax.Array:
    """<ψ|O|ψ>: a real scalar if O is Hermitian, and otherwise a complex one.

    Traced code must know the type beforehand. There it is real, and NaN unless O is Hermitian.
    """
    terms = terms_of(operator, "operator")
    valid, hermitian = require_one_basis(terms), is_hermitian(terms)
    value = matrix_element(terms.kernel(), _embedded(terms, psi))
    if is_traced(value, hermitian):
        return valid * jnp.where(hermitian, 1, jnp.nan).astype(value.real.dtype) * value.real
    return value.real if hermitian else value


def density_correlations(
    basis: Basis, psi: Numbers, charges: tuple[Charge | None, Charge | None] = (None, None)
) -> jax.Array:
    """<n_i n_j>, of shape lattice.shape + lattice.shape. `charges` picks what each n counts."""
    sector, sites = sector_of(basis), basis.lattice.n_sites
    if not has_length(charges, 2):
        raise ValueError(f"charges must be a pair, with None for any charge, got {charges!r}")
    moment = _pair_moment(sector, psi, charges, sites**2)
    return between_all_cells(sector.symmetry, moment).reshape(basis.lattice.shape * 2)


def _pair_moment(
    sector: Sector, psi: Numbers, charges: tuple[Charge | None, Charge | None], entries: int
) -> jax.Array:
    """<n_i n_j> for i in one period, if there is room to work on so many `entries`."""
    job = f"Correlating {sector.system.lattice.n_sites:,} sites"
    memory.require(32 * entries, job, "Use a smaller lattice.")
    state = checked_state(sector, psi)
    room(sector).require(3, "A correlation function")
    return sector.moment(sector.embed(state), *charges)


def between_all_cells(symmetry: Symmetry, moment: jax.Array) -> jax.Array:
    """A correlation whose first place runs over one period, translated: (Lx, Ly, S) twice."""
    shape, places = moment.shape[3:], np.arange(math.prod(moment.shape[3:]))
    flat = place_in_period(shape, symmetry.periods, places[:, None], places).ravel()
    return jnp.asarray(lookup(moment.ravel(), flat)).reshape(shape * 2)


def structure_factor(basis: Basis, psi: Numbers) -> jax.Array:
    """S(q) = Σ_ij exp(iq·(r_j - r_i)) <n_i n_j> / sites, at q = 2π(nx/Lx, ny/Ly): shape (Lx, Ly).

    Nothing is subtracted, so S(0) = N² / sites.
    """
    sector, lattice = sector_of(basis), basis.lattice
    entries = lattice.n_sites**2 // math.prod(sector.symmetry.periods)
    moment = _pair_moment(sector, psi, (None, None), entries)
    return sum_over_pairs(sector.symmetry, moment) / lattice.n_sites


def sum_over_pairs(symmetry: Symmetry, moment: jax.Array) -> jax.Array:
    """Re Σ_ij exp(iq·(r_j - r_i)) C_ij at each q, for a C as in `between_all_cells`: (Lx, Ly)."""
    lattice, dtype = symmetry.lattice, np.result_type(moment.dtype, np.complex64)
    # The phases of the sites of the first cell, (Lx, Ly, S). The cells' own are those of an FFT.
    q = np.moveaxis(np.indices(lattice.size), 0, -1) / lattice.size
    phases = np.exp(2j * np.pi * q @ lattice.positions[: len(lattice.sites)].T)
    return _fourier_sum(moment, phases.astype(dtype)) * math.prod(symmetry.periods)


@jax.jit
def _fourier_sum(moment: jax.Array, phases: Array) -> jax.Array:
    (_, cy, cell), (Lx, Ly, _) = moment.shape[:3], phases.shape
    # Seen from each first site's own cell, the sum over those cells needs no phase.
    x, y, a, dx, dy, b = (lax.broadcasted_iota(np.int32, moment.shape, i) for i in range(6))
    places = ((((x * cy + y) * cell + a) * Lx + (x + dx) % Lx) * Ly + (y + dy) % Ly) * cell + b
    apart = jnp.asarray(lookup(moment.ravel(), places.ravel())).reshape(moment.shape).sum((0, 1))
    waves = jnp.fft.ifft2(apart, axes=(1, 2)) * (Lx * Ly)
    return (jnp.moveaxis(phases.conj(), 2, 0)[..., None] * waves * phases[None]).real.sum((0, 3))


_by_coupling = jax.jit(Matvec.by_coupling)


def _on_bonds(terms: TermSum, vector: jax.Array) -> jax.Array:
    """<O> for what each coupling of a single term multiplies, shared out over a sector's turns."""
    values = _by_coupling(terms.kernel(), vector, vector)
    symmetry, (term,) = terms.target.symmetry, terms.parts
    return values if symmetry.order == 1 else _over_turns(symmetry, term, values)


@partial(jax.jit, static_argnums=(0, 1))
def _over_turns(symmetry: Symmetry, term: Term, values: jax.Array) -> Array:
    return averaged(symmetry, {term: values})[term]


def _per_bond(terms: Expression, values: jax.Array) -> jax.Array:
    """Share out sums over the bonds that a sector's translations relate."""
    symmetry = terms.target.symmetry
    return symmetry.every_period(values) / symmetry.n_translations


def bond_currents(H: Operator, psi: Numbers) -> jax.Array:
    """The anyons per unit time that flow along each bond, (Lx, Ly, bonds per cell).

    J = 2 Im <a hop>, where H holds a hop + h.c. along the bond's own direction. A bond that an
    open edge cuts has 0.
    """
    valid, terms = linear_map(H).require_hermitian(), hopping_part(H)
    vector, (couplings,) = _embedded(terms, psi), terms.couplings.values()
    hops = _on_bonds(terms, vector)
    return _per_bond(terms, 2 * valid * (hops * couplings)[..., 0].imag.sum(axis=0))


def fusion_probabilities(basis: Basis, psi: Numbers) -> dict[str, jax.Array]:
    """{charge: the probability that a bond's two sites hold anyons that fuse to it}.

    Arrays are (Lx, Ly, bonds per cell). Their sum is <n_i n_j>; divide by it for the probabilities
    given that both sites are taken.
    """
    sector = sector_of(basis)
    state, system = checked_state(sector, psi), sector.system
    pairs = [(a, b) for i, a in enumerate(system.order) for b in set(system.order[:i])]
    possible = {c for pair in set(pairs) for c in np.flatnonzero(basis.model.fusion_rules[pair])}
    probabilities = {}
    for channel in sorted(possible):
        name = basis.model.charges[channel]
        projector = cast(TermSum, terms_of(fusion_projector(basis, name)))
        values = _on_bonds(projector, _embedded(projector, state)).real
        probabilities[name] = _per_bond(projector, values)
    return probabilities
