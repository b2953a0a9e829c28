"""Sectors that are said to be equal have the same whole spectrum."""

import numpy as np
import pytest
from symmetric_systems import MODELS, random_hamiltonian
from systems import spectrum

import jaxanyons as ja
from jaxanyons.interface.protocols import linear_map
from jaxanyons.operators.algebra import in_sector
from jaxanyons.operators.equal_sectors import equal_sectors
from jaxanyons.operators.operator import Operator, terms_of
from jaxanyons.operators.terms.repulsion import Repulsion

m, lattices = ja.models, ja.lattices
FIBONACCI = m.fibonacci()


def sources(H):
    operator = linear_map(H)
    return equal_sectors(terms_of(H), operator.space.symmetry.momenta())


def distinct(H):
    return len(set(sources(H).values()))


def levels(H, momentum):
    return spectrum(Operator(in_sector(terms_of(H), momentum)))


def checked_copies(H, description=""):
    """How many sectors are copies, after comparing each with its source."""
    copies = {k: source for k, source in sources(H).items() if k != source}
    spectra = {k: levels(H, k) for k in {*copies, *copies.values()}}
    for k, source in copies.items():
        message = f"{k} is copied from {source}: {description}"
        np.testing.assert_allclose(spectra[k], spectra[source], rtol=0, atol=1e-10, err_msg=message)
    return len(copies)


def distinct_spectra(H):
    """The count from solving every sector."""
    found = []
    for own in (levels(H, k) for k in linear_map(H).space.symmetry.momenta()):
        if not any(len(own) == len(old) and np.allclose(own, old, 0, 1e-10) for old in found):
            found.append(own)
    return len(found)


def square(size=4, anyons=2, model=FIBONACCI, **options):
    return ja.Basis(model, lattices.square(size, size), anyons, momentum=(0, 0), **options)


@pytest.mark.parametrize("batch", range(3))
def test_copies_in_random_systems_have_the_spectrum_of_their_source(batch):
    seeds = range(batch * len(MODELS), (batch + 1) * len(MODELS))
    counts = [checked_copies(*random_hamiltonian(seed)) for seed in seeds]
    assert len(seeds) / 4 <= np.count_nonzero(counts) < len(seeds)


@pytest.mark.slow
def test_copies_in_many_random_systems_have_the_spectrum_of_their_source():
    counts = [checked_copies(*random_hamiltonian(seed)) for seed in range(100, 1100)]
    assert np.count_nonzero(counts) > 250


