"""Sweeps, files and checkpoints of rotation sectors."""

import contextlib
import shutil

import numpy as np
import pytest
from gauges import random_gauge
from places import DATA
from processes import run_pair
from symmetric_systems import MODELS, RandomSystem, model_named
from systems import dense, spectrum

import jaxanyons as ja
from jaxanyons.lattices import honeycomb, kagome, square, triangular
from jaxanyons.operators.algebra import in_sector, on_their_rows
from jaxanyons.operators.equal_sectors import equal_sectors, split_by_rotation
from jaxanyons.operators.operator import Operator, terms_of

FIBONACCI = ja.models.fibonacci()


def three(momentum=(0, 0), rotation=None, lattice=None):
    return ja.Basis(FIBONACCI, lattice or square(4, 4), 3, momentum=momentum, rotation=rotation)


def check_blocks(H, about):
    """Every momentum has the levels of its blocks, and every copy those of its source."""
    terms = terms_of(H)
    keys = split_by_rotation(terms, H.basis.momenta)
    operators = on_their_rows(terms, keys)
    levels = {key: spectrum(Operator(in_sector(operators[key], key))) for key in keys}
    for momentum in H.basis.momenta:
        if parts := [own for key, own in levels.items() if key[0] == momentum]:
            whole = spectrum(Operator(in_sector(terms, momentum)))
            found = np.sort(np.concatenate(parts))
            np.testing.assert_allclose(found, whole, atol=1e-10, err_msg=about)
    sources = equal_sectors(terms, keys)
    for key, source in sources.items():
        np.testing.assert_allclose(levels[key], levels[source], atol=1e-10, err_msg=about)
    split = [key for key in keys if isinstance(key[1], tuple)]
    return len(split), sum(sources[key] != key for key in split)


@pytest.mark.long
def test_random_systems():
    rng, counts = np.random.default_rng(39), []
    while len(counts) < 150:
        name, system = list(MODELS)[len(counts) % len(MODELS)], None
        with contextlib.suppress(ValueError):
            drawn = RandomSystem(rng, model_named(name, rng.random() < 0.5), rng.random() < 0.3)
            H, system = drawn.hamiltonian(), drawn
        if system and all(system.lattice.periodic):
            counts.append(check_blocks(H, str(system)))
    blocks, copies = np.sum(counts, axis=0)
    assert blocks > 200
    assert copies > 20


@pytest.mark.parametrize("model", [FIBONACCI, ja.models.fermion()], ids=["fibonacci", "fermion"])
@pytest.mark.parametrize(
    "lattice", [square(4, 4), triangular(3, 3), honeycomb(3, 3), kagome(2, 2)], ids=str
)
def test_the_common_lattices(model, lattice):
    basis = ja.Basis(model, lattice, 3, momentum=(0, 0))
    assert min(check_blocks(ja.hopping(basis) + ja.repulsion(basis), "")) > 0


@pytest.mark.parametrize("model", [FIBONACCI, ja.models.boson()], ids=["fibonacci", "boson"])
def test_a_mirror_that_moves_the_centre_changes_m(model):
    """With three sites in each hexagon, a honeycomb turns about site 0. A mirror takes it to 1."""
    inner = np.add(2 / 3, [(0.2, 0), (-0.2, 0.2), (0, -0.2)])
    bonds = [*honeycomb(2, 2).bonds, (2, 1, 1, 0), (2, 0, 1, 1), (3, 1, 0, 1), (3, 0, 0, 1)]
    bonds += [(4, 0, 1, 0), (4, 1, 0, 0)]
    lattice = ja.lattices.Lattice(3, 3, [(0, 0), (1 / 3, 1 / 3), *inner], bonds)
    blocks, copies = check_blocks(ja.hopping(ja.Basis(model, lattice, 2, momentum=(0, 0))), "")
    assert blocks == 9
    assert copies >= 2


def test_a_local_matrix_is_copied_by_turns_but_not_by_mirrors():
    """What a mirror makes of a real matrix depends on the gauge."""
    basis = ja.Basis(random_gauge(FIBONACCI, 1), square(5, 5), 3, momentum=(0, 0))
    lines = [[(0, 0), (x, y), (2 * x, 2 * y)] for x, y in [(1, 0), (0, 1), (-1, 0), (0, -1)]]
    H = ja.hopping(basis) + sum(ja.local(basis, own, {"tau": [[0, 1], [1, 0]]}) for own in lines)
    check_blocks(H, "")
    sources = equal_sectors(terms_of(H), [(1, 2), (3, 1), (2, 1)])
    assert list(sources.values()) == [(1, 2), (1, 2), (2, 1)]


def test_the_keys_and_the_levels_of_a_sweep():
    found = ja.sweep(ja.hopping(three()), 2, rotations=True)
    orders = {momentum: n for momentum, (_, n) in found}
    split = {(0, 0): 4, (0, 2): 2, (2, 0): 2, (2, 2): 4}
    assert orders == dict.fromkeys(three().momenta, 1) | split
    assert len(found) == sum(orders.values())
    assert found[(2, 0), (1, 2)].copied_from == ((0, 2), (1, 2))
    assert found[(1, 0), (0, 1)].copied_from == ((0, 1), (0, 1))
    for key, result in found.items():
        np.testing.assert_allclose(
            result.energies, spectrum(ja.hopping(three(*key)))[:2], atol=1e-10
        )


