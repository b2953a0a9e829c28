"""The total charge of a cluster: published levels, and what topology demands."""

import gc
import itertools

import numpy as np
import pytest
from gauges import random_gauge
from systems import REP_A4, all_sectors, dense, random_state, spectrum

import jaxanyons as ja
from jaxanyons.lattices import chain, kagome, ladder, square, triangular
from jaxanyons.models.names import by_name
from jaxanyons.space import path_rows
from jaxanyons.space.basis import sector_of
from jaxanyons.tables import building

fibonacci = ja.models.fibonacci()
CORNER = [(0, 1), (0, 0), (1, 0)]


def same(first, second, tolerance=1e-11):
    np.testing.assert_allclose(first, second, rtol=0, atol=tolerance)


def test_the_majumdar_ghosh_point_of_the_golden_chain():
    """Trebst et al., arXiv:0801.4602."""
    H = -ja.cluster_projector(ja.Basis(fibonacci, chain(12), 12), [0, 1, 2], "tau")
    same(spectrum(H)[:5], [-12] * 4 + [-11.82680588], 1e-8)


@pytest.mark.parametrize("bond", range(3))
def test_a_cluster_of_two_is_a_bond(bond):
    basis = ja.Basis(by_name("ising"), triangular(3, 2), {"sigma": 2, "psi": 1})
    sites = [(0, 0), basis.lattice.bonds[bond][2:]]
    expected = dense(ja.fusion_projector(basis, "psi", np.eye(3)[bond]))
    for own in (sites, sites[::-1]):
        same(dense(ja.cluster_projector(basis, own, "psi")), expected)


@pytest.mark.parametrize(
    ("model", "anyons"),
    [
        (random_gauge(fibonacci, 0), 5),
        (by_name("ising"), {"sigma": 4, "psi": 1}),
        (by_name("fib*fermion"), {"(tau,1)": 3, by_name("fib*fermion").charges[3]: 1}),
        (REP_A4, {"3": 4}),
    ],
)
def test_the_way_round_an_empty_triangle_does_not_matter(model, anyons):
    basis = ja.Basis(model, triangular(3, 2), anyons, momentum=(1, 0))
    psi, (a, b, c) = random_state(basis.dim), CORNER
    total = 0
    for charge in model.charges:
        first, *others = (
            ja.cluster_projector(basis, sites, charge).to_scipy() @ psi
            for sites in ([a, b, c], [b, c, a], [b, a, c])
        )
        same(others, [first] * 2)
        total += first
    assert np.linalg.norm(total) > 0.1


def test_the_channels_are_orthogonal_projectors_on_a_full_cluster():
    basis, weights = ja.Basis(fibonacci, square(3, 2), 6), np.zeros((3, 2))
    weights[2, 1] = 1  # across both seams
    sites = [*CORNER, (1, 1)]
    one, tau = (dense(ja.cluster_projector(basis, sites, c, weights)) for c in ("1", "tau"))
    same(one + tau, np.eye(basis.dim))
    same(one @ one, one)
    assert 0 < np.trace(one).real < basis.dim


def test_all_the_anyons_of_a_disk_have_its_total_charge():
    lattice = kagome(2, 2, (False, False))
    basis = ja.Basis(fibonacci, lattice, 4, ends=("1", "tau"))
    sites = [(1, 0, 0), (0, 0, 1), (0, 0, 2), (0, 1, 0)]
    psi = basis.product_state(sites)
    same(ja.cluster_projector(basis, sites, "tau") @ psi, psi)
    same(ja.cluster_projector(basis, sites, "1") @ psi, 0)


@pytest.mark.parametrize("name", ["boson*boson", "fermion*fermion"])
def test_ordinary_particles_add_their_charges(name):
    model = by_name(name)
    _, a, b, _ = model.charges
    basis = ja.Basis(model, chain(5, False), {a: 2, b: 2})
    psi = basis.product_state({a: [0, 3], b: [1, 2]})
    assert ja.expectation(ja.cluster_projector(basis, [0, 1, 2], a), psi) == pytest.approx(2)
    assert ja.expectation(ja.cluster_projector(basis, [0, 1, 2], b), psi) == 0


