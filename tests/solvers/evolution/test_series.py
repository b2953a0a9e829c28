"""The Chebyshev series: its coefficients, its cut, and its cost inside compiled programs."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse.linalg import expm_multiply
from scipy.special import jv
from toy_dynamics import Toy, dense_evolution, random_hermitian, random_state

import jaxanyons as ja
from jaxanyons.solvers.evolution import chebyshev, integration
from jaxanyons.solvers.evolution.chebyshev import Series, Window
from jaxanyons.solvers.spectral_range import Interval

ANGLES = [0.0, 1e-9, 0.3, 2.404825557695773, 17.0, 100.0, -100.0, chebyshev._LARGEST_ANGLE]
COMPLEX = np.dtype(complex)
# The toy's bound on ‖A‖ is about three times too large.
A, PSI = random_hermitian(40, 1) + 0.5 * np.eye(40), random_state(40)
STATIC = Toy(A)
# From a few terms to several series. The spectrum is measured for the last two.
ENDS = [0.5, 5.0, 12.0, 50.0, 400.0]


@pytest.mark.parametrize("make", [Series.of, jax.jit(Series.of, static_argnums=3)])
def test_the_coefficients_are_bessel_functions(make):
    spans, centre, radius = np.array(ANGLES) / 2, 0.75, 2.0
    series = make(Window(centre, radius), spans, 0.0, COMPLEX)
    pairs = np.asarray(series.pairs).transpose(1, 0, 2).reshape(len(spans), -1)
    found = np.column_stack([1 + series.first, pairs])
    k = np.arange(found.shape[1])
    # The vectors carry the signs + + - - of (-i)^k.
    exact = np.where(k, 2, 1) * np.where(k % 2, -1j, 1) * jv(k, radius * spans[:, None])
    exact *= np.exp(-1j * centre * spans)[:, None]
    allowed = 4 * np.finfo(float).eps * (1 + np.abs(ANGLES))
    assert (np.abs(found - exact).max(axis=1) <= allowed).all()


@pytest.mark.parametrize("tail", [1e-1, 1e-4, 1e-10, np.finfo(float).eps / 8])
def test_the_dropped_terms_are_bounded_and_few_are_wasted(tail):
    largest = chebyshev._LARGEST_ANGLE
    for angle in [0.0, *np.geomspace(1e-12, 1, 25), *np.linspace(1, largest, 200)]:
        count, bound = chebyshev._pairs_needed(np.float64(angle), tail)
        # rests[n] is the sum of the coefficients of all orders above n.
        rests = np.cumsum(2 * np.abs(jv(np.arange(450, 0, -1), angle)))[::-1]
        assert rests[2 * count] <= bound <= tail, angle
        assert 2 * count <= (rests > tail).sum() + 4, angle


@pytest.mark.parametrize("rate", [0.0, 1e-12, 1e-6])
def test_the_error_of_a_series_holds_across_its_window(rate):
    window, x = Window(0.75, 2.0), np.linspace(-1, 1, 129)
    for span in np.array(ANGLES) / window.radius:
        series = Series.of(window, np.array([span]), rate, COMPLEX)
        weights = np.append(1 + series.first, series.pairs[: series.pair_count])
        weights *= (-1) ** (np.arange(len(weights)) // 2)
        found = np.polynomial.chebyshev.chebval(x, weights)
        exact = np.exp(-1j * (window.centre + window.radius * x) * span)
        # The two lines above have rounding errors of their own.
        rounding = 2 * np.finfo(float).eps * (1 + window.angle(span))
        assert np.abs(found - exact).max() <= series.error + rounding, span


def assert_states(run, exact, tol):
    assert np.linalg.norm(run.observed - exact, axis=1).max() <= tol
    assert np.linalg.norm(run.state - exact[-1]) <= tol


def assert_cheap(matvecs, eager):
    assert 0 < matvecs <= 1.2 * eager.matvecs + 20


@jax.jit
def compiled(H, psi, times):
    return ja.evolve(H, psi, times)


@jax.jit
def differentiated(H, psi, times):
    """The derivative of Re <psi|psi(t)> at the last time by a factor on H, and the run."""

    def overlap(factor):
        run = ja.evolve(factor * H, psi, times)
        return jnp.vdot(psi, run.state).real, run

    return jax.grad(overlap, has_aux=True)(1.0)


def assert_slope(slope, matrix, psi, time, state):
    assert slope == pytest.approx(np.vdot(psi, -1j * time * (matrix @ state)).real, abs=1e-8 * time)


def constant_drive(H):
    return lambda t: (1 + 0 * t) * H


def evenly(end, count):
    return end * np.arange(1, count + 1) / count


@pytest.mark.parametrize("count", [pytest.param(1, marks=pytest.mark.slow), 12])
@pytest.mark.parametrize("end", ENDS)
def test_jit_takes_as_many_products_as_the_eager_series(end, count):
    run = compiled(STATIC, PSI, times := evenly(end, count))
    assert_states(run, dense_evolution(A, PSI, times), 1e-10)
    assert_cheap(run.matvecs, ja.evolve(STATIC, PSI, times))


@pytest.mark.parametrize("count", [1, pytest.param(12, marks=pytest.mark.slow)])
@pytest.mark.parametrize("end", ENDS)
def test_grad_takes_as_many_products_as_the_eager_series(end, count):
    slope, run = differentiated(STATIC, PSI, times := evenly(end, count))
    assert_states(run, exact := dense_evolution(A, PSI, times), 1e-10)
    assert_slope(slope, A, PSI, end, exact[-1])
    assert_cheap(run.matvecs, ja.evolve(STATIC, PSI, times))


@pytest.mark.parametrize("end", ENDS)
def test_a_constant_drive_takes_as_many_products_as_the_eager_series(end):
    run = ja.evolve(constant_drive(STATIC), PSI, [end], tol=1e-10)
    assert_states(run, dense_evolution(A, PSI, [end]), 1e-10)
    assert_cheap(run.matvecs, ja.evolve(STATIC, PSI, [end]))


def test_a_constant_drive_takes_as_many_products_for_many_times(monkeypatch):
    monkeypatch.setattr(chebyshev, "MOST_SUMS", 1)  # a constant step ends at each time
    run = ja.evolve(constant_drive(STATIC), PSI, times := evenly(50, 12), tol=1e-10)
    assert_states(run, dense_evolution(A, PSI, times), 1e-10)
    assert_cheap(run.matvecs, ja.evolve(STATIC, PSI, times))


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 10])
@pytest.mark.parametrize("route", ["jit", "grad", "drive"])
def test_anyons_with_a_loose_norm_bound_take_as_many_products(route, count, monkeypatch):
    basis = ja.Basis(ja.models.fibonacci(), ja.lattices.square(4, 3), 4)
    H = ja.hopping(basis) + ja.interaction(basis, lambda r: 4 / r**3)
    psi, times = random_state(basis.dim), evenly(10, count)
    exact = expm_multiply(-1j * H.to_scipy(), psi, 0, 10, count + 1)[1:]
    if route == "grad":
        slope, run = differentiated(H, psi, times)
        assert_slope(slope, H.to_scipy(), psi, 10, exact[-1])
    elif route == "jit":
        run = compiled(H, psi, times)
    else:
        monkeypatch.setattr(chebyshev, "MOST_SUMS", 1)
        run = ja.evolve(constant_drive(H), psi, times, tol=1e-10)
    assert_states(run, exact, 1e-10)
    assert_cheap(run.matvecs, ja.evolve(H, psi, times))


@pytest.mark.parametrize(
    "times",
    [
        [3, 1, 1, 0, -2, 3, 3, 3, 3, 3, 0.5, 0],
        [0, 0, 300, 300, 1, -300, 2, 2, 299, 301, 0, 150],
        [0] * 12,
        np.random.default_rng(0).uniform(-150, 150, 12),
    ],
)
def test_unsorted_and_repeated_times_under_jit(times):
    times = np.array(times, float)
    assert_states(compiled(STATIC, PSI, times), dense_evolution(A, PSI, times), 1e-10)


def with_given_interval(solve):
    """solve(times) as a function of an interval too, which each measurement then returns."""

    @jax.jit
    def run(interval, times):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(
                integration, "traced_spectral_range", lambda H, steps: Interval(*interval)
            )
            # Without its own jit, whose cache would ignore the patch, and keep it afterwards.
            route = importlib.import_module("jaxanyons.solvers.evolution.evolve")
            patch.setattr(route, "compiled_evolution", route.compiled_evolution.__wrapped__)
            return solve(times)

    return run


def stepped_drive(t):
    return jnp.where(t < 50, 1, 1.01) * STATIC


GIVEN = {
    "constant": with_given_interval(lambda times: ja.evolve(STATIC, PSI, times)),
    "driven": with_given_interval(lambda times: ja.evolve(stepped_drive, PSI, times)),
}
LOW, HIGH = np.linalg.eigvalsh(A)[[0, -1]]
LONG = np.array([100.0, 110.0, 300.0])


@pytest.mark.parametrize(
    "wrong", [(LOW, 0.0), (LOW + 0.3, HIGH), (LOW, HIGH - 0.1), (0.0, 0.0), (1.0, -1.0)]
)
@pytest.mark.parametrize("name", ["constant", pytest.param("driven", marks=pytest.mark.slow)])
def test_a_wrong_interval_costs_products_and_no_accuracy(name, wrong):
    run, right = (GIVEN[name](np.array(ends), LONG) for ends in (wrong, (LOW - 0.03, HIGH + 0.03)))
    if name == "driven":
        assert_states(run, dense_evolution(A, PSI, 1.01 * LONG - 0.5), 1e-8)
    else:
        assert_states(run, dense_evolution(A, PSI, LONG), 1e-10)
    assert run.matvecs > 1.5 * right.matvecs
