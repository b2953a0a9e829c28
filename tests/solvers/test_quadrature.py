import jax
import numpy as np
import pytest
from toy_dynamics import Toy, random_hermitian, random_state

from jaxanyons.interface.protocols import linear_map
from jaxanyons.solvers.lanczos import lanczos_coefficients
from jaxanyons.solvers.spectral_range import spectral_range, traced_spectral_range
from jaxanyons.solvers.tridiagonal import Resolvent, gauss_rule

MATRIX, PSI = random_hermitian(40), 3 * random_state(40)
H = Toy(MATRIX)
LEVELS, VECTORS = np.linalg.eigh(MATRIX)
WEIGHTS = np.abs(VECTORS.conj().T @ PSI) ** 2


def spectral_measure(H, vector, steps):
    poles, weights = gauss_rule(list(lanczos_coefficients(H, vector + 0, [steps])))
    return poles, weights * np.linalg.norm(vector) ** 2


def test_moments_are_exact_below_twice_the_steps():
    vector = linear_map(H).space.embed(PSI)
    poles, weights = spectral_measure(H, vector, 5)
    assert len(poles) == 5
    for power in range(10):
        assert weights @ poles**power == pytest.approx(WEIGHTS @ LEVELS**power, rel=1e-11)
    np.testing.assert_array_equal(linear_map(H).space.extract(vector), PSI)


def test_more_steps_than_levels_do_no_harm():
    poles, weights = spectral_measure(H, linear_map(H).space.embed(PSI), 200)
    z = np.linspace(-2, 2, 50)[:, None] + 1e-3j
    np.testing.assert_allclose(1 / (z - poles) @ weights, 1 / (z - LEVELS) @ WEIGHTS, rtol=1e-9)


@pytest.mark.parametrize("amplitudes", [[0, 2, 0], [1, 0, 2j]])
def test_a_krylov_space_that_closes(amplitudes):
    levels, used = np.array([-1.0, 0.0, 3.0]), np.flatnonzero(amplitudes)
    H = Toy(np.diag(levels))
    poles, weights = spectral_measure(H, linear_map(H).space.embed(np.array(amplitudes)), 10)
    np.testing.assert_allclose(poles, levels[used], atol=1e-14)
    np.testing.assert_allclose(weights, np.abs(amplitudes)[used] ** 2)


def test_the_bound_on_the_resolvent_holds_and_is_nearly_reached():
    z = np.linspace(-2.5, 2.5, 200) + 0.05j
    exact, bound, run = 1 / (z[:, None] - LEVELS) @ WEIGHTS / 9, Resolvent(z), []
    for pair in lanczos_coefficients(H, H.space.embed(PSI), [10, 35]):
        run.append(pair)
        bound.add(*pair)
        poles, weights = gauss_rule(run)
        np.testing.assert_allclose(bound.value, 1 / (z[:, None] - poles) @ weights, rtol=1e-11)
        error = 0.05 * np.abs(1 / (z[:, None] - poles) @ weights - exact)
        assert (error <= bound.error + 1e-14).all()
        assert (error / (bound.error + 1e-14)).max() > 0.5


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_the_coefficients_scale_with_the_unit_of_energy(unit):
    single = Toy((unit * MATRIX).astype(np.complex64))
    poles, weights = spectral_measure(single, single.space.embed(PSI), 3)
    assert weights @ (poles / unit) ** 4 == pytest.approx(WEIGHTS @ LEVELS**4, rel=1e-5)


@pytest.mark.parametrize("find", [spectral_range, jax.jit(traced_spectral_range, static_argnums=1)])
def test_the_range_holds_the_spectrum_closely(find):
    np.testing.assert_allclose(find(Toy(np.diag([2.0, 2, 3])), 20), [1.99, 3], atol=1e-9)
    low, high = find(H, 20)
    assert LEVELS[0] - 0.2 < low < LEVELS[0]
    assert LEVELS[-1] < high < LEVELS[-1] + 0.2
