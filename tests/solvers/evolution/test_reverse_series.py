"""The gradient under a constant H, against the exact derivative of the matrix exponential."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm_frechet
from toy_dynamics import Toy, random_hermitian, random_state

import jaxanyons as ja
from jaxanyons.solvers.evolution import integration
from jaxanyons.solvers.spectral_range import Interval

DIM = 8
A, B = random_hermitian(DIM, 1) + 0.7 * np.eye(DIM), random_hermitian(DIM, 2)
PSI, OTHER, WEIGHTS = random_state(DIM), random_state(DIM, 1), np.arange(1.0, 10)


def loss(g, matrix, psi, times):
    run = ja.evolve(Toy(matrix) + g * Toy(B), psi, times, observe=lambda v: jnp.vdot(OTHER, v).real)
    return WEIGHTS @ run.observed


def exact(matrix, psi, times):
    changes = (expm_frechet(-1j * t * matrix, -1j * t * B)[1] for t in times)
    return WEIGHTS @ [np.vdot(OTHER, own @ psi).real for own in changes]


slope = jax.jit(jax.grad(loss))
TIMES = {
    "close": np.linspace(0, 1, 9),
    "several series apart": np.linspace(-300, 2000, 9),
    "unsorted": np.array([3, 1, 1, 0, -2, 3, 3, 3, 0.5]),
    "to and fro": np.array([100.0, -100, 0, 90, -90, 0, 95, -95, 0]),
    "all at the start": np.zeros(9),
}


@pytest.mark.parametrize("name", TIMES)
def test_times_in_any_order(name):
    times = TIMES[name]
    allowed = 1e-9 * (1 + np.abs(times).max())
    assert slope(0.0, A, PSI, times) == pytest.approx(exact(A, PSI, times), abs=allowed)


@pytest.mark.parametrize("size", [0.0, 1e-14, 1e-6])
def test_a_vanishing_h_still_has_a_slope(size):
    times = TIMES["close"]
    assert slope(0.0, size * A, PSI, times) == pytest.approx(exact(size * A, PSI, times), abs=1e-9)


def test_a_level_that_only_the_costate_has_is_not_missed(monkeypatch):
    """The state has no weight in the top level, so the way ahead sees nothing wrong."""
    levels, times = np.append(np.linspace(-1, 1, DIM - 1), 1.03), np.linspace(120, 121, 9)
    psi = np.append(PSI[:-1], 0)
    monkeypatch.setattr(
        integration, "traced_spectral_range", lambda *_: Interval(*jnp.array([-1, 1.0]))
    )
    route = importlib.import_module("jaxanyons.solvers.evolution.evolve")
    monkeypatch.setattr(route, "compiled_evolution", route.compiled_evolution.__wrapped__)
    found = jax.grad(loss)(0.0, np.diag(levels), psi, times)
    assert found == pytest.approx(exact(np.diag(levels), psi, times), abs=1e-7)


@pytest.mark.long
@pytest.mark.parametrize("driven", [False, True])
def test_a_batch_side_by_side_as_on_a_gpu(monkeypatch, driven):
    def score(g):
        H = Toy(A) + g * Toy(B)
        run = ja.evolve((lambda t: (1 + t / 5) * H) if driven else H, PSI, [1.0, 2.0])
        return jnp.vdot(OTHER, run.observed.sum(axis=0)).real

    route = importlib.import_module("jaxanyons.solvers.evolution.evolve")
    monkeypatch.setattr(route, "runs_one_by_one", lambda _: False)
    couplings, times = np.array([0.0, 30.0]), np.array([1.1, 2.4] if driven else [1, 2])
    for g, *found in zip(couplings, *jax.vmap(jax.value_and_grad(score))(couplings), strict=True):
        pairs = sum(np.array(expm_frechet(-1j * t * (A + g * B), -1j * t * B)) for t in times)
        np.testing.assert_allclose(found, (pairs @ PSI @ OTHER.conj()).real, atol=1e-7)
