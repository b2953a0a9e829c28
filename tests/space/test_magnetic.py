"""The sectors of the magnetic translations, against real space and against their definition."""

import functools
import gc
import itertools
import math
import pickle
from fractions import Fraction

import jax
import numpy as np
import pytest
from symmetric_systems import MODELS, pick, powers, random_cell
from systems import dense, random_state, spectrum

import jaxanyons as ja
from jaxanyons.arrays.host import distinct
from jaxanyons.configurations.system import System
from jaxanyons.lattices import honeycomb, kagome, square, triangular
from jaxanyons.operators.maps.creation import to_subgroup
from jaxanyons.space.basis import sector_of
from jaxanyons.symmetry.dimensions import exact_dimensions
from jaxanyons.symmetry.group import Symmetry

m = ja.models
boson, fermion, fibonacci, semion = m.boson(), m.fermion(), m.fibonacci(), m.semion()
THIRDS = m.product(m.cyclic(3, 4), fermion)

# name: (model, lattice, anyons, field, further options)
SYSTEMS = {
    "q = 1": (fibonacci, square(4, 2), 4, 2, {}),
    "q = 2": (fibonacci, square(2, 4), 3, -4, {}),
    "steps of two cells": (semion, square(4, 4), 2, 2, {}),
    "honeycomb": (fermion, honeycomb(2, 4), 2, 6, {}),
    "kagome": (m.ising(), kagome(2, 2), 2, 2, {}),
    "mixture": (m.ising(), triangular(4, 2), {"sigma": 2, "psi": 1}, {"sigma": 4, "psi": 2}, {}),
    "shared sites": (boson, square(3, 3), 3, 6, {"hard_core": False}),
    "no translation left": (fibonacci, square(3, 2), 3, 1, {}),
}


def same(first, second, atol=1e-11):
    np.testing.assert_allclose(first, second, rtol=0, atol=atol)


def in_sector(name, momentum, **more):
    model, lattice, anyons, field, options = SYSTEMS[name]
    return ja.Basis(model, lattice, anyons, momentum=momentum, field=field, **options, **more)


def periodic(basis, field, seed, *inner):
    """Random couplings (Lx, Ly, ..) that X and Y keep."""
    fields = field.values() if isinstance(field, dict) else [field]
    orders = [math.gcd(length, *fields) for length in basis.lattice.size]
    shape = (*np.floor_divide(basis.lattice.size, orders), *inner)
    return np.tile(np.random.default_rng(seed).uniform(0.5, 1.5, shape), orders + [1] * len(inner))


def hamiltonian(basis, field):
    """The field is given to hopping too, as programs for real space have always done."""
    lattice, draw = basis.lattice, functools.partial(periodic, basis, field)
    t = draw(0, len(lattice.bonds)) * np.exp(1j * draw(1, len(lattice.bonds)))
    H = ja.hopping(basis, t, flux=(0.13, -0.31), field=field)
    H += ja.potential(basis, draw(2, len(lattice.sites)).reshape(lattice.shape))
    H += ja.repulsion(basis, draw(3, len(lattice.bonds)))
    return H + ja.interaction(basis, lambda r: 1 / (1 + r))


def real_space(name):
    model, lattice, anyons, _, options = SYSTEMS[name]
    return ja.Basis(model, lattice, anyons, **options)


def isometry(basis, real):
    return to_subgroup(sector_of(basis), sector_of(real)).to_scipy().toarray()


def assert_the_sectors_are_real_space(sector, real, build):
    """Their states are an orthonormal basis of real space, in which H has their blocks."""
    bases = [sector(momentum) for momentum in sector((0, 0)).momenta]
    matrix, blocks = dense(build(real)), [build(basis) for basis in bases]
    same(np.sort(np.concatenate(list(map(spectrum, blocks)))), np.linalg.eigvalsh(matrix))
    parts = [isometry(basis, real) for basis in bases]
    same(np.hstack(parts).conj().T @ np.hstack(parts), np.eye(real.dim))
    for part, block in zip(parts, blocks, strict=True):
        same(matrix @ part, part @ dense(block))
    exact = exact_dimensions(sector_of(bases[0]).symmetry, range(len(bases[0].momenta)))
    assert exact in (None, [basis.dim for basis in bases])


