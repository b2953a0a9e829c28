"""Any operator on a few anyons: entry by entry against explicit matrices, and known levels."""

import functools
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from explicit_paths import Explicit, random_blocks
from gauges import random_gauge
from systems import REP_A4, all_sectors, dense, random_state, spectrum

import jaxanyons as ja
from jaxanyons.lattices import chain, honeycomb, kagome, ladder, square, triangular
from jaxanyons.space import path_rows
from jaxanyons.space.basis import sector_of
from jaxanyons.tables import building

PHI = (1 + 5**0.5) / 2
fibonacci = random_gauge(ja.models.fibonacci(), 0)
ising = random_gauge(ja.models.ising(), 1)
rep_a4 = random_gauge(REP_A4, 2)
CORNER = [(0, 1), (0, 0), (1, 0)]
U = [(0, 1), (0, 0), (1, 0), (1, 1)]
SPIRAL = [(1, 1), (2, 1), (2, 0), (1, 0), (0, 1)]


def same(first, second, tolerance=1e-11):
    np.testing.assert_allclose(first, second, rtol=0, atol=tolerance)


def row(*xs):
    return [(x, 0) for x in xs]


def agrees(explicit, sites, blocks):
    """With a weight of its own for each translate."""
    weights = np.random.default_rng(0).normal(size=explicit.size)
    expected = explicit.local(sites, blocks, weights)
    assert abs(expected - expected.T).max() > 0.01
    same(dense(ja.local(explicit.basis, sites, blocks, weights)), expected)


@pytest.mark.parametrize(
    ("model", "lattice", "anyons", "ends"),
    [
        (fibonacci, chain(7, False), {"tau": 7}, ("1", "tau")),
        (fibonacci, chain(6, False), {"tau": 4}, ("tau", "tau")),
        (fibonacci, chain(7), {"tau": 7}, None),
        (fibonacci, chain(4), {"tau": 4}, None),
        (fibonacci, chain(6), {"tau": 4}, None),
        (fibonacci, chain(6), {"tau": 5}, ("1", "tau")),
        (rep_a4, chain(4, False), {"3": 4}, ("3", "3")),
        (rep_a4, chain(4), {"3": 3}, None),
    ],
)
def test_every_entry_on_chains_and_rings(model, lattice, anyons, ends):
    explicit = Explicit(ja.Basis(model, lattice, anyons, ends=ends), anyons, ends)
    clusters = [(0, 1), (1, 0), (0, 1, 2), (2, 1, 0)]
    for xs in clusters + [(0, 1, 2, 3)] * (model is fibonacci):
        agrees(explicit, row(*xs), random_blocks(model, [*anyons] * len(xs)))


@pytest.mark.parametrize(
    ("model", "lattice", "anyons", "ends", "sites"),
    [
        (fibonacci, square(3, 2), {"tau": 4}, None, CORNER),
        (fibonacci, square(2, 3), {"tau": 5}, None, [(0, 0), (0, 1), (0, 2)]),
        (fibonacci, square(3, 2), {"tau": 5}, None, U),
        (fibonacci, triangular(3, 2), {"tau": 6}, None, SPIRAL),
        (fibonacci, square(2, 3, (False, True)), {"tau": 5}, ("1", "tau"), U),
        (fibonacci, ladder(3), {"tau": 5}, ("1", "tau"), U),
        (fibonacci, honeycomb(2, 2), {"tau": 8}, None, [(1, 0, 0), (0, 0, 1), (0, 1, 0)]),
        (fibonacci, kagome(2, 2), {"tau": 3}, None, [(1, 0, 2), (1, 0, 0), (0, 0, 1)]),
        (rep_a4, square(2, 2), {"3": 3}, None, CORNER),
    ],
)
def test_every_entry_of_a_bent_cluster_across_the_seams(model, lattice, anyons, ends, sites):
    explicit = Explicit(ja.Basis(model, lattice, anyons, ends=ends), anyons, ends)
    for own in (sites, sites[::-1]):
        agrees(explicit, own, random_blocks(model, [*anyons] * len(sites)))


@pytest.mark.parametrize(
    "track",
    [
        [(0, 1), (0, 0), (1, 0), (2, 0)],
        [(0, 0), (0, 1), (1, 1), (2, 1)],
        [(2, 0), (1, 0), (0, 0), (0, 1), (1, 1), (2, 1)],
        [(2, 1), (1, 1), (0, 1), (0, 0), (1, 0), (2, 0)],
    ],
)
def test_hops_that_straighten_a_cluster_take_its_term_along(track):
    basis = ja.Basis(fibonacci, ladder(3, periodic=False), 3, ends=("tau", "tau"))
    blocks = random_blocks(fibonacci, ["tau"] * 3)

    def straightened(psi):
        for k in range(len(track) - 3):
            for a, b in (sorted(track[i : i + 2]) for i in (k + 2, k + 1, k)):
                t = np.zeros((3, 2, 2))
                t[(*a, b[1] - a[1])] = -1
                psi = ja.hopping(basis, t).to_scipy() @ psi
        return psi

    psi = np.asarray(basis.product_state(track[:3], random_state(basis.fusion_space().dim)))
    bent, straight = (dense(ja.local(basis, sites, blocks)) for sites in (track[:3], row(0, 1, 2)))
    same(straightened(bent @ psi), straight @ straightened(psi))
    assert np.linalg.norm(bent @ psi) > 0.1


