"""A torus may be one cell wide. However it is cut into cells, its spectrum is the same."""

import numpy as np
import pytest
from gauges import random_gauge
from systems import all_sectors, dense, spectrum

import jaxanyons as ja
from jaxanyons.lattices import Lattice, honeycomb, square

MODELS = {
    "fibonacci": (random_gauge(ja.models.fibonacci(), 0), 3),
    "ising": (ja.models.ising(), {"sigma": 2, "psi": 1}),
    "semion": (ja.models.semion(), 4),
    "fermion": (ja.models.fermion(), 3),
}


def same(first, second):
    np.testing.assert_allclose(first, second, rtol=0, atol=1e-11)


def ten_sites(along):
    """The square lattice with the periods (3, 1) and (-1, 3), cut along the x or the y axis."""
    if along == "x":
        return Lattice(10, 1, [(0, 0)], [(0, 0, 1, 0), (0, 0, -3, 1)], vectors=[(1, 0), (3, 1)])
    return Lattice(1, 10, [(0, 0)], [(0, 0, 1, -3), (0, 0, 0, 1)], vectors=[(1, 3), (0, 1)])


def hamiltonian(name, lattice, momentum=None, field=0):
    model, anyons = MODELS[name]
    basis = ja.Basis(model, lattice, anyons, momentum=momentum)
    H = ja.hopping(basis, field=field) + ja.interaction(basis, lambda r: 1 / r)
    return H - 0.7 * ja.fusion_projector(basis, "1")


def test_one_particle_has_the_momenta_of_the_tilted_torus():
    kx, ky = np.outer((1, -3), 2 * np.pi * np.arange(10) / 10)
    H = ja.hopping(ja.Basis(ja.models.boson(), ten_sites("x"), 1))
    same(spectrum(H), np.sort(-2 * np.cos(kx) - 2 * np.cos(ky)))


@pytest.mark.parametrize("name", MODELS)
def test_both_cuts_and_their_sectors_agree(name):
    """The second is the mirror image of the first, which conjugation undoes."""
    expected = spectrum(hamiltonian(name, ten_sites("x")))
    for lattice in map(ten_sites, "xy"):
        same(all_sectors(lambda k: hamiltonian(name, lattice, k), lattice), expected)  # noqa: B023
        found = ja.sweep(hamiltonian(name, lattice, (0, 0)))
        lowest = [spectrum(hamiltonian(name, lattice, k))[0] for k in found]
        same([own.energies[0] for own in found.values()], lowest)


@pytest.mark.parametrize("field", [0, 2])
@pytest.mark.parametrize("name", MODELS)
def test_a_plain_torus_as_one_row_of_tall_cells(name, field):
    sites = [(0, y / 3) for y in range(3)]
    bonds = [(y, y, 1, 0) for y in range(3)] + [(y, (y + 1) % 3, 0, y // 2) for y in range(3)]
    row = Lattice(3, 1, sites, bonds, vectors=[(1, 0), (0, 3)])
    same(*(spectrum(hamiltonian(name, own, field=field)) for own in (row, square(3, 3))))


def test_exchanges_obey_the_braid_relation():
    basis = ja.Basis(MODELS["fibonacci"][0], ten_sites("x"), 3)
    a, b = (dense(ja.exchange(basis, (1, 0), site)) for site in ((2, 0), (-2, 1)))
    same(a @ b @ a, b @ a @ b)


@pytest.mark.parametrize(("make", "size"), [(square, (5, 1)), (honeycomb, (1, 4))])
def test_a_width_of_one_that_folds_bonds_onto_each_other_is_refused(make, size):
    with pytest.raises(ValueError, match=r"periodic length of 1.*chain"):
        make(*size)