def test_a_sweep_takes_the_largest_turn_that_keeps_h():
    def orders(H):
        return {n for _, (_, n) in ja.sweep(H, momenta=[(0, 0)], rotations=True)}

    assert orders(ja.hopping(three(), (1, 0.5))) == {2}
    assert orders(ja.hopping(three(), flux=(1e-6, 0))) == {1}
    assert orders(ja.hopping(three(rotation=(1, 2)))) == {4}
    corner = ja.cluster_projector(three(), [(0, 0), (1, 0), (1, 1)], "1")
    assert orders(ja.hopping(three()) + 0 * corner) == {1}
    with pytest.raises(ValueError, match="hopping breaks the rotation"):
        ja.sweep(ja.hopping(three(), (1, 0.5)), momenta=[((0, 0), (1, 4))])


def test_named_sectors_and_whole_momenta_from_a_rotation_sector():
    H = ja.hopping(three(rotation=0))
    found = ja.sweep(H, momenta=[(0, 0), ((4, 0), -1), ((1, 0), (0, 1))], devices=2)
    assert list(found) == [(0, 0), ((0, 0), (3, 4)), ((1, 0), (0, 1))]
    assert [own.energies[0] for own in found.values()][:2] == pytest.approx([-9.608969144749] * 2)


def test_a_trap_in_real_space_is_split_too():
    basis = ja.Basis(FIBONACCI, square(3, 3), 2)
    H = ja.hopping(basis) + ja.potential(basis, -np.eye(1, 9).reshape(3, 3))
    found = ja.sweep(H, basis.dim, rotations=True)
    assert list(found) == [(None, (m, 4)) for m in range(4)]
    levels = np.sort(np.concatenate([own.energies for own in found.values()]))
    np.testing.assert_allclose(levels, spectrum(H), atol=1e-10)


def test_maps_stay_in_their_sectors():
    B = ja.pair_creation(ja.Basis(FIBONACCI, square(4, 4), 1, momentum=(0, 0)), three(rotation=1))
    with pytest.raises(ValueError, match="into or out of a rotation sector"):
        ja.sweep(B @ B.adjoint())


@pytest.mark.long
def test_a_chern_number_leaves_the_rotation_behind():
    def chern(rotation):
        cell = ja.Basis(ja.models.boson(), honeycomb(2, 2), 1, momentum=(0, 0), rotation=rotation)
        H = ja.hopping(cell) + ja.potential(cell, np.broadcast_to([1.0, -1.0], (2, 2, 2)))
        return ja.chern_number(H, 4, grid=4).curvature

    np.testing.assert_allclose(chern((1, 3)), chern(None), atol=1e-8)


def test_a_sweep_is_saved_and_resumed(tmp_path):
    options = {"momenta": [(0, 0), (0, 2), (2, 0), (1, 0)], "rotations": True}
    H = ja.hopping(three())
    for states in (False, True):
        found = ja.sweep(H, states=states, **options)
        ja.save(tmp_path / "sweep.npz", found, three(rotation=2))
        loaded = ja.load(tmp_path / "sweep.npz", three((1, 1)))
        assert list(loaded) == list(found)
        for key, own in loaded.items():
            assert (own.energies, own.copied_from) == (found[key].energies, found[key].copied_from)
            if states:
                np.testing.assert_allclose(own.states, found[key].states, atol=1e-14)
    options |= {"momenta": [(0, 0)], "checkpoint": tmp_path / "run", "method": "lanczos"}
    with pytest.raises(ja.ConvergenceError):
        ja.sweep(H, max_matvecs=8, **options)
    assert (tmp_path / "run" / "sector_0_0_m3_of_4.npz").exists()
    resumed = ja.sweep(ja.hopping(three(rotation=1)), **options)
    for key, own in resumed.items():
        assert own.energies == pytest.approx(found[key].energies, abs=1e-9)


@pytest.mark.slow
def test_two_processes():
    program = """
import jax, jaxanyons as ja
options = {"momentum": (0, 0), "rotation": 3, "devices": jax.devices()}
basis = ja.Basis(ja.models.fibonacci(), ja.lattices.square(4, 4), 3, **options)
print(ja.eigsh(ja.hopping(basis), method="lanczos").energies[0])
"""
    for output in run_pair(program):
        assert float(output.split()[-1]) == pytest.approx(-9.608969144749, abs=1e-10)


def test_a_state_belongs_to_its_own_sector(tmp_path):
    ja.save(tmp_path / "state.npz", np.ones(three(rotation=1).dim), three(rotation=1))
    for rotation in (3, (1, 2), None):
        with pytest.raises(ValueError, match="rotation"):
            ja.load(tmp_path / "state.npz", three(rotation=rotation))


@pytest.mark.parametrize("other_rows", [False, True])
def test_the_stored_files(other_rows, tmp_path, monkeypatch):
    """Rows may be rechosen freely, but the turn and the meaning of m are part of the format."""
    if other_rows:
        monkeypatch.setattr("jaxanyons.space.sector._IN_USE", {})
        monkeypatch.setattr("jaxanyons.symmetry.turned_orbits._WAVE", 0)
    folder = shutil.copytree(DATA / "formats" / "v3-rotations", tmp_path / "files")
    for key, found in ja.load(folder / "sweep.npz", three()).items():
        matrix, psi = dense(ja.hopping(three(*key))), np.asarray(found.states[0])
        np.testing.assert_allclose(matrix @ psi, found.energies[0] * psi, atol=1e-10)
        assert np.linalg.norm(psi) == pytest.approx(1)
    H = ja.hopping(three(rotation=3))
    resumed = ja.eigsh(H, max_vectors=3, checkpoint=folder / "ground")
    assert resumed.energies[0] == pytest.approx(-9.608969144749, abs=1e-10)
