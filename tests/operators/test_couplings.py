"""Weights, couplings for each charge, interactions and long bonds, against independent values."""

import itertools

import jax
import numpy as np
import pytest
from systems import all_sectors, dense, level_sums, one_particle_matrix, random_state, spectrum

import jaxanyons as ja
from jaxanyons.lattices import Lattice, chain, honeycomb, ladder, square, triangular
from jaxanyons.operators.operator import terms_of

fibonacci, boson, fermion = ja.models.fibonacci(), ja.models.boson(), ja.models.fermion()
PHI = (1 + 5**0.5) / 2


def same(first, second, tolerance=1e-11):
    np.testing.assert_allclose(first, second, rtol=0, atol=tolerance)


def test_the_dimerised_golden_chain():
    H = -ja.fusion_projector(ja.Basis(fibonacci, chain(12), 12), "1", [1, 0.5] * 6)
    same(spectrum(H)[:3], [-7.33714979, -7.33572153, -6.7725578], 1e-8)


def test_a_ladder_with_strong_rungs_is_a_golden_chain():
    """Soni, Troyer and Poilblanc, arXiv:1508.04160, Table I: J = 2 J_leg / φ², and a constant."""
    rungs = ja.Basis(fibonacci, ladder(5), 10)
    golden = spectrum(-2 / PHI**2 * ja.fusion_projector(ja.Basis(fibonacci, chain(5), 5), "1"))
    levels = spectrum(-ja.fusion_projector(rungs, "1", (1, -1e6)))[: len(golden)]
    same(levels - levels[0], golden - golden[0], 1e-5)


def test_the_bose_hubbard_chain():
    basis = ja.Basis(boson, chain(6, periodic=False), 4, hard_core=False)
    for V in (2 * np.eye(6), lambda r: 2 if r == 0 else 0):
        H = ja.hopping(basis) + ja.interaction(basis, V)
        same(spectrum(H)[:2], [-5.57853079, -4.75932246], 1e-8)


def test_kapit_and_muellers_laughlin_states():
    def amplitude(x, y):
        return (-1.0) ** (x + y + x * y) * np.exp(-np.pi * (1 - 6 / 16) * (x * x + y * y) / 2)

    hops = [hop for hop in itertools.product(range(-5, 6), repeat=2) if hop > (0, 0)]
    bonds = [(x, y) for x, y in hops if x % 4 or y % 4]
    basis = ja.Basis(boson, Lattice(4, 4, [(0, 0)], [(0, 0, *bond) for bond in bonds]), 3)
    H = ja.hopping(basis, [-amplitude(*bond) for bond in bonds], field=6)
    x, y = np.indices((4, 4))
    own_images = sum(
        2 * amplitude(a, b) * np.cos(2 * np.pi * 6 / 16 * (x * b - a * y - a * b / 2))
        for a, b in set(hops) - set(bonds)
    )
    levels = spectrum(H + ja.potential(basis, own_images))
    same(levels[:2], -3)
    assert levels[2] > -2.9


@pytest.mark.parametrize("periodic", [(True, True), (False, True), (True, False)])
@pytest.mark.parametrize("model", [boson, fermion])
def test_free_particles_on_long_bonds(model, periodic):
    bonds = [(0, 0, 1, 0), (0, 0, 2, 0), (0, 0, 0, 2), (0, 0, 2, -2), (0, 0, 5, 0), (0, 0, 3, 7)]
    lattice, t = Lattice(4, 3, [(0, 0)], bonds, periodic), [1, 0.5j, 0.3, -0.7, 0.2, 0.4 + 0.1j]
    options = {"hard_core": model is fermion}
    levels = all_sectors(
        lambda k: ja.hopping(ja.Basis(model, lattice, 3, momentum=k, **options), t), lattice
    )
    one = np.linalg.eigvalsh(one_particle_matrix(lattice, t))
    same(levels, level_sums(one, 3, repeats=model is boson))


def test_each_charge_has_its_own_couplings():
    """Two species that do not see each other: every level is a sum of one level of each."""
    lattice, v = square(3, 2), np.random.default_rng(0).normal(size=(3, 2))
    model = ja.models.product(fermion, fermion)
    down, up = model.charges[1:3]
    basis = ja.Basis(model, lattice, {down: 2, up: 1}, hard_core=False)
    H = ja.hopping(basis, {down: (0.5, 2j)}, field={up: 1}) + ja.potential(basis, {down: v})
    first = np.linalg.eigvalsh(one_particle_matrix(lattice, (0.5, 2j)) + np.diag(v.ravel()))
    second = spectrum(ja.hopping(ja.Basis(fermion, lattice, 1), field=1))
    same(spectrum(H), np.sort(np.add.outer(level_sums(first, 2), second).ravel()))
    psi = random_state(basis.dim)
    slope = jax.grad(lambda g: ja.expectation(ja.hopping(basis, {up: g}, field={up: 1}), psi))(0.3)
    same(slope, ja.expectation(ja.hopping(basis, {down: 0}, field={up: 1}), psi))


