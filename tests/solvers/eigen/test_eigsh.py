"""The eigensolver on matrices whose levels were put in by hand."""

import jax
import numpy as np
import pytest
from toy_operator import ToyOperator, limit_vectors, random_hermitian

import jaxanyons as ja
from jaxanyons.interface.states import checked_state
from jaxanyons.solvers.scales import tolerance
from jaxanyons.solvers.stack import _weighted_sums
from jaxanyons.solvers.vectors import _sums_in_tiles, dot, norm

pytestmark = pytest.mark.usefixtures("lanczos")
DIM = 120
SPECTRA = {
    "even": np.linspace(-3, 5, DIM),
    "positive": np.linspace(1, 2, DIM),
    "negative": np.linspace(-2, -1, DIM),
    "offset": 1e4 + np.linspace(0, 1, DIM),
    "multiplets": np.repeat(np.arange(DIM // 4) - 3.0, 4),
    "two levels": np.repeat([1.0, 2.0], [5, DIM - 5]),
    "one level": np.full(DIM, 3.0),
    "zero": np.zeros(DIM),
    "zero ground level": np.arange(DIM) // 3 * 1.0,
    "cluster": np.r_[0, 1e-7, 2e-7, 1e-4, np.linspace(1, 9, DIM - 4)] - 2,
    "far top": np.r_[np.linspace(0, 1, DIM - 2), 50, 100],
    "tiny": 1e-30 * np.linspace(-1, 1, DIM),
    "huge": 1e30 * np.linspace(-1, 1, DIM),
}


def with_levels(levels, dtype=np.complex128):
    return ToyOperator(random_hermitian(len(levels), levels=levels).astype(dtype))


def assert_lowest(result, H, levels, tol):
    """The energies, and residuals and orthonormality measured here in double precision."""
    k, size = len(result.energies), np.abs(levels).max()
    rounding = 20 * np.finfo(H.space.dtype).eps
    states = np.asarray(result.states, complex)
    assert states.shape == (k, len(levels))
    np.testing.assert_allclose(result.energies, np.sort(levels)[:k], rtol=0, atol=tol * size)
    np.testing.assert_allclose(states.conj() @ states.T, np.eye(k), rtol=0, atol=5 * rounding)
    misfit = states @ np.asarray(H.matrix, complex).T - result.energies[:, None] * states
    residuals = np.linalg.norm(misfit, axis=1)
    assert (result.residuals <= tol * size).all()
    np.testing.assert_allclose(result.residuals, residuals, rtol=1e-3, atol=rounding * size)


@pytest.mark.parametrize(("k", "max_vectors"), [(1, None), (1, 3), (1, 12), (7, None), (7, 20)])
@pytest.mark.parametrize("name", SPECTRA)
def test_levels_come_with_their_multiplicity(name, k, max_vectors):
    H = with_levels(SPECTRA[name])
    assert_lowest(ja.eigsh(H, k, max_vectors=max_vectors), H, SPECTRA[name], 1e-10)


@pytest.mark.parametrize(("k", "max_vectors"), [(1, None), (1, 3), (7, None)])
@pytest.mark.parametrize("name", [name for name in SPECTRA if name not in ("tiny", "huge")])
def test_single_precision_meets_its_default_tolerance(name, k, max_vectors):
    H = with_levels(SPECTRA[name], np.complex64)
    result = ja.eigsh(H, k, max_vectors=max_vectors)
    assert (result.states.dtype, result.energies.dtype) == (np.complex64, np.float32)
    assert_lowest(result, H, SPECTRA[name], 1e-5)


@pytest.mark.parametrize("k", [1, 7])
@pytest.mark.parametrize("name", ["tiny", "huge"])
def test_energies_beyond_single_precision_are_refused(name, k):
    with pytest.raises(ValueError, match="out of range for complex64"):
        ja.eigsh(with_levels(SPECTRA[name], np.complex64), k)


@pytest.mark.parametrize("k", [1, 7])
@pytest.mark.parametrize("tol", [1e-3, 1e-14])
def test_loose_and_tight_tolerances_are_met(tol, k):
    H = with_levels(SPECTRA["even"])
    assert_lowest(ja.eigsh(H, k, tol=tol), H, SPECTRA["even"], tol)


def test_random_degenerate_spectra():
    rng = np.random.default_rng(5)
    for seed in range(12):
        levels = rng.choice(rng.normal(size=rng.integers(2, 80)), DIM)
        H = with_levels(levels)
        assert_lowest(ja.eigsh(H, 7, seed=seed), H, levels, 1e-10)


@pytest.mark.parametrize(("dim", "k"), [(1, 1), (2, 1), (2, 2), (7, 6), (7, 7), (40, 40)])
def test_up_to_the_whole_space(dim, k):
    levels = 1.0 + np.arange(dim) // 2
    H = with_levels(levels)
    assert_lowest(ja.eigsh(H, k), H, levels, 1e-10)


def test_a_seed_fixes_the_states():
    H = with_levels(SPECTRA["multiplets"])
    first, again, other = (ja.eigsh(H, seed=seed).states for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert abs(np.vdot(first, other)) < 0.99


def test_keeping_vectors_saves_the_second_pass():
    H = with_levels(SPECTRA["even"])
    kept, replayed = ja.eigsh(H), ja.eigsh(H, max_vectors=3)
    assert replayed.matvecs == 2 * kept.matvecs - 2  # the last vector needs no step
    np.testing.assert_allclose(kept.states, replayed.states, rtol=0, atol=1e-14)


@pytest.mark.parametrize("k", [1, 7])
def test_too_few_matvecs_raise_with_the_best_result(k):
    H = with_levels(SPECTRA["even"])
    with pytest.raises(ja.ConvergenceError, match="Raise max_matvecs") as caught:
        ja.eigsh(H, k, max_matvecs=40)
    best = caught.value.result
    assert best.matvecs <= 40
    assert best.energies.shape == (k,)
    assert -3 < best.energies[0] < -2.9
    state = np.asarray(best.states[0])
    assert best.residuals[0] == pytest.approx(
        np.linalg.norm(H.matrix @ state - best.energies[0] * state)
    )


def test_fewer_matvecs_than_levels_name_that_limit():
    with pytest.raises(ja.ConvergenceError, match="Raise max_matvecs"):
        ja.eigsh(with_levels(SPECTRA["even"]), 7, max_matvecs=6)


@pytest.mark.parametrize("k", [1, 7])
def test_the_residual_is_measured_and_not_estimated(k):
    """With levels 1e-7 off the real axis, no real energy has a smaller residual than that."""
    matrix = random_hermitian(DIM, levels=SPECTRA["even"]) + 1e-7j * np.eye(DIM)
    with pytest.raises(ja.ConvergenceError, match="above tol=1e-10") as caught:
        ja.eigsh(ToyOperator(matrix), k, max_matvecs=600)
    assert caught.value.result.residuals.min() > 0.99e-7


def test_the_result_prints_its_shapes():
    H = with_levels(SPECTRA["multiplets"])
    assert "complex128[1, 120]" in repr(ja.eigsh(H))
    result = ja.eigsh(H, states=False)
    assert result.states is None
    assert "[-3.]" in repr(result)
    assert "[-1.e-30]" in repr(ja.eigsh(with_levels(SPECTRA["tiny"])))
    rough = type(result)(np.array([-2.71828]), None, np.array([0.004]), 9)
    assert "[-2.72]" in repr(rough)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"k": 8}, ValueError, "dimension is 7"),
        ({"k": 0}, ValueError, "k must be at least 1"),
        ({"k": 2.0}, TypeError, "k must be an integer"),
        ({"tol": 0}, ValueError, "tol must be positive"),
        ({"tol": float("nan")}, ValueError, "tol must be positive"),
        ({"tol": 1e-17}, ValueError, "precision of complex128"),
        ({"states": "no"}, TypeError, "states must be"),
        ({"seed": -1}, ValueError, "seed"),
        ({"max_vectors": 2}, ValueError, "max_vectors must be at least 3"),
        ({"max_matvecs": 0}, ValueError, "max_matvecs"),
        ({"checkpoint": True}, TypeError, "checkpoint must be a path"),
        ({"checkpoint_every": -1}, ValueError, "checkpoint_every"),
    ],
)
def test_bad_arguments_are_named(arguments, error, words):
    with pytest.raises(error, match=words):
        ja.eigsh(with_levels(np.arange(7.0)), **arguments)


