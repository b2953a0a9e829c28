"""The eigensolvers and their checkpoints on several CPU devices, in child processes."""

import os
import subprocess
import sys

import numpy as np
import pytest
from processes import run_pair

import jaxanyons as ja

pytestmark = pytest.mark.slow

# Four Fibonacci anyons on a 4×4 torus, from an independent explicit-matrix calculation.
LOWEST = [-10.0475002286, -9.9252373221, -9.5603189794]
SYSTEM = """
import sys
import jaxanyons as ja
import jax
import numpy as np
from jaxanyons.interface.protocols import linear_map
from jaxanyons.solvers import stack
from jaxanyons.solvers.eigen import eigsh, krylov_basis

eigsh._LANCZOS_FROM = 0

def hopping(**options):
    lattice = ja.lattices.square(4, 4)
    return ja.hopping(ja.Basis(ja.models.fibonacci(), lattice, 4, momentum=(0, 2), **options))
"""
SPLIT = """
H = hopping(devices=3)
for k in (1, 3):
    ja.save(f"{sys.argv[1]}/result{k}.npz", ja.eigsh(H, k, checkpoint=f"{sys.argv[1]}/to{k}"), H)
    try:
        ja.eigsh(H, k, max_matvecs=60, checkpoint=f"{sys.argv[1]}/from{k}")
    except ja.ConvergenceError:
        pass
vector = linear_map(H).space.embed(np.ones(H.shape[0]))
rows = stack.empty_stack(8, vector)
for function, arguments in [
    (krylov_basis.orthonormalised, (rows, np.int32(3), vector)),
    (stack.rotate, (rows, np.eye(4, 8), 3)),
    (stack.with_row, (rows, np.int32(3), vector)),
]:
    compiled = function.lower(*arguments).compile()
    assert compiled.memory_analysis().output_size_in_bytes < rows.nbytes / 2
    gathers = [line for line in compiled.as_text().splitlines() if " all-gather(" in line]
    assert not any("c128" in line or "f64[8," in line for line in gathers), gathers
"""
NEAR = """
H = hopping(devices=3)
ja.save(f"{sys.argv[1]}/near.npz", ja.eigsh(H, 3, near=-7.0), H)
"""
SECTORS = """
momenta = [(0, 0), (2, 2), (0, 2), (1, 2)]
results = ja.sweep(hopping(), momenta=momenta, devices=jax.devices()[1:], states=True)
assert {d for r in results.values() for d in r.states.devices()} == set(jax.devices()[1:])
ja.save(f"{sys.argv[1]}/sweep.npz", results, hopping())
"""
PROCESSES = """
import signal
from jaxanyons.storage.checkpoint import Checkpoint

folder = sys.argv[1]
signal.signal(signal.SIGINT, signal.default_int_handler)
H, due, calls = hopping(devices=2), Checkpoint.due, []

def interrupting(self):
    calls.append(None)
    if len(calls) == 20 and jax.process_index() == 1:
        signal.raise_signal(signal.SIGINT)
    return due(self)

Checkpoint.due = interrupting
for k in (1, 3):
    calls.clear()
    try:
        ja.eigsh(H, k, checkpoint=f"{folder}/run{k}")
        raise AssertionError("the other process's signal was missed")
    except KeyboardInterrupt:
        ja.save(f"{folder}/result{k}.npz", ja.eigsh(H, k, checkpoint=f"{folder}/run{k}"), H)
"""


def run_on_three_devices(code, folder):
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    command = [sys.executable, "-c", SYSTEM + code, folder]
    subprocess.run(command, env=environment, check=True, timeout=200)


@pytest.fixture(scope="module")
def H():
    lattice = ja.lattices.square(4, 4)
    return ja.hopping(ja.Basis(ja.models.fibonacci(), lattice, 4, momentum=(0, 2)))


def assert_lowest(result, H):
    k, states = len(result.energies), np.asarray(result.states)
    np.testing.assert_allclose(result.energies, LOWEST[:k], rtol=0, atol=1e-9)
    np.testing.assert_allclose(H.to_scipy() @ states.T, LOWEST[:k] * states.T, rtol=0, atol=2e-9)


def test_runs_move_between_one_device_and_three(H, tmp_path):
    for k in (1, 3):
        with pytest.raises(ja.ConvergenceError):
            ja.eigsh(H, k, max_matvecs=60, checkpoint=tmp_path / f"to{k}")
    run_on_three_devices(SPLIT, tmp_path)
    for k in (1, 3):
        assert_lowest(ja.load(tmp_path / f"result{k}.npz", H), H)
        assert_lowest(ja.eigsh(H, k, checkpoint=tmp_path / f"from{k}"), H)


def test_devices_take_whole_sectors(H, tmp_path):
    run_on_three_devices(SECTORS, tmp_path)
    results = ja.load(tmp_path / "sweep.npz", H)
    assert_lowest(results[0, 2], H)
    energies = [result.energies[0] for result in results.values()]
    expected = [-11.7388906794, -8.3395932216, LOWEST[0], -9.3879273602]
    np.testing.assert_allclose(energies, expected, rtol=0, atol=1e-9)


def test_two_processes_stop_together_and_resume(H, tmp_path):
    run_pair(SYSTEM + PROCESSES, tmp_path)
    for k in (1, 3):
        assert_lowest(ja.load(tmp_path / f"result{k}.npz", H), H)


def test_levels_near_an_energy_on_three_devices(tmp_path):
    run_on_three_devices(NEAR, tmp_path)
    H = ja.hopping(ja.Basis(ja.models.fibonacci(), ja.lattices.square(4, 4), 4, momentum=(0, 2)))
    found, levels = ja.load(tmp_path / "near.npz", H), ja.eigvalsh(H)
    expected = np.sort(levels[np.argsort(abs(levels + 7))[:3]])
    np.testing.assert_allclose(found.energies, expected, rtol=0, atol=1e-12)
    states = np.asarray(found.states).T
    np.testing.assert_allclose(H.to_scipy() @ states, states * expected, rtol=0, atol=1e-9)
