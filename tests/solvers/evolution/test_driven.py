import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toy_dynamics import Toy, dense_evolution, integrated, random_hermitian, random_state

import jaxanyons as ja
from jaxanyons.solvers.evolution.drive import traced_drive
from jaxanyons.solvers.evolution.propagators import compiled_advance

pytestmark = pytest.mark.gpu
DIM = 12
A, B, PSI = random_hermitian(DIM, 1), random_hermitian(DIM, 2), random_state(DIM)
STATIC, DRIVE = Toy(A), Toy(B)


def periodic(amplitude, frequency):
    """H(t) as an operator and as a matrix. Its numbers are arrays, so it compiles only once."""
    a, w = jnp.array(amplitude, float), jnp.array(frequency, float)
    return (
        lambda t: STATIC + a * jnp.cos(w * t) * DRIVE,
        lambda t: A + amplitude * np.cos(frequency * t) * B,
    )


def miss(states, exact):
    return np.linalg.norm(states - exact, axis=-1).max()


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-10])
@pytest.mark.parametrize(("amplitude", "frequency"), [(1, 3), (25, 0.3), (0.1, 30)])
def test_meets_tol_at_times_in_any_order(tol, amplitude, frequency):
    H, matrix = periodic(amplitude, frequency)
    times = [4, -1.5, 0, 4, 0.5]
    result = ja.evolve(H, PSI, times, tol=tol)
    assert miss(result.observed, integrated(matrix, PSI, times)) <= result.error <= tol


@pytest.mark.parametrize(
    ("amplitude", "frequency", "tol"),
    [(100, 1, 1e-1), (100, 1, 1e-2), (300, 0.3, 1e-2), (300, 0.3, 1e-3), (1, 100, 1e-1)],
)
def test_the_error_is_not_understated_where_steps_are_long(amplitude, frequency, tol):
    """Extrapolation gains little there, so the estimate has no digits to spare."""
    H, matrix = periodic(amplitude, frequency)
    result = ja.evolve(H, PSI, [1], tol=tol, max_step=1)
    assert miss(result.state, integrated(matrix, PSI, [1])) <= result.error <= tol


def test_the_error_counts_the_stretches_where_h_is_constant():
    result = ja.evolve(periodic(0, 1)[0], PSI, [300], tol=1e-3)
    assert miss(result.state, dense_evolution(A, PSI, [300])) <= result.error <= 1e-3


def test_stroboscopic_outputs_do_not_hide_the_drive():
    H, matrix = periodic(3, 8 * np.pi)
    result = ja.evolve(H, PSI, np.arange(1.0, 5), tol=1e-6)
    assert miss(result.state, integrated(matrix, PSI, [4])) < 1e-6


def test_jumps_and_short_pulses():
    start, end = jnp.array(2.0), jnp.array(2.01)

    def H(t):
        return STATIC + jnp.where((t >= start) & (t < end), 30, 0) * DRIVE

    exact = PSI
    for matrix, span in ((A, 2), (A + 30 * B, 0.01), (A, 2.99)):
        exact = dense_evolution(matrix, exact, [span])[0]
    assert miss(ja.evolve(H, PSI, [5], max_step=0.01).state, exact) < 1e-8
    assert miss(ja.evolve(H, PSI, [2, 2.01, 5]).state, exact) < 1e-8


def test_compiles_once_yet_sees_changed_variables():
    ja.evolve(periodic(1, 1)[0], PSI, [1])
    compiled = compiled_advance._cache_size()
    ja.evolve(periodic(2, 5)[0], PSI, [0.5, -3], tol=1e-5)
    assert compiled_advance._cache_size() == compiled

    def H(t):
        return strength * DRIVE

    for strength in (1.0, 1.0001):
        assert miss(ja.evolve(H, PSI, [2]).state, dense_evolution(strength * B, PSI, [2])) < 1e-8


def test_the_operators_arrays_are_arguments_not_constants():
    hoisted = traced_drive(periodic(1, 1)[0])
    assert any(leaf is DRIVE.matrix for leaf in jax.tree.leaves(hoisted))


def test_single_precision():
    static, drive = Toy(A.astype(np.complex64)), Toy(B.astype(np.complex64))
    result = ja.evolve(lambda t: static + jnp.cos(3 * t) * drive, PSI, [4], tol=1e-4)
    assert result.state.dtype == np.complex64
    assert miss(result.state, integrated(periodic(1, 3)[1], PSI, [4])) < 1e-4


def test_a_hamiltonian_that_goes_bad_is_not_silent():
    def run(late):
        return ja.evolve(lambda t: STATIC + jnp.where(t > 1, late, 0) * DRIVE, PSI, [0.5, 2])

    with pytest.raises(ja.ConvergenceError, match="not finite") as caught:
        run(jnp.array(np.nan, complex))
    assert miss(caught.value.result.observed, dense_evolution(A, PSI, [0.5])) < 1e-8
    with pytest.raises(ValueError, match="Hermitian"):
        run(jnp.array(0.1j, complex))
    early, late = jax.jit(run)(0.1j).observed
    assert miss(early, dense_evolution(A, PSI, [0.5])) < 1e-8
    assert np.isnan(late).all()


@pytest.mark.parametrize(
    ("H", "options", "error", "words"),
    [
        (lambda t: STATIC if t < 1 else DRIVE, {}, TypeError, "jnp.where"),
        (lambda t: np.cos(t) * DRIVE, {}, TypeError, "jax.numpy"),
        (lambda t: t * A, {}, TypeError, "operator"),
        (lambda t: STATIC, {"imaginary": True}, ValueError, "constant H"),
        (lambda t: STATIC, {"max_step": -1}, ValueError, "max_step"),
    ],
)
def test_bad_input_is_named(H, options, error, words):
    with pytest.raises(error, match=words):
        ja.evolve(H, PSI, [1], **options)