@pytest.mark.parametrize("directions", [(1, 1), (1, 0), (0, 1)], ids=str)
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_sectors_together_are_real_space(name, directions):
    def sector(momentum):
        return in_sector(name, np.where(directions, momentum, None).tolist())

    build = functools.partial(hamiltonian, field=SYSTEMS[name][3])
    assert_the_sectors_are_real_space(sector, real_space(name), build)


def random_system(seed):
    rng, model = np.random.default_rng(seed), list(MODELS.values())[seed % len(MODELS)]()
    for _ in range(1000):
        cell, orbits = random_cell(rng, powers(np.eye(2, dtype=int)))
        bonds = [bond for orbit in orbits for _, bond in orbit]
        size = pick(rng, [(2, 2), (4, 2), (2, 4), (3, 3), (4, 4), (6, 2), (2, 6), (3, 6), (4, 3)])
        kinds = [pick(rng, model.charges[1:]) for _ in range(pick(rng, [1, 2]))]
        drawn = [pick(rng, kinds) for _ in range(pick(rng, [2, 3, 3, 4]))]
        anyons = {name: drawn.count(name) for name in drawn}
        unit = pick(rng, [*size, math.lcm(*size), 2, 3])
        field = {name: unit * pick(rng, [1, 1, -1, 2, 3, 0]) for name in anyons}
        try:
            lattice = ja.lattices.Lattice(*size, np.array(cell) / 12, bonds)
            shared = rng.random() < 0.4 and System(model, lattice, anyons).can_share_a_site()
            system = System(model, lattice, anyons, hard_core=not shared, field=field)
            symmetry = Symmetry.of(system, (0, 0))
        except ValueError:
            continue
        small = system.count_configurations() * system.fusion_dim <= 500
        if small and symmetry.magnetic and symmetry.size > 1:
            return (model, lattice, anyons), field, not shared
    raise AssertionError(f"seed {seed} gives no system")


SEEDS = [*range(len(MODELS)), *(pytest.param(n, marks=pytest.mark.slow) for n in range(19, 300))]


@pytest.mark.parametrize("seed", SEEDS)
def test_random_cells_models_and_fields(seed):
    system, field, hard_core = random_system(seed)
    assert_the_sectors_are_real_space(
        lambda k: ja.Basis(*system, momentum=k, field=field, hard_core=hard_core),
        ja.Basis(*system, hard_core=hard_core),
        functools.partial(hamiltonian, field=field),
    )


@pytest.mark.parametrize("count", [4, 8], ids=["half filled", "full"])
def test_terms_that_act_on_the_fusion_states(count):
    lattice, field = square(4, 2), 2

    def build(basis):
        corner, draw = [(0, 1), (0, 0), (-1, 0)], functools.partial(periodic, basis, field)
        H = ja.fusion_projector(basis, "1", draw(0, 2))
        H += ja.cluster_projector(basis, corner, "tau", draw(1))
        return H + ja.local(basis, corner, {"tau": [[1, 2j], [-2j, 0]]}, draw(2))

    assert_the_sectors_are_real_space(
        lambda k: ja.Basis(fibonacci, lattice, count, momentum=k, field=field),
        ja.Basis(fibonacci, lattice, count),
        lambda basis: build(basis) + ja.hopping(basis, field=field),
    )


