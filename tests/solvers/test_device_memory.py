"""What the solvers ask of the memory of accelerators and of the host, with stand-ins for both."""

import dataclasses
import re
import types

import jax
import numpy as np
import pytest
from systems import compilations

import jaxanyons as ja
from jaxanyons.interface.budget import budget
from jaxanyons.interface.protocols import linear_map
from jaxanyons.kernels.matvec import Matvec
from jaxanyons.operators.operator import terms_of
from jaxanyons.runtime import memory
from jaxanyons.runtime.memory import Budget
from jaxanyons.solvers import lanczos
from jaxanyons.solvers.eigen.eigsh import plan
from jaxanyons.solvers.sweep import Searches

GB = 10**9
WASTED = 2**28  # of a GPU's pool, where vectors are large


def accelerator(platform="gpu", **figures):
    return types.SimpleNamespace(platform=platform, memory_stats=lambda: figures or None)


def hopping(size=(4, 4), **options):
    lattice = ja.lattices.square(*size)
    return ja.hopping(ja.Basis(ja.models.fibonacci(), lattice, 4, momentum=(0, 2), **options))


def pretend(monkeypatch, device, **changes):
    """Every budget is that of `device`, which may be a function of the real one."""

    def other(*arguments):
        own = Budget(*arguments)
        place = device(own.device) if callable(device) else device
        return dataclasses.replace(own, device=place, reserved=0, **changes)

    monkeypatch.setattr("jaxanyons.interface.budget.Budget", other)


NEW, OLD = "XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"


@pytest.mark.parametrize(
    ("platform", "version", "setting", "size", "advice"),
    [
        ("gpu", (0, 11, 2), {}, 70, f"{NEW}=0.95, set"),  # of 80 GB, with 5 in use
        ("gpu", (0, 11, 2), {}, 72, None),
        ("gpu", (0, 12, 2), {}, 70, None),  # the pool has the whole card already
        ("gpu", (0, 12, 2), {NEW: "0.6"}, 89, f"{NEW}=0.95, set"),  # of 100 GB
        ("gpu", (0, 11, 2), {OLD: "0.6"}, 89, f"{NEW}=0.95 in place of {OLD}"),
        ("gpu", (0, 11, 2), {NEW: "0.95"}, 56, None),
        ("tpu", (0, 11, 2), {}, 56, None),
    ],
)
def test_a_refusal_names_the_share_that_would_fit(
    platform, version, setting, size, advice, monkeypatch
):
    monkeypatch.setattr(jax, "__version_info__", version)
    for name in (NEW, OLD):
        monkeypatch.setenv(name, setting.get(name, ""))
    device = accelerator(platform, bytes_limit=60 * GB, bytes_in_use=5 * GB)
    with pytest.raises(MemoryError, match="55 GB is free") as refusal:
        memory.require(size * GB, "A job", "Do less.", device)
    assert advice in str(refusal.value) if advice else "FRACTION" not in str(refusal.value)


def test_a_device_without_figures_is_not_taken_for_the_host(monkeypatch):
    pretend(monkeypatch, accelerator(), vector_bytes=10**13)
    H = linear_map(hopping())
    assert plan(H, method="lanczos").vectors == 3
    assert plan(H, max_vectors=200).vectors == 200