def test_bad_operators_are_refused():
    with pytest.raises(TypeError, match="ndarray"):
        ja.eigsh(np.eye(3))
    with pytest.raises(ValueError, match="Hermitian"):
        ja.eigsh(ToyOperator(np.triu(np.ones((3, 3)))))
    H = ToyOperator(np.eye(3))
    with pytest.raises(TypeError, match="ground_energy can"):
        jax.jit(lambda: ja.eigsh(H).energies)()


def test_the_basis_shrinks_to_the_free_memory(monkeypatch):
    H = with_levels(SPECTRA["even"])
    roomy = ja.eigsh(H, 7)
    limit_vectors(monkeypatch, 20)
    tight = ja.eigsh(H, 7)
    assert_lowest(tight, H, SPECTRA["even"], 1e-10)
    assert tight.matvecs > roomy.matvecs
    with pytest.raises(MemoryError, match="12 levels"):
        ja.eigsh(H, 12)


def test_a_tpu_is_budgeted_the_copies_that_it_makes(monkeypatch):
    H = with_levels(SPECTRA["even"])
    limit_vectors(monkeypatch, 5)
    assert_lowest(ja.eigsh(H), H, SPECTRA["even"], 1e-10)
    monkeypatch.setattr("jaxanyons.runtime.memory.Budget.platform", "tpu")
    with pytest.raises(MemoryError, match="7 vectors"):
        ja.eigsh(H)


