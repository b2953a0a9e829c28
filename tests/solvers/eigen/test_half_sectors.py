"""Searches in half of a sector give the levels and the states of the whole."""

import gc
import pickle
import weakref

import jax
import numpy as np
import pytest
from gauges import random_gauge
from symmetric_systems import random_hamiltonian
from systems import dense, random_state, spectrum

import jaxanyons as ja
from jaxanyons.cli import main
from jaxanyons.interface.halves import NotInHalf, halved, is_real
from jaxanyons.interface.states import apply_kernel
from jaxanyons.lattices import kagome, square, triangular
from jaxanyons.operators import half, term
from jaxanyons.solvers.eigen import eigsh, missed_levels
from jaxanyons.solvers.vectors import random_vector
from jaxanyons.space import sizes
from jaxanyons.symmetry.native import twins

m = ja.models
FIBONACCI = m.fibonacci()
pytestmark = pytest.mark.usefixtures("lanczos")


@pytest.fixture(autouse=True)
def small_systems_too(monkeypatch):
    monkeypatch.setattr(sizes, "_LARGE", 0)
    monkeypatch.setattr(half, "_MOST_FIXED", 1)
    monkeypatch.setattr("jaxanyons.space.sector._IN_USE", weakref.WeakValueDictionary())


@pytest.fixture
def built(monkeypatch):
    """For each table of a term's hops that is built, whether it is of half a sector."""
    found, build = [], term.build_table

    def spy(rows, *arguments):
        found.append(rows.symmetry.unitary is not rows.symmetry)
        return build(rows, *arguments)

    monkeypatch.setattr(term, "build_table", spy)
    return found


def basis(momentum=(0, 1), **options):
    return ja.Basis(FIBONACCI, square(4, 4), 4, momentum=momentum, **options)


def hamiltonian(own=None, V=0.7):
    own = own or basis()
    return ja.hopping(own) + V * ja.repulsion(own)


def assert_lowest(H, found, atol=1e-8):
    states, count = np.asarray(found.states)[:, : H.shape[0]], len(found.energies)
    np.testing.assert_allclose(found.energies, np.linalg.eigvalsh(dense(H))[:count], atol=atol)
    np.testing.assert_allclose(dense(H) @ states.T, states.T * found.energies, atol=atol)
    np.testing.assert_allclose(states.conj() @ states.T, np.eye(count), atol=atol)


def assert_same_product(H, atol=1e-11):
    """Unfolding is an isometry, and takes the half's product to that of the matrix."""
    searched = halved(H)
    space, vector = searched.space, random_vector(searched, 0)
    state = np.asarray(space.extract(vector))[: space.dim]
    image = np.asarray(space.extract(apply_kernel(searched.kernel(), vector)))[: space.dim]
    np.testing.assert_allclose(image, dense(H) @ state, atol=atol)
    np.testing.assert_allclose(np.linalg.norm(state), np.linalg.norm(vector), atol=atol)
    np.testing.assert_allclose(space.embed(state), vector, atol=atol)
    with pytest.raises(NotInHalf):
        space.embed(1j * state)


@pytest.mark.parametrize("kernel", ["", "xla"])
@pytest.mark.parametrize(
    ("devices", "staged", "sector"),
    [
        (None, False, {"momentum": (1, 1)}),
        (None, True, {"momentum": (0, 0), "rotation": 3}),
        (3, False, {"momentum": (2, 2), "rotation": 1}),
    ],
)
@pytest.mark.long
def test_the_kernels(kernel, devices, staged, sector, monkeypatch):
    monkeypatch.setenv("JAXANYONS_KERNEL", kernel)
    if staged:
        monkeypatch.setattr("jaxanyons.tables.building.ALWAYS_IN_STAGES", 0)
    own = ja.Basis(random_gauge(FIBONACCI, 2), square(4, 4), 5, devices=devices, **sector)
    assert_same_product(hamiltonian(own) + ja.fusion_projector(own, "1"))


