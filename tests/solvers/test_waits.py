"""How often the host waits for the device, and how far it runs ahead, on a simulated clock."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from toy_dynamics import random_state
from toy_operator import ToyOperator, random_hermitian

import jaxanyons as ja
from jaxanyons.solvers import lanczos, updates
from jaxanyons.solvers.eigen import two_pass

DIM, TOL = 400, 1e-10
LEVELS = np.sort(np.random.default_rng(0).uniform(-2, 2, DIM))
LEVELS[:6] = -2.3, -2.25, -2.2, -2.2, -2.12, -2.06
MATRIX = random_hermitian(DIM, levels=LEVELS)
H, PSI = ToyOperator(MATRIX), random_state(DIM)
WEIGHTS = np.abs(PSI.conj() @ np.linalg.eigh(MATRIX)[1]) ** 2
H.kernel = functools.cache(H.kernel)  # the toy would build it for every random vector


class Device:
    """Each Lanczos step takes `seconds`, and the clock moves only while the host waits.

    A wait is a read of a JAX array, or `block_until_ready`, while steps are queued.
    """

    def __init__(self, monkeypatch, seconds=1e-3):
        self.seconds, self.now, self.queued, self.queues = seconds, 0.0, 0, []
        self.array_type, step = type(jnp.zeros(())), lanczos._step

        def queue(*arguments):
            self.queued += 1
            return step(*arguments)

        monkeypatch.setattr(lanczos, "_step", queue)
        monkeypatch.setattr(updates, "time", types.SimpleNamespace(monotonic=lambda: self.now))
        # NumPy reads an array on the CPU as a buffer, without calling any of its methods.
        for owner, name in (np, "asarray"), (np, "array"), (self.array_type, "block_until_ready"):
            monkeypatch.setattr(owner, name, self._waiting(getattr(owner, name)))
        value = property(self._waiting(self.array_type._value.fget))
        monkeypatch.setattr(self.array_type, "_value", value)

    def _waiting(self, function):
        def call(*arguments, **options):
            leaves = jax.tree.leaves(arguments[:1]) if self.queued else ()
            if any(type(leaf) is self.array_type for leaf in leaves):
                self.queues.append(self.queued)
                self.now, self.queued = self.now + self.queued * self.seconds, 0
            return function(*arguments, **options)

        return call


def levels(k, **options):
    result = ja.eigsh(H, k, tol=TOL, method="lanczos", **options)
    np.testing.assert_allclose(result.energies, LEVELS[:k], rtol=0, atol=1e-12)
    return result


def thermodynamics(temperature):
    result = ja.thermodynamics(H, [temperature], samples=12)
    exact = np.average(LEVELS, weights=np.exp(-LEVELS / temperature))
    assert abs(result.energy[0] - exact) < 5 * result.energy_error[0]


def spectral_function(width=0.2):
    frequencies = np.linspace(-2, 2, 21)
    result = ja.spectral_function(H, PSI, frequencies, broadening=width)
    lorentzians = width / np.pi / ((frequencies[:, None] - LEVELS) ** 2 + width**2)
    exact = lorentzians @ WEIGHTS
    np.testing.assert_allclose(result.values, exact, rtol=0, atol=1e-6 * exact.max())
    return result


RUNS = {
    "one level": lambda: levels(1),
    "three vectors": lambda: levels(1, max_vectors=3),
    "four vectors": lambda: levels(1, max_vectors=4),
    "six levels": lambda: levels(6),
    "cold": lambda: thermodynamics(0.1),
    "hot": lambda: thermodynamics(5.0),
    "spectral function": spectral_function,
}


@pytest.mark.parametrize(
    "read",
    [
        float,
        bool,
        jax.device_get,
        lambda x: x.item(),
        lambda x: x.block_until_ready(),
        lambda x: np.asarray(x),
        lambda x: np.array([x]),
    ],
)
def test_the_simulated_device_sees_each_kind_of_read(monkeypatch, read):
    recurrence = lanczos.Recurrence(H, H.space.embed(PSI))
    device = Device(monkeypatch)
    recurrence.advance()
    read(recurrence.scalars.length)
    assert device.queues == [1]
    read(recurrence.scalars.coupling)
    assert device.queues == [1]


@pytest.mark.parametrize("seconds", [1e-3, pytest.param(0.05, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", RUNS)
def test_the_host_waits_at_most_once_in_eight_steps(monkeypatch, name, seconds):
    device = Device(monkeypatch, seconds)
    RUNS[name]()
    assert 0 < 8 * len(device.queues) <= sum(device.queues), device.queues


def test_waits_stay_rare_where_a_step_takes_a_twentieth_of_a_second(monkeypatch):
    device = Device(monkeypatch, 0.05)
    spectral_function()
    assert 0 < 8 * len(device.queues) <= sum(device.queues), device.queues


@pytest.mark.parametrize("seconds", [0.3, 2.0])
@pytest.mark.parametrize("name", ["four vectors", "six levels", "hot", "spectral function"])
def test_slow_steps_are_queued_for_a_second_or_one_at_a_time(monkeypatch, name, seconds):
    device = Device(monkeypatch, seconds)
    RUNS[name]()
    assert max(*device.queues, device.queued) == max(int(1 / seconds), 1)


def plain_lanczos(start):
    """Yield all α and β so far after each step, with full reorthogonalisation."""
    rows, alphas, betas = (start / np.linalg.norm(start))[None], [], []
    while True:
        image = MATRIX @ rows[-1]
        alphas.append(np.vdot(rows[-1], image).real)
        for _ in range(2):
            image -= (rows.conj() @ image) @ rows
        betas.append(np.linalg.norm(image))
        rows = np.vstack([rows, image / betas[-1]])
        yield alphas, betas


@pytest.mark.parametrize("seed", range(3))
def test_a_ground_state_takes_few_steps_past_convergence(monkeypatch, seed):
    start = random_state(DIM, seed)
    monkeypatch.setattr(two_pass, "random_vector", lambda H, seed: H.space.embed(start))
    result = levels(1)
    for alphas, betas in plain_lanczos(start):
        lowest = scipy.linalg.eigh_tridiagonal(alphas, betas[:-1])[1][:, 0]
        if abs(betas[-1] * lowest[-1]) <= TOL * abs(LEVELS[0]):
            break
    # All vectors are kept, so there is no second pass. One more product measures the residual.
    assert len(alphas) < result.matvecs <= len(alphas) + 1 + 8


def test_a_spectral_function_takes_few_steps_past_the_poles_that_it_uses(monkeypatch):
    device = Device(monkeypatch)
    poles = len(spectral_function().poles)
    assert poles <= sum(device.queues) + device.queued <= poles + 16
