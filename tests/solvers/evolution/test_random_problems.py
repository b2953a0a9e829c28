"""Seeded random problems against dense answers: right within `tol`, or a clear error."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toy_dynamics import Toy, dense_evolution, integrated, random_hermitian, random_state

import jaxanyons as ja

DIM, COUNT = 10, 40


def outcome(run, exact, tol, products):
    """Whether there was an answer. If so, it is right and was affordable."""
    try:
        result = run()
    except (ja.ConvergenceError, ValueError) as error:
        assert "tol" in str(error)
        return False
    if np.isnan(result.error) or result.error > tol:  # traced code's way to raise
        assert np.isnan(result.state).all()
        return False
    assert np.linalg.norm(result.observed - exact, axis=-1).max() <= tol
    assert result.matvecs <= products
    return True


def constant_problem(seed):
    """Clusters of levels that are split by anything from rounding to their distance."""
    rng = np.random.default_rng(seed)
    unit, tol = 10 ** rng.uniform(-10, 10), 10 ** rng.uniform(-11, -3)
    levels = rng.choice(rng.normal(size=4), DIM) + 10 ** rng.uniform(-16, 0, DIM)
    levels[0] += rng.choice([0, 100])
    weights = 10 ** rng.uniform(-rng.choice([0, 14]), 0, DIM) * random_state(DIM, seed)
    matrix = random_hermitian(DIM, seed, unit * levels)
    psi = np.linalg.eigh(matrix)[1] @ weights / np.linalg.norm(weights)
    times = rng.uniform(-0.3, 1, 3) * 10 ** rng.uniform(-3, 2.5) / unit / np.abs(levels).max()
    return matrix, psi, times, tol


@jax.jit
def traced(H, psi, times):
    return ja.evolve(H, psi, times, tol=1e-12)


@pytest.mark.parametrize("way", ["chebyshev", "krylov", "imaginary", "traced"])
def test_constant_hamiltonians(way, seeds=range(COUNT)):
    answers = []
    for seed in seeds:
        matrix, psi, times, tol = constant_problem(seed)
        options = {"imaginary": True} if way == "imaginary" else {"method": way}
        problem, tol = (Toy(matrix), psi, times), 1e-12 if way == "traced" else tol

        def run(problem=problem, tol=tol, options=options):
            return traced(*problem) if way == "traced" else ja.evolve(*problem, tol=tol, **options)

        angle = np.abs(matrix).sum(axis=1).max() * np.abs(np.diff(times, prepend=0)).sum()
        exact = dense_evolution(matrix, psi, times, way == "imaginary")
        answers.append(outcome(run, exact, tol, 150 + 4 * angle))
    assert np.mean(answers) > (0.6 if way == "imaginary" else 0.9)


def shape(p, t, xp):
    """A tone that sets in, a square pulse and a Gaussian one."""
    tone = xp.where(t > p["onset"], p["tone"] * xp.sin(p["frequency"] * t), 0)
    square = xp.where((t >= p["edge"]) & (t < p["edge"] + p["length"]), p["height"], 0)
    return tone + square + p["peak"] * xp.exp(-(((t - p["centre"]) / p["width"]) ** 2))


def driven_problem(seed):
    rng = np.random.default_rng(seed)
    p = dict(zip(("onset", "edge", "centre"), rng.uniform(0.2, 1.8, 3), strict=True))
    p |= {"tone": 10 ** rng.uniform(-8, 1), "frequency": 10 ** rng.uniform(-1, 2)}
    p |= {"length": 10 ** rng.uniform(-5, -1), "width": 10 ** rng.uniform(-4, -2)}
    p |= {"height": rng.normal() / p["length"], "peak": 10 ** rng.uniform(-6, 0) / p["width"]}
    static = random_hermitian(DIM, seed) * 10 ** rng.uniform(-2, 2)
    return p, static, 10 ** rng.uniform(-10, 10), 10 ** rng.uniform(-9, -3), rng.random() < 0.5


def test_drives_with_jumps_and_pulses(seeds=range(16)):
    drive, psi, answers = random_hermitian(DIM, 1000), random_state(DIM), []
    for seed in seeds:
        p, static, unit, tol, backwards = driven_problem(seed)
        edges = [0, 2, p["onset"], p["edge"], p["edge"] + p["length"]]
        edges = np.sort([*edges, *(p["centre"] + p["width"] * np.array([-7, 0, 7]))])
        edges, exact = edges[::-1] if backwards else edges, psi
        for start, end in itertools.pairwise(edges):
            low, high = min(start, end) + 1e-14, max(start, end) - 1e-14

            def matrix(t, p=p, static=static, low=low, high=high):
                return static + shape(p, min(max(t, low), high), np) * drive

            exact = integrated(matrix, exact, [end], t0=start)[0]

        def run(p=p, static=static, unit=unit, tol=tol, edges=edges):
            # As arrays, so that all the problems share one program.
            q, u, H = jax.tree.map(jnp.asarray, p), jnp.asarray(unit), Toy(static)
            return ja.evolve(
                lambda t: u * (H + shape(q, u * t, jnp) * Toy(drive)),
                psi,
                edges[-1:] / unit,
                t0=edges[0] / unit,
                tol=tol,
            )

        answers.append(outcome(run, exact, tol, 3000 * tol**-0.25))
    assert np.mean(answers) > 0.9
