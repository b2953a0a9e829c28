"""`rotation` and `translation`: they commute with H, and obey the relations of their group."""

import catalogue
import jax
import numpy as np
import pytest
from gauges import random_gauge
from scipy import sparse
from scipy.sparse.linalg import matrix_power
from systems import REP_A4, dense, random_state

import jaxanyons as ja
from jaxanyons.fusion.loops import loop_expectation
from jaxanyons.fusion.modular import modular_s
from jaxanyons.fusion.paths import PathSpace
from jaxanyons.lattices import Lattice, chain, honeycomb, kagome, square, triangular
from jaxanyons.space import path_rows

m = ja.models
FIBONACCI = m.fibonacci()
# The ten sites of the torus spanned by (3, 1) and (-1, 3), in one row of cells.
TILTED = Lattice(10, 1, [(0, 0)], [(0, 0, 1, 0), (0, 0, -3, 1)])
SKEWED = Lattice(3, 3, [(0, 0)], [(0, 0, 1, 0), (0, 0, 0, 1), (0, 0, 1, 1)])
# {name: (the lattice, its largest n, where that turn takes the lattice vectors)}
LATTICES = {
    "square": (square(3, 3), 4, [(0, 1), (-1, 0)]),
    "rectangle": (square(4, 2), 2, [(-1, 0), (0, -1)]),
    "triangular": (triangular(3, 3), 6, [(0, 1), (-1, 1)]),
    "honeycomb": (honeycomb(2, 2), 6, [(0, 1), (-1, 1)]),
    "kagome": (kagome(2, 2), 6, [(0, 1), (-1, 1)]),
    "skewed": (SKEWED, 6, [(1, 1), (-1, 0)]),
    "tilted": (TILTED, 4, [(-3, 1), (-10, 3)]),
}
ANYONS = {
    "fermions": (m.fermion(), 3),
    "fibonacci": (random_gauge(FIBONACCI, 1), 3),
    "ising mixture": (random_gauge(m.ising(), 2), {"sigma": 2, "psi": 1}),
    "Z3": (random_gauge(m.cyclic(3, 2), 3), {"1": 1, "2": 1}),
    "with a fermion": (m.product(FIBONACCI, m.fermion()), {("tau", "f"): 2, ("1", "f"): 1}),
}


def same(first, second):
    difference = first - second
    assert abs(difference if sparse.issparse(difference) else np.asarray(difference)).max() < 1e-11


def full_turn(basis):
    """Π 1/θ, to which the sign of an ordinary fermion does not count."""
    labels, label_of = basis.model.topological_part
    spins = [labels.spins[label_of[basis.model.charges.index(a)]] for a in basis.anyons]
    return 1 / np.prod(np.power(spins, list(basis.anyons.values())))


