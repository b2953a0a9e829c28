"""Expectation values in one state, in real space or a sector. States are taken as normalised."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import _memory
from .._arguments import has_length
from .._interface import linear_map
from .._states import checked_state
from ..basis.basis import Basis
from ..operators.kernel import Kernel
from ..operators.operator import Operator
from ..operators.terms import fusion_projector, require_basis
from ..operators.waves import site_phases
from ..solvers.vectors import HIGHEST, dot


@jax.jit
def _sandwich(kernel: Kernel, vector: jax.Array) -> jax.Array:
    return dot(vector, kernel.apply(vector))


def expectation(operator: Operator, psi: Any) -> jax.Array:
    """<ψ|O|ψ> of a Hermitian operator, as a real scalar."""
    verdict = linear_map(operator, "operator").require_hermitian()
    vector = operator._embed(checked_state(operator.space, psi))
    return verdict * _sandwich(operator._kernel(), vector).real


def _pair_moment(basis: Basis, psi: Any, charges: Any) -> jax.Array:
    """<n_i n_j> with i in one period of the sector: (Lx / px, Ly / py, S, Lx, Ly, S)."""
    require_basis(basis)
    if not has_length(charges, 2):
        raise ValueError(f"charges must be a pair, with None for any charge, got {charges!r}")
    sites = basis.lattice.n_sites
    _memory.require(32 * sites**2, f"Correlating {sites:,} sites", "Use a smaller lattice.")
    return basis._moment(basis._embed(checked_state(basis, psi)), *charges)


def density_correlations(basis: Basis, psi: Any, charges: Any = (None, None)) -> jax.Array:
    """<n_i n_j>, of shape lattice.shape + lattice.shape. `charges` picks what each n counts."""
    moment = _pair_moment(basis, psi, charges)
    x, y, s, other_x, other_y, other_s = np.indices(moment.shape[3:] * 2, sparse=True)
    dx, dy = x - x % moment.shape[0], y - y % moment.shape[1]
    return moment[x - dx, y - dy, s, other_x - dx, other_y - dy, other_s].reshape(
        basis.lattice.shape * 2
    )


def structure_factor(basis: Basis, psi: Any) -> jax.Array:
    """S(q) = Σ_ij exp(iq·(r_j - r_i)) <n_i n_j> / sites, at q = 2π(nx/Lx, ny/Ly): shape (Lx, Ly).

    Nothing is subtracted, so S(0) = N² / sites.
    """
    correlations = density_correlations(basis, psi)
    lattice = basis.lattice
    phases = site_phases(lattice, np.moveaxis(np.indices(lattice.size), 0, -1)).astype(basis.dtype)
    correlations = correlations.reshape(lattice.n_sites, lattice.n_sites)
    folded = jnp.matmul(phases.conj(), correlations, precision=HIGHEST)
    return (folded * phases).sum(axis=-1).real / lattice.n_sites


@partial(jax.jit, static_argnums=2)
def _by_coupling(kernel: Kernel, vector: jax.Array, term: str) -> jax.Array:
    """<ψ|O|ψ> for what each coupling of a term multiplies. One derivative gives them all."""

    def value(couplings: jax.Array) -> jax.Array:
        tables = {term: kernel.tables[term]}
        alone = dataclasses.replace(kernel, couplings={term: couplings}, tables=tables)
        return _sandwich(alone, vector)

    return jax.grad(value, holomorphic=True)(kernel.couplings[term])


def _per_bond(operator: Operator, values: jax.Array) -> jax.Array:
    """Share out sums over the bonds that a sector's translations relate."""
    periods = operator._space.system.periods
    return jnp.tile(values, (*periods, 1)) / (periods[0] * periods[1])


def bond_currents(H: Operator, psi: Any) -> jax.Array:
    """The anyons per unit time that flow along each bond, (Lx, Ly, bonds per cell).

    J = 2 Im <a hop>, where H holds a hop + h.c. along the bond's own direction. A bond that an
    open edge cuts has 0.
    """
    verdict = linear_map(H).require_hermitian()
    if "hopping" not in H._couplings:
        raise ValueError("H has no hopping, so nothing flows")
    hops = _by_coupling(H._kernel(), H._embed(checked_state(H.space, psi)), "hopping")
    return _per_bond(H, 2 * verdict * (H._couplings["hopping"] * hops)[..., 0].imag.sum(axis=0))


def fusion_probabilities(basis: Basis, psi: Any) -> dict[str, jax.Array]:
    """{charge: the probability that a bond's two sites hold anyons that fuse to it}.

    Arrays are (Lx, Ly, bonds per cell). Their sum is <n_i n_j>; divide by it for the probabilities
    given that both sites are taken.
    """
    require_basis(basis)
    vector, system = basis._embed(checked_state(basis, psi)), basis._space.system
    pairs = [(a, b) for i, a in enumerate(system.order) for b in set(system.order[:i])]
    possible = {c for pair in set(pairs) for c in np.flatnonzero(basis.model.fusion_rules[pair])}
    probabilities = {}
    for channel in sorted(possible):
        name = basis.model.charges[channel]
        projector = fusion_projector(basis, name)
        (term,) = projector._couplings
        values = _by_coupling(projector._kernel(), vector, term).real
        probabilities[name] = _per_bond(projector, values)
    return probabilities