@pytest.mark.parametrize("size", [4, 5])
@pytest.mark.parametrize(
    ("model", "anyons"),
    [
        (FIBONACCI, 2),
        (m.ising(), 2),
        (m.semion(), 2),
        (m.cyclic(3, 2), 3),
        (m.su2(3), 2),
        (m.toric_code(), 2),
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_a_square_has_one_sector_for_each_orbit_of_its_point_group(model, anyons, size):
    def orbit(momentum):
        return sorted(min(n, size - n) for n in momentum)

    found = sources(ja.hopping(square(size, anyons, model)))
    assert len(set(found.values())) == 6
    assert all(list(source) == orbit(k) for k, source in found.items())


@pytest.mark.parametrize(
    ("model", "lattice", "anyons", "flux", "count"),
    [
        (FIBONACCI, lattices.triangular(4, 4), 2, (0, 0), 4),
        (FIBONACCI, lattices.kagome(3, 3), 2, (0, 0), 3),
        (m.cyclic(4, 2), lattices.square(4, 4), 4, (0, 0), 9),
        (FIBONACCI, lattices.square(4, 4), 2, (0.2, 0), 12),
    ],
    ids=["triangular", "kagome", "not modular", "flux"],
)
def test_the_count_is_that_of_the_distinct_spectra(model, lattice, anyons, flux, count):
    H = ja.hopping(ja.Basis(model, lattice, anyons, momentum=(0, 0)), flux=flux)
    assert distinct(H) == distinct_spectra(H) == count


def test_the_source_is_the_first_of_the_given_sectors():
    found = equal_sectors(terms_of(ja.hopping(square())), [(3, 0), (1, 1), (0, 1)])
    assert found == {(3, 0): (3, 0), (1, 1): (1, 1), (0, 1): (3, 0)}


@pytest.mark.parametrize("dtype", [np.complex128, np.complex64])
@pytest.mark.parametrize(
    ("flux", "count"), [((0, 0), 6), ((1e-6, 0), 12), ((1e-6, 1e-6), 10), ((1e-6, 2e-6), 16)]
)
def test_a_tiny_flux_leaves_only_the_mirror_along_it(flux, count, dtype):
    assert distinct(ja.hopping(square(dtype=dtype), flux=flux)) == count


@pytest.mark.parametrize(
    "anisotropy",
    [
        lambda basis: ja.hopping(basis, t=(1e-9, 0)),
        lambda basis: ja.fusion_projector(basis, "1", (1e-9, 0)),
        lambda basis: ja.repulsion(basis, (1, 0)),
    ],
    ids=["hopping", "channel", "repulsion"],
)
def test_a_huge_penalty_does_not_hide_a_small_asymmetry(anisotropy):
    basis = square()
    H = ja.hopping(basis) + 1e12 * ja.repulsion(basis)
    assert distinct(H) == 6
    assert distinct(H + anisotropy(basis)) == 9  # a rectangle's (|nx|, |ny|)


@pytest.mark.parametrize(
    ("model", "anyons", "ends", "copies"),
    [
        (FIBONACCI, 3, None, 1),
        (FIBONACCI, 3, ("tau", "tau"), 1),
        (FIBONACCI, 3, ("1", "tau"), 0),
        (m.semion(), 2, ("s", "s"), 1),
        (m.ising(), 2, ("1", "psi"), 0),
        (m.cyclic(3, 2), 3, ("1", "1"), 0),
        (m.cyclic(3, 2), 4, ("1", "2"), 1),
    ],
    ids=lambda value: getattr(value, "name", str(value)),
)
def test_a_ladder_can_be_turned_over_only_between_conjugate_ends(model, anyons, ends, copies):
    basis = ja.Basis(model, lattices.ladder(4), anyons, ends=ends, momentum=0)
    assert checked_copies(ja.hopping(basis)) == copies


def test_a_mirror_with_conjugation_reverses_momentum_across_a_field():
    def hopping(model, flux):
        basis = ja.Basis(model, lattices.ladder(4), 2, momentum=0)
        return ja.hopping(basis, flux=(flux, 0), field=0.6)

    # The gauge is A = (-By, 0), so this flux puts its zero midway between the legs.
    for model in (FIBONACCI, m.boson()):
        assert checked_copies(hopping(model, 0.15)) == 1
        assert checked_copies(hopping(model, 0)) == 0


def test_bent_clusters_are_symmetric_only_in_all_their_orientations():
    basis = square(3, 3)
    corners = [[(x, 0), (0, 0), (0, y)] for x in (1, -1) for y in (1, -1)]
    terms = [ja.cluster_projector(basis, sites, "tau") for sites in corners]
    # One corner keeps the mirror in its diagonal, which fixes three of the nine momenta.
    assert checked_copies(ja.hopping(basis) + terms[0]) == 3
    assert checked_copies(ja.hopping(basis) + sum(terms)) == 6


def test_a_cluster_that_crosses_itself_differs_from_its_reverse():
    bonds = [(0, 0, 1, 0), (0, 0, 0, 1), (0, 0, 1, 1), (0, 0, 1, -1)]
    lattice = lattices.Lattice(3, 2, [(0, 0)], bonds)
    basis = ja.Basis(FIBONACCI, lattice, 4, momentum=(0, 0))
    sites = np.array([(0, 0), (1, 1), (1, 0), (0, 1)])
    H = ja.hopping(basis) + ja.cluster_projector(basis, sites, "tau")
    assert checked_copies(H + ja.cluster_projector(basis, -sites, "tau")) == 2
    assert checked_copies(H + ja.cluster_projector(basis, -sites[::-1], "tau")) <= 2


def test_an_imaginary_coefficient_of_a_product_breaks_the_mirrors():
    basis = square(3, 3)
    T, P = ja.hopping(basis), ja.fusion_projector(basis, "1")
    assert checked_copies(T + T @ P + P @ T + 2) == 6
    assert checked_copies(T + 1j * (T @ P - P @ T)) == 6  # the quarter turns remain
    oblong = ja.Basis(FIBONACCI, lattices.square(4, 3), 2, momentum=(0, 0))
    T, P = ja.hopping(oblong), ja.fusion_projector(oblong, "1")
    assert checked_copies(T + T @ P + P @ T) == 6
    assert checked_copies(T + 1j * (T @ P - P @ T)) == 5


def test_a_product_with_a_map_has_no_copies():
    B = ja.pair_creation(square(3, 2), square(3, 4), weights=(1, 0.5j))
    assert distinct(ja.hopping(square(3, 2)) + B.adjoint() @ B) == 9


def test_a_term_that_does_not_say_where_it_acts_has_no_copies(monkeypatch):
    H = ja.hopping(square()) + ja.repulsion(square())
    assert distinct(H) == 6
    monkeypatch.delattr(Repulsion, "supports")
    assert distinct(H) == 16
