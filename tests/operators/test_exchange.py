"""The exchange on a bond: its sense, its entries against explicit matrices, and the braid group."""

import itertools

import numpy as np
import pytest
import scipy.linalg
from explicit_paths import Explicit
from gauges import random_gauge
from systems import REP_A4, dense, random_state

import jaxanyons as ja
from jaxanyons.lattices import chain, honeycomb, kagome, ladder, square, triangular

PHI = (1 + 5**0.5) / 2
fibonacci = random_gauge(ja.models.fibonacci(), 0)
ising = random_gauge(ja.models.ising(), 1)
rep_a4 = random_gauge(REP_A4, 2)
fermion = ja.models.fermion()


def same(first, second, tolerance=1e-11):
    np.testing.assert_allclose(first, second, rtol=0, atol=tolerance)


def neighbours(lattice, site):
    """Unwrapped, and without those beyond an open edge."""
    x, y, s = (*site, 0)[:3]
    found = [(x + dx, y + dy, end) for start, end, dx, dy in lattice.bonds if start == s]
    found += [(x - dx, y - dy, start) for start, end, dx, dy in lattice.bonds if end == s]
    return [
        other[: len(site)]
        for other in found
        if np.all((np.mod(other[:2], lattice.size) == other[:2]) | lattice.periodic)
    ]


def hop(basis, a, b):
    """Both ways along one bond of a square lattice, with the amplitude 1."""
    a, b = sorted([a, b])
    t = np.zeros((*basis.lattice.size, 2))
    t[(*np.mod(a, basis.lattice.size), b[1] - a[1])] = -1
    return ja.hopping(basis, t).to_scipy()


@pytest.mark.parametrize(
    ("model", "lattice", "anyons", "ends", "site"),
    [
        (fibonacci, chain(7), {"tau": 7}, None, (0, 0)),
        (fibonacci, chain(5, False), {"tau": 3}, ("tau", "tau"), (2, 0)),
        (fibonacci, square(3, 3), {"tau": 3}, None, (0, 0)),
        (fibonacci, square(2, 2), {"tau": 3}, None, (0, 0)),
        (fibonacci, square(2, 3, (False, True)), {"tau": 4}, ("1", "tau"), (1, 0)),
        (fibonacci, ladder(3), {"tau": 4}, ("1", "tau"), (0, 1)),
        (fibonacci, triangular(3, 2), {"tau": 4}, None, (0, 1)),
        (fibonacci, honeycomb(2, 2), {"tau": 3}, None, (0, 0, 0)),
        (fibonacci, kagome(2, 2), {"tau": 2}, None, (0, 1, 2)),
        (ising, square(3, 2), {"sigma": 2, "psi": 1}, None, (0, 0)),
        (rep_a4, square(2, 2), {"3": 3, "p": 1}, None, (0, 0)),
    ],
)
def test_every_entry_on_the_bonds_of_a_site(model, lattice, anyons, ends, site):
    basis = ja.Basis(model, lattice, anyons, ends=ends)
    explicit = Explicit(basis, anyons, ends)
    for other in neighbours(lattice, site):
        expected = explicit.exchange(site, other)
        same(dense(ja.exchange(basis, site, other)), expected)
    same(dense(ja.exchange(basis, other, site)), expected)


@pytest.mark.parametrize(("total", "turns"), [("1", -2 / 5), ("tau", 3 / 10)])
def test_two_anyons_gain_their_r_symbol_in_every_direction(total, turns):
    lattice, phase = triangular(3, 3, (False, False)), np.exp(2j * np.pi * turns)
    basis = ja.Basis(ja.models.fibonacci(), lattice, 2, ends=("1", total))
    same(basis.model.R("tau", "tau", total), [[phase]])
    for other in neighbours(lattice, (1, 1)):
        psi = np.asarray(basis.product_state([(1, 1), other]))
        same(ja.exchange(basis, (1, 1), other).to_scipy() @ psi, phase * psi)


@pytest.mark.parametrize("corner", [(0, 0), (2, 2)])
def test_hops_counter_clockwise_round_a_plaquette_exchange_two_anyons(corner):
    basis = ja.Basis(fibonacci, square(3, 3), 3)
    ring = [(corner[0] + x, corner[1] + y) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]]
    for turn in range(4):
        a, b, c, d = ring[turn:] + ring[:turn]
        sites = np.mod([a, b, np.add(corner, (2, 1))], 3).tolist()
        psi = np.asarray(basis.product_state(sites, random_state(basis.fusion_space().dim)))
        moved = psi
        for start, end in [(b, c), (a, b), (c, d), (d, a)]:
            moved = hop(basis, start, end) @ moved
        same(ja.exchange(basis, a, b).to_scipy() @ psi, moved)


@pytest.mark.parametrize("other", [(1, 0), (0, 1), (-1, 0), (0, -1)])
def test_fermions_get_the_fermionic_swap(other):
    basis = ja.Basis(fermion, square(3, 3), 4)
    n_a, n_b = (
        dense(ja.potential(basis, np.outer(*np.eye(3)[list(site)]))) for site in [(0, 0), other]
    )
    expected = np.eye(basis.dim) - n_a - n_b + hop(basis, (0, 0), other).toarray()
    same(dense(ja.exchange(basis, (0, 0), other)), expected)


def test_a_fermionic_factor_adds_its_sign():
    dressed = ja.models.product(fibonacci, fermion)
    plain, signed = (
        dense(ja.exchange(ja.Basis(model, square(3, 2), {charge: 6}), (0, 1), (-1, 1)))
        for model, charge in [(fibonacci, "tau"), (dressed, "(tau,f)")]
    )
    same(signed, -plain)


