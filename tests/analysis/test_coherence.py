"""Spectral functions and off-diagonal correlations, against free particles and dense matrices."""

import jax
import numpy as np
import pytest
from systems import dense, one_particle_matrix, random_state

import jaxanyons as ja
from jaxanyons.lattices import chain, honeycomb, square

fermion, fibonacci = ja.models.fermion(), ja.models.fibonacci()
FLUX, OMEGAS = (0.13, 0.29), np.linspace(-5, 5, 41)


def same(first, second, tolerance=1e-10):
    np.testing.assert_allclose(first, second, rtol=0, atol=tolerance)


def lorentzians(poles, weights):
    return 0.2 / np.pi / ((OMEGAS[:, None] - poles) ** 2 + 0.2**2) @ weights


def ground_state(basis):
    energies, states = np.linalg.eigh(dense(ja.hopping(basis, flux=FLUX)))
    return energies[0], states[:, 0]


def fermi_sea(lattice, count, resolved):
    """The basis that holds it, the state, and the one-particle levels and orbitals."""
    along = [range(n) if own else [None] for n, own in zip(lattice.size, resolved, strict=True)]
    bases = [ja.Basis(fermion, lattice, count, momentum=(x, y)) for x in along[0] for y in along[1]]
    basis = min(bases, key=lambda basis: ground_state(basis)[0])
    return basis, ground_state(basis)[1], *np.linalg.eigh(one_particle_matrix(lattice, flux=FLUX))


def test_the_greens_functions_of_free_fermions():
    lattice, site = honeycomb(2, 2), np.eye(8)[3].reshape(2, 2, 2)
    basis, psi, levels, orbitals = fermi_sea(lattice, 3, (False, False))
    fewer, more = (ja.Basis(fermion, lattice, n) for n in (2, 4))
    energy, weights = levels[:3].sum(), np.abs(orbitals[3]) ** 2
    for other, state, expected in (
        (more, ja.creation(basis, more, site) @ psi, lorentzians(levels[3:], weights[3:])),
        (
            fewer,
            ja.creation(fewer, basis, site).adjoint() @ psi,
            lorentzians(-levels[:3], weights[:3]),
        ),
    ):
        H = ja.hopping(other, flux=FLUX)
        found = ja.spectral_function(H, state, energy + OMEGAS, broadening=0.2)
        same(found.values, expected, 1e-6 * expected.max())


def test_a_fermion_of_momentum_q_has_one_line_or_none():
    lattice = square(4, 3)
    basis, psi, levels, _ = fermi_sea(lattice, 2, (True, True))
    filled = np.asarray(ja.momentum_distribution(basis, psi))
    for q in [(0, 0), (1, 0), (3, 0), (0, 1), (2, 2)]:
        energy = -2 * np.cos(2 * np.pi * (q - np.array(FLUX)) / lattice.size).sum()
        same(filled[q], energy < levels[1] + 1e-9)
        more = ja.Basis(fermion, lattice, 3, momentum=np.add(basis.momentum, q))
        state = ja.creation(basis, more, 12**-0.5) @ psi
        found = ja.spectral_function(
            ja.hopping(more, flux=FLUX), state, levels[:2].sum() + OMEGAS, broadening=0.2
        )
        same(found.values, lorentzians([energy], [1 - filled[q]]), 1e-6)


@pytest.mark.parametrize("resolved", [(False, False), (True, True), (False, True)])
def test_the_correlations_of_a_fermi_sea_obey_wicks_theorem(resolved):
    lattice = honeycomb(3, 2)
    basis, psi, _, orbitals = fermi_sea(lattice, 3, resolved)
    green = orbitals[:, :3].conj() @ orbitals[:, :3].T
    same(np.reshape(ja.one_body_density_matrix(basis, psi), (12, 12)), green)
    i, j = (ends.ravel() for ends in lattice.links[:2])
    wick = green[i][:, i] * green[j][:, j] - green[i][:, j] * green[j][:, i]
    same(np.reshape(ja.pair_correlations(basis, psi), wick.shape), wick)


@pytest.mark.parametrize("count", [1, 3])
def test_free_bosons_condense(count):
    basis = ja.Basis(ja.models.boson(), square(3, 2), count, momentum=(0, 0), hard_core=False)
    same(ja.momentum_distribution(basis, ground_state(basis)[1]), [[count, 0], [0, 0], [0, 0]])


