"""Observables against free fermions, dense diagonalisation and sum rules."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from systems import dense, one_particle_matrix, random_state

import jaxanyons as ja
from jaxanyons.lattices import honeycomb, square

pytestmark = pytest.mark.gpu
fermion, fibonacci = ja.models.fermion(), ja.models.fibonacci()
FLUX = (0.13, 0.31)


def same(first, second, atol=1e-10):
    np.testing.assert_allclose(first, second, atol=atol, rtol=0)


def ground_state(H):
    return np.linalg.eigh(dense(H))[1][:, 0]


@pytest.fixture(scope="module", params=[False, True], ids=["real space", "sector"])
def fermi_sea(request):
    """H, its ground state, the one-particle matrix and G[i, j] = <c†_i c_j>."""
    lattice = honeycomb(3, 2)
    matrix = one_particle_matrix(lattice, (1, 0.8, 0.6), FLUX)
    levels, orbitals = np.linalg.eigh(matrix)
    for momentum in np.ndindex(3, 2) if request.param else [None]:
        H = ja.hopping(ja.Basis(fermion, lattice, 2, momentum=momentum), (1, 0.8, 0.6), flux=FLUX)
        if np.isclose(np.linalg.eigvalsh(dense(H))[0], levels[:2].sum()):
            return H, ground_state(H), matrix, orbitals[:, :2].conj() @ orbitals[:, :2].T


def test_densities_follow_wicks_theorem(fermi_sea):
    H, psi, matrix, green = fermi_sea
    basis, density = H.basis, green.diagonal().real
    pairs = np.outer(density, density) - np.abs(green) ** 2 + np.diag(density)
    same(ja.expectation(H, psi), np.sum(matrix * green))
    same(basis.density(psi), density.reshape(3, 2, 2))
    same(ja.density_correlations(basis, psi), pairs.reshape(3, 2, 2, 3, 2, 2))
    positions = np.array([(x + s / 3, y + s / 3) for x, y, s in np.ndindex(3, 2, 2)])
    wave = np.exp(2j * np.pi * positions @ (2 / 3, 1 / 2))
    same(ja.structure_factor(basis, psi)[2, 1], wave.conj() @ pairs @ wave / 12, atol=1e-8)


def test_currents_of_free_fermions(fermi_sea):
    H, psi, matrix, green = fermi_sea
    links = H.basis.lattice.links
    expected = 2 * (matrix * green)[links.end, links.start].imag
    assert np.abs(expected).max() > 0.01
    same(ja.bond_currents(H, psi), expected)


def test_currents_carry_the_density():
    basis = ja.Basis(fibonacci, square(3, 3, (True, False)), 3)
    H, psi = ja.hopping(basis, field=0.4), random_state(basis.dim)
    currents, step = np.asarray(ja.bond_currents(H, psi)), -1j * dense(H) @ psi
    inflow = sum(np.roll(currents[..., a], 1, axis=a) - currents[..., a] for a in (0, 1))
    same(inflow, (basis.density(psi + step) - basis.density(psi - step)) / 2)


def test_fusion_channels_of_a_prepared_pair():
    basis = ja.Basis(fibonacci, square(3, 3), 3)
    psi = basis.product_state(
        [(0, 1), (0, 2), (2, 0)], {("1", "tau", "tau"): 1, ("tau", "1", "1"): 2}
    )
    expected = np.zeros((3, 3, 2))
    expected[0, 1, 1] = 1
    probabilities = ja.fusion_probabilities(basis, psi)
    same(probabilities["1"], 0.2 * expected)
    same(probabilities["tau"], 0.8 * expected)


def test_a_sector_gives_what_real_space_gives():
    """With short orbits and two species."""

    def measured(momentum):
        anyons = {"sigma": 2, "psi": 2}
        basis = ja.Basis(ja.models.ising(), square(4, 2), anyons, momentum=momentum)
        H = ja.hopping(basis, flux=(0.05, 0.1))
        psi = ja.eigsh(H, tol=1e-12).states[0]
        return [
            basis.density(psi, "psi"),
            ja.density_correlations(basis, psi, ("sigma", "psi")),
            ja.bond_currents(H, psi),
            *ja.fusion_probabilities(basis, psi).values(),
        ]

    for in_sector, in_real_space in zip(measured((0, 0)), measured(None), strict=True):
        same(in_sector, in_real_space, atol=1e-8)


@pytest.mark.parametrize("momentum", [None, (0, 0)])
def test_dynamical_structure_factor(momentum):
    lattice, omegas, waves = square(4, 2), np.linspace(-1, 12, 40), [(1, 0), (2, 1), (-1, 1)]
    whole = ja.Basis(fibonacci, lattice, 4)
    energies, states = np.linalg.eigh(dense(ja.hopping(whole, flux=(0.1, 0))))
    H = ja.hopping(ja.Basis(fibonacci, lattice, 4, momentum=momentum), flux=(0.1, 0))
    psi = ground_state(H)
    result = ja.dynamical_structure_factor(H, psi, waves, omegas, broadening=0.2, tol=1e-9)
    static = np.asarray(ja.structure_factor(H.basis, psi))
    for i, (nx, ny) in enumerate(waves):
        phases = np.exp(2j * np.pi * np.add.outer(nx * np.arange(4) / 4, ny * np.arange(2) / 2))
        weights = np.abs(states.conj().T @ dense(ja.potential(whole, phases)) @ states[:, 0]) ** 2
        lorentzians = 0.2 / np.pi / ((omegas[:, None] - energies + energies[0]) ** 2 + 0.04)
        same(result.values[i], lorentzians @ weights / 8, atol=1e-8)
        same(result.weights[i].sum(), static[nx, ny])
    with pytest.raises(ja.ConvergenceError, match="max_steps") as caught:
        ja.dynamical_structure_factor(H, psi, (1, 0), omegas, max_steps=4)
    assert caught.value.result.plot().lines and result.plot().collections
    with pytest.raises(ValueError, match="eigenstate"):
        ja.dynamical_structure_factor(H, random_state(len(psi)), (1, 0), omegas)
    plt.close("all")


def test_a_full_lattice_has_only_the_elastic_line():
    H = ja.repulsion(ja.Basis(fermion, square(2, 2), 4))
    result = ja.dynamical_structure_factor(H, [1.0], [(0, 0), (1, 0)], [0.0], broadening=0.5)
    same(result.values, [[4 / (0.5 * np.pi)], [0]])
    with pytest.raises(ValueError, match="NaN"):
        ja.dynamical_structure_factor(H, [np.nan], (1, 0), [0.0])


def test_spectral_flow_of_one_particle():
    H = ja.hopping(ja.Basis(fermion, ja.lattices.chain(5), 1), flux=(0.1, 0))
    fluxes = np.linspace(0, 1, 4)
    flow = ja.spectral_flow(H, [(flux, 0) for flux in fluxes], 2)
    exact = -2 * np.cos(2 * np.pi * (np.arange(5) - 0.1 - fluxes[:, None]) / 5)
    same(flow.energies, np.sort(exact)[:, :2])
    assert len(flow.plot().lines) == 2
    plt.close("all")


@pytest.mark.filterwarnings("error")
def test_the_lowest_hofstadter_band_has_unit_chern_number():
    filled = ja.Basis(fermion, square(3, 3), 3)
    results = [ja.chern_number(ja.hopping(filled, field=field), grid=4) for field in (3, -3)]
    assert sorted(result.value for result in results) == [-1, 1]
    band = ja.chern_number(ja.hopping(ja.Basis(fermion, square(3, 3), 1), field=3), 3, grid=4)
    same(band.curvature, results[0].curvature, atol=1e-7)
    assert "C = " in band.plot().get_title()
    plt.close("all")


def test_the_chern_number_has_the_sign_of_the_kubo_formula():
    """C = <2 Im Σ_nm <n|∂xH|m><m|∂yH|n> / (E_n - E_m)²> / 2π, from the one-particle matrix."""
    lattice, t = square(3, 3), np.ones((3, 3, 2), dtype=complex)
    t[..., 1] = np.exp(2j * np.pi * np.arange(3) / 3)[:, None]
    curvatures = []
    for flux in np.array(list(np.ndindex(8, 8))) / 8:
        levels, orbitals = np.linalg.eigh(one_particle_matrix(lattice, t, flux))
        along_x, along_y = (
            orbitals.conj().T
            @ one_particle_matrix(lattice, 2j * np.pi / 3 * t * axis, flux)
            @ orbitals
            for axis in np.eye(2)
        )
        terms = along_x[:3, 3:] * along_y[3:, :3].T / np.subtract.outer(levels[:3], levels[3:]) ** 2
        curvatures.append(2 * terms.sum().imag)
    found = ja.chern_number(ja.hopping(ja.Basis(fermion, lattice, 3), field=3), grid=4)
    assert found.value == pytest.approx(np.mean(curvatures) / (2 * np.pi), abs=1e-2)


def test_a_trapped_particle_has_no_chern_number_and_a_closed_gap_is_an_error():
    basis = ja.Basis(fermion, square(3, 3), 1)
    trap = ja.potential(basis, -9.0 * (np.arange(9) == 0).reshape(3, 3))
    assert ja.chern_number(ja.hopping(basis, field=3) + trap, grid=3).value == 0
    for grid in (3, 4):
        with pytest.raises(ja.ConvergenceError, match="gap"):
            ja.chern_number(ja.hopping(basis), grid=grid)


def test_plots_show_the_values():
    lattice, values = honeycomb(3, 2), np.arange(18.0).reshape(3, 2, 3)
    same(
        ja.plots.sites(lattice, values[..., :2]).collections[-1].get_array(),
        values[..., :2].ravel(),
    )
    same(ja.plots.bonds(lattice, values).collections[-1].get_array(), values.ravel())
    assert ja.plots.currents(lattice, values).collections[-1].N == 18
    same(ja.plots.structure_factor(values[0]).images[0].get_array()[1:], values[0].T[1:])
    image = ja.plots.quench([2, 1, 0], values).collections[0]
    same(image.get_array().reshape(3, 2), values.sum(axis=2)[::-1])
    with pytest.raises(ValueError, match="shape"):
        ja.plots.sites(lattice, values)
    plt.close("all")


@pytest.mark.parametrize(
    "options", [{}, {"momentum": (1, 0)}, {"momentum": (0, 0), "field": 2}], ids=str
)
def test_the_structure_factor_is_the_fourier_sum_of_the_correlations(options):
    lattice = honeycomb(4, 3)
    basis = ja.Basis(fermion, lattice, 3, **options)
    psi = random_state(basis.dim)
    correlations = np.asarray(ja.density_correlations(basis, psi)).reshape(24, 24)
    q = np.moveaxis(np.indices((4, 3)), 0, -1) / (4, 3)
    waves = np.exp(2j * np.pi * q @ lattice.positions.T)
    exact = np.einsum("xyi,ij,xyj->xy", waves.conj(), correlations, waves).real / 24
    same(ja.structure_factor(basis, psi), exact)


def test_the_structure_factor_of_a_large_lattice_takes_little_memory(monkeypatch):
    """Two bosons at the distance d have S(q) = 2 (1 + cos q·d) / sites."""
    basis = ja.Basis(ja.models.boson(), square(100, 100), 2, momentum=(0, 0))
    psi = basis.product_state([(0, 0), (3, 7)])
    monkeypatch.setattr("jaxanyons.runtime.memory.available", lambda device=None: 10**8)
    x, y = 2 * np.pi * np.indices((100, 100)) / 100
    same(ja.structure_factor(basis, psi), 2 * (1 + np.cos(3 * x + 7 * y)) / 10**4)