SYSTEMS = {
    "sixth turn": (m.ising(), triangular(3, 3), {"sigma": 2, "psi": 1}, {"rotation": 2}),
    "semions": (m.semion(), square(4, 4), 4, {}),
    "fermions": (m.fermion(), kagome(2, 2), 4, {"rotation": 3, "dtype": "complex64"}),
    "shared sites": (m.toric_code(), square(3, 2), {"e": 2, "m": 2}, {"hard_core": False}),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_other_kinds_of_short_orbits(name):
    *system, options = SYSTEMS[name]
    own = ja.Basis(*system, momentum=(0, 0), **options)
    H = hamiltonian(own) + ja.interaction(own, lambda r: 1 / (1 + r))
    assert_same_product(H, 1e-4 if "dtype" in options else 1e-11)


@pytest.mark.parametrize("multiplied_out", [False, True])
def test_hops_that_conjugate_in_the_jax_kernel(multiplied_out, monkeypatch):
    monkeypatch.setenv("JAXANYONS_KERNEL", "xla")
    size = lambda layout, pairs, _: multiplied_out * pairs * layout.fusion_dim  # noqa: E731
    monkeypatch.setattr("jaxanyons.kernels.pieces.Products.size", size)
    lattice = square(4, 4 + multiplied_out)  # or both would get the same compiled program
    assert_same_product(ja.hopping(ja.Basis(FIBONACCI, lattice, 3, momentum=(2, 1))))


def test_the_native_listing(monkeypatch):
    monkeypatch.setattr(twins, "_LEAST_ROWS", 0)
    assert_same_product(hamiltonian())


@pytest.mark.long
def test_random_systems():
    systems = (random_hamiltonian(seed)[0] for seed in range(1000, 1020))
    halves = [H for H in systems if H.shape[0] and is_real(halved(H).space)]
    assert len(halves) >= 6
    for H in halves:
        assert_same_product(H)


@pytest.mark.gpu
@pytest.mark.parametrize("k", [1, 5])
def test_the_lowest_levels_need_no_table_of_the_whole(k, built):
    found = ja.eigsh(H := hamiltonian(), k)
    assert built == [True]
    assert_lowest(H, found)
    ja.eigsh(2 * H, k, states=False)
    assert built == [True]
    np.testing.assert_allclose(H @ found.states[0], found.energies[0] * found.states[0], atol=1e-8)
    assert built == [True, False]


def test_every_copy_of_a_degenerate_level():
    """Free fermions have large multiplets."""
    H = ja.hopping(ja.Basis(m.fermion(), square(4, 4), 4, momentum=(1, 0)))
    assert is_real(halved(H).space)
    assert np.ptp(spectrum(H)[4:10]) < 1e-12
    assert_lowest(H, ja.eigsh(H, 12))


def test_the_chance_to_miss_a_level_is_that_of_a_complex_search():
    searched, rng = halved(H := hamiltonian()), np.random.default_rng(0)
    real, complex_ = rng.normal(size=10**6), rng.normal(0, 0.5**0.5, 2 * 10**6).view(complex)
    for space, amplitudes in ((searched.space, real), (H.space, complex_)):
        chance = (abs(amplitudes) < missed_levels.rare_amplitude(1e-3, space)).mean()
        assert 0.6e-3 < chance < 1.2e-3


@pytest.mark.parametrize(("V", "offset"), [(-30, 0), (0.7, 1e3), (1e7, 0)])
def test_no_state_that_the_symmetry_reverses_grows_out_of_rounding(V, offset):
    """Attraction makes a square the lowest state, which the mirror fixes."""
    H = hamiltonian(V=V) + offset
    assert_lowest(H, ja.eigsh(H, 5), atol=1e-6)


@pytest.mark.long
def test_levels_near_an_energy():
    found, levels = ja.eigsh(H := hamiltonian(), 4, near=1.3), spectrum(hamiltonian())
    nearest = np.sort(levels[np.argsort(abs(levels - 1.3))[:4]])
    np.testing.assert_allclose(found.energies, nearest, atol=1e-9)
    np.testing.assert_allclose(dense(H) @ found.states.T, found.states.T * nearest, atol=1e-8)


@pytest.mark.long
def test_a_product_on_several_devices():
    T = ja.hopping(own := basis(devices=2, sharded=True))
    H = T + 0.1 * T @ ja.repulsion(own) @ T
    assert is_real(halved(H).space)
    assert_lowest(H, ja.eigsh(H, 2))


@pytest.mark.parametrize("devices", [None, pytest.param(2, marks=pytest.mark.long)])
def test_a_sweep(devices, built):
    H, momenta = hamiltonian(), [(0, 1), (2, 1), (0, 2)]
    found = ja.sweep(H, momenta=momenta, states=True, devices=devices)
    assert built == [True]
    assert list(found) == momenta
    for momentum in momenta:
        assert_lowest(hamiltonian(basis(momentum)), found[momentum])


def test_a_sweep_takes_whole_sectors_first_or_alone(built):
    def semions(momentum):
        own = ja.Basis(m.semion(), square(5, 5), 2, momentum=momentum)
        return ja.hopping(own)

    H, momenta = semions((0, 0)), [(0, 1), (1, 2), (0, 2)]
    ja.sweep(H, momenta=momenta[:1], symmetry=False)
    assert built == [False]
    found = ja.sweep(H, momenta=momenta)
    assert built == [False, True]
    for momentum in momenta:
        np.testing.assert_allclose(found[momentum].energies, spectrum(semions(momentum))[:1])


def test_the_gradient_by_a_coupling_that_breaks_the_symmetry(built):
    own, step = basis(), 1e-4

    def H(numbers):
        corner = ja.cluster_projector(own, [(0, 0), (1, 0), (1, 1)], "tau", numbers[1])
        return ja.hopping(own, flux=(numbers[0], 0)) + corner

    np.testing.assert_allclose(ja.ground_energy(H([0, 0])), spectrum(H([0, 0]))[0])
    assert all(built)
    slopes = jax.grad(lambda numbers: ja.ground_energy(H(numbers)))(np.zeros(2))
    exact = [(spectrum(H(own))[0] - spectrum(H(-own))[0]) / (2 * step) for own in step * np.eye(2)]
    assert exact[1] > 0.01
    np.testing.assert_allclose(slopes, exact, atol=1e-7)


def test_traces(built):
    H, temperatures = hamiltonian(), np.array([1.0, 4.0])
    found = ja.thermodynamics(H, temperatures, samples=30)
    density = ja.density_of_states(H, [0.0, 3.0], width=1.0, samples=30)
    assert built == [True]
    weights = np.exp(-(levels := spectrum(H)[:, None]) / temperatures)
    assert (
        abs(found.energy - (levels * weights).sum(0) / weights.sum(0)) < 4 * found.energy_error
    ).all()
    peaks = np.exp(-((levels - density.energies) ** 2) / 2) / np.sqrt(2 * np.pi)
    assert (abs(density.density - peaks.sum(0)) < 4 * density.density_error).all()
    # The error of so many complex vectors.
    expected = np.sqrt(len(levels) * peaks.var(axis=0) / 30)
    assert (abs(density.density_error / expected - 1) < 0.25).all()


@pytest.mark.parametrize("k", [1, 5])
@pytest.mark.parametrize(("begun", "resumed"), [(0, 0), (np.inf, 0), (0, np.inf)])
def test_a_checkpoint_goes_on_whichever_way_it_began(k, begun, resumed, tmp_path, monkeypatch):
    H, searched, new_search = hamiltonian(), [], eigsh.new_search
    monkeypatch.setattr(sizes, "_LARGE", begun)
    uninterrupted = ja.eigsh(H, k, checkpoint=tmp_path / "at once")
    with pytest.raises(ja.ConvergenceError):
        ja.eigsh(H, k, checkpoint=tmp_path / "run", max_matvecs=50)
    monkeypatch.setattr(sizes, "_LARGE", resumed)
    monkeypatch.setattr(
        eigsh, "new_search", lambda H, task: searched.append(H) or new_search(H, task)
    )
    assert_lowest(H, found := ja.eigsh(H, k, checkpoint=tmp_path / "run"))
    assert is_real(searched[-1].space) == (begun == resumed)
    assert found.matvecs < 2 * uninterrupted.matvecs
    again = ja.eigsh(H, k, checkpoint=tmp_path / "at once")
    np.testing.assert_allclose(again.states, uninterrupted.states, atol=1e-13)


def test_a_half_with_no_room_leaves_the_search_to_the_whole(monkeypatch):
    H = hamiltonian()

    def refuse(*_):
        raise MemoryError

    monkeypatch.setattr(sizes, "require_room", refuse)
    assert_lowest(H, ja.eigsh(H))


def test_a_term_on_one_bond_keeps_its_short_table(monkeypatch):
    monkeypatch.setattr("jaxanyons.operators.clusters.LEAST_WORK", 0)
    own, weights = ja.Basis(m.fermion(), square(3, 4), 9), np.zeros((3, 4, 2))
    weights[0, 0, 0] = 1
    assert_same_product(H := ja.fusion_projector(own, "1", weights))
    whole, half_of_it = (K.kernel().tables[0].passes[0].hops.sources.size for K in (H, halved(H)))
    assert half_of_it < whole


def test_the_half_is_freed_with_its_operator():
    rows = weakref.ref(halved(H := hamiltonian()).space.entries.rows)
    gc.collect()
    assert rows() is not None
    del H
    gc.collect()
    assert rows() is None


def test_an_operator_whose_tables_wait_is_still_a_pytree_and_a_pickle(built):
    H = hamiltonian()
    psi, exact = random_state(H.shape[0]), dense(H) @ random_state(H.shape[0])
    assert not built
    np.testing.assert_allclose(jax.jit(lambda psi: H @ psi)(psi), exact, atol=1e-12)
    np.testing.assert_allclose(jax.jit(lambda H: H @ psi)(hamiltonian()), exact, atol=1e-12)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(hamiltonian())) @ psi, exact, atol=1e-12)
    assert built == [False]


def test_the_command_line(built, capsys):
    flags = "--model fibonacci --lattice 4x4 --anyons 4 --momentum 0,1 --repulsion 0.7"
    main(["spectrum", *flags.split()])
    assert built == [True]
    assert f"{spectrum(hamiltonian())[0]:.8f}"[:-1] in capsys.readouterr().out
