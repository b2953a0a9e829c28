"""Amplitudes and snapshots, and through them the state of a sector in real space."""

import itertools

import numpy as np
import pytest
from gauges import random_gauge
from systems import dense, random_state

import jaxanyons as ja
from jaxanyons.lattices import chain, honeycomb, ladder, square

fibonacci, ising = ja.models.fibonacci(), ja.models.ising()


def same(first, second, atol=1e-10):
    np.testing.assert_allclose(first, second, atol=atol, rtol=0)


def configurations(basis, hard_core=True):
    choose = itertools.combinations if hard_core else itertools.combinations_with_replacement
    sites = list(np.ndindex(basis.lattice.shape))
    for species in itertools.product(*(choose(sites, n) for n in basis.anyons.values())):
        chosen = [site for own in species for site in own]
        if not hard_core or len(set(chosen)) == len(chosen):
            yield chosen


@pytest.mark.parametrize(
    ("model", "lattice", "anyons", "momentum", "options"),
    [
        (fibonacci, square(3, 2), 2, (1, 1), {}),
        (fibonacci, square(2, 3), 3, (None, 2), {}),
        (fibonacci, ladder(3), 3, 1, {"ends": ("1", "tau")}),
        (fibonacci, square(2, 3, (False, True)), 3, 1, {"ends": ("tau", "1")}),
        (fibonacci, chain(6), 6, 2, {}),
        (ising, chain(4), {"sigma": 2, "psi": 1}, 3, {}),
        (ja.models.fermion(), chain(6), 4, 2, {}),
        (ja.models.boson(), chain(4), 2, 2, {"hard_core": False}),
    ],
)
def test_amplitudes_write_a_sector_in_real_space(model, lattice, anyons, momentum, options):
    sector, whole = (
        ja.Basis(random_gauge(model, 0), lattice, anyons, momentum=k, **options)
        for k in (momentum, None)
    )
    matrices = [dense(ja.hopping(b) + ja.fusion_projector(b, "1")) for b in (sector, whole)]
    energies, states = np.linalg.eigh(matrices[0])
    psi, spread = states[:, 1], 0
    for sites in configurations(sector, options.get("hard_core", True)):
        found = ja.amplitudes(sector, psi, sites)
        if (norm := np.linalg.norm(list(found.values()))) > 1e-12:
            spread = spread + norm * np.asarray(whole.product_state(sites, found))
    same(np.linalg.norm(spread), 1)
    same(matrices[1] @ spread, energies[1] * spread)
    for columns in (range(1), range(1, 3)) if lattice.size[0] > 2 else (range(1, 2),):
        ours, theirs = (
            ja.entanglement(sector, psi, columns),
            ja.entanglement(whole, spread, columns),
        )
        same([ours.entropy, ours.renyi(2)], [theirs.entropy, theirs.renyi(2)])


def test_amplitudes_are_overlaps_with_product_states():
    basis = ja.Basis(ising, honeycomb(2, 2), {"sigma": 2, "psi": 1})
    psi, sites = 2 * random_state(basis.dim), {"psi": [(1, 0, 1)], "sigma": [(1, 1, 0), (0, 0, 1)]}
    found = ja.amplitudes(basis, psi, sites)
    assert tuple(found) == basis.fusion_space(sites).trees
    same(list(found.values()), [np.vdot(basis.product_state(sites, tree), psi) for tree in found])


def test_anyons_that_cannot_share_a_site_have_no_amplitude_there():
    """Two e may share a site, but e and m are mutual semions."""
    basis = ja.Basis(ja.models.toric_code(), chain(3, False), {"e": 2, "m": 2}, hard_core=False)
    psi = np.ones(basis.dim)
    same(np.abs(list(ja.amplitudes(basis, psi, {"e": [0, 0], "m": [1, 2]}).values())), [1])
    same(list(ja.amplitudes(basis, psi, {"e": [0, 1], "m": [1, 2]}).values()), [0])


@pytest.mark.parametrize("momentum", [None, (1, 0), (None, 1)])
def test_snapshots_have_the_correlations_of_their_state(momentum):
    basis = ja.Basis(ising, square(4, 2), {"sigma": 2, "psi": 1}, momentum=momentum)
    psi, count = random_state(basis.dim) ** 4, 40_000
    sigma, fermion, every = (
        ja.snapshots(basis, psi, count, charge=charge, seed=5) for charge in ("sigma", "psi", None)
    )
    np.testing.assert_array_equal(sigma + fermion, every)
    assert every.max() == 1 and (every.sum(axis=(1, 2)) == 3).all()
    exact = np.asarray(ja.density_correlations(basis, psi / np.linalg.norm(psi), ("sigma", "psi")))
    counted = np.einsum("sxy,suv->xyuv", sigma, fermion)
    assert (np.abs(counted - count * exact) <= 5 * np.sqrt(count * exact) + 1).all()
    assert (ja.snapshots(basis, psi, count, seed=6) != every).any()


def test_snapshots_count_bosons_on_one_site_and_refuse_slips():
    basis = ja.Basis(ja.models.boson(), chain(3), 3, hard_core=False)
    psi = basis.product_state([0, 2, 2])
    assert ja.snapshots(basis, psi, 2)[..., 0].tolist() == [[1, 0, 2]] * 2
    with pytest.raises(ValueError, match="count must be at least 1"):
        ja.snapshots(basis, psi, 0)
    with pytest.raises(MemoryError, match="snapshots"):
        ja.snapshots(basis, psi, 10**14)
    with pytest.raises(ValueError, match="need as many sites"):
        ja.amplitudes(basis, psi, [0, 1])