def check_group(basis, order, images):
    H, U = ja.hopping(basis).to_scipy(), ja.rotation(basis, order).to_scipy()
    one = sparse.identity(basis.dim, format="csr")
    same(U @ U.conj().T, one)
    same(U @ H, H @ U)
    for n in (own for own in (1, 2, 3) if own < order and order % own == 0):
        same(matrix_power(sparse.csr_array(U), order // n), ja.rotation(basis, n).to_scipy())
    same(ja.rotation(basis, 1).to_scipy(), full_turn(basis) * one)
    for step, image in zip([(1, 0), (0, 1)], images, strict=True):
        T = ja.translation(basis, step).to_scipy()
        same(T @ H, H @ T)
        same(U @ T, ja.translation(basis, image).to_scipy() @ U)


@pytest.mark.parametrize("lattice", LATTICES)
@pytest.mark.parametrize("anyons", ANYONS)
def test_the_group_and_that_it_keeps_h(anyons, lattice):
    (model, count), (grid, *turn) = ANYONS[anyons], LATTICES[lattice]
    check_group(ja.Basis(model, grid, count), *turn)


def test_a_half_turn_needs_no_modular_model_and_allows_multiplicities():
    check_group(ja.Basis(random_gauge(REP_A4, 1), square(3, 2), {"3": 3}), 2, [(-1, 0), (0, -1)])


@pytest.mark.parametrize(("model", "order"), [(REP_A4, (3, 3, 3)), (m.su2(3), (1, 2, 1))])
def test_s_is_a_sum_of_loops_between_twists(model, order):
    """No modular model at hand has multiplicities, but D θ S θ = Σ_b d_b θ_b Y_b holds for any."""
    model = random_gauge(model, 4)
    space, d = PathSpace(model, order, None), model.quantum_dimensions
    psi, twists = random_state(space.dim), model.spins[space.label(0)]
    image = twists * psi
    for stage in modular_s(len(order)):
        image = stage.whole(space) @ image
    loops = [1, *(loop_expectation(model, b, order, psi[:, None]) for b in range(1, len(d)))]
    same(np.vdot(psi, twists * image) * np.linalg.norm(d), (d * model.spins) @ loops)


@catalogue.needs_catalogue
@pytest.mark.long
@pytest.mark.parametrize("row", catalogue.rows(), ids=lambda row: row.id)
def test_every_charge_of_the_catalogue_in_a_random_gauge(row):
    model = row.load()
    gauged = random_gauge(model, 5)
    lattice, order, images = (triangular(2, 2), 6, [(0, 1), (-1, 1)])
    if not row.modular:
        lattice, order, images = square(3, 2), 2, [(-1, 0), (0, -1)]
    for a in range(1, len(model.charges)):
        names = [model.charges[own] for own in (a, model.antiparticle(a))]
        anyons = {name: names.count(name) for name in names}
        check_group(ja.Basis(gauged, lattice, anyons), order, images)
        traces = []
        for own in (model, gauged):
            basis = ja.Basis(own, square(2, 2), anyons)
            U, H = dense(ja.rotation(basis, 4 if row.modular else 2)), dense(ja.hopping(basis))
            same(U @ H, H @ U)
            traces.append([np.trace(U @ np.linalg.matrix_power(H, power)) for power in range(4)])
        np.testing.assert_allclose(*traces, atol=1e-9)


@pytest.mark.parametrize(
    ("lattice", "n", "site", "image"),
    [
        (square(4, 4), 4, (2, 1), (3, 2)),
        (square(4, 3), 2, (1, 1), (3, 2)),
        (triangular(4, 4), 6, (1, 0), (0, 1)),
        (triangular(4, 4), 3, (1, 0), (3, 1)),
        (honeycomb(3, 3), 6, (0, 0, 1), (1, 0, 0)),  # round the hexagon at (2/3, 2/3)
        (honeycomb(3, 2), 2, (0, 0, 1), (1, 1, 0)),
        (kagome(3, 3), 6, (0, 0, 1), (1, 0, 0)),  # and that at (1/2, 1/2)
    ],
)
def test_the_centre_and_the_sense(lattice, n, site, image):
    basis = ja.Basis(m.boson(), lattice, 1)
    U = ja.rotation(basis, n).to_scipy()
    same(U @ np.asarray(basis.product_state([site])), basis.product_state([image]))


@pytest.mark.parametrize("model", [FIBONACCI, m.ising(), m.cyclic(3, 2)], ids=lambda own: own.name)
def test_a_vacuum_pair_is_turned_and_the_empty_torus_has_the_s_matrix(model):
    names = [model.charges[a] for a in (1, model.antiparticle(1))]
    basis = ja.Basis(model, square(3, 3), {name: names.count(name) for name in names})
    along_x, along_y = np.zeros((2, 3, 3, 2))
    along_x[1, 0, 0] = along_y[0, 1, 1] = 1
    before, after = (dense(ja.pair_creation(None, basis, w)) for w in (along_x, along_y))
    same(dense(ja.rotation(basis, 4)) @ before, after @ model.s_matrix)


@pytest.mark.parametrize("momentum", [(0, 0), (2, 2), (2, 0), (2, None)])
def test_in_a_momentum_sector(momentum):
    basis = ja.Basis(FIBONACCI, square(4, 4), 2, momentum=momentum)
    n = 4 if momentum[0] == momentum[1] else 2
    H, U = dense(ja.hopping(basis)), dense(ja.rotation(basis, n))
    same(U @ H, H @ U)
    same(np.linalg.matrix_power(U, n), full_turn(basis) * np.eye(basis.dim))


def test_a_translation_has_the_momentum_of_each_sector():
    basis = ja.Basis(FIBONACCI, square(4, 3), 2, momentum=(1, 2))
    T = ja.translation(basis, (5, -1))
    same(dense(T), np.exp(-2j * np.pi * (5 / 4 - 2 / 3)) * np.eye(basis.dim))
    for (nx, ny), found in ja.sweep(T + T.adjoint(), momenta=[(0, 0), (1, 1), (3, 0)]).items():
        assert found.energies[0] == pytest.approx(2 * np.cos(2 * np.pi * (5 * nx / 4 - ny / 3)))


@pytest.mark.parametrize("periodic", [(True, False), (False, True)])
@pytest.mark.parametrize("momentum", [None, 1])
def test_going_round_a_cylinder_is_a_ratio_of_spins(periodic, momentum):
    size = (4, 2) if periodic[0] else (2, 4)
    options = {"ends": ("1", "tau"), "momentum": momentum, "field": 0.3}
    basis = ja.Basis(FIBONACCI, square(*size, periodic), 3, **options)
    T, H = dense(ja.translation(basis, 1)), dense(ja.hopping(basis))
    same(T @ H, H @ T)
    twist = FIBONACCI.spins[1] ** (-1 if periodic[0] else 1)
    same(np.linalg.matrix_power(T, 4), twist * np.eye(basis.dim))
    for cells in (-9, -1, 0, 2, 3, 6):
        same(dense(ja.translation(basis, cells)), np.linalg.matrix_power(T, cells))


@pytest.mark.parametrize("momentum", [None, 3])
def test_a_translation_where_the_rows_are_paths(momentum, monkeypatch):
    def spectrum():
        ring = ja.Basis(FIBONACCI, chain(9), 9, momentum=momentum)
        T = dense(ja.translation(ring, 2)) * np.exp(0.3j)
        return np.linalg.eigvalsh(T + T.conj().T + dense(ja.fusion_projector(ring, "1")))

    expected = spectrum()
    monkeypatch.setattr(path_rows, "LEAST_FUSION_DIM", 0)
    monkeypatch.setattr("jaxanyons.space.sector._IN_USE", {})
    same(spectrum(), expected)


@pytest.mark.parametrize(("kernel", "devices"), [("", None), ("xla", None), ("", 3)])
def test_the_kernels_the_adjoint_and_the_gradient(kernel, devices, monkeypatch):
    monkeypatch.setenv("JAXANYONS_KERNEL", kernel)
    basis = ja.Basis(FIBONACCI, square(4, 4), 4, momentum=(0, 0), devices=devices)
    U, psi = ja.rotation(basis, 4), random_state(basis.dim)
    same(U @ psi, dense(U) @ psi)
    same(dense(U.adjoint()), dense(U).conj().T)
    slope = jax.grad(lambda g: (psi.conj() @ (g * U @ psi)).real)(1.0)
    same(slope, (psi.conj() @ dense(U) @ psi).real)


def test_a_half_turn_is_known_to_be_hermitian_once_its_spin_is_taken_out():
    basis = ja.Basis(FIBONACCI, square(3, 3), 2, momentum=(0, 0))
    U = ja.rotation(basis, 2)
    assert set(ja.eigvalsh(U / np.sqrt(full_turn(basis))).round(9)) <= {-1, 1}
    with pytest.raises(ValueError, match="not Hermitian"):
        ja.eigvalsh(U)


@pytest.mark.parametrize(
    ("options", "n", "reason"),
    [
        ({}, 3, "does not keep the sites and bonds"),
        ({}, 5, "no lattice has"),
        ({"lattice": square(4, 2)}, 4, "two lengths"),
        ({"momentum": (1, 0)}, 2, r"momentum \(1, 0\)"),
        ({"momentum": (2, 0)}, 4, r"momentum \(2, 0\)"),
        ({"momentum": (0, None)}, 4, r"momentum \(0, None\)"),
        ({"model": m.cyclic(4, 2), "anyons": 4}, 4, "not modular"),
        ({"field": 2}, 2, "magnetic field"),
        ({"lattice": square(4, 4, (True, False))}, 2, "open boundaries"),
        ({"lattice": square(3, 3, (False, False))}, 4, "open boundaries"),
    ],
)
def test_a_turn_that_is_not_allowed_says_why(options, n, reason):
    options = {"model": FIBONACCI, "lattice": square(4, 4), "anyons": 2, **options}
    with pytest.raises(ValueError, match=reason):
        ja.rotation(ja.Basis(**options), n)
    with pytest.raises(ValueError, match=reason):
        ja.Basis(**options, rotation=(0, n))


def test_a_turn_is_not_carried_to_a_momentum_that_it_does_not_keep():
    U = ja.rotation(ja.Basis(m.boson(), square(4, 4), 2, momentum=(0, 0)), 4)
    with pytest.raises(ValueError, match="does not keep the momentum"):
        ja.sweep(U + U.adjoint())


@pytest.mark.parametrize(
    ("options", "cells", "reason"),
    [
        ({"lattice": square(4, 4, (True, False))}, (0, 1), "open in y"),
        ({}, 1, "pair of integers"),
        ({"field": 4}, (1, 0), "magnetic field"),
        ({"rotation": (0, 4)}, (2, 0), "moves the centre"),
    ],
)
def test_a_translation_that_is_not_allowed_says_why(options, cells, reason):
    basis = ja.Basis(**{"model": FIBONACCI, "lattice": square(4, 4), "anyons": 2, **options})
    with pytest.raises(ValueError, match=reason):
        ja.translation(basis, cells)
