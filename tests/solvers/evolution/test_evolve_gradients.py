"""Gradients of `evolve` against finite differences of independent dense evolution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toy_dynamics import (
    Toy,
    dense_evolution,
    integrated,
    piece_by_piece,
    random_hermitian,
    random_state,
    two_fermions,
)
from toy_operator import limit_vectors

import jaxanyons as ja

DIM = 8
A, B = random_hermitian(DIM, 1), random_hermitian(DIM, 2)
PSI, OTHER = random_state(DIM), random_state(DIM, 1)
STATIC, DRIVE = Toy(A), Toy(B)


def differences(function, point, h=1e-4):
    def slope(step):
        near, far = (function(point + k * step) - function(point - k * step) for k in (1, 2))
        return (8 * near - far) / (12 * h)

    return np.array([slope(step) for step in h * np.eye(len(point))])


def score(observed, state):
    return (observed * np.arange(1, len(observed) + 1)).sum() + (OTHER.conj() @ state).imag


def test_constant_h_by_coupling_state_time_and_observable():
    def inputs(p):
        return PSI + (p[1] + 1j * p[2]) * OTHER, jnp.array([9.0, -p[3], 2, 2])

    def loss(p):
        result = ja.evolve(
            STATIC + p[0] * DRIVE,
            *inputs(p),
            observe=lambda psi: (jnp.abs(psi[0] + p[4]) ** 2, psi.real.argmax(), psi[1]),
        )
        return score(result.observed[0], result.state)

    def exact(p):
        states = dense_evolution(A + p[0] * B, *inputs(p))
        return score(np.abs(states[:, 0] + p[4]) ** 2, states[-1])

    point = np.array([0.7, 0.2, -0.1, 1.3, 0.4])
    value, gradient = jax.value_and_grad(loss)(point)
    assert value == pytest.approx(exact(point), abs=1e-10)
    np.testing.assert_allclose(gradient, differences(exact, point), atol=1e-8)


def shaped(p, t, xp):
    return p[0] * xp.cos(p[1] * t) + p[2] * xp.exp(-((t - 2) ** 2))


def driven_loss(p, end):
    result = ja.evolve(
        lambda t: STATIC + shaped(p, t, jnp) * DRIVE,
        PSI,
        jnp.array([1, end]),
        observe=lambda psi: jnp.abs(psi[0]) ** 2,
    )
    return score(result.observed, result.state)


driven_gradient = jax.jit(jax.grad(driven_loss))


# With no drive the state allows long steps, but the gradient's integrand still oscillates fast.
@pytest.mark.parametrize("point", [[0.8, 2.0, -1.0], [0.0, 40.0, 0.0]], ids=["driven", "undriven"])
def test_time_dependent_h_by_closed_over_parameters(point):
    def exact(p):
        states = integrated(lambda t: A + shaped(p, t, np) * B, PSI, [1, 4])
        return score(np.abs(states[:, 0]) ** 2, states[-1])

    point = np.array(point)
    np.testing.assert_allclose(driven_gradient(point, 4.0), differences(exact, point), atol=1e-7)


def test_a_failed_run_has_a_nan_gradient():
    assert np.isnan(driven_gradient(np.array([np.inf, 1.0, 0.0]), 4.0)).all()


@pytest.mark.slow
def test_piecewise_constant_controls():
    def loss(p):
        def H(t):
            return STATIC + p[jnp.clip(t / 0.7, 0, 2).astype(int)] * DRIVE

        return jnp.abs(OTHER.conj() @ ja.evolve(H, PSI, [2.1]).state) ** 2

    def exact(p):
        psi = PSI
        for value in p:
            psi = dense_evolution(A + value * B, psi, [0.7])[0]
        return np.abs(OTHER.conj() @ psi) ** 2

    point = np.array([0.5, -1.0, -1.0])
    np.testing.assert_allclose(jax.grad(loss)(point), differences(exact, point), atol=1e-7)


def test_memory_grows_with_neither_the_steps_nor_the_outputs():
    dim = 200
    H, psi = Toy(random_hermitian(dim)), random_state(dim)

    def temporaries(times):
        def loss(p):
            result = ja.evolve(lambda t: (1 + p * t) * H, psi, times, observe=lambda v: v[0].real)
            return result.observed.sum()

        return jax.jit(jax.grad(loss)).lower(0.1).compile().memory_analysis().temp_size_in_bytes

    growth = temporaries(np.linspace(1, 1000, 100)) - temporaries(np.array([0.5, 1.0]))
    assert growth < 2 * psi.nbytes


def test_a_parameter_that_only_observe_uses():
    def loss(p):
        return ja.evolve(STATIC, PSI, [1, 2], observe=lambda v: p * v[0].real).observed.sum()

    exact = dense_evolution(A, PSI, [1, 2])[:, 0].real.sum()
    assert jax.grad(loss)(2.0) == pytest.approx(exact, abs=1e-10)


@pytest.fixture(scope="module")
def switched_off():
    """The return probability after a smooth switch, and its gradient."""
    _, hops, repulsion, psi = two_fermions()
    T, V = (operator.to_scipy().toarray() for operator in (hops, repulsion))

    def strength(p, t, xp):
        return p[0] * (1 - xp.tanh((t - p[1]) / p[2])) / 2

    def exact(p):
        return abs(psi @ integrated(lambda t: T + strength(p, t, np) * V, psi, [10])[0]) ** 2

    def echo(p):
        run = ja.evolve(lambda t: hops + strength(p, t, jnp) * repulsion, psi, [10])
        return abs(psi @ run.state) ** 2

    return exact, jax.jit(jax.grad(echo))


def test_the_gradient_passes_the_tail_of_a_smooth_switch(switched_off):
    gradient = switched_off[1](np.array([2, 3, 0.5]))
    np.testing.assert_allclose(gradient[:2], [0.0149613, 0.0252637], rtol=0, atol=1e-7)


@pytest.mark.parametrize("point", [[2, 3, 0.01], [2, -6, 0.5], [50, 0.1, 0.02]])
def test_sharp_switches_and_runs_that_see_only_a_tail(switched_off, point):
    exact, gradient = switched_off
    point = np.array(point, float)
    np.testing.assert_allclose(gradient(point), differences(exact, point), rtol=0, atol=2e-7)


@pytest.mark.parametrize("listed", [True, False], ids=["jumps given", "jumps found"])
def test_by_t0_and_by_the_times_of_jumps(listed):
    def loss(p):
        def H(t):
            return STATIC + jnp.where((t >= p[1]) & (t < p[2]), p[3], 0.5) * DRIVE

        run = ja.evolve(H, PSI, [p[4]], t0=p[0], jumps=[p[2], p[1], 9.0] if listed else ())
        return (OTHER.conj() @ run.state).imag

    def exact(p):
        sign = np.sign(p[4] - p[0])
        edges = [p[0], *p[1:3][:: int(sign)], p[4]]
        matrices = A + 0.5 * B, A + p[3] * B, A + 0.5 * B
        return (OTHER.conj() @ piece_by_piece(zip(matrices, np.diff(edges), strict=True), PSI)).imag

    points = np.array([[0.3, 1.0, 1.001, 300.0, 2.0], [2.5, 1.0, 1.7, -2.0, -1.0]])
    for point, gradient in zip(points, jax.vmap(jax.grad(loss))(points), strict=True):
        np.testing.assert_allclose(gradient, differences(exact, point, 1e-5), rtol=1e-7, atol=1e-7)


def test_by_the_period_and_the_duty_of_a_square_wave():
    def loss(p):
        def H(t):
            return STATIC + jnp.where(t % p[0] < p[0] * p[1], 1, -1) * DRIVE

        return (OTHER.conj() @ ja.evolve(H, PSI, [3]).state).imag

    def exact(p):
        period = [(A + B, p[0] * p[1]), (A - B, p[0] * (1 - p[1]))]
        return (OTHER.conj() @ piece_by_piece([*4 * period, (A + B, 3 - 4 * p[0])], PSI)).imag

    point = np.array([0.7, 0.4])
    np.testing.assert_allclose(jax.grad(loss)(point), differences(exact, point), atol=1e-7)


def first_amplitude(p):
    return ja.evolve(STATIC + p * DRIVE, PSI, [1]).state[0].real


@pytest.mark.parametrize(
    "derivative",
    [
        jax.jacfwd(first_amplitude),
        jax.jacfwd(jax.jit(first_amplitude)),
        jax.jit(lambda p: jax.jvp(first_amplitude, (p,), (1.0,))),
    ],
    ids=["jacfwd", "of jit", "under jit"],
)
def test_forward_mode_is_refused(derivative):
    with pytest.raises(TypeError, match="forward-mode"):
        derivative(0.5)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.grad])
@pytest.mark.parametrize("inner", [jax.grad, lambda f: jax.jit(jax.grad(jax.jit(f)))])
def test_a_second_derivative_is_refused(outer, inner):
    with pytest.raises(TypeError, match="first derivatives only"):
        outer(inner(first_amplitude))(0.5)


def test_a_gradient_that_does_not_fit_is_refused(monkeypatch):
    limit_vectors(monkeypatch, 14)
    exact = dense_evolution(A + 0.5 * B, PSI, [1])[0, 0].real
    assert jax.jit(first_amplitude)(0.5) == pytest.approx(exact, abs=1e-10)
    with pytest.raises(MemoryError, match="gradient"):
        jax.grad(first_amplitude)(0.5)
