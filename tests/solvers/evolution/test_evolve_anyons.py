"""Evolution and thermal averages of real systems."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax import export
from places import DATA, PYTHONPATH
from toy_dynamics import dense_evolution, integrated, random_state

import jaxanyons as ja
from jaxanyons.interface.protocols import linear_map
from jaxanyons.solvers.evolution import chebyshev, integration, taylor
from jaxanyons.solvers.evolution.drive import traced_drive
from jaxanyons.solvers.evolution.propagators import compiled_advance

QUENCHES = json.loads((DATA / "values.json").read_text())["quenches"]


@pytest.mark.parametrize("case", QUENCHES, ids=lambda case: case["model"])
def test_quenches_match_the_independent_values(case):
    model = getattr(ja.models, case["model"])()
    basis = ja.Basis(model, ja.lattices.square(*case["size"]), case["anyons"])
    psi = basis.product_state([tuple(site) for site in case["sites"]])
    result = ja.evolve(ja.hopping(basis), psi, case["times"], observe=basis.density)
    np.testing.assert_allclose(result.observed.sum(axis=2), case["column_density"], atol=1e-9)


def test_free_fermions_in_a_shaken_lattice_move_as_single_particles():
    basis = ja.Basis(ja.models.fermion(), ja.lattices.square(4, 3), 3)
    sites, times = [(0, 0), (1, 2), (2, 2)], [0.7, 2.0]
    tilt = np.random.default_rng(0).normal(size=(4, 3))
    rings = [np.roll(np.eye(length), 1, 0) + np.roll(np.eye(length), -1, 0) for length in (4, 3)]
    hops = -np.kron(rings[0], np.eye(3)) - np.kron(np.eye(4), rings[1])

    def exact(amplitude):
        def matrix(t):
            return hops + amplitude * np.cos(2 * t) * np.diag(tilt.ravel())

        orbitals = [integrated(matrix, np.eye(12)[3 * x + y] + 0j, times) for x, y in sites]
        return (np.abs(orbitals) ** 2).sum(axis=0).reshape(2, 4, 3)

    def density(amplitude):
        def H(t):
            return ja.hopping(basis) + ja.potential(basis, amplitude * jnp.cos(2 * t) * tilt)

        return ja.evolve(H, basis.product_state(sites), times, observe=basis.density).observed

    np.testing.assert_allclose(density(1.5), exact(1.5), atol=1e-8)
    slope = ((exact(1.5001) - exact(1.4999)) * tilt).sum() / 2e-4
    assert jax.grad(lambda a: (density(a) * tilt).sum())(1.5) == pytest.approx(slope, abs=1e-7)


@pytest.fixture(scope="module")
def sector():
    """With short orbits, so that working vectors are padded."""
    return ja.Basis(ja.models.fibonacci(), ja.lattices.square(4, 4), 2, momentum=(0, 2))


def interacting(basis, repulsion, flux):
    return ja.hopping(basis, flux=(flux, 0)) + repulsion * ja.repulsion(basis)


@pytest.mark.parametrize("options", [{}, {"method": "krylov"}, {"imaginary": True}])
def test_a_sector_evolves_as_its_matrix(sector, options):
    H, psi, times = interacting(sector, 9.0, 0.2), random_state(sector.dim), [20, -1, 3]
    exact = dense_evolution(H.to_scipy().toarray(), psi, times, "imaginary" in options)
    assert np.linalg.norm(ja.evolve(H, psi, times, **options).observed - exact) < 1e-10


def test_a_flux_ramp_in_a_sector(sector):
    psi = random_state(sector.dim)
    # Each hop in x carries exp(±2πi flux / 4), so three fluxes give the matrix at every flux.
    at_0, at_1, at_2 = (interacting(sector, 1.0, flux).to_scipy().toarray() for flux in range(3))
    mean = (at_0 + at_2) / 2

    def matrix(t):
        return mean + np.cos(np.pi * t / 2) * (at_0 - mean) + np.sin(np.pi * t / 2) * (at_1 - mean)

    result = ja.evolve(lambda t: interacting(sector, 1.0, t), psi, [1])
    assert np.linalg.norm(result.observed - integrated(matrix, psi, [1])) < 1e-8


def test_gradient_in_a_sector(sector):
    psi, point = random_state(sector.dim), np.array([0.5, 0.2])

    def exact(p):
        matrix = interacting(sector, *p).to_scipy().toarray()
        return abs(psi.conj() @ scipy.linalg.expm(-2j * matrix) @ psi) ** 2

    def echo(p):
        return abs(psi.conj() @ ja.evolve(interacting(sector, *p), psi, [2]).state) ** 2

    slopes = [(exact(point + step) - exact(point - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.grad(echo))(point), slopes, atol=1e-8)


def test_thermal_energy_of_a_sector(sector):
    H = interacting(sector, 9.0, 0.2)
    levels = np.linalg.eigvalsh(H.to_scipy().toarray())
    weights = np.exp(-levels / 4)
    result = ja.thermodynamics(H, [4], samples=100)
    assert abs(result.energy - weights @ levels / weights.sum()) < 3 * result.energy_error < 0.2


@pytest.mark.parametrize(("platform", "dtype"), [("cuda", np.complex128), ("tpu", np.complex64)])
def test_steps_lower_for_accelerators_and_stay_there(platform, dtype):
    basis = ja.Basis(ja.models.fibonacci(), ja.lattices.square(3, 3), 2, dtype=dtype)
    H = ja.hopping(basis)
    vector, control = (
        linear_map(H).space.embed(random_state(basis.dim)),
        integration.Control(1e-3, 1.0, 0.1),
    )
    start = integration.start_integration(vector, 0, control)
    series = taylor.Expansion.empty(taylor.room_for(vector, 8))
    schedule = traced_drive(lambda t: jnp.cos(t) * H)
    for step, arguments in (
        (chebyshev.next_term, (linear_map(H).kernel(), vector, vector, np.float32(1), None)),
        (compiled_advance, (schedule, start, series, np.ones(2), control, 1)),
    ):
        leaves, structure = jax.tree.flatten(arguments)
        flat = jax.jit(lambda x, f=step, s=structure: jax.tree.leaves(f(*s.unflatten(x))))
        text = export.export(flat, platforms=[platform])(leaves).mlir_module()
        assert "gather" in text
        assert "callback" not in text


def compare_three_devices_with_one():
    def run(devices):
        basis = ja.Basis(ja.models.fibonacci(), ja.lattices.square(4, 2), 3, devices=devices)
        H, psi = ja.hopping(basis), basis.product_state([(0, 0), (1, 1), (3, 0)])
        return [
            ja.evolve(H, psi, [1, -20]).observed,
            ja.evolve(H, psi, [1, 2], imaginary=True, observe=basis.density).observed,
            ja.evolve(lambda t: jnp.cos(t) * H, psi, [0.3], tol=1e-6).state,
        ]

    for split, whole in zip(run(jax.devices()), run(None), strict=True):
        np.testing.assert_allclose(split, whole, atol=1e-10)


@pytest.mark.slow
def test_several_devices_give_the_results_of_one():
    paths = PYTHONPATH
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3", "JAX_PLATFORMS": "cpu"}
    environment = {**os.environ, **flags, "PYTHONPATH": paths}
    child = subprocess.run([sys.executable, __file__], env=environment, capture_output=True)
    assert child.returncode == 0, child.stderr.decode()


if __name__ == "__main__":
    compare_three_devices_with_one()