def test_a_block_is_the_matrix_between_the_trees_of_an_open_chain():
    basis = ja.Basis(rep_a4, chain(4, False), {"3": 4}, ends=("1", "3"))
    blocks = random_blocks(rep_a4, ["3"] * 4)
    trees = np.array([basis.product_state(range(4), tree) for tree in basis.fusion_space().trees])
    same(trees.conj() @ dense(ja.local(basis, range(4), blocks)) @ trees.T, blocks["3"])


@pytest.mark.parametrize(
    ("lattice", "sites"),
    [(chain(5), row(0, 1, 2)), (chain(4), row(2, 1, 0)), (square(2, 2), U[:3])],
)
def test_each_arrangement_of_a_mixture_has_its_own_block(lattice, sites):
    anyons = {"3": 3, "p": 1}
    explicit = Explicit(ja.Basis(rep_a4, lattice, anyons), anyons)
    blocks = {"1": 0.7j, "3": {}, "q": {("3", "p", "3"): -2.0}}
    for seed, charges in enumerate([("3", "3", "3"), ("p", "3", "3"), ("3", "p", "3")]):
        blocks["3"][charges] = random_blocks(rep_a4, charges, seed)["3"]
    agrees(explicit, sites, blocks)


def test_one_matrix_serves_all_the_arrangements_that_it_fits():
    """Only three σ can have the total σ here, or one σ and two ψ, of which there are too few."""
    anyons = {"sigma": 4, "psi": 1}
    explicit = Explicit(ja.Basis(ising, square(3, 2), anyons), anyons)
    agrees(explicit, CORNER, {**random_blocks(ising, ["sigma"] * 3), "psi": [[2j]], "1": -1})


def test_a_number_is_that_multiple_of_the_projector():
    basis = ja.Basis(ising, triangular(3, 2), {"sigma": 2, "psi": 2}, momentum=(1, 0))
    numbers = {"1": 0.5, "sigma": 2 - 1j}
    expected = sum(z * dense(ja.cluster_projector(basis, CORNER, c)) for c, z in numbers.items())
    same(dense(ja.local(basis, CORNER, numbers)), expected)


@pytest.mark.parametrize(
    ("model", "lattice", "anyons", "momentum", "sites"),
    [
        (fibonacci, square(3, 2), {"tau": 4}, (1, 1), CORNER),
        (rep_a4, chain(4), {"3": 3}, None, row(0, 1, 2)),
    ],
)
def test_products_and_adjoints_agree_with_the_matrix(model, lattice, anyons, momentum, sites):
    basis = ja.Basis(model, lattice, anyons, momentum=momentum)
    term = ja.local(basis, sites, random_blocks(model, [*anyons] * 3), 0.7)
    matrix, psi = dense(term), random_state(basis.dim)
    same(term @ psi, matrix @ psi)
    same(term.adjoint() @ psi, matrix.conj().T @ psi)
    same(dense(term.adjoint()), matrix.conj().T)


def test_the_gradient_in_a_block():
    basis = ja.Basis(fibonacci, chain(6), 5)
    explicit, sites = Explicit(basis, {"tau": 5}), row(0, 1, 2)
    bra, ket = random_state(basis.dim, 1), random_state(basis.dim, 2)

    def overlap(block):
        return jnp.vdot(bra, ja.local(basis, sites, {"1": 0.3, "tau": block}) @ ket)

    gradient = jax.jit(jax.grad(overlap, holomorphic=True))(jnp.eye(2, dtype=complex))
    units = np.eye(4).reshape(4, 2, 2)
    same(gradient.ravel(), [np.vdot(bra, explicit.local(sites, {"tau": u}) @ ket) for u in units])


