"""Boundary charges on lattices that are periodic in x alone."""

import gc

import jax
import numpy as np
import pytest
from gauges import random_gauge
from systems import REP_A4, dense, random_state, spectrum

import jaxanyons as ja
from jaxanyons.configurations import braiding
from jaxanyons.lattices import Lattice, chain, honeycomb, ladder, square, triangular
from jaxanyons.models.names import by_name
from jaxanyons.space import path_rows
from jaxanyons.space.basis import sector_of
from jaxanyons.symmetry.dimensions import exact_dimensions
from jaxanyons.tables import building

fibonacci, ising = ja.models.fibonacci(), ja.models.ising()
RING = (True, False)


def same(first, second, atol=1e-10):
    np.testing.assert_allclose(first, second, atol=atol, rtol=0)


def hamiltonian(basis, flux=(0.13, 0)):
    H = ja.hopping(basis, 1 + 0.2j, flux=flux) + 0.4 * ja.repulsion(basis)
    return H - 0.7 * ja.fusion_projector(basis, basis.model.charges[0])


@pytest.mark.parametrize(
    ("lattice", "anyons", "ends", "dim", "lowest"),
    [
        (chain(12), 12, ("1", "1"), 89, [-9.22315733, -8.37117348]),
        (chain(12), 12, ("tau", "tau"), 233, [-9.15060695, -9.03221825]),
        (ladder(5), 3, ("1", "1"), 120, [-6.70071367]),
        (ladder(5), 3, ("tau", "tau"), 360, [-6.61787263]),
        (ladder(5), 3, ("1", "tau"), 240, [-6.67542067]),
    ],
)
def test_reference_values(lattice, anyons, ends, dim, lowest):
    """From an explicit-matrix calculation that shares no code with the package."""
    basis = ja.Basis(fibonacci, lattice, anyons, ends=ends)
    H = -ja.fusion_projector(basis, "1") if anyons == 12 else ja.hopping(basis)
    assert basis.dim == dim
    same(spectrum(H)[: len(lowest)], lowest, atol=1e-8)


def turned(lattice):
    """The same cylinder after a quarter turn, (x, y) → (y, -x), which takes below to the left."""
    sites = [(y, 0.9 - x) for x, y in lattice.sites]
    bonds = [(start, end, dy, -dx) for start, end, dx, dy in lattice.bonds]
    return Lattice(*lattice.size[::-1], sites, bonds, (False, True))


@pytest.mark.parametrize(
    ("model", "lattice", "anyons", "ends", "hard_core"),
    [
        (fibonacci, ladder(4), 4, ("1", "tau"), True),
        (fibonacci, triangular(3, 2, RING), 3, ("tau", "1"), True),
        (fibonacci, chain(6), 6, ("tau", "1"), True),
        (ising, honeycomb(2, 2, RING), 3, ("psi", "sigma"), True),
        (ising, ladder(3), {"sigma": 1, "psi": 2}, ("sigma", "1"), True),
        (ja.models.cyclic(3, 2), ladder(4), 2, (2, 1), True),
        (by_name("fib*fermion"), ladder(3), {"(tau,f)": 2, "(1,f)": 1}, ("1", "tau"), True),
        (REP_A4, ladder(3), {"3": 2}, ("3", "3"), False),
    ],
)
def test_a_ring_equals_the_same_cylinder_laid_along_y(model, lattice, anyons, ends, hard_core):
    def levels(model, lattice, momentum, flux):
        options = {"momentum": momentum, "ends": ends, "hard_core": hard_core}
        return spectrum(hamiltonian(ja.Basis(model, lattice, anyons, **options), flux))

    whole, gauged = levels(model, lattice, None, (0.13, 0)), random_gauge(model, 1)
    sectors = [levels(gauged, lattice, n, (0.13, 0)) for n in range(lattice.size[0])]
    same(np.sort(np.concatenate(sectors)), whole)
    for n, own in enumerate(sectors):
        same(own, levels(model, turned(lattice), -n, (0, -0.13)))


@pytest.mark.parametrize("momentum", [None, 0, 1, 2])
@pytest.mark.parametrize(
    ("model", "lattice", "anyons"),
    [
        (fibonacci, ladder(4), 4),
        (fibonacci, chain(8), 8),
        (ising, triangular(3, 2, RING), {"sigma": 2, "psi": 1}),
        (ja.models.cyclic(3, 2), ladder(4), 3),
        (ja.models.su2(3), chain(6), 4),
        (ja.models.fermion(), ladder(4), 4),
    ],
)
def test_equal_ends_together_are_the_mixed_ring_and_its_states_say_which(
    model, lattice, anyons, momentum
):
    mixed = ja.Basis(random_gauge(model, 2), lattice, anyons, momentum=momentum)
    energies, states = np.linalg.eigh(matrix := dense(hamiltonian(mixed)))
    parts = {
        ends: spectrum(hamiltonian(ja.Basis(model, lattice, anyons, momentum=momentum, ends=ends)))
        for ends in ja.boundary_probabilities(mixed, states[:, 0])
    }
    same(np.sort(np.concatenate(list(parts.values()))), energies)
    # Each sector's lowest level, with a weight of its own.
    weights, psi = np.arange(1, len(parts) + 1), 0
    for weight, own in zip(weights, parts.values(), strict=True):
        psi = psi + weight**0.5 * states[:, np.abs(energies - own[0]).argmin()]
    lowest = [own[0] for own in parts.values()]
    found = list(ja.boundary_probabilities(mixed, psi).values())
    if all((np.abs(energies - level) < 1e-6).sum() == 1 for level in lowest):
        same(found, weights / weights.sum(), atol=1e-8)
    same(np.dot(found, lowest), np.vdot(psi, matrix @ psi).real / np.vdot(psi, psi).real, 1e-8)