@pytest.mark.parametrize("field", [6, -3, 12])
def test_the_labels_are_the_eigenvalues_that_the_manual_defines(field):
    """X and Y^q, written out for two bosons on a lattice with sites at two heights."""
    lattice, size = honeycomb(6, 3), np.array([6, 3])
    gx, gy = np.gcd(field, size).tolist()
    q = Fraction(2 * field, gx * gy).denominator
    momenta = ja.Basis(boson, lattice, 2, momentum=(0, 0), field=field).momenta
    assert momenta == list(itertools.product(range(gx), range(gy // q)))
    for nx, ny in momenta:
        basis = ja.Basis(boson, lattice, 2, momentum=(nx + gx, ny - gy // q), field=field)
        assert basis.momentum == (nx, ny)
        psi, sites = random_state(basis.dim), np.array([(5, 2, 1), (2, 1, 0)])

        def amplitude(dx, dy, basis=basis, psi=psi, sites=sites):
            moved = (sites + np.array([dx, dy, 0])) % (*size, 2)
            return sum(ja.amplitudes(basis, psi, moved.tolist()).values())

        y = sites[:, 1] + np.array(lattice.sites)[sites[:, 2], 1]
        crosses = sites[:, 0] + 6 // gx >= 6
        phase = np.exp(2j * np.pi * field * (1 / gx - crosses) @ y / 3)
        assert abs(amplitude(0, 0)) > 1e-4
        same(phase * amplitude(0, 0), np.exp(-2j * np.pi * nx / gx) * amplitude(6 // gx, 0))
        same(amplitude(0, 0), np.exp(-2j * np.pi * ny * q / gy) * amplitude(0, q * 3 // gy))


def test_the_levels_of_the_pi_thirds_anyons():
    """The values are from an independent calculation in real space."""
    basis = ja.Basis(THIRDS, square(6, 6), {("1", "f"): 3}, momentum=(0, 0), field=12)
    found = ja.sweep(ja.hopping(basis), 2)
    levels = np.sort(np.concatenate([own.energies for own in found.values()]))
    same(levels[:9], [-7.78554937] * 4 + [-7.76156490] + [-7.74817695] * 4, 1e-8)


@pytest.mark.parametrize("devices", [None, 3])
@pytest.mark.parametrize("kernel", ["", "xla"])
def test_the_matvec_is_the_matrix(kernel, devices, monkeypatch):
    monkeypatch.setenv("JAXANYONS_KERNEL", kernel)
    gc.collect()  # tables are shared for as long as a basis lives
    for name in ("q = 2", "shared sites"):
        basis = in_sector(name, (1, 1), devices=devices)
        H, psi = hamiltonian(basis, SYSTEMS[name][3]), random_state(basis.dim)
        same(H @ psi, dense(H) @ psi)


def test_the_phases_in_single_precision_and_on_sharded_states():
    name = "steps of two cells"
    exact = spectrum(ja.hopping(in_sector(name, (1, 1))))[0]
    basis = in_sector(name, (1, 1), devices=2, sharded=True, dtype="complex64")
    same(ja.eigsh(ja.hopping(basis)).energies[0], exact, 1e-5)


def observed(basis, psi, field):
    found = [basis.density(psi), ja.density_correlations(basis, psi)]
    found += [ja.structure_factor(basis, psi), ja.bond_currents(hamiltonian(basis, field), psi)]
    found += ja.fusion_probabilities(basis, psi).values()
    return found + [ja.entanglement(basis, psi, range(x, x + 1)).entropy for x in (0, 1)]


@pytest.mark.parametrize("name", ["q = 2", "steps of two cells", "mixture"])
def test_observables_are_those_of_the_state_in_real_space(name):
    basis, real, field = in_sector(name, (1, 1)), real_space(name), SYSTEMS[name][3]
    psi = random_state(basis.dim)
    pairs = observed(basis, psi, field), observed(real, isometry(basis, real) @ psi, field)
    for found, expected in zip(*pairs, strict=True):
        same(found, expected)


@pytest.mark.parametrize(
    ("name", "momentum"),
    [
        ("q = 1", (1, 1)),
        ("q = 2", (1, 1)),
        ("q = 2", (None, 1)),
        ("steps of two cells", (1, 1)),
        ("honeycomb", (1, 1)),
        ("shared sites", (2, 1)),
    ],
)
def test_correlations_that_move_anyons(name, momentum):
    """With fewer anyons, another power of Y may commute with X."""
    basis, real = in_sector(name, momentum), real_space(name)
    psi, ordinary = random_state(basis.dim), basis.model in (boson, fermion)
    correlations = ja.one_body_density_matrix if ordinary else ja.pair_correlations
    same(correlations(basis, psi), correlations(real, isometry(basis, real) @ psi))


def test_the_dynamical_structure_factor():
    name, frequencies = "steps of two cells", np.linspace(0, 6, 13)
    basis, real = in_sector(name, (1, 0)), real_space(name)
    H, waves = hamiltonian(basis, 2), [(1, 0), (3, 2), (2, 1)]
    psi = ja.eigh(H).states[0]
    found = ja.dynamical_structure_factor(H, psi, waves, frequencies)
    whole = hamiltonian(real, 2), isometry(basis, real) @ psi
    same(found.values, ja.dynamical_structure_factor(*whole, waves, frequencies).values, 1e-6)


@pytest.mark.parametrize("name", ["q = 1", "q = 2", "shared sites"])
def test_product_states_and_amplitudes(name):
    basis, real = in_sector(name, (1, 1)), real_space(name)
    sites = [(1, 1), (0, 1), (1, 0), (3, 0)][: sector_of(basis).system.n_anyons]
    fusion, part = random_state(len(real.fusion_space(sites).trees)), isometry(basis, real)
    projection = part.conj().T @ real.product_state(sites, fusion)
    same(basis.product_state(sites, fusion), projection / np.linalg.norm(projection))
    psi = random_state(basis.dim)
    found, expected = ja.amplitudes(basis, psi, sites), ja.amplitudes(real, part @ psi, sites)
    same(list(found.values()), list(expected.values()))


@pytest.mark.parametrize(
    ("model", "lattice", "counts", "field", "momenta"),
    [
        (fibonacci, square(4, 2), (2, 4), 2, [(1, 0), (0, 1)]),
        (semion, square(4, 4), (0, 2), 2, [None, (1, 1)]),
        (fermion, honeycomb(4, 2), (1, 2), 2, [(1, None), (0, None)]),
        (boson, square(2, 4), (2, 3), 8, [(1, 3), (0, 2)]),
    ],
)
def test_a_map_is_a_block_of_one_in_real_space(model, lattice, counts, field, momenta):
    """Its weights there are those of the manual: a wave over the periods, and X's phase."""
    pairs, orders = counts[1] - counts[0] == 2, np.gcd(field, lattice.size)

    def basis(count, momentum=None):
        return ja.Basis(model, lattice, count, momentum=momentum, field=field) if count else None

    sectors, reals = list(map(basis, counts, momenta)), list(map(basis, counts))
    make, heights = ja.pair_creation if pairs else ja.creation, np.array(lattice.sites)[:, 1]
    x, y = np.indices((*lattice.size, 1))[:2]
    a, b = x // (lattice.size[0] // orders[0]), y // (lattice.size[1] // orders[1])
    qx, qy = np.diff([[n or 0 for n in own or (0, 0)] for own in momenta], axis=0)[0]
    turns = a * qx / orders[0] + b * qy / orders[1]
    if pairs:
        dx, dy = np.array(lattice.bonds)[:, 2:].T
        first = x % (lattice.size[0] // orders[0])
        crosses = (x + dx >= lattice.size[0]) & (first + dx < lattice.size[0])
        ends = [(y, 0), ((y + dy) % lattice.size[1], crosses)]
    else:
        ends = [(y + heights, 0)]
    turns = turns + sum(field * (a / orders[0] - w) * at / lattice.size[1] for at, w in ends)
    weights = periodic(sectors[1], field, 0, turns.shape[2])
    shape = weights.shape if pairs else lattice.shape
    block = dense(make(*sectors, weights.reshape(shape)))
    whole = dense(make(*reals, (weights * np.exp(2j * np.pi * turns)).reshape(shape)))
    source = isometry(sectors[0], reals[0]) if counts[0] else np.eye(block.shape[1])
    assert np.abs(block).max() > 0.1
    same(whole @ source, isometry(sectors[1], reals[1]) @ block)


@pytest.mark.parametrize(
    ("trap", "solved"), [([0, 0, 0, 0], 1), ([1, 0, 1, 0], 2), ([1, 0, 0, 0], 4)], ids=str
)
def test_a_sweep_solves_one_of_the_copies_that_y_makes(trap, solved):
    """Here q = 4. A potential may keep Y² without Y, or only Y⁴."""

    def build(momentum):
        basis = ja.Basis(fibonacci, square(4, 4), 3, momentum=momentum, field=4)
        H = ja.hopping(basis, flux=(0.1, 0.3)) + ja.potential(basis, np.tile(trap, (4, 1)))
        return H + ja.local(basis, [(0, 1), (0, 0), (1, 0)], {"tau": [[1, 2j], [-2j, 0]]})

    H = build((0, 0))
    found = ja.sweep(H, 2)
    assert list(found) == H.basis.momenta == [(nx, 0) for nx in range(4)]
    assert sum(own.copied_from is None for own in found.values()) == solved
    for momentum, own in found.items():
        same(own.energies, spectrum(build(momentum))[:2])


def test_the_field_of_a_basis_is_the_default_of_hopping():
    for lattice, field in ((square(3, 2), {"tau": 2}), (square(3, 2, (True, False)), 0.4)):
        plain, given = (ja.Basis(fibonacci, lattice, 2, field=own) for own in (0, field))
        assert plain != given and plain.momenta == [None]
        same(dense(ja.hopping(given)), dense(ja.hopping(plain, field=field)))
        same(dense(ja.hopping(given, field=0)), dense(ja.hopping(plain)))
        psi, apply = random_state(plain.dim), jax.jit(lambda H, psi: ja.hopping(H.basis) @ psi)
        for basis in (plain, given):
            same(apply(ja.repulsion(basis), psi), dense(ja.hopping(basis)) @ psi)
    cylinder = functools.partial(ja.Basis, fibonacci, lattice, 2, momentum=1)
    assert cylinder(field=0.4).momenta == [(0, None), (1, None), (2, None)]
    same(dense(ja.hopping(cylinder(field=0.4))), dense(ja.hopping(cylinder(), field=0.4)))


def test_stored_states_and_checkpoints_know_the_field(tmp_path):
    basis, other = (ja.Basis(semion, square(4, 4), 2, momentum=(1, 1), field=F) for F in (2, 6))
    found = ja.sweep(ja.hopping(basis), checkpoint=tmp_path / "sweep")
    again = ja.sweep(ja.hopping(pickle.loads(pickle.dumps(basis))), checkpoint=tmp_path / "sweep")
    same([own.energies for own in again.values()], [own.energies for own in found.values()], 0)
    with pytest.raises(ValueError, match="field"):
        ja.sweep(ja.hopping(other), checkpoint=tmp_path / "sweep")
    ja.save(tmp_path / "state.npz", psi := random_state(basis.dim), basis)
    same(ja.load(tmp_path / "state.npz", basis), psi)
    for wrong in (other, ja.Basis(semion, square(4, 4), 2, momentum=(1, 1))):
        with pytest.raises(ValueError, match="field"):
            ja.load(tmp_path / "state.npz", wrong)


def test_real_space_files_do_not_depend_on_where_the_field_is_given(tmp_path):
    plain, given = (ja.Basis(semion, square(3, 3), 2, field=field) for field in (0, 3))
    found = ja.eigsh(ja.hopping(plain, field=3), checkpoint=tmp_path / "search")
    same(ja.eigsh(ja.hopping(given), checkpoint=tmp_path / "search").states, found.states, 0)
    ja.save(tmp_path / "state.npz", found.states[0], plain)
    same(ja.load(tmp_path / "state.npz", given), found.states[0], 0)


def bosons(count=2, **options):
    return ja.Basis(boson, square(4, 4), count, **{"momentum": (0, 0), "field": 2, **options})


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: ja.hopping(bosons(), field=6), ValueError, "built for field=2"),
        (lambda: ja.hopping(bosons(), field=0), ValueError, "built for field=2"),
        (lambda: ja.hopping(bosons(field=0), field=4), ValueError, "Give the field to the Basis"),
        (lambda: jax.jit(lambda F: ja.hopping(bosons(), field=F))(2.0), ValueError, "traced"),
        (lambda: jax.jit(lambda F: bosons(field=F).dim)(2.0), TypeError, "cannot be traced"),
        (lambda: bosons(field=2.5), ValueError, "whole number"),
        (lambda: bosons(field=np.nan), ValueError, "finite"),
        (lambda: bosons(field=(2, 2)), ValueError, "a number"),
        (lambda: bosons(field="2"), TypeError, "field"),
        (lambda: bosons(field={"1": 2}), ValueError, "no anyon has"),
        (lambda: ja.potential(bosons(), np.eye(4)), ValueError, "symmetry by 2 cells in x"),
        (lambda: ja.creation(bosons(2), bosons(3)), ValueError, "same magnetic translations"),
        (lambda: ja.creation(bosons(field=4), bosons(3, field=-4)), ValueError, "same field"),
        (lambda: ja.hopping(bosons()) + ja.hopping(bosons(field=6)), ValueError, "different"),
    ],
)
def test_refusals(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_phases_of_sixty_bits_are_told_apart():
    digits = np.array([[0, 16, 0, 16, 0], [2**60 - 1, 2**60 - 1, 3, 3, 2**60 - 1]])
    examples, groups = distinct(list(digits))
    assert len(examples) == 4 and groups[0] == groups[4]