@pytest.mark.parametrize(
    ("model", "lattice", "anyons", "ends", "sites"),
    [
        (fibonacci, square(3, 2), {"tau": 5}, None, U),
        (fibonacci, ladder(3), {"tau": 5}, ("1", "tau"), CORNER),
        (rep_a4, chain(4), {"3": 4}, None, row(0, 1, 2)),
    ],
)
def test_the_sectors_make_up_the_whole(model, lattice, anyons, ends, sites):
    blocks = {c: b + b.conj().T for c, b in random_blocks(model, [*anyons] * len(sites)).items()}
    basis = functools.partial(ja.Basis, model, lattice, anyons, ends=ends)
    whole = Explicit(basis(), anyons, ends)
    levels = all_sectors(lambda k: ja.local(basis(momentum=k), sites, blocks), lattice)
    same(levels, np.linalg.eigvalsh(whole.local(sites, blocks)))


def test_the_conserved_current_of_the_golden_chain():
    ring = ja.Basis(ja.models.fibonacci(), chain(12), 12)
    P = [ja.fusion_projector(ring, "1", weights).to_scipy() for weights in np.eye(12)]
    Q = ja.local(ring, [0, 1, 2], {"tau": PHI**-1.5 * np.array([[0, 1j], [-1j, 0]])})
    same(dense(Q), 1j * sum(P[i - 1] @ P[i] - P[i] @ P[i - 1] for i in range(12)).toarray())
    H = ja.local(ring, [0, 1], {"1": -1})
    same(dense(H) @ dense(Q), dense(Q) @ dense(H))
    same(spectrum(H + 2 * Q)[:3], [-12.72209967, -12.52179497, -12.43923054], 1e-8)


def test_the_spin_one_chain_as_anyons_of_rep_a4():
    """S·S is the swap, less three times the projector on the singlet."""
    blocks, levels = {"1": -2, "p": 1, "q": 1, "3": [[0, 1], [1, 0]]}, []
    for total in ("1", "p", "q", "3"):
        basis = ja.Basis(REP_A4, chain(6, False), {"3": 6}, ends=("1", total))
        levels += [*spectrum(ja.local(basis, [0, 1], blocks))] * (3 if total == "3" else 1)
    raising, z = np.diag([2**0.5] * 2, 1), np.diag([1, 0, -1])
    bond = np.kron(z, z) + (np.kron(raising, raising.T) + np.kron(raising.T, raising)) / 2
    spins = sum(np.kron(np.kron(np.eye(3**i), bond), np.eye(3 ** (4 - i))) for i in range(5))
    same(np.sort(levels), np.linalg.eigvalsh(spins))
    same(min(levels), -7.37027497, 1e-8)


@pytest.mark.parametrize(
    ("lattice", "sites", "ends"),
    [
        (chain(9), row(0, 1, 2, 3), None),
        (chain(9, False), row(2, 1, 0), ("1", "tau")),
        (ladder(4), CORNER, None),
    ],
)
@pytest.mark.parametrize("form", ["paths", "stages"])
@pytest.mark.long
def test_every_form_of_rows_and_words(lattice, sites, ends, form, monkeypatch):
    gc.collect()
    if form == "paths":
        monkeypatch.setattr(path_rows, "LEAST_FUSION_DIM", 0)
    else:
        monkeypatch.setattr(building, "ALWAYS_IN_STAGES", 8)
    basis = ja.Basis(fibonacci, lattice, lattice.n_sites, ends=ends)
    assert isinstance(sector_of(basis).rows, path_rows.PathRows) == (form == "paths")
    blocks, psi = random_blocks(fibonacci, ["tau"] * len(sites)), random_state(basis.dim)
    expected = Explicit(basis, {"tau": lattice.n_sites}, ends).local(sites, blocks)
    term = ja.local(basis, sites, blocks)
    same(dense(term), expected)
    same(term @ psi, expected @ psi)
    same(term.adjoint() @ psi, expected.conj().T @ psi)


@pytest.mark.parametrize("block", [np.eye(3), [[1]], np.ones((2, 3))])
def test_a_matrix_of_the_wrong_size_is_refused_with_the_trees(block):
    with pytest.raises(ValueError, match=r"(?s)\('1', 'tau'\).*\('tau', 'tau'\)"):
        ja.local(ja.Basis(fibonacci, chain(5), 4), [0, 1, 2], {"tau": block})


def test_a_matrix_must_fit_every_arrangement_of_a_mixture():
    basis = ja.Basis(ising, chain(6), {"sigma": 4, "psi": 2})
    with pytest.raises(ValueError, match="tree"):
        ja.local(basis, [0, 1, 2], {"sigma": np.eye(2)})


def test_shared_sites_and_broken_symmetries_are_refused():
    with pytest.raises(ValueError, match="hard_core=True"):
        ja.local(ja.Basis(ja.models.boson(), chain(4), 2, hard_core=False), [0, 1], {"1": 1})
    with pytest.raises(ValueError, match=r"momentum|translation"):
        ja.local(ja.Basis(fibonacci, chain(4), 4, momentum=0), [0, 1], {"1": 1}, [1, 0, 0, 0])