@pytest.mark.parametrize("hard_core", [True, False])
def test_diagonal_terms_are_sums_of_density_correlations(hard_core):
    lattice, rng = honeycomb(2, 3, (True, False)), np.random.default_rng(1)
    basis = ja.Basis(boson, lattice, 3, hard_core=hard_core)
    psi, links = random_state(basis.dim), lattice.links
    pairs = np.reshape(ja.density_correlations(basis, psi), (12, 12))
    weights, V = rng.normal(size=links.start.shape), rng.normal(size=(12, 12))
    expected = (weights * links.exists * pairs[links.start, links.end]).sum()
    same(ja.expectation(ja.repulsion(basis, weights), psi), expected)

    def energy(V):
        return ja.expectation(ja.interaction(basis, (V + V.T).reshape(lattice.shape * 2)), psi)

    slopes = pairs - np.diag(np.ravel(basis.density(psi)))
    same(energy(V), (V * slopes).sum())
    same(jax.grad(energy)(V), slopes)


@pytest.mark.parametrize("momentum", [(1, 1), (1, None), (None, 1), None])
@pytest.mark.parametrize("lattice", [triangular(9, 2), honeycomb(3, 3)])
def test_distances_are_to_the_nearest_image(lattice, momentum):
    points, turns = lattice.positions, np.mgrid[-6:7, -6:7].reshape(2, -1).T
    offsets = (points - points[:, None])[:, :, None] + turns * lattice.size
    V = np.exp(-np.linalg.norm(offsets @ lattice.vectors, axis=-1).min(axis=-1))

    def build(k, given):
        return ja.interaction(ja.Basis(boson, lattice, 2, momentum=k), given)

    H = build(momentum, lambda r: np.exp(-r))
    same(dense(H), dense(build(momentum, V.reshape(lattice.shape * 2))))
    if momentum is None:
        same(spectrum(H), np.sort(V[np.triu_indices(len(V), 1)]))
    elif momentum == (1, 1):
        levels = all_sectors(lambda k: build(k, lambda r: np.exp(-r)), lattice)
        same(levels, np.sort(V[np.triu_indices(len(V), 1)]))


def test_a_plain_repulsion_keeps_its_stored_description():
    basis = ja.Basis(boson, chain(3), 2)
    H = ja.repulsion(basis, 2) + ja.potential(basis, 1)
    assert terms_of(H).describe() == {"potential": [1.0, 0.0] * 3, "repulsion": [2.0, 0.0]}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda b: ja.repulsion(b, [1, 2, 3, 4]), "weights breaks the translation symmetry in x"),
        (lambda b: ja.repulsion(b, [1, 2]), "weights must be a number, one for each bond"),
        (lambda b: ja.interaction(b, 1.0), "function of the distance"),
        (lambda b: ja.interaction(b, np.triu(np.ones((4, 4)))), "symmetric"),
        (lambda b: ja.interaction(b, np.diag([1, 0, 0, 0])), "V breaks the translation symmetry"),
        (lambda b: ja.interaction(b, lambda r: 1 / r), "V at the distance 0 must be finite"),
        (lambda b: ja.interaction(b, lambda r: [r, r]), "one number"),
        (lambda b: ja.hopping(b, {"1": 1}), "no anyon has charge"),
        (lambda b: ja.cluster_projector(b, [0, 1, 2], "1"), "hard_core=True"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build(ja.Basis(boson, chain(4), 2, momentum=0, hard_core=False))


def test_an_open_chain_takes_one_number_for_each_of_its_bonds():
    basis = ja.Basis(ja.models.fermion(), ja.lattices.chain(4, periodic=False), 1)
    t = np.array([1, 2, 3j])
    exact = np.linalg.eigvalsh(-np.diag(t, -1))
    np.testing.assert_allclose(ja.eigvalsh(ja.hopping(basis, t)), exact, atol=1e-14)
    lowest = jax.jit(lambda t: ja.ground_energy(ja.hopping(basis, t)))(t)
    np.testing.assert_allclose(lowest, exact[0], atol=1e-10)
    with pytest.raises(ValueError, match="t must be"):
        ja.hopping(ja.Basis(ja.models.fermion(), ja.lattices.chain(4), 1), t)
    with pytest.raises(ValueError, match="t must be"):
        ja.hopping(ja.Basis(ja.models.fermion(), ja.lattices.chain(1, periodic=False), 1), [])
