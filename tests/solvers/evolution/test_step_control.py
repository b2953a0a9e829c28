"""Jumps, pulses and starting times. Every run is right or raises, and ends."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from toy_dynamics import (
    Toy,
    dense_evolution,
    integrated,
    piece_by_piece,
    random_hermitian,
    random_state,
    two_fermions,
)

import jaxanyons as ja
from jaxanyons.runtime import memory
from jaxanyons.solvers.evolution.stepwise import OutputTimes

BASIS, HOPS, REPULSION, PAIR = two_fermions()
T, V = (operator.to_scipy().toarray() for operator in (HOPS, REPULSION))
A, B, PSI = random_hermitian(8, 1), random_hermitian(8, 2), random_state(8)
STATIC, DRIVE = Toy(A), Toy(B)


def miss(state, exact):
    return np.linalg.norm(state - np.asarray(exact))


def opaque(function):
    """A function of time whose program shows nothing."""
    return lambda t: jax.pure_callback(function, jax.ShapeDtypeStruct((), float), t)


def test_a_late_jump_at_a_tight_tolerance():
    run = ja.evolve(lambda t: HOPS + jnp.where(t >= 50, 10, 0) * REPULSION, PAIR, [51], tol=1e-12)
    assert miss(run.state, piece_by_piece([(T, 50), (T + 10 * V, 1)], PAIR)) < 1e-12


@pytest.mark.parametrize(
    ("sign", "jumps"),
    [
        (lambda t: jnp.where(t % 0.1 < 0.05, 1, -1), 0.05 * np.arange(3000)),
        (lambda t: jnp.where(t % 0.1 < 0.05, 1, -1), ()),
        (lambda t: jnp.sign(jnp.sin(20 * np.pi * t)), ()),
        (lambda t: 1 - 2 * ((t / 0.05).astype(int) % 2), ()),
    ],
    ids=["jumps given", "remainder", "sine", "integer"],
)
def test_a_square_wave_costs_what_its_pieces_do(sign, jumps):
    run = ja.evolve(lambda t: HOPS + 2 * sign(t) * REPULSION, PAIR, [150], jumps=jumps)
    assert (
        miss(run.state, piece_by_piece(1500 * [(T + 2 * V, 0.05), (T - 2 * V, 0.05)], PAIR)) < 1e-8
    )
    assert abs(np.vdot(PAIR, run.state)) ** 2 == pytest.approx(0.246503, abs=1e-6)
    assert run.matvecs < 1.5 * 3000 * ja.evolve(HOPS + 2 * REPULSION, PAIR, [0.05]).matvecs


def test_long_pieces_cost_what_they_do_alone():
    run = ja.evolve(
        lambda t: HOPS + jnp.where(t < 40, 2, -3) * REPULSION, PAIR, [1000, -50], jumps=[40]
    )
    exact = [piece_by_piece([(T + 2 * V, 40), (T - 3 * V, 960)], PAIR)]
    assert miss(run.observed, [*exact, piece_by_piece([(T + 2 * V, -50)], PAIR)]) < 1e-8
    pieces = [(2, 40), (-3, 960), (2, -50)]
    alone = sum(ja.evolve(HOPS + v * REPULSION, PAIR, [span]).matvecs for v, span in pieces)
    assert run.matvecs < 1.2 * alone


def test_jumps_that_the_program_hides():
    strength = opaque(lambda t: np.float64(40 * (2 <= t < 2.001) + (t > 3)))
    exact = piece_by_piece([(A, 2), (A + 40 * B, 0.001), (A, 0.999), (A + B, 1)], PSI)
    run = ja.evolve(lambda t: STATIC + strength(t) * DRIVE, PSI, [4], jumps=[2.001, 2, 99, 2])
    assert miss(run.state, exact) < 1e-8


def test_hidden_jumps_are_met_on_the_way_back_in_time():
    strength = opaque(lambda t: np.float64(1e4 * (-2 <= t < -2 + 2**-14)))
    exact = piece_by_piece([(A, -2 + 2**-14), (A + 1e4 * B, -(2**-14)), (A, -1)], PSI)
    run = ja.evolve(lambda t: STATIC + strength(t) * DRIVE, PSI, [-3], jumps=[-2, -2 + 2**-14])
    assert miss(run.state, exact) < 1e-8


@pytest.mark.parametrize(
    "inside",
    [
        lambda t: (t >= 6.3) & (t < 6.3 + 2**-20),
        lambda t: jnp.abs(t - 6.3 - 2**-21) < 2**-21,
        lambda t: ((t - 6.3 - 2**-21) * 2**21) ** 2 < 1,
        jax.jit(lambda t: jnp.heaviside(t - 6.3, 1) - jnp.heaviside(t - 6.3 - 2**-20, 1)),
    ],
    ids=["edges", "abs", "square", "jitted"],
)
def test_a_kick_of_any_width_is_found(inside):
    run = ja.evolve(lambda t: STATIC + 1e5 * inside(t) * DRIVE, PSI, [10])
    exact = piece_by_piece([(A, 6.3), (A + 1e5 * B, 2**-20), (A, 3.7 - 2**-20)], PSI)
    assert miss(run.state, exact) < 1e-8


def test_a_narrow_smooth_pulse_is_found():
    def pulse(t, xp):
        return 1e3 * xp.exp(-(((t - 6.3) / 1e-3) ** 2))

    run = ja.evolve(lambda t: STATIC + pulse(t, jnp) * DRIVE, PSI, [100])
    before = piece_by_piece([(A, 6.29)], PSI)
    after = integrated(lambda t: A + pulse(t, np) * B, before, [6.31], t0=6.29)[0]
    assert miss(run.state, piece_by_piece([(A, 93.69)], after)) < 1e-8


def test_a_narrow_pulse_made_of_kinks_is_found():
    def pulse(t, xp):
        return 1e6 * xp.maximum(xp.minimum(t - 6.299, 6.301 - t), 0)

    run = ja.evolve(lambda t: STATIC + pulse(t, jnp) * DRIVE, PSI, [100])
    exact = piece_by_piece([(A, 6.299)], PSI)
    for start, end in [(6.299, 6.3), (6.3, 6.301)]:
        exact = integrated(lambda t: A + pulse(t, np) * B, exact, [end], t0=start)[0]
    assert miss(run.state, piece_by_piece([(A, 93.699)], exact)) < 1e-8


def test_hidden_pulses_between_the_nodes_of_a_step_are_found():
    """Each lasts 1/200 of the run and has no tails. The ramp keeps H from being constant."""
    centres = np.array([3.3, 5.2, 7.7])

    def strength(t):
        return 0.02 * t + 20 * (np.maximum(1 - ((t - centres) / 0.025) ** 2, 0) ** 4).sum()

    hidden = opaque(lambda t: strength(float(t)))
    run = ja.evolve(lambda t: STATIC + hidden(t) * DRIVE, PSI, [10], tol=1e-3)
    exact = PSI
    for start, end in itertools.pairwise(np.sort([0, *(centres - 0.025), *(centres + 0.025), 10])):
        exact = integrated(lambda t: A + strength(t) * B, exact, [end], t0=start)[0]
    assert miss(run.state, exact) <= run.error <= 1e-3


@pytest.mark.parametrize(
    ("strength", "words"),
    [(lambda t: 1 / (t - 1) ** 2, "shrunk|rounding"), (lambda t: 1e30 * (t > 1), "`jumps`")],
    ids=["pole", "wall"],
)
def test_a_drive_that_cannot_be_integrated_raises(strength, words):
    with pytest.raises(ja.ConvergenceError, match=words):
        ja.evolve(lambda t: STATIC + strength(t) * DRIVE, PSI, [2], tol=1e-11)


@pytest.mark.parametrize("options", [{}, {"method": "krylov"}, {"imaginary": True}])
def test_constant_h_counts_time_from_t0(options):
    offsets = np.array([2, -1.5, 0, 0.25])
    run = ja.evolve(STATIC, PSI, 1e12 + offsets, t0=1e12, **options)
    assert miss(run.observed, dense_evolution(A, PSI, offsets, "imaginary" in options)) < 1e-10
    np.testing.assert_array_equal(run.times, 1e12 + offsets)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_drive_starts_at_t0(transform):
    def states(t0, jump):
        def H(t):
            return STATIC + jnp.where(t < jump, 1, jnp.log(t)) * DRIVE

        return ja.evolve(H, PSI, [5, 3, 1], t0=t0, jumps=[jump]).observed

    late, middle = integrated(lambda t: A + np.log(t) * B, PSI, [5, 2], t0=3)
    exact = [late, PSI, piece_by_piece([(A + B, -1)], middle)]
    assert miss(transform(states)(3.0, 2.0), np.array(exact)) < 1e-8


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"t0": [0, 1]}, ValueError, "t0 must be one number"),
        ({"t0": np.nan}, ValueError, "t0 must be finite"),
        ({"t0": "0"}, TypeError, "t0 must be real"),
        ({"t0": 1e15, "times": [1e15 + 1]}, ValueError, "precision of times"),
        ({"jumps": 1.0}, ValueError, "jumps must be a list"),
        ({"jumps": [np.inf]}, ValueError, "jumps must be finite"),
        ({"max_step": 1e-20}, ValueError, "max_step"),
        ({"H": T}, TypeError, "expm_multiply"),
        ({"H": HOPS.to_scipy()}, TypeError, "operator such as hopping"),
        ({"H": scipy.sparse.linalg.aslinearoperator(HOPS)}, TypeError, "operator such as hopping"),
        ({"times": range(10**12)}, MemoryError, "1,000,000,000,000 numbers of times"),
    ],
)
def test_bad_input_is_named(options, error, words):
    with pytest.raises(error, match=words):
        ja.evolve(**{"H": lambda t: STATIC, "psi": PSI, "times": [1], **options})


def test_too_many_traced_observations_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda device=None: 10**8)
    with pytest.raises(MemoryError, match="results at 100 times"):
        jax.jit(lambda: ja.evolve(STATIC, PSI, range(100), observe=lambda _: jnp.zeros(10**6)))()


def test_a_step_sees_few_of_many_times():
    times = np.random.default_rng(0).integers(-5000, 5000, 20000).astype(float)
    outputs, visits = OutputTimes(times, 0.5, np.zeros(len(times), bool)), []
    while not outputs.finished:
        upcoming = outputs.upcoming()
        assert len(upcoming) <= 256
        visits += [row for time in upcoming for row in outputs.reach(time)]
    assert sorted(visits) == list(range(len(times)))
    np.testing.assert_array_equal(times[visits], sorted(times, key=lambda t: (t < 0.5, abs(t))))


@pytest.mark.parametrize("options", [{}, {"method": "krylov"}, {"imaginary": True}])
@pytest.mark.parametrize("unit", [1e-24, 1e20])
def test_units_whose_squares_are_out_of_range(unit, options):
    H = Toy((unit * A).astype(np.complex64))
    run = ja.evolve(H, PSI, [60 / unit], **options)
    assert miss(run.state, dense_evolution(A, PSI, [60], "imaginary" in options)[0]) < 1e-3


def test_a_tiny_state_has_its_error_controlled():
    run = ja.evolve(lambda t: STATIC + jnp.cos(9 * t) * DRIVE, 1e-145 * PSI, [3], tol=1e-11)
    assert miss(1e145 * run.state, integrated(lambda t: A + np.cos(9 * t) * B, PSI, [3])) < 1e-11


@pytest.mark.parametrize("weight", [1e-12, 1e-20, 1e-40])
@pytest.mark.parametrize("time", [1, 8, 15, 100])
def test_imaginary_time_does_not_overlook_a_faint_ground_state(weight, time):
    levels, psi = np.arange(8.0), np.eye(8)[3] + weight * np.eye(8)[0]
    exact = np.exp(-time * levels) * psi
    try:
        state = ja.evolve(Toy(np.diag(levels)), psi, [time], imaginary=True).state
    except ja.ConvergenceError as error:
        assert time > 1 and "lowest levels" in str(error)
    else:
        assert miss(state, exact / np.linalg.norm(exact)) < 1e-10
