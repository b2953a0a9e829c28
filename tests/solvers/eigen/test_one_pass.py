"""One level without its state: one pass of Lanczos, unless rounding matters."""

import numpy as np
import pytest
from systems import spectrum
from toy_operator import ToyOperator, random_hermitian

import jaxanyons as ja
from jaxanyons.solvers.eigen import eigsh, two_pass

pytestmark = pytest.mark.usefixtures("lanczos")
LEVELS = np.linspace(-3, 5, 200)
TOY = ToyOperator(random_hermitian(200, levels=LEVELS))


def terms(**options):
    lattice = ja.lattices.square(4, 4)
    basis = ja.Basis(ja.models.fibonacci(), lattice, 3, momentum=(0, 0), **options)
    return ja.hopping(basis), ja.repulsion(basis)


@pytest.fixture
def second_passes(monkeypatch):
    """A list that gains an entry for each second pass."""
    calls, start = [], two_pass.TwoPass._start_second_pass

    def watched(search, multiple):
        calls.append(search.matvecs)
        start(search, multiple)

    monkeypatch.setattr(two_pass.TwoPass, "_start_second_pass", watched)
    return calls


def test_it_takes_half_the_products_of_two_passes(second_passes):
    alone = ja.eigsh(TOY, states=False)
    assert alone.states is None and not second_passes
    assert alone.energies[0] == pytest.approx(-3, abs=1e-12)
    assert alone.matvecs <= 0.55 * ja.eigsh(TOY, max_vectors=3).matvecs


@pytest.mark.parametrize("states", [False, True])
def test_vectors_are_kept_only_for_a_state(states, monkeypatch):
    held, advance = [], two_pass.TwoPass.advance

    def watched(search):
        advance(search)
        held.append(bool(search.kept) or search.running_sum is not None)

    monkeypatch.setattr(two_pass.TwoPass, "advance", watched)
    ja.eigsh(TOY, states=states, max_vectors=50)
    assert any(held) == states


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-10])
@pytest.mark.parametrize("V", [0, 3, 100])
def test_the_residual_meets_tol_and_bounds_the_error(V, tol, second_passes):
    hops, pairs = terms()
    H = hops + V * pairs
    exact, result = spectrum(H), ja.eigsh(H, states=False, tol=tol)
    assert abs(result.energies[0] - exact[0]) <= result.residuals[0] <= tol * np.abs(exact).max()
    assert not second_passes


@pytest.mark.parametrize("tol", [1e-6, 1e-10])
def test_the_residual_bounds_that_of_the_state_which_was_not_made(tol, monkeypatch):
    searches, iterate = [], eigsh.iterate
    monkeypatch.setattr(
        eigsh, "iterate", lambda *given: searches.append(given[0]) or iterate(*given)
    )
    result = ja.eigsh(TOY, states=False, tol=tol)
    (search,) = searches
    search._start_second_pass(0.0)
    while search.building:
        search._second_pass()
    state = np.asarray(TOY.space.extract(search.lanczos.current))
    misfit = np.asarray(TOY.matrix) @ state - result.energies[0] * state
    measured = np.linalg.norm(misfit) / np.linalg.norm(state)
    assert measured <= result.residuals[0] <= measured + 1e-11


@pytest.mark.parametrize("seed", range(8))
def test_the_lower_of_two_close_levels_is_found(seed, second_passes):
    levels = np.r_[-3, -3 + 1e-6, np.linspace(-2, 5, 198)]
    result = ja.eigsh(ToyOperator(random_hermitian(200, seed, levels)), states=False, seed=seed)
    assert result.energies[0] == pytest.approx(-3, abs=1e-10)
    assert not second_passes


def test_a_penalty_that_hides_the_levels_is_still_an_error():
    hops, pairs = terms()
    with pytest.raises(ja.ConvergenceError, match="orders of magnitude") as caught:
        ja.eigsh(hops + 1e12 * pairs, states=False)
    assert caught.value.result.residuals[0] > 1e12 * np.finfo(float).eps / 10


@pytest.mark.parametrize(
    ("V", "tol", "dtype"),
    [(1e8, None, np.complex128), (0, 1e-14, np.complex128), (0, None, np.complex64)],
    ids=["penalty", "small tol", "complex64"],
)
def test_near_rounding_the_residual_is_measured(V, tol, dtype, second_passes):
    hops, pairs = terms(dtype=dtype)
    H = hops + V * pairs
    alone = ja.eigsh(H, states=False, tol=tol)
    assert second_passes
    whole = ja.eigsh(H, tol=tol)
    assert (alone.energies, alone.residuals) == (whole.energies, whole.residuals)


def test_a_floor_that_matters_only_at_the_end_brings_a_second_pass(second_passes):
    """The goal follows |E|, which is not known before the search."""
    H = ToyOperator(random_hermitian(200, levels=LEVELS + 3 + 1e-5))
    assert two_pass.may_take_one_pass(H, 1e-10)
    result = ja.eigsh(H, states=False)
    assert second_passes
    assert result.energies[0] == pytest.approx(1e-5, abs=1e-13)


@pytest.mark.parametrize("limit", [1, 2, 3, 4, 5, 17, 40])
def test_an_exhausted_run_keeps_to_its_limit_and_resumes(limit, tmp_path):
    with pytest.raises(ja.ConvergenceError, match="max_matvecs") as caught:
        ja.eigsh(TOY, states=False, max_matvecs=limit, checkpoint=tmp_path)
    best = caught.value.result
    assert best.matvecs <= limit
    assert np.abs(LEVELS - best.energies[0]).min() <= best.residuals[0]
    resumed = ja.eigsh(TOY, states=False, checkpoint=tmp_path)
    assert resumed.energies[0] == pytest.approx(-3, abs=1e-12)
    assert resumed.matvecs <= 1.1 * ja.eigsh(TOY, states=False).matvecs


def test_a_resumed_run_repeats_no_product(tmp_path, monkeypatch):
    with pytest.raises(ja.ConvergenceError):
        ja.eigsh(TOY, states=False, max_matvecs=40, checkpoint=tmp_path)
    steps, advance = [], two_pass.TwoPass.advance
    monkeypatch.setattr(two_pass.TwoPass, "advance", lambda s: steps.append(None) or advance(s))
    assert ja.eigsh(TOY, states=False, checkpoint=tmp_path).matvecs == 40 + len(steps)
