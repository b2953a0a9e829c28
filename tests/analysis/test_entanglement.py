"""Entanglement against exact results, and against what cannot change it."""

import gc

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from gauges import random_gauge
from scipy import special
from scipy.sparse.linalg import expm_multiply
from systems import REP_A4, dense, one_particle_matrix, random_state

import jaxanyons as ja
from jaxanyons.lattices import chain, honeycomb, ladder, square, triangular
from jaxanyons.models.names import by_name
from jaxanyons.runtime import memory
from jaxanyons.space import path_rows

fibonacci, ising = ja.models.fibonacci(), ja.models.ising()
LN_PHI = np.log((1 + 5**0.5) / 2)
DISK, TUBE = (False, False), (False, True)


def same(first, second, atol=1e-9):
    np.testing.assert_allclose(first, second, atol=atol, rtol=0)


def same_spectra(first, second):
    for block in {*first.spectrum, *second.spectrum}:
        own = [found.spectrum.get(block, []) for found in (first, second)]
        same(*(np.pad(p, (0, max(map(len, own)) - len(p))) for p in own))
    same(first.entropy, second.entropy)


def ground(H):
    energies, states = np.linalg.eigh(dense(H))
    assert len(energies) == 1 or energies[1] - energies[0] > 1e-5
    return states[:, 0]


