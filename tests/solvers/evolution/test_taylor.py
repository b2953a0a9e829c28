"""The fit of H(t), its Taylor series and their cost, against dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from systems import dense
from toy_dynamics import Toy, dense_evolution, integrated, random_hermitian, random_state
from toy_operator import limit_vectors

import jaxanyons as ja
from jaxanyons.solvers.evolution.drive import traced_drive
from jaxanyons.solvers.evolution.fit import Fit

BASIS = ja.Basis(ja.models.fibonacci(), ja.lattices.square(4, 2), 2)
T, V, PSI = ja.hopping(BASIS), ja.repulsion(BASIS), random_state(BASIS.dim)
P, U = ja.fusion_projector(BASIS, "1"), ja.interaction(BASIS, lambda r: 1 / r)
X = np.indices((4, 2))[0]
A, B, TOY_PSI = random_hermitian(12, 1), random_hermitian(12, 2), random_state(12)

# Each takes NumPy's or JAX's functions. With the ranks of its changing summands.
DRIVES = {
    "one term": (lambda t, xp: T + xp.sin(3 * t) * V, [1]),
    "a ramp of the flux": (lambda t, xp: ja.hopping(BASIS, flux=(t, 0)) + V, [3]),
    "a moving trap": (lambda t, xp: T + ja.potential(BASIS, -3 * xp.exp(-((X - t) ** 2))), [4]),
    "a stored interaction": (lambda t, xp: T + xp.cos(2 * t) * U, [1]),
    "one factor": (lambda t, xp: T + V @ (P + xp.sin(t) * T) @ V, [2]),
    "two factors": (lambda t, xp: T + (P + xp.sin(t) * V) @ (P + xp.sin(t) * V), [12]),
    "a sum inside": (lambda t, xp: T + V @ (P @ P + xp.sin(t) * (T @ T) / 9) @ V, [12]),
}


@pytest.mark.parametrize("name", DRIVES)
def test_the_fit_has_the_least_rank_and_is_within_its_bounds(name):
    H, ranks = DRIVES[name]
    fit = Fit(traced_drive(lambda t: H(t, jnp)), *jnp.array([0.3, 0.4]), 12, jnp.array(1e-9))
    assert [int(parts.rank) for _, parts in fit.changing] == ranks
    assert fit.accuracy.excess <= 1 and fit.accuracy.error <= 1e-9
    powers = np.zeros((12, BASIS.dim), complex)
    for summand, parts in fit.changing:
        images = [fit.kernel(summand, 1.0, own).apply(jnp.asarray(PSI)) for own in parts.couplings]
        powers += np.asarray(parts.weights).T @ np.array(images)
    assert (np.linalg.norm(powers, axis=1) <= fit.accuracy.norms + 1e-13)[1:].all()
    powers[0] += sum(kernel.apply(jnp.asarray(PSI)) for kernel in fit.constant)
    for tau in (0, 0.123, 0.77, 1):
        miss = tau ** np.arange(12) @ powers - dense(H(0.3 + 0.1 * tau, np)) @ PSI
        assert np.linalg.norm(miss) <= fit.accuracy.error + 1e-12


@pytest.mark.long
@pytest.mark.parametrize("name", DRIVES)
def test_each_kind_of_drive_meets_tol(name):
    H = DRIVES[name][0]
    exact = integrated(lambda t: dense(H(t, np)), PSI, [1.5])
    result = ja.evolve(lambda t: H(t, jnp), PSI, [1.5], max_step=1.5)
    assert np.linalg.norm(result.state - exact) <= result.error <= 1e-8


def test_a_long_step_of_many_changing_factors_is_not_taken_for_exact():
    """Each factor is linear in time, and fitted exactly. Their product has too high a degree."""

    def H(t):
        factor = 1 + t * V
        for _ in range(4):
            factor = factor @ factor
        return factor

    fit = Fit(traced_drive(H), *jnp.array([0.0, 1.0]), 12, jnp.array(1e-9))
    assert fit.accuracy.excess > 1


def shaken(offset=0.0):
    H = Toy(A + offset * np.eye(12))
    return lambda t: H + 1.0 * jnp.cos(3 * t) * Toy(B)


def exactly_shaken(times):
    return integrated(lambda t: A + np.cos(3 * t) * B, TOY_PSI, times)


def test_output_times_take_no_further_matvecs():
    times = np.linspace(0, 4, 41)
    many, one = (ja.evolve(shaken(), TOY_PSI, own) for own in (times, [4]))
    assert many.matvecs == one.matvecs
    assert np.linalg.norm(many.observed[::8] - exactly_shaken(times[::8]), axis=1).max() < 1e-8


def test_traced_output_times_share_their_series_too():
    times = np.array([0.1, 0.15, 0.12, 0.2, 4, 3.99, -0.1, -0.12])
    run = jax.jit(lambda times: ja.evolve(shaken(), TOY_PSI, times))
    assert np.linalg.norm(run(times).observed - exactly_shaken(times), axis=1).max() < 1e-8
    assert run(np.linspace(0.01, 0.2, 8)).matvecs == run(np.full(8, 0.2)).matvecs


def test_an_offset_costs_no_matvecs():
    plain, shifted = (ja.evolve(shaken(offset), TOY_PSI, [4]) for offset in (0.0, 300.0))
    assert shifted.matvecs < 1.1 * plain.matvecs
    assert np.linalg.norm(shifted.state - np.exp(-1200j) * exactly_shaken([4])) < 1e-8


@pytest.mark.parametrize("tol", [1e-12, 2e-13])
def test_rounding_in_large_terms_stays_within_a_tight_tolerance(tol):
    """H(t) commutes with itself, so only the integral of its factor matters."""
    levels = np.linspace(-2, 2, 12)
    H = Toy(np.diag(levels))
    run = ja.evolve(lambda t: H + 1.0 * jnp.cos(0.01 * t) * H, TOY_PSI, [25], tol=tol, max_step=25)
    exact = np.exp(-1j * levels * (25 + 100 * np.sin(0.25))) * TOY_PSI
    assert np.linalg.norm(run.state - exact) <= run.error <= tol


def test_the_times_before_a_drive_turns_to_nan_are_kept():
    with pytest.raises(ja.ConvergenceError, match="not finite") as caught:
        ja.evolve(lambda t: (1 + 0 * jnp.sqrt(jnp.cos(t))) * Toy(A), TOY_PSI, [1.5, 30])
    exact = dense_evolution(A, TOY_PSI, [1.5])
    assert np.linalg.norm(caught.value.result.observed - exact) < 1e-8


@pytest.mark.long
def test_with_little_memory_the_series_is_shorter_and_as_accurate(monkeypatch):
    roomy = ja.evolve(shaken(), TOY_PSI, [4])
    limit_vectors(monkeypatch, 17)
    tight = ja.evolve(shaken(), TOY_PSI, [4])
    assert tight.matvecs > 2 * roomy.matvecs
    assert np.linalg.norm(tight.state - exactly_shaken([4])) <= tight.error <= 1e-8


def test_drives_share_a_program_only_if_they_have_the_same_operations():
    def program(shape):
        return traced_drive(lambda t: T + shape(t) * V).program

    shapes = [lambda t: t - 2, lambda t: 2 - t, lambda t: t + 2, lambda t: t**2, lambda t: t**3]
    programs = list(map(program, shapes))
    assert all(isinstance(own.digest, tuple) for own in programs)
    assert [programs.index(own) for own in programs] == list(range(5))
    assert program(lambda t: t - 3) == programs[0]


def test_it_takes_under_half_the_matvecs_of_dop853_for_a_smaller_error():
    def slope(t, psi):
        return -1j * (hops + np.sin(3 * t) * pairs) @ psi

    hops, pairs = dense(T), dense(V)
    loose, exact = (
        solve_ivp(slope, (0, 20), PSI, "DOP853", rtol=tol, atol=tol / 10) for tol in (1e-10, 1e-13)
    )
    ours = ja.evolve(lambda t: DRIVES["one term"][0](t, jnp), PSI, [20])
    errors = np.linalg.norm([ours.state, loose.y[:, -1]] - exact.y[:, -1], axis=1)
    assert errors[0] < errors[1] and 2 * ours.matvecs < loose.nfev


def pulsing(amplitude, frequency, precision=float):
    a, w = jnp.array([amplitude, frequency])
    return lambda t: (1 + (a * jnp.cos(w * t)).astype(precision)) * Toy(A)


@pytest.mark.parametrize(
    ("amplitude", "frequency", "t0", "span", "tol"),
    [(5.8, 13.0, 0, 46, 8e-10), (0.3, 2.4, 1e5, 35, 3e-9), (1.6, 0.7, 1e3, 3, 1e-12)],
)
def test_the_rounding_of_late_times_is_not_taken_for_a_rough_drive(
    amplitude, frequency, t0, span, tol
):
    before, after = np.sin(np.longdouble(frequency) * np.array([t0, t0 + span]))
    exact = dense_evolution(A, TOY_PSI, [float(span + amplitude * (after - before) / frequency)])
    run = ja.evolve(pulsing(amplitude, frequency), TOY_PSI, [t0 + span], t0=t0, tol=tol)
    assert np.linalg.norm(run.state - exact) <= tol and run.matvecs < 1000 * span


def test_a_drive_that_is_computed_in_single_precision_is_as_good_as_that():
    run = ja.evolve(pulsing(0.5, 1.0, np.float32), TOY_PSI, [2])
    assert run.matvecs < 500
    assert np.linalg.norm(run.state - dense_evolution(A, TOY_PSI, [2 + 0.5 * np.sin(2)])) < 1e-7


def test_a_faint_fast_tone_is_not_taken_for_noise():
    run = ja.evolve(pulsing(1e-9, 3000.0), TOY_PSI, [1], tol=1e-13)
    exact = dense_evolution(A, TOY_PSI, [1 + 1e-9 * np.sin(3000) / 3000])
    assert np.linalg.norm(run.state - exact) < 1e-13


def test_the_samples_of_many_couplings_count_as_memory(monkeypatch):
    basis = ja.Basis(ja.models.boson(), ja.lattices.square(70, 70), 1)
    H, psi = ja.hopping(basis), basis.product_state([(0, 0)])
    limit_vectors(monkeypatch, 100)
    with pytest.raises(MemoryError, match="Time evolution"):
        ja.evolve(lambda t: jnp.cos(t) * H, psi, [1.0])


def test_a_series_whose_first_terms_vanish_does_not_end_there():
    run = ja.evolve(lambda t: t**5 * Toy(A), TOY_PSI, [1], max_step=1)
    assert np.linalg.norm(run.state - dense_evolution(A, TOY_PSI, [1 / 6])) <= run.error <= 1e-8