def test_a_path_with_a_vacuum_loop_has_the_probabilities_of_the_s_matrix():
    """Two anyons that fuse to the vacuum, and no charge round the ring: p_a = d_a² / D²."""
    basis = ja.Basis(ising, chain(4), 2)
    found = ja.boundary_probabilities(basis, basis.product_state([0, 1], ("1", "1")))
    assert found == pytest.approx({("1", "1"): 0.25, ("sigma", "sigma"): 0.5, ("psi", "psi"): 0.25})


def test_given_ends_are_certain():
    for lattice in (chain(5), square(2, 3, (False, True))):
        basis = ja.Basis(ising, lattice, 3, ends=("sigma", "psi"))
        assert ja.boundary_probabilities(basis, random_state(basis.dim)) == {("sigma", "psi"): 1}


@pytest.mark.parametrize("ends", [("1", "sigma"), ("sigma", "1"), ("psi", "sigma")])
def test_one_anyon_feels_the_twist_of_the_ends(ends):
    spins = dict(zip(ising.charges, ising.spins, strict=True))
    h = np.angle(spins[ends[0]] / spins[ends[1]]) / (2 * np.pi)
    for n in range(5):
        H = ja.hopping(ja.Basis(ising, chain(5), 1, momentum=n, ends=ends))
        same(spectrum(H), [-2 * np.cos(2 * np.pi * (n - h) / 5)])


@pytest.mark.parametrize("ends", [("1", "psi"), ("psi", "1")])
def test_a_twist_of_half_a_turn_counts_as_positive(ends):
    """θ(psi) = -1, so h = ½ whichever end holds it."""
    for n in range(5):
        H = ja.hopping(ja.Basis(ising, chain(5), {"psi": 1}, momentum=n, ends=ends))
        same(spectrum(H), [-2 * np.cos(2 * np.pi * (n - 0.5) / 5)])


@pytest.mark.parametrize("staged", [False, True])
@pytest.mark.parametrize(("kernel", "devices"), [("", None), ("xla", None), ("", 3)])
@pytest.mark.long
def test_kernels_devices_and_words_in_stages(kernel, devices, staged, monkeypatch):
    def build(**options):
        gc.collect()
        return hamiltonian(
            ja.Basis(fibonacci, ladder(4), 6, momentum=1, ends=("tau", "1"), **options)
        )

    levels = spectrum(build())
    if kernel:
        monkeypatch.setenv("JAXANYONS_KERNEL", kernel)
    if staged:
        monkeypatch.setattr(building, "ALWAYS_IN_STAGES", 8)
        monkeypatch.setattr(braiding, "_SPELLED_FROM", 8)
    H = build(devices=devices)
    psi = random_state(H.shape[0])
    same(spectrum(H), levels)
    same(H @ psi, dense(H) @ psi)


def test_a_full_ring_with_ends_keeps_its_configuration_as_its_row(monkeypatch):
    monkeypatch.setattr(path_rows, "LEAST_FUSION_DIM", 1)
    basis = ja.Basis(fibonacci, chain(12), 12, momentum=0, ends=("1", "1"))
    same(spectrum(-ja.fusion_projector(basis, "1"))[0], -9.22315733, atol=1e-8)


def test_states_files_and_sizes(tmp_path):
    def build(ends, momentum=1):
        return ja.Basis(fibonacci, ladder(4), 4, momentum=momentum, ends=ends)

    basis, sites = build(("1", "tau")), [(0, 0), (1, 1), (2, 0), (2, 1)]
    psi = basis.product_state(sites, basis.fusion_space().trees[1])
    same(basis.density(psi), np.full((4, 2), 0.5))
    same(jax.jit(basis.density)(psi).sum(), 4)
    ja.save(tmp_path / "psi.npz", psi, basis)
    same(ja.load(tmp_path / "psi.npz", basis), psi)
    with pytest.raises(ValueError, match="ends"):
        ja.load(tmp_path / "psi.npz", build(("tau", "1")))
    symmetry = sector_of(basis).symmetry
    dims = [build(("1", "tau"), n).dim for n in range(4)]
    assert exact_dimensions(symmetry, range(symmetry.n_sectors)) == dims
    assert sum(dims) == 70 * 3


def test_refusals_name_the_cause():
    with pytest.raises(ValueError, match="give unequal `ends`"):
        ja.Basis(ising, chain(5), 3)
    with pytest.raises(ValueError, match=r"allow one are \(1, sigma\)"):
        ja.Basis(ising, chain(5), 3, ends=("1", "1"))
    with pytest.raises(ValueError, match=r"\(below, above\)"):
        ja.Basis(ising, chain(5), 3, ends="sigma")
    with pytest.raises(MemoryError, match="momentum or `ends`"):
        ja.Basis(fibonacci, chain(32), 32, momentum=0, ends=("1", "1"))
    for model, lattice, message in [
        (fibonacci, square(3, 3), "no boundary"),
        (ja.models.cyclic(2, 0), chain(4), "not modular"),
    ]:
        basis = ja.Basis(model, lattice, 2)
        with pytest.raises(ValueError, match=message):
            ja.boundary_probabilities(basis, random_state(basis.dim))