def test_every_translate_that_fits_is_included():
    basis = ja.Basis(fibonacci, chain(6, False), 6)
    first, *others = (dense(ja.cluster_projector(basis, range(x, x + 3), "1")) for x in (0, 2, -4))
    same(others, [first] * 2)


@pytest.mark.parametrize("sites", [[0, 1, 2], [2, 1, 0], [-1, 0, 1]])
def test_no_translate_reaches_round_an_open_edge(sites):
    """Three fermions always have a fermion's charge, so this counts the filled clusters."""
    fermion = ja.models.fermion()
    basis = ja.Basis(fermion, chain(5, False), 3)
    matrix = dense(ja.cluster_projector(basis, sites, fermion.charges[1]))
    for filled in itertools.combinations(range(5), 3):
        psi = np.asarray(basis.product_state(filled))
        same(matrix @ psi, (filled[2] - filled[0] == 2) * psi)


@pytest.mark.parametrize("momentum", [None, (1, None), (None, 2)])
def test_each_translate_has_the_weight_of_its_cell(momentum):
    """Three anyons on one translate fill no other, and have one total charge or the other."""
    basis = ja.Basis(fibonacci, square(4, 3), 3, momentum=momentum)
    period = [n if k is None else 1 for n, k in zip((4, 3), momentum or (None, None), strict=True)]
    weights = np.broadcast_to(np.random.default_rng(0).normal(size=period), (4, 3))
    total = sum(dense(ja.cluster_projector(basis, CORNER, c, weights)) for c in ("1", "tau"))
    for cell in np.ndindex(4, 3):
        psi = np.asarray(basis.product_state((np.add(CORNER, cell) % (4, 3)).tolist()))
        same(total @ psi, weights[cell] * psi)


def test_x_and_y_are_alike_on_a_torus():
    def levels(size, sites):
        def build(k):
            basis = ja.Basis(fibonacci, square(*size), 4, momentum=k)
            return ja.hopping(basis) + ja.cluster_projector(basis, sites, "1")

        return all_sectors(build, square(*size))

    same(levels((4, 2), [(0, 0), (1, 0), (2, 0)]), levels((2, 4), [(0, 0), (0, 1), (0, 2)]))


@pytest.mark.parametrize(
    ("lattice", "sites", "momentum"),
    [(chain(9), [0, 1, 2, 3], 3), (chain(9, False), [2, 1, 0], None), (ladder(5), CORNER, 1)],
)
@pytest.mark.parametrize("form", ["paths", "stages"])
@pytest.mark.long
def test_every_form_of_rows_and_words(lattice, sites, momentum, form, monkeypatch):
    def build():
        gc.collect()
        basis = ja.Basis(fibonacci, lattice, lattice.n_sites, momentum=momentum)
        H = ja.cluster_projector(basis, sites, "tau") + 0.3 * ja.fusion_projector(basis, "1")
        return (
            H
            + ja.interaction(basis, lambda r: 1 / r)
            + ja.repulsion(basis, [1] * len(lattice.bonds))
        )

    levels = spectrum(build())
    if form == "paths":
        monkeypatch.setattr(path_rows, "LEAST_FUSION_DIM", 0)
    else:
        monkeypatch.setattr(building, "ALWAYS_IN_STAGES", 8)
    H = build()
    assert isinstance(sector_of(H.basis).rows, path_rows.PathRows) == (form == "paths")
    same(spectrum(H), levels)
    psi = random_state(H.shape[0])
    same(H @ psi, dense(H) @ psi)


@pytest.mark.parametrize(
    ("sites", "message"),
    [
        ([(0, 0)], "two or more"),
        ([0, 1], r"is \(x, y\)"),
        ([(0, 0), (1, 1)], r"\(0, 0\) and \(1, 1\) are not"),
        ([(0, 0), (1, 0), (2, 0), (3, 0)], "same site twice"),
        ([(0, 0), (0, 1), (0, 2)], "does not fit"),
    ],
)
def test_bad_clusters_are_named(sites, message):
    with pytest.raises(ValueError, match=message):
        ja.cluster_projector(ja.Basis(fibonacci, ladder(3), 3), sites, "1")