def test_the_sites_of_a_cell_do_not_interfere_in_the_momentum_distribution():
    basis, wave = ja.Basis(fermion, honeycomb(3, 2), 1), random_state(12).reshape(3, 2, 2)
    psi = sum(u * np.asarray(basis.product_state([site])) for site, u in np.ndenumerate(wave))
    by_site = np.abs(np.fft.fft2(wave, axes=(0, 1), norm="ortho")) ** 2
    same(ja.momentum_distribution(basis, psi), by_site.sum(axis=2))


@pytest.mark.parametrize(("count", "devices"), [(2, None), (4, 2)])
def test_pair_correlations_of_anyons_in_a_sector_are_those_of_real_space(count, devices):
    lattice = square(3, 2)
    whole = ja.Basis(fibonacci, lattice, count)
    sector = ja.Basis(fibonacci, lattice, count, momentum=(1, 1), devices=devices)
    # A level that is alone is the same state in both.
    (levels, states), (all_levels, all_states) = (
        np.linalg.eigh(
            dense(ja.hopping(b, (1, 0.7), flux=FLUX) + ja.fusion_projector(b, "1", (1, 2)))
        )
        for b in (sector, whole)
    )
    matches = np.abs(levels[:, None] - all_levels) < 1e-6
    level = np.flatnonzero(matches.sum(axis=1) == 1)[0]
    psi = all_states[:, matches[level].argmax()]
    fewer = ja.Basis(fibonacci, lattice, 2) if count > 2 else None
    maps = [ja.pair_creation(fewer, whole, w) for w in np.eye(12).reshape(12, 3, 2, 2)]
    removed = np.array([dense(B.adjoint()) @ psi for B in maps])
    found = np.reshape(ja.pair_correlations(sector, states[:, level]), (12, 12))
    assert np.abs(found - np.diag(found.diagonal())).max() > 1e-3
    same(found, removed.conj() @ removed.T, 1e-8)
    same(found.diagonal(), np.ravel(ja.fusion_probabilities(whole, psi)["1"]), 1e-8)


def test_correlations_are_differentiable():
    basis = ja.Basis(fermion, chain(4), 2)
    psi = random_state(basis.dim)
    slope = jax.grad(lambda g: ja.momentum_distribution(basis, g * psi).sum())(1.5)
    same(slope, 2 * 1.5 * 2)


def test_a_pair_that_cannot_fuse_to_the_vacuum_has_no_correlations():
    basis = ja.Basis(fibonacci, chain(3, False), 2, ends=("1", "tau"))
    same(ja.pair_correlations(basis, random_state(basis.dim)), np.zeros((3, 1, 1) * 2))
    with pytest.raises(ValueError, match="source must have a state"):
        ja.pair_creation(None, basis)


def test_a_spectral_function_is_the_lehmann_sum_of_any_state():
    H = ja.hopping(ja.Basis(fibonacci, square(3, 3), 3, momentum=(1, 0)))
    (levels, states), state = np.linalg.eigh(dense(H)), 3 * random_state(H.shape[0])
    expected = lorentzians(levels, np.abs(states.conj().T @ state) ** 2)
    found = ja.spectral_function(H, state, OMEGAS, broadening=0.2)
    same(found.values, expected, 1e-6 * expected.max())
    same(found.weights.sum(), 9)
    same(ja.spectral_function(H, 0 * state, OMEGAS).values, 0 * OMEGAS)
    with pytest.raises(ja.ConvergenceError, match="after 3 steps"):
        ja.spectral_function(H, state, OMEGAS, max_steps=3)


def test_mistakes_are_named():
    basis = ja.Basis(ja.models.ising(), chain(5), {"sigma": 2, "psi": 2})
    psi = random_state(basis.dim)
    with pytest.raises(ValueError, match="several kinds of pair"):
        ja.pair_correlations(basis, psi)
    with pytest.raises(ValueError, match="use pair_correlations"):
        ja.momentum_distribution(basis, psi, "psi")
    with pytest.raises(ValueError, match="no anyon has its antiparticle"):
        ja.pair_correlations(ja.Basis(fibonacci, chain(3), 1), np.ones(3))