@pytest.mark.parametrize(("vector", "wasted"), [(GB, WASTED), (GB // 20, GB // 10)])
def test_a_gpu_keeps_room_for_what_its_pool_wastes(vector, wasted):
    """In a pool of just 3.3 vectors, the third takes the rest, and the matvec then fails."""

    def budget(platform, more):
        device = accelerator(platform, bytes_limit=3.3 * vector + more)
        return memory.Budget(100, vector, 0.3, device=device)

    with pytest.raises(MemoryError):
        budget("gpu", wasted - 10).require(3, "A search")
    assert budget("gpu", wasted - 10).fits() == 2
    for roomy in budget("gpu", wasted + 10), budget("tpu", 10):
        roomy.require(3, "A search")
        assert roomy.fits() == 3


def test_free_memory_decides_the_vectors_that_are_kept(monkeypatch):
    pretend(monkeypatch, accelerator(bytes_limit=80 * GB + WASTED), vector_bytes=GB // 4)
    H = linear_map(hopping())
    assert plan(H, method="lanczos").vectors == 240  # three quarters
    assert plan(H, max_vectors=200).vectors == 200
    assert plan(H, max_vectors=300).vectors == 240
    sectors = H.space.symmetry.momenta()[:13]
    searches = Searches(dict.fromkeys(sectors, terms_of(H)), [None], 1, method="lanczos")
    assert searches.example.vectors == 231


def test_the_fullest_device_decides_for_a_sweep(monkeypatch):
    pretend(
        monkeypatch,
        lambda own: accelerator(bytes_limit=(60 + 40 * abs(own.id - 1)) * GB + WASTED),
        vector_bytes=GB,
    )
    H = linear_map(hopping())
    # These are CPU devices after all, so the three share three quarters of it.
    assert (
        Searches(
            dict.fromkeys(H.space.symmetry.momenta(), terms_of(H)),
            jax.devices()[:3],
            4,
            states=False,
            method="lanczos",
        ).example.vectors
        == 15
    )


@pytest.fixture
def small_host(monkeypatch):
    """It leaves the host room for so many states, beside devices with room for all."""

    def limit(H, states):
        room, available = states * H.shape[0] * 16, memory.available
        pretend(monkeypatch, accelerator(bytes_limit=GB))
        monkeypatch.setattr(memory, "_NEGLIGIBLE", 0)
        monkeypatch.setattr(memory, "available", lambda own=None: available(own) if own else room)

    return limit


GATHERS = {
    "eigsh": (4.5, lambda H, psi: ja.eigsh(H, 4, method="lanczos")),
    "sweep": (
        3.5,
        lambda H, psi: ja.sweep(H, momenta=[(0, 0), (0, 1), (1, 1)], states=True, method="lanczos"),
    ),
    "kept states": (10, lambda H, psi: ja.evolve(H, psi, np.linspace(0, 1, 10))),
    "final state": (0.5, lambda H, psi: ja.evolve(H, psi, [1.0], observe=H.basis.density)),
    "product": (0.5, lambda H, psi: H @ psi),
}


@pytest.mark.parametrize("name", GATHERS)
def test_a_gather_is_refused_before_the_solve(name, small_host, monkeypatch):
    H, (room, call) = hopping(devices=3), GATHERS[name]
    psi = jax.numpy.ones(H.shape[0], complex)
    small_host(H, room)
    monkeypatch.setattr(lanczos, "_step", None)
    monkeypatch.setattr(Matvec, "accumulate", None)
    with pytest.raises(MemoryError, match=r"gathered on the host.*sharded=True"):
        call(H, psi)


def test_what_is_not_gathered_needs_no_room_on_the_host(small_host, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxanyons.solvers.eigen.eigsh._LANCZOS_FROM", 0)
    H, sharded = hopping(devices=3), hopping(devices=3, sharded=True)
    ja.save(tmp_path / "state", np.ones(H.shape[0]), H)
    small_host(H, 0.9)
    # From an independent explicit-matrix calculation.
    assert ja.eigsh(H, states=False, method="lanczos").energies[0] == pytest.approx(
        -10.0475002286, abs=1e-9
    )
    for energy in (ja.ground_energy(H), ja.spectral_flow(H, [(0, 0)]).energies[0, 0]):
        assert energy == pytest.approx(-10.0475002286, abs=1e-9)
    ground = ja.eigsh(sharded, method="lanczos").states[0]
    assert ja.expectation(sharded, ground) == pytest.approx(-10.0475002286, abs=1e-9)
    assert ja.load(tmp_path / "state", sharded).shape == ground.shape
    for call in (ja.load, lambda _, H: H.basis.product_state([(0, 0), (1, 1), (2, 1), (0, 3)])):
        with pytest.raises(MemoryError, match="sharded=True"):
            call(tmp_path / "state", H)


def test_long_start_vectors_are_drawn_on_the_device(monkeypatch):
    H = hopping()
    monkeypatch.setattr("jaxanyons.solvers.vectors._DRAWN_ON_HOST", 10)
    monkeypatch.setattr(type(linear_map(H).space), "embed", None)
    assert ja.eigsh(H, 2, method="lanczos").energies[0] == pytest.approx(-10.0475002286, abs=1e-9)


@pytest.mark.parametrize("k", [1, 3])
def test_each_device_of_a_sweep_compiles_each_program_once(k):
    H, options = hopping((6, 3), devices=1), {"states": k == 1, "max_vectors": 4 if k == 1 else 20}
    with compilations() as names:
        bands = ja.sweep(H, k, devices=jax.devices()[5:6], **options)
    # A state is cut to each sector's own dimension, and `add_scaled` has several kinds of caller.
    own = [name for name in names if re.search("step|begin|draw|basis|ortho|rotate", name or "")]
    assert len(own) == len(set(own)) >= 3 * (None not in names)
    exact = ja.eigvalsh(H)[:k]
    np.testing.assert_allclose(bands[0, 2].energies, exact, atol=1e-9, rtol=0)


def test_a_basis_on_one_device_is_swept_on_four(tmp_path):
    H = hopping(devices=1)
    options = {"momenta": [(0, 0), (0, 1), (0, 2), (1, 1)], "devices": 4, "states": True}
    for more in ({}, {"checkpoint": tmp_path}, {"checkpoint": tmp_path}):
        bands = ja.sweep(H, **options, **more)
        assert bands[0, 2].energies[0] == pytest.approx(-10.0475002286, abs=1e-9)


@pytest.mark.parametrize("model", [ja.models.fibonacci(), ja.models.semion(), ja.models.boson()])
def test_the_reserve_covers_what_xla_stores_for_diagonal_factors(model):
    basis = ja.Basis(model, ja.lattices.square(6, 4), 6, momentum=(1, 2))
    T, V = ja.hopping(basis), ja.interaction(basis, lambda r: 1 / r)
    for H in (T + V, T + ja.potential(basis, 1.0), T + V @ V, V @ V @ V @ V):
        kernel = linear_map(H).kernel()
        vector = kernel.random(jax.random.key(0))
        program = jax.jit(lambda own, v: own.apply(v)).lower(kernel, vector).compile()
        needed = program.memory_analysis().temp_size_in_bytes / vector.nbytes
        assert needed <= kernel.temporaries("cpu") + 0.05


def test_cpu_devices_share_the_memory_of_the_host():
    basis = ja.Basis(ja.models.fermion(), ja.lattices.square(4, 4), 4, devices=4)
    assert 1 <= budget(ja.hopping(basis)).vector_bytes / (16 * basis.dim) < 1.5
