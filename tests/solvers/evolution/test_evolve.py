import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toy_dynamics import Toy, dense_evolution, random_hermitian, random_state
from toy_operator import limit_vectors

import jaxanyons as ja
from jaxanyons.runtime import memory
from jaxanyons.solvers.evolution import propagators

DIM = 60
MATRIX, PSI = random_hermitian(DIM), random_state(DIM)
METHODS = pytest.mark.parametrize("method", ["chebyshev", "krylov"])
EVERY_WAY = pytest.mark.parametrize(
    "options",
    [{}, {"method": "krylov"}, {"imaginary": True}],
    ids=["series", "krylov", "imaginary"],
)


def miss(result, matrix, psi, imaginary=False, **_):
    exact = dense_evolution(matrix, psi, result.times, imaginary)
    return np.linalg.norm(result.observed - exact, axis=1).max() / np.linalg.norm(exact[0])


@METHODS
@pytest.mark.parametrize("tol", [1e-3, 1e-7, 1e-11])
@pytest.mark.parametrize("offset", [0, 7])
def test_the_estimate_bounds_the_error_and_meets_tol(method, tol, offset):
    matrix = MATRIX + offset * np.eye(DIM)
    result = ja.evolve(Toy(matrix), 3 * PSI, np.linspace(0, 90, 14), tol=tol, method=method)
    assert miss(result, matrix, 3 * PSI) <= result.error + 1e-13 <= tol


@METHODS
def test_one_step_to_time_1000(method):
    assert miss(ja.evolve(Toy(MATRIX), PSI, [1000], method=method), MATRIX, PSI) < 1e-10


@EVERY_WAY
def test_negative_descending_and_repeated_times(options):
    times = [3.0, -2.0, 0.0, 3.0, 7.5, -9.0, 1e-9, 1.0]
    result = ja.evolve(Toy(MATRIX), 2 * PSI, times, **options)
    np.testing.assert_array_equal(result.times, times)
    assert miss(result, MATRIX, 2 * PSI, **options) < 1e-10
    np.testing.assert_array_equal(result.state, result.observed[-1])


@EVERY_WAY
@pytest.mark.parametrize(
    ("matrix", "psi"),
    [
        (MATRIX, np.linalg.eigh(MATRIX)[1][:, 0]),
        (np.diag(np.arange(DIM) - 3.0), np.eye(DIM)[3]),
        (np.zeros((DIM, DIM)), PSI),
        (2.5 * np.eye(DIM), PSI),
        (np.array([[-1.5]]), np.array([1j])),
        (np.array([[0, 1.0], [1, 0]]), np.array([1, 0])),
    ],
    ids=["eigenvector", "zero mode", "H=0", "flat", "dim 1", "dim 2"],
)
def test_a_krylov_space_that_closes(matrix, psi, options):
    assert (
        miss(ja.evolve(Toy(matrix), psi, [0, 0.3, 70], **options), matrix, psi, **options) < 1e-10
    )


def test_time_zero_costs_nothing_and_leaves_psi_alone():
    psi = jnp.asarray(PSI)
    result = ja.evolve(Toy(MATRIX), psi, [0, 0])
    assert (result.matvecs, result.error) == (0, 0)
    np.testing.assert_array_equal(result.observed, [psi, psi])


@METHODS
def test_close_outputs_share_their_products(method):
    def cost(times):
        return ja.evolve(Toy(MATRIX), PSI, times, method=method).matvecs

    assert cost([0.25, 0.5, 0.75, 1]) == cost([1])


def test_imaginary_time_reaches_the_ground_state_without_overflow():
    matrix = 50 * MATRIX - 400 * np.eye(DIM)
    result = ja.evolve(Toy(matrix), PSI, [0.01, 1, 1e4], imaginary=True)
    assert miss(result, matrix, PSI, imaginary=True) < 1e-10
    assert result.matvecs < 1000


def test_imaginary_time_says_when_rounding_outgrows_the_state():
    vectors = np.linalg.eigh(MATRIX)[1]
    psi = vectors[:, 20:] @ random_state(DIM - 20)
    with pytest.raises(ja.ConvergenceError, match="lowest levels") as caught:
        ja.evolve(Toy(MATRIX), psi, [1, 500], imaginary=True)
    exact = dense_evolution(MATRIX, psi, [1], imaginary=True)
    np.testing.assert_allclose(caught.value.result.observed[0], exact[0], atol=1e-10)


@pytest.mark.parametrize("shrink", [0.3, 0.9, 0.99, 0.9999])
@pytest.mark.parametrize("weight", [1, 1e-6])
def test_a_wrong_spectral_range_is_repaired(monkeypatch, shrink, weight):
    energies, vectors = np.linalg.eigh(MATRIX)
    low, high = shrink * energies[[0, -1]]
    psi = vectors @ (np.where((energies < low) | (energies > high), weight, 1) * PSI)
    monkeypatch.setattr(propagators, "spectral_range", lambda H, steps: (low, high))
    assert miss(ja.evolve(Toy(MATRIX), psi, [1, 2, 3, 4, 200]), MATRIX, psi) < 1e-10