def test_it_is_unitary_and_its_adjoint_undoes_it():
    basis = ja.Basis(ising, triangular(3, 2), {"sigma": 2, "psi": 1})
    gate, psi = ja.exchange(basis, (2, 0), (3, -1)), random_state(basis.dim)
    matrix = dense(gate)
    same(matrix.conj().T @ matrix, np.eye(basis.dim))
    same(dense(gate.adjoint()), matrix.conj().T)
    same(gate @ psi, matrix @ psi)
    same(gate.adjoint() @ (gate @ psi), psi)


@pytest.mark.parametrize(
    ("model", "lattice", "anyons", "ends", "site"),
    [
        (fibonacci, square(3, 3), 4, None, (0, 0)),
        (fibonacci, triangular(3, 3), 8, None, (0, 2)),
        (fibonacci, honeycomb(2, 2), 5, None, (1, 1, 1)),
        (fibonacci, kagome(2, 2), 3, None, (0, 0, 0)),
        (fibonacci, ladder(3), 5, ("1", "tau"), (0, 0)),
        (ising, ladder(3), {"sigma": 3, "psi": 1}, ("1", "sigma"), (2, 1)),
        (rep_a4, chain(4), {"3": 4}, None, (0, 0)),
    ],
)
def test_bonds_that_share_a_site_obey_the_braid_relation(model, lattice, anyons, ends, site):
    basis = ja.Basis(model, lattice, anyons, ends=ends)
    gates = [ja.exchange(basis, site, other).to_scipy() for other in neighbours(lattice, site)]
    psi = random_state(basis.dim)
    for A, B in itertools.combinations(gates, 2):
        same(A @ (B @ (A @ psi)), B @ (A @ (B @ psi)))
        assert np.linalg.norm(A @ (B @ psi) - B @ (A @ psi)) > 0.1


def test_disjoint_bonds_commute():
    basis = ja.Basis(fibonacci, triangular(3, 3), 4)
    bonds = [[(2, 0), (3, -1)], [(0, 1), (-1, 1)], [(1, 2), (1, 3)]]
    gates, psi = [ja.exchange(basis, *bond).to_scipy() for bond in bonds], random_state(basis.dim)
    for A, B in itertools.combinations(gates, 2):
        same(A @ (B @ psi), B @ (A @ psi))


def test_braiding_two_vacuum_pairs():
    basis = ja.Basis(fibonacci, chain(4, False), 4)
    gate, psi = dense(ja.exchange(basis, 1, 2)), basis.product_state(range(4), ("1", "tau", "1"))
    first_pair = dense(ja.fusion_projector(basis, "1", np.eye(4)[0]))
    for times in (1, 2):
        psi = gate @ psi
        same(np.vdot(psi, first_pair @ psi), PHI ** (-2 * times))


@pytest.mark.parametrize(
    ("model", "a", "lattice"), [(fibonacci, "tau", square(3, 2)), (rep_a4, "3", square(2, 2))]
)
def test_blocks_made_of_f_and_r_are_the_exchanges_within_a_cluster(model, a, lattice):
    """F and R have the old state in their rows, and a block has it in its columns."""
    first, second, rules, i = {}, {}, model.fusion_rules, model.charges.index(a)
    for c, total in enumerate(model.charges):
        parts = [
            np.kron(np.transpose(model.R(a, a, name)), np.eye(rules[e, i, c]))
            for e, name in enumerate(model.charges)
            if rules[i, i, e] and rules[e, i, c]
        ]
        F = np.asarray(model.F(a, a, a, total))
        first[total] = scipy.linalg.block_diag(*parts)
        second[total] = F.conj() @ first[total] @ F.T

    basis, weights = ja.Basis(model, lattice, {a: lattice.n_sites}), np.zeros(lattice.size)
    weights[-1, -1] = 1  # across both seams
    corner = np.array([(0, 1), (0, 0), (1, 0)])
    for sites in (corner, corner[::-1]):
        moved = (sites + lattice.size - 1).tolist()
        for blocks, bond in [(first, moved[:2]), (second, moved[1:])]:
            term = ja.local(basis, sites.tolist(), blocks, weights)
            same(dense(term), dense(ja.exchange(basis, *bond)))


def test_sites_may_be_wrapped_or_not():
    basis = ja.Basis(fibonacci, triangular(3, 3), 2)
    expected = Explicit(basis, {"tau": 2}).exchange((2, 0), (3, -1))
    for bond in [[(2, 0), (3, -1)], [(2, 0), (0, 2)], [(0, 2), (2, 0)], [(-1, 3), (0, 2)]]:
        same(dense(ja.exchange(basis, *bond)), expected)


@pytest.mark.parametrize(
    ("lattice", "options", "bond", "message"),
    [
        (square(3, 3), {"momentum": (0, 0)}, [(0, 0), (1, 0)], "momentum"),
        (square(3, 3), {"momentum": (None, 1)}, [(0, 0), (1, 0)], "momentum"),
        (square(3, 3), {"hard_core": False}, [(0, 0), (1, 0)], "hard_core=True"),
        (square(3, 3), {}, [(0, 0), (1, 1)], "bond"),
        (square(3, 3), {}, [(0, 0), (0, 0)], "bond|same site"),
        (chain(4, False), {}, [3, 0], "bond"),
        (chain(4, False), {}, [3, 4], "bond|outside|open|lattice"),
        (triangular(2, 2), {}, [(0, 0), (1, 1)], "bonds"),
    ],
)
def test_refusals(lattice, options, bond, message):
    basis = ja.Basis(ja.models.boson(), lattice, 2, **options)
    with pytest.raises(ValueError, match=message):
        ja.exchange(basis, *bond)
