"""States and tables split over several devices, and over several processes."""

import copy
import json
import pickle

import jax
import numpy as np
import pytest
from processes import run_pair
from scipy.linalg import expm
from systems import VALUES, case_hamiltonian, dense, random_state

import jaxanyons as ja
from jaxanyons.interface.protocols import linear_map
from jaxanyons.lattices import square
from jaxanyons.solvers import lanczos

fibonacci = ja.models.fibonacci()
# Fibonacci 4×4, N=4, sector (1, 2): 109 full and 13 short orbits, which divide evenly by no count.
CASE = VALUES["sectors"][10]


def same(first, second, atol=1e-12):
    np.testing.assert_allclose(first, second, atol=atol, rtol=0)


@pytest.mark.parametrize("devices", [2, 3, 8])
def test_results_equal_those_of_one_device(devices):
    H, alone = case_hamiltonian(CASE, devices=devices), case_hamiltonian(CASE)
    psi, matrix = random_state(CASE["dim"]), dense(alone)
    same(H @ psi, matrix @ psi)
    result = ja.eigsh(H, 1 + devices % 2, method="lanczos")
    same(result.energies, CASE["lowest"][: len(result.energies)], atol=1e-9)
    same(result.states @ matrix.T, result.energies[:, None] * result.states, atol=1e-8)
    evolved = ja.evolve(H, psi, [0.7], observe=H.basis.density)
    same(evolved.state, expm(-0.7j * matrix) @ psi, atol=1e-9)
    same(evolved.observed, np.full((1, 4, 4), 0.25), atol=1e-9)


def test_all_terms_observables_and_gradients():
    def run(devices):
        basis = ja.Basis(ja.models.ising(), square(3, 2), {"sigma": 2, "psi": 1}, devices=devices)
        psi = random_state(basis.dim)

        def build(t):
            H = ja.hopping(basis, t) + ja.repulsion(basis) - ja.fusion_projector(basis, "psi")
            return H + ja.potential(basis, np.arange(6.0).reshape(3, 2))

        slope = jax.grad(lambda t: ja.expectation(build(t), psi))(1.0)
        return build(1.0) @ psi, slope, basis.density(psi), ja.bond_currents(build(1.0), psi)

    for split, whole in zip(run(3), run(None), strict=True):
        same(split, whole)


def test_more_devices_than_rows():
    basis = ja.Basis(fibonacci, square(2, 2), 2, momentum=(0, 0), devices=8)
    same(ja.eigsh(ja.hopping(basis), method="lanczos").energies, [-4.7148855833], atol=1e-9)


def test_memory_per_device_falls():
    def per_device(devices):
        H = ja.hopping(ja.Basis(fibonacci, square(6, 6), 5, momentum=(1, 2), devices=devices))
        vector = linear_map(H).space.embed(np.ones(H.shape[0]))
        program = lanczos._step.lower(
            linear_map(H).kernel(), vector, vector, lanczos.Scalars.initial(linear_map(H))
        ).compile()
        assert "all-gather" not in program.as_text()
        psi = random_state(H.shape[0])
        same(H @ psi, H.to_scipy() @ psi)
        memory = program.memory_analysis()
        return memory.argument_size_in_bytes + memory.temp_size_in_bytes

    assert per_device(8) < 0.45 * per_device(2)


WORKER = """
import json, sys
import jaxanyons as ja
import jax, numpy as np
from jaxanyons.tables import passes

folder = sys.argv[1]
built, build = [], passes._list_part
passes._list_part = lambda *given: built.append(given[1]) or build(*given)
basis = ja.Basis(ja.models.fibonacci(), ja.lattices.square(4, 4), 4, momentum=(1, 2), devices=2)
H = ja.hopping(basis)
ground = ja.eigsh(H, checkpoint=folder, checkpoint_every=0.5)
psi = basis.product_state([(0, 0), (1, 1), (2, 1), (0, 3)])
evolved = ja.evolve(H, psi, [0.5], observe=basis.density)
print(json.dumps({
    "built": built,
    "energies": [*ground.energies.tolist(), *ja.eigsh(H, 2).energies.tolist()],
    "state": np.array(evolved.state).view(float).tolist(),
    "anyons": float(evolved.observed.sum()),
}))
"""


@pytest.mark.long
def test_two_processes(tmp_path):
    outputs = run_pair(WORKER, tmp_path / "run")
    H = case_hamiltonian(CASE)
    psi = H.basis.product_state([(0, 0), (1, 1), (2, 1), (0, 3)])
    for i, out in enumerate(outputs):
        result = json.loads(out.splitlines()[-1])
        assert result["built"] == [i]
        same(result["energies"], [CASE["lowest"][0], *CASE["lowest"][:2]], atol=1e-9)
        same(np.array(result["state"]).view(complex), expm(-0.5j * dense(H)) @ psi, atol=1e-9)
        same(result["anyons"], 4, atol=1e-9)
    resumed = ja.eigsh(H, checkpoint=tmp_path / "run")
    same(dense(H) @ resumed.states[0], CASE["lowest"][0] * resumed.states[0], atol=1e-8)


@pytest.mark.parametrize("devices", [1, 3])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda own: pickle.loads(pickle.dumps(own))])
def test_a_basis_on_named_devices_can_be_copied(devices, clone):
    basis = ja.Basis(ja.models.boson(), ja.lattices.chain(8), 1, devices=devices)
    assert clone(basis) == basis
    for H in (ja.hopping(clone(basis)), clone(ja.hopping(basis))):
        same(H @ np.ones(8), np.full(8, -2.0))