def test_observe_is_any_function_and_may_keep_its_argument():
    seen = []

    def observe(psi):
        seen.append(psi)
        return {"first": complex(psi[0]), "pair": (abs(psi[:2]), np.asarray(psi).argmax())}

    times = np.linspace(0, 5, 11)
    result = ja.evolve(Toy(MATRIX), PSI, times, observe=observe)
    exact = dense_evolution(MATRIX, PSI, times)
    np.testing.assert_allclose(seen, exact, atol=1e-10)
    np.testing.assert_allclose(result.observed["first"], exact[:, 0], atol=1e-10)
    np.testing.assert_allclose(result.observed["pair"][0], abs(exact[:, :2]), atol=1e-10)
    np.testing.assert_array_equal(result.observed["pair"][1], exact.argmax(axis=1))
    assert "'pair': ((11, 2), (11,))" in repr(result)


@EVERY_WAY
def test_single_precision(options):
    H = Toy(MATRIX.astype(np.complex64))
    result = ja.evolve(H, PSI, [1, 30], tol=1e-4, **options)
    assert result.state.dtype == np.complex64
    assert miss(result, MATRIX, PSI, **options) < 1e-4
    with pytest.raises(ValueError, match="precision of complex64"):
        ja.evolve(H, PSI, [1], tol=1e-12, **options)


@EVERY_WAY
def test_little_memory_costs_only_time(monkeypatch, options):
    limit_vectors(monkeypatch, 14 if options else 7)
    result = ja.evolve(Toy(MATRIX), PSI, [1, 2], **options)
    assert miss(result, MATRIX, PSI, **options) < 1e-10
    with pytest.raises(MemoryError, match="observe"):
        ja.evolve(Toy(MATRIX), PSI, np.arange(20), **options)


def test_large_observations_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda device=None: 10**8)
    with pytest.raises(MemoryError, match="800 MB"):
        ja.evolve(Toy(MATRIX), PSI, np.arange(100), observe=lambda psi: np.zeros(10**6))


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"psi": 0 * PSI}, ValueError, "state psi is zero"),
        ({"psi": np.nan * PSI}, ValueError, "state psi .* NaN"),
        ({"psi": 1e-200 * PSI}, ValueError, "norm of the state"),
        ({"psi": PSI[1:]}, ValueError, "shape"),
        ({"times": [1, np.nan]}, ValueError, "finite"),
        ({"times": [1j]}, ValueError, "imaginary=True"),
        ({"times": []}, ValueError, "one or more"),
        ({"times": 1.0}, ValueError, "list"),
        ({"times": "1"}, TypeError, "real numbers"),
        ({"times": [1e12]}, ValueError, "rounding"),
        ({"H": MATRIX}, TypeError, "operator"),
        ({"H": Toy(np.triu(MATRIX))}, ValueError, "Hermitian"),
        ({"observe": PSI}, TypeError, "observe"),
        ({"observe": lambda psi: psi[psi.real > 0]}, ValueError, "same structure"),
        ({"method": "euler"}, ValueError, "krylov"),
        ({"method": "chebyshev", "imaginary": True}, ValueError, "krylov"),
        ({"imaginary": "no"}, TypeError, "imaginary"),
        ({"max_step": 0.1}, ValueError, "depends on time"),
        ({"tol": 0}, ValueError, "tol"),
    ],
)
def test_bad_input_is_named(change, error, words):
    with pytest.raises(error, match=words):
        ja.evolve(**{"H": Toy(MATRIX), "psi": PSI, "times": [1, 2, 3, 4], **change})


def test_traced_evolution_agrees_and_marks_failure_with_nan():
    times = np.array([40.0, -1, -1, 0])
    run = jax.jit(jax.vmap(lambda H, psi: ja.evolve(H, psi, times), in_axes=(None, 0)))
    good, zero = run(Toy(MATRIX), np.array([PSI, 0 * PSI])).observed
    np.testing.assert_allclose(good, dense_evolution(MATRIX, PSI, times), atol=1e-11)
    assert np.isnan(zero).all()
    for matrix in (np.triu(MATRIX), np.nan * MATRIX, 1e20 * MATRIX):
        assert np.isnan(run(Toy(matrix), np.array([PSI, PSI])).observed).all()
    with pytest.raises(ValueError, match=r"imaginary.*under jit"):
        jax.jit(lambda: ja.evolve(Toy(MATRIX), PSI, times, imaginary=True))()