@pytest.mark.parametrize("parts", [1, 3])
def test_the_forms_for_a_tpu_give_the_same_numbers(parts):
    rng = np.random.default_rng(0)
    terms, rotation = rng.normal(size=(2, 420_003)), rng.normal(size=(3, 5))
    np.testing.assert_allclose(_sums_in_tiles(parts, *terms), terms.sum(axis=1), rtol=1e-11)
    part = rng.normal(size=(5, 2, parts, 7)).squeeze()
    np.testing.assert_allclose(_weighted_sums(rotation, part), np.tensordot(rotation, part, 1))


def test_a_tolerance_beyond_single_precision_names_the_remedy():
    with pytest.raises(ValueError, match=r"precision of complex64.*dtype=complex128"):
        tolerance(1e-12, np.complex64)


def test_long_single_precision_sums_stay_accurate():
    """Equal terms are the worst case: their rounding errors all have one sign."""
    vector = np.full(2**22, 0.1 + 0.3j, np.complex64)
    exact = 2**22 * abs(complex(vector[0])) ** 2
    assert float(jax.jit(norm)(vector)) ** 2 == pytest.approx(exact, rel=1e-5)
    assert complex(jax.jit(dot)(vector, 1j * vector)) == pytest.approx(1j * exact, rel=1e-5)


@pytest.mark.parametrize(
    ("psi", "error", "words"),
    [
        (np.ones(4), ValueError, r"shape \(3,\)"),
        (np.zeros(3), ValueError, "zero"),
        ([1, np.nan, 0], ValueError, "NaN"),
        ("abc", TypeError, "array of numbers"),
    ],
)
def test_bad_states_are_named(psi, error, words):
    with pytest.raises(error, match=words):
        checked_state(ToyOperator(np.eye(3)).space, psi)
