"""What the searches cost, in products, passes and vectors, and that the savings lose nothing."""

import jax
import numpy as np
import pytest
from scipy.sparse import linalg
from toy_operator import ToyOperator, random_hermitian

import jaxanyons as ja
from jaxanyons.interface.protocols import linear_map
from jaxanyons.solvers import lanczos as recurrence
from jaxanyons.solvers.eigen import eigsh, thick_restart, two_pass
from jaxanyons.storage.checkpoint import Checkpoint

pytestmark = pytest.mark.usefixtures("lanczos")


@pytest.fixture(scope="module")
def H():
    basis = ja.Basis(ja.models.fibonacci(), ja.lattices.square(6, 5), 4, momentum=(1, 2))
    return ja.hopping(basis)


@pytest.fixture(scope="module")
def levels(H):
    found = linalg.eigsh(H.to_scipy(), 10, which="SA", v0=np.ones(H.shape[0]), tol=1e-13)[0]
    return np.sort(found)


@pytest.mark.parametrize(("vectors", "ratio"), [(4, 1.6), (5, 1.6), (6, 1.6), (7, 1.6), (16, 1.4)])
def test_a_few_more_vectors_shorten_the_second_pass(H, levels, vectors, ratio, monkeypatch):
    one_pass, shape = ja.eigsh(H).matvecs, linear_map(H).space.embed(np.ones(H.shape[0])).shape
    step, counts = recurrence._step, []

    def live():
        return sum(a.shape == shape and a.dtype == H.dtype for a in jax.live_arrays())

    monkeypatch.setattr(recurrence, "_step", lambda *args: counts.append(live()) or step(*args))
    before, result = live(), ja.eigsh(H, max_vectors=vectors)
    assert result.matvecs <= ratio * one_pass and max(counts) - before <= vectors
    state = np.asarray(result.states[0])
    assert np.linalg.norm(H.to_scipy() @ state - levels[0] * state) < 1e-10 * abs(levels[0])


def test_eight_fibonacci_anyons_on_six_by_six_take_four_vectors():
    vector_bytes = 39_500_000 * 16
    for saved in (False, True):
        assert two_pass.useful_vectors(vector_bytes, "cpu", saved, None) * vector_bytes < 2.9e9


@pytest.mark.parametrize(
    ("platform", "mebibytes", "vectors"),
    [("cpu", 1 / 8, 1000), ("cpu", 1 / 4, 4), ("gpu", 600, 1000)],
)
def test_a_cpu_keeps_only_small_lanczos_vectors(platform, mebibytes, vectors):
    assert two_pass.useful_vectors(mebibytes * 2**20, platform, False, None) == vectors


@pytest.mark.parametrize("vectors", [4, 6])
def test_a_level_that_shows_late_spoils_no_tail(vectors):
    """The Ritz value first settles between the two lowest levels."""
    levels = np.r_[-1e-5, 0, np.linspace(0.3, 5, 118)] - 2
    H = ToyOperator(random_hermitian(120, levels=levels))
    result = ja.eigsh(H, max_vectors=vectors)
    assert result.energies[0] == pytest.approx(levels[0], abs=1e-13)
    assert result.matvecs <= ja.eigsh(H, max_vectors=3).matvecs


def test_ten_levels_seldom_sweep_the_basis(H, levels, monkeypatch):
    extend, rows = thick_restart.extended_basis, []

    def counted(basis, row, *rest):
        result = extend(basis, row, *rest)
        rows.append(0 if np.any(result[3].latest) else row + 1)
        return result

    monkeypatch.setattr(thick_restart, "extended_basis", counted)
    result = ja.eigsh(H, 10)
    np.testing.assert_allclose(result.energies, levels, rtol=0, atol=1e-11)
    states = np.asarray(result.states)
    np.testing.assert_allclose(states.conj() @ states.T, np.eye(10), rtol=0, atol=1e-14)
    assert result.matvecs < 330 and sum(rows) < 6 * result.matvecs


def test_skipped_sweeps_that_spoil_a_residual_are_made_up_for():
    levels = np.r_[np.linspace(0, 1, 118), 50, 100]
    H = linear_map(ToyOperator(random_hermitian(120, levels=levels)))
    search = eigsh.new_search(H, eigsh.plan(H, 4))
    search.noise = 1e-5
    eigsh.iterate(search, Checkpoint(None, H, {}))
    assert search.converged
    np.testing.assert_allclose(search.levels()[0], levels[:4], rtol=0, atol=1e-12)


def test_a_run_out_of_products_goes_on_from_any_point(tmp_path):
    levels = np.r_[0, 0, np.linspace(0.5, 5, 118)]
    H = ToyOperator(random_hermitian(120, levels=levels))
    for limit in range(20, ja.eigsh(H, 4).matvecs - 10, 25):
        with pytest.raises(ja.ConvergenceError, match="max_matvecs"):
            ja.eigsh(H, 4, max_matvecs=limit, checkpoint=tmp_path / str(limit))
        found = ja.eigsh(H, 4, checkpoint=tmp_path / str(limit)).energies
        np.testing.assert_allclose(found, levels[:4], rtol=0, atol=1e-12)


@pytest.mark.parametrize("k", [1, 2])
def test_a_guess_changes_no_answer(H, k):
    nearby, start = H + 0.1 * ja.repulsion(H.basis), ja.eigsh(H, k).states.sum(axis=0)
    cold, warm = ja.eigsh(nearby, k), ja.eigsh(nearby, k, start=start)
    np.testing.assert_array_equal(warm.energies, cold.energies)


@pytest.mark.parametrize(("dtype", "flux"), [("complex64", 0.501), ("complex128", 0.5 + 1e-8)])
def test_the_first_excited_state_as_a_guess_is_not_taken_for_the_lowest(dtype, flux):
    def hopping(dtype):
        basis = ja.Basis(ja.models.boson(), ja.lattices.chain(14), 5, dtype=dtype)
        return ja.hopping(basis, flux=(flux, 0))

    # An odd number of hard-core bosons on a ring are free fermions.
    lowest, next_up = (
        -2 * np.cos(2 * np.pi * (np.arange(first, first + 5) - flux) / 14).sum()
        for first in (-1, -2)
    )
    excited = ja.eigsh(hopping("complex128"), 2, tol=1e-14).states[1]
    found = ja.eigsh(hopping(dtype), start=excited).energies[0]
    assert abs(found - lowest) < (next_up - lowest) / 10


@pytest.mark.parametrize(("k", "max_vectors"), [(1, None), (1, 4), (3, None)])
@pytest.mark.parametrize("gap", [1, 1e-6])
@pytest.mark.parametrize("wrong", [1, 119])
def test_a_guess_with_none_of_the_ground_state_still_finds_it(wrong, gap, k, max_vectors):
    levels = np.r_[-gap, np.linspace(0, 5, 119)] - 2
    start = 1e3 * np.eye(120)[wrong]
    result = ja.eigsh(ToyOperator(np.diag(levels)), k, start=start, max_vectors=max_vectors)
    np.testing.assert_allclose(result.energies, levels[:k], rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("start", "words"),
    [(np.ones(4), "shape"), (np.zeros(3), "zero"), ([np.nan] * 3, "NaN")],
)
def test_a_bad_guess_is_named(start, words):
    with pytest.raises(ValueError, match=f"start.*{words}|{words}.*start"):
        ja.eigsh(ToyOperator(np.eye(3)), start=start)