@pytest.mark.parametrize(
    ("length", "entropy"), [(2, LN_PHI), (4, 0.2624533778), (12, 0.4277514534), (16, 0.4685390350)]
)
def test_open_golden_chains(length, entropy):
    """From an explicit-matrix calculation that shares no code with the package."""
    basis = ja.Basis(fibonacci, chain(length, periodic=False), length)
    psi = ground(-ja.fusion_projector(basis, "1"))
    for half in (range(length // 2), range(length // 2, length)):
        same(ja.entanglement(basis, psi, half).entropy, entropy)


@pytest.mark.parametrize(
    ("lattice", "count", "momentum", "columns"),
    [
        (chain(9, False), 4, None, range(2, 6)),
        (chain(8), 3, 0, range(3)),
        (chain(8), 4, None, range(-2, 1)),
        (square(4, 3), 3, (0, 0), range(1, 3)),
        (square(4, 3), 4, None, range(3, 5)),
        (honeycomb(3, 2, TUBE), 3, None, range(1, 3)),
    ],
)
def test_free_fermions_have_the_entropies_of_their_correlation_matrix(
    lattice, count, momentum, columns
):
    basis = ja.Basis(ja.models.fermion(), lattice, count, momentum=momentum)
    flux = np.multiply((0.13, 0.07), lattice.periodic)
    orbitals = np.linalg.eigh(one_particle_matrix(lattice, flux=flux))[1][:, :count]
    inside = orbitals.reshape(lattice.size[0], -1, count).take(columns, 0, mode="wrap")
    n = np.linalg.svd(inside.reshape(-1, count), compute_uv=False).clip(0, 1) ** 2
    found = ja.entanglement(basis, 3 * ground(ja.hopping(basis, flux=flux)), columns)
    same(found.entropy, (special.entr(n) + special.entr(1 - n)).sum())
    same(found.renyi(2), -np.log(n**2 + (1 - n) ** 2).sum())
    same(found.renyi(np.inf), -np.log(np.maximum(n, 1 - n)).sum())
    by_number = np.zeros(count + 1)
    for ((number,), _), p in found.spectrum.items():
        by_number[number] += p.sum()
    counting = np.ones(1)
    for occupation in n:
        counting = np.convolve(counting, [1 - occupation, occupation])
    same(by_number[: len(counting)], counting)


SYSTEMS = [
    (fibonacci, ladder(4), 4, {}),
    (fibonacci, ladder(4), 3, {"ends": ("1", "tau")}),
    (fibonacci, square(4, 2), 3, {}),
    (fibonacci, triangular(4, 2, TUBE), 3, {"ends": ("tau", "tau")}),
    (ising, square(4, 2, DISK), {"sigma": 2, "psi": 1}, {"ends": ("sigma", "sigma")}),
    (ising, square(4, 2), {"sigma": 2, "psi": 1}, {}),
    (by_name("fib*fermion"), chain(5), {"(tau,f)": 2, "(1,f)": 1}, {}),
    (REP_A4, chain(4), {"3": 3}, {"hard_core": False}),
]
systems = pytest.mark.parametrize(("model", "lattice", "anyons", "options"), SYSTEMS)


@systems
@pytest.mark.parametrize("columns", [range(1, 3), range(2), range(-1, 1)])
def test_motion_on_either_side_of_the_cuts_changes_nothing(
    model, lattice, anyons, options, columns
):
    if columns.start < 0 and not lattice.periodic[0]:
        columns = range(3, 4)
    basis, links = (
        ja.Basis(random_gauge(model, 0), lattice, anyons, **options),
        lattice.links,
    )
    start, end = (
        np.isin(sites * lattice.size[0] // lattice.n_sites, np.mod(columns, lattice.size[0]))
        for sites in (links.start, links.end)
    )
    t, psi = np.random.default_rng(0).normal(size=start.shape), random_state(basis.dim)

    def after(bonds):
        moved = expm_multiply(-2j * ja.hopping(basis, t * bonds).to_scipy(), psi)
        return ja.entanglement(basis, moved, columns)

    before = ja.entanglement(basis, psi, columns)
    same_spectra(after(start == end), before)
    assert abs(after(start != end).entropy - before.entropy) > 1e-6


@systems
def test_the_vertex_gauge_changes_nothing(model, lattice, anyons, options):
    def found(model):
        basis = ja.Basis(model, lattice, anyons, **options)
        random, flux = np.random.default_rng(1), np.multiply((0.13, 0.07), lattice.periodic)
        H = ja.hopping(basis, flux=flux) + ja.potential(basis, random.normal(size=lattice.shape))
        H += 0.6 * ja.fusion_projector(basis, model.charges[0])
        energies, states = np.linalg.eigh(dense(H))
        gaps = np.diff(energies, prepend=-np.inf, append=np.inf)
        single = np.flatnonzero(np.minimum(gaps[1:], gaps[:-1]) > 1e-4)[0]
        return ja.entanglement(basis, states[:, single], range(1, 3))

    same_spectra(found(model), found(random_gauge(model, 3)))


@pytest.mark.parametrize(
    ("lattice", "ends"), [(square(4, 2, DISK), ("1", "1")), (square(4, 2, TUBE), ("tau", "1"))]
)
def test_the_two_sides_of_one_cut_agree(lattice, ends):
    basis = ja.Basis(fibonacci, lattice, 5, ends=ends)
    psi = random_state(basis.dim)
    left, right = (ja.entanglement(basis, psi, side) for side in (range(1), range(1, 4)))
    same([left.entropy, left.renyi(3)], [right.entropy, right.renyi(3)])


def test_the_charge_of_two_neighbours_is_their_fusion_channel():
    basis = ja.Basis(ising, chain(5), {"sigma": 2, "psi": 1})
    psi = random_state(basis.dim)
    spectrum = ja.entanglement(basis, psi, range(4, 6)).spectrum
    for charge, bonds in ja.fusion_probabilities(basis, psi).items():
        same(spectrum[(1, 1) if charge == "sigma" else (2, 0), charge].sum(), bonds[4, 0, 0])


@pytest.mark.parametrize("order", [0, 0.5, 1, 1 + 1e-12, 2, 1e4, np.inf])
def test_each_cut_through_a_tau_adds_its_dimension(order):
    torus = ja.Basis(fibonacci, square(4, 2), 2)
    psi = torus.product_state([(0, 0), (0, 1)], ("1", "tau"))
    found = ja.entanglement(torus, psi, range(1, 3))
    assert list(found.spectrum) == [((0,), ("tau", "tau"))]
    same(found.renyi(order), 2 * LN_PHI)
    disk = ja.Basis(fibonacci, square(2, 2, DISK), 3, ends=("1", "tau"))
    same(ja.entanglement(disk, random_state(disk.dim), range(2)).renyi(order), LN_PHI)


def test_paths_as_rows_devices_and_single_precision(monkeypatch):
    def found(**options):
        gc.collect()
        basis = ja.Basis(fibonacci, chain(10), 10, momentum=3, **options)
        psi = ground(-ja.fusion_projector(basis, "1"))
        return ja.entanglement(basis, psi, range(7, 11)), ja.boundary_probabilities(basis, psi)

    plain, probabilities = found()
    same(found(dtype="complex64")[0].entropy, plain.entropy, atol=1e-5)
    monkeypatch.setattr(path_rows, "LEAST_FUSION_DIM", 1)
    other = found(devices=2)
    same_spectra(other[0], plain)
    assert other[1] == pytest.approx(probabilities, abs=1e-9)


def test_the_plot_has_every_level():
    basis = ja.Basis(fibonacci, square(3, 2), 3)
    found = ja.entanglement(basis, random_state(basis.dim), range(1))
    heights = [line[0, 1] for lines in found.plot().collections for line in lines.get_segments()]
    same(np.sort(heights), np.sort(-np.log(np.concatenate(list(found.spectrum.values())))))
    plt.close("all")


def test_refusals_name_the_cause(monkeypatch):
    ring, line = (ja.Basis(fibonacci, chain(6, periodic), 2) for periodic in (True, False))
    for basis, columns, error, message in [
        (ring, 3, TypeError, "must be a range"),
        (ring, range(0, 4, 2), ValueError, "steps of 1"),
        (ring, range(0), ValueError, "one or more"),
        (ring, range(6), ValueError, "no cut"),
        (line, range(-1, 2), ValueError, "x is open"),
        (line, range(7), ValueError, "x is open"),
    ]:
        with pytest.raises(error, match=message):
            ja.entanglement(basis, random_state(basis.dim), columns)
    psi = random_state(ring.dim)
    with pytest.raises(ValueError, match="is zero"):
        ja.entanglement(ring, 0 * psi, range(2))
    with pytest.raises(TypeError, match="on the host"):
        jax.jit(lambda psi: ja.entanglement(ring, psi, range(2)).entropy)(psi)
    with pytest.raises(ValueError, match="at least 0"):
        ja.entanglement(ring, psi, range(2)).renyi(np.nan)

    large = ja.Basis(fibonacci, square(6, 5), 5, momentum=(0, 0))
    monkeypatch.setattr(memory, "available", lambda device=None: 2**24)
    with pytest.raises(MemoryError, match="entanglement"):
        ja.entanglement(large, random_state(large.dim), range(3))
