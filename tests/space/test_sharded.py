"""States that stay on their devices, beside dense matrices and the states of one device."""

import json
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from processes import run_pair
from scipy.linalg import expm
from systems import REP_A4, VALUES, case_basis, case_hamiltonian, dense, random_state

import jaxanyons as ja
from jaxanyons.lattices import chain, square
from jaxanyons.runtime import transfers
from jaxanyons.space import path_rows
from jaxanyons.space.basis import sector_of

fibonacci = ja.models.fibonacci()
# Fibonacci 4×4, N=4, sector (1, 2): 109 full and 13 short orbits, which divide evenly by no count.
CASE = VALUES["sectors"][10]
SITES = [(0, 0), (1, 1), (2, 1), (0, 3)]
every_count = pytest.mark.parametrize("devices", [2, 3, 8])


def same(first, second, atol=1e-12):
    np.testing.assert_allclose(first, second, atol=atol, rtol=0)


def sharded(devices):
    return case_hamiltonian(CASE, devices=devices, sharded=True)


def with_junk(basis, state, devices):
    padded = np.append(state, np.resize([np.nan, 1e300, np.inf], basis.size - basis.dim))
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:devices]), ("own",))
    return jax.device_put(
        padded, jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("own"))
    )


def amplitudes(basis, states, devices):
    """Those of states that are split evenly, and have zeros in their padding."""
    shares = [shard.data.shape for shard in states.addressable_shards]
    assert shares == [(*states.shape[:-1], basis.size // devices)] * devices
    assert states.shape[-1] == basis.size and not np.asarray(states)[..., basis.dim :].any()
    return np.asarray(states)[..., : basis.dim]


@pytest.fixture(scope="module")
def alone():
    return case_hamiltonian(CASE)


@every_count
def test_products_and_levels(devices, alone):
    H, matrix, state = sharded(devices), dense(alone), random_state(CASE["dim"])
    basis, psi = H.basis, with_junk(H.basis, state, devices)
    assert basis.dim == CASE["dim"] < basis.size and H.to_scipy().shape == H.shape == matrix.shape
    same(amplitudes(basis, basis.product_state(SITES), devices), alone.basis.product_state(SITES))
    for given in (psi, np.asarray(psi), state, jnp.asarray(state)):
        same(amplitudes(basis, H @ given, devices), matrix @ state)
    same(amplitudes(basis, jax.jit(lambda H, psi: H @ psi)(H, psi), devices), matrix @ state)
    same(amplitudes(basis, (H @ jnp.stack([psi, 2 * psi], 1)).T, devices)[1], 2 * matrix @ state)
    same(H.matvec(state), matrix @ state)
    # Every level is above 0, which the padding would add.
    for options in ({}, {"start": psi, "seed": 1}):
        result = ja.eigsh(H + 50, 1 + devices % 2, **options)
        levels, states = result.energies - 50, amplitudes(basis, result.states, devices)
        same(levels, CASE["lowest"][: len(levels)], atol=1e-8)
        same(states @ matrix.T, levels[:, None] * states, atol=1e-7)


@every_count
@pytest.mark.long
def test_evolution_and_observables(devices, alone):
    H, state = sharded(devices), random_state(CASE["dim"])
    basis, psi = H.basis, with_junk(H.basis, state, devices)
    exact = np.array([expm(-1j * t * dense(alone)) @ state for t in (0.3, 0.7)])
    kept = ja.evolve(H, psi, [0.3, 0.7])
    same(amplitudes(basis, kept.observed, devices), exact, atol=1e-9)
    same(amplitudes(basis, kept.state, devices), exact[1], atol=1e-9)

    def observe(state):
        amplitudes(basis, state, devices)
        return jnp.vdot(kept.state, state), abs(state) ** 2

    overlaps, weights = ja.evolve(H, psi, [0.3, 0.7], observe=observe).observed
    same(overlaps, exact @ exact[1].conj(), atol=1e-9)
    same(amplitudes(basis, weights, devices), abs(exact) ** 2, atol=1e-9)
    same(ja.expectation(H, psi), np.vdot(state, dense(alone) @ state))
    for function in (ja.density_correlations, ja.pair_correlations)[: 1 + devices % 2]:
        same(function(basis, psi), function(alone.basis, state))
    same(basis.density(psi), np.full((4, 4), 0.25))
    levels, vectors = np.linalg.eigh(dense(alone))
    lorentzian = (abs(state @ vectors.conj()) ** 2 / ((levels - 1) ** 2 + 1)).sum() / np.pi
    same(ja.spectral_function(H, psi, [1.0], broadening=1.0).values, [lorentzian], atol=1e-6)


def test_a_tiny_state_and_the_calls_that_run_on_the_host(alone):
    H, state = sharded(3), random_state(CASE["dim"])
    psi = with_junk(H.basis, state, 3)
    tiny = ja.spectral_function(H, psi * 1e-150, [1.0]).values * 1e300
    same(tiny, ja.spectral_function(alone, state, [1.0]).values, atol=1e-6)
    found, expected = ja.amplitudes(H.basis, psi, SITES), ja.amplitudes(alone.basis, state, SITES)
    same(list(found.values()), list(expected.values()))
    same(ja.eigvalsh(H + 50)[:2] - 50, CASE["lowest"][:2], atol=1e-9)


def test_the_chern_number():
    """The lowest band of one flux quantum has |C| = 1."""
    basis = ja.Basis(ja.models.boson(), square(3, 3), 1, devices=2, sharded=True)
    assert abs(ja.chern_number(ja.hopping(basis, field=1), grid=3).value) == 1


def test_maps_and_gradients():
    def run(**options):
        fewer = ja.Basis(fibonacci, square(4, 4), 2, momentum=(1, 0), **options)
        basis = case_basis(CASE, **options)
        B, H = ja.pair_creation(fewer, basis), ja.hopping(basis)
        psi = np.append(random_state(basis.dim), np.ones(basis.size - basis.dim))

        def weight(t, psi):
            return jnp.linalg.norm(B.adjoint() @ ja.evolve(t * H, psi, [0.2]).state)

        return fewer, basis, B.adjoint() @ psi, jax.jit(jax.grad(weight, (0, 1)))(1.0, psi)

    fewer, basis, image, (by_t, by_psi) = run(devices=3, sharded=True)
    *_, whole_image, (whole_by_t, whole_by_psi) = run()
    same(amplitudes(fewer, image, 3), whole_image)
    same(by_t, whole_by_t, atol=1e-8)
    same(amplitudes(basis, by_psi, 3), whole_by_psi, atol=1e-8)


SHAPES = {
    "most rows are reduced": (REP_A4, square(2, 2), {"3": 4}, (0, 1), False),
    "more devices than rows": (fibonacci, square(2, 2), 2, (0, 0), True),
    "no short orbit": (fibonacci, square(3, 3), 2, None, True),
    "rows of paths": (fibonacci, chain(12), 12, (4, None), True),
}


@pytest.mark.parametrize("devices", [3, 8])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_of_basis(shape, devices, monkeypatch, tmp_path):
    monkeypatch.setattr(path_rows, "LEAST_FUSION_DIM", 300)
    *system, momentum, hard_core = SHAPES[shape]
    options = {"momentum": momentum, "hard_core": hard_core}
    basis = ja.Basis(*system, **options, devices=devices, sharded=True)
    whole, state = ja.Basis(*system, **options), random_state(basis.dim)
    sector, psi = sector_of(basis), with_junk(basis, state, devices)
    same(sector.embed(psi), sector.embed(state), atol=0)
    same(amplitudes(basis, sector.extract(sector.embed(psi)), devices), state, atol=0)
    stored = transfers.LazyArray.of(np.asarray(sector.to_stored(sector.embed(psi))))
    same(sector.from_stored(stored, sector.stored_layout()), sector.embed(psi))
    ja.save(tmp_path / "split", psi, basis)
    same(ja.load(tmp_path / "split", whole), state)
    ja.save(tmp_path / "whole", state, whole)
    same(amplitudes(basis, ja.load(tmp_path / "whole", basis), devices), state)


def test_an_empty_sector():
    basis = ja.Basis(ja.models.boson(), chain(3), 3, momentum=1, devices=2, sharded=True)
    assert basis.dim == 0
    same(ja.repulsion(basis) @ np.ones(basis.size, complex), np.zeros(basis.size))


def test_on_one_device_it_changes_nothing(alone):
    basis = case_basis(CASE, sharded=True)
    assert basis == alone.basis and basis.size == basis.dim
    assert case_basis(CASE, devices=3).size == basis.dim


def test_bad_input():
    H, gathered = sharded(3), case_hamiltonian(CASE, devices=3)
    basis = H.basis
    with pytest.raises(TypeError, match="sharded"):
        case_basis(CASE, devices=3, sharded="yes")
    with pytest.raises(ValueError, match=rf"\({basis.size},\), the size of the basis"):
        H @ np.ones(basis.size + 1)
    with pytest.raises(ValueError, match=r"different bases.*sharded"):
        H + gathered
    with pytest.raises(ValueError, match="same sharded"):
        ja.pair_creation(ja.Basis(fibonacci, square(4, 4), 2, momentum=(0, 0), devices=3), basis)
    only_junk = with_junk(basis, np.zeros(basis.dim), 3)
    for psi in (only_junk, np.asarray(only_junk)):
        with pytest.raises(ValueError, match="is zero"):
            ja.expectation(H, psi)


@pytest.mark.parametrize(
    ("first", "second"), [(3, None), (None, 8), (2, 3), (3, "gathered")], ids=str
)
@pytest.mark.long
def test_files_open_on_any_devices(first, second, alone, tmp_path, monkeypatch):
    monkeypatch.setattr(transfers, "_BLOCK_BYTES", 1000)
    options = {None: {}, "gathered": {"devices": 2}}
    writer, reader = (
        case_hamiltonian(CASE, **options.get(n, {"devices": n, "sharded": True}))
        for n in (first, second)
    )

    def read(states):
        if second in options:
            return np.asarray(states)
        return amplitudes(reader.basis, states, second)

    state, matrix = random_state(CASE["dim"]), dense(alone)
    exact = np.array([expm(-1j * t * matrix) @ state for t in (0.1, 0.2, 0.4)])

    def observe(psi):
        return {"weights": abs(psi) ** 2, "first": psi[0]}

    for name, function in {"kept": None, "own": observe}.items():
        run = ja.evolve(writer, state, [0.1, 0.2], observe=function, checkpoint=tmp_path / name)
        ja.save(tmp_path / f"{name}.npz", run, writer)
    kept = ja.load(tmp_path / "kept.npz", reader)
    same(read(kept.observed), exact[:2], atol=1e-9)
    same(read(kept.state), exact[1], atol=1e-9)
    weights = ja.load(tmp_path / "own.npz", reader).observed["weights"]
    same(read(weights) if first else weights, abs(exact[:2]) ** 2, atol=1e-9)

    longer = ja.evolve(reader, state, [0.1, 0.2, 0.4], checkpoint=tmp_path / "kept")
    same(read(longer.observed), exact, atol=1e-9)
    run = ja.evolve(reader, state, [0.1, 0.2, 0.4], observe=observe, checkpoint=tmp_path / "own")
    same(read(run.observed["weights"]), abs(exact) ** 2, atol=1e-9)
    same(run.observed["first"], exact[:, 0], atol=1e-9)

    with pytest.raises(ja.ConvergenceError):
        ja.eigsh(writer, max_matvecs=30, checkpoint=tmp_path / "search")
    ja.save(tmp_path / "ground", ja.eigsh(reader, checkpoint=tmp_path / "search"), reader)
    (ground,) = read(ja.load(tmp_path / "ground", reader).states)
    same(matrix @ ground, CASE["lowest"][0] * ground, atol=1e-8)


def test_what_is_observed_in_the_padding_is_kept(tmp_path):
    H = sharded(3)
    run = ja.evolve(H, random_state(CASE["dim"]), [0.1], observe=lambda psi: psi + 1)
    ja.save(tmp_path / "run", run, H)
    same(ja.load(tmp_path / "run", H).observed, run.observed, atol=0)


def test_a_checkpoint_knows_a_state_that_observe_closes_over(tmp_path):
    H = sharded(3)
    psi = H @ random_state(CASE["dim"])

    def run(bra):
        return ja.evolve(H, psi, [0.1], observe=lambda ket: bra @ ket, checkpoint=tmp_path)

    same(run(psi).observed, run(psi + 0).observed, atol=0)
    with pytest.raises(ValueError, match="another `observe`"):
        run(psi.at[H.basis.dim - 1].multiply(1 + 1e-9))


@pytest.mark.long
def test_the_host_holds_about_one_share(tmp_path, monkeypatch):
    """NumPy reports its memory to tracemalloc. JAX does not, and is made to copy what it gets."""
    monkeypatch.setattr(transfers, "_BLOCK_BYTES", 2**16)
    put = jax.device_put

    def copying(array, *where, **options):
        result = put(array, *where, **options)
        return jnp.copy(result) if isinstance(array, np.ndarray) and array.size > 10**4 else result

    lattice, sites = square(5, 4), [(x, y) for x in range(4) for y in (0, 1 + x % 3)]
    basis = ja.Basis(fibonacci, lattice, 8, momentum=(1, 2), devices=8, sharded=True)
    H, psi = ja.hopping(basis), basis.product_state(sites)
    monkeypatch.setattr(jax, "device_put", copying)

    def resumed(run):
        for times in ([0.01], [0.01, 0.02]):
            result = ja.evolve(H, psi, times, checkpoint=tmp_path / run)
        return result

    calls = {
        "product_state": lambda run: basis.product_state(sites),
        "H @ psi": lambda run: H @ psi,
        "eigsh": lambda run: ja.eigsh(H, tol=0.1, checkpoint=tmp_path / f"search{run}"),
        "save": lambda run: ja.save(tmp_path / "file", resumed(run), H),
        "load": lambda run: ja.load(tmp_path / "file", H),
    }
    for name, call in calls.items():
        call("that compiles")
        tracemalloc.start()
        call("that is measured")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        # JAX lets go of one share only when it gets the next. Those of two kept states are double.
        assert peak < (5.5 if name in ("save", "load") else 3) * psi.nbytes / 8, name


WORKER = """
import json, sys
import jaxanyons as ja
import jax, jax.numpy as jnp, numpy as np
from jaxanyons.runtime import transfers

transfers._BLOCK_BYTES, folder = 1000, sys.argv[1]
lattice = ja.lattices.square(4, 4)
basis = ja.Basis(ja.models.fibonacci(), lattice, 4, momentum=(1, 2), devices=2, sharded=True)
H, psi = ja.hopping(basis), basis.product_state([(0, 0), (1, 1), (2, 1), (0, 3)])
for times in ([0.2], [0.2, 0.5]):
    run = ja.evolve(H, H @ psi, times, checkpoint=f"{folder}/run")
ja.save(f"{folder}/run.npz", run, H)
ja.save(f"{folder}/levels.npz", ja.eigsh(H, 2, checkpoint=f"{folder}/search"), H)
run, levels = ja.load(f"{folder}/run.npz", H), ja.load(f"{folder}/levels.npz", H)
try:
    ja.save(f"{folder}/run.npz/below a file", run, H)
    raise AssertionError("the first process's failure was missed")
except OSError:
    pass
echo = ja.evolve(H, psi, [0.5], observe=lambda state: jnp.vdot(psi, state)).observed
arrays = psi, run.observed, levels.states
print(json.dumps({
    "own": [[s.data.shape for s in array.addressable_shards] for array in arrays],
    "size": basis.size,
    "energy": float(ja.expectation(H, levels.states[0])),
    "echo": np.asarray(echo).view(float).tolist(),
    "anyons": float(basis.density(levels.states[1]).sum()),
    "weight": float(ja.spectral_function(H, psi, [0.0], broadening=3.0).weights.sum()),
}))
"""


@pytest.mark.long
def test_two_processes(alone, tmp_path):
    outputs, matrix = run_pair(WORKER, tmp_path), dense(alone)
    psi = np.asarray(alone.basis.product_state(SITES))
    for result in (json.loads(out.splitlines()[-1]) for out in outputs):
        half = result["size"] // 2
        assert result["own"] == [[[half]], [[2, half]], [[2, half]]]
        numbers = [result[name] for name in ("energy", "anyons", "weight")]
        same(numbers, [CASE["lowest"][0], 4, 1], atol=1e-9)
        same(complex(*result["echo"]), np.vdot(psi, expm(-0.5j * matrix) @ psi), atol=1e-9)
    exact = [expm(-1j * t * matrix) @ matrix @ psi for t in (0.2, 0.5)]
    same(ja.load(tmp_path / "run.npz", alone).observed, exact, atol=1e-8)
    states = np.asarray(ja.load(tmp_path / "levels.npz", alone).states)
    same(matrix @ states.T, CASE["lowest"][:2] * states.T, atol=1e-8)


@pytest.mark.parametrize("change", ["compressed", "a flipped bit"])
def test_a_file_that_was_changed(change, tmp_path):
    H, state = sharded(3), random_state(CASE["dim"])
    ja.save(path := tmp_path / "state.npz", state, H)
    with np.load(path) as file:
        arrays = dict(file)
    if change == "compressed":
        np.savez_compressed(path, **arrays)
        same(amplitudes(H.basis, ja.load(path, H), 3), state)
    else:
        content = bytearray(path.read_bytes())
        content[content.index(arrays["state"].tobytes()) + 9] ^= 1
        path.write_bytes(content)
        with pytest.raises(ValueError, match="corrupt"):
            ja.load(path, H)
