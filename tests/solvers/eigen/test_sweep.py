import logging

import jax
import numpy as np
import pytest
from systems import VALUES, dense, spectrum

import jaxanyons as ja
from jaxanyons.operators.algebra import in_sector
from jaxanyons.operators.operator import Operator, terms_of
from jaxanyons.solvers.eigen import eigsh

pytestmark = pytest.mark.usefixtures("lanczos")


def hopping(size, anyons, model=None, momentum=(0, 0)):
    model = model or ja.models.fibonacci()
    return ja.hopping(ja.Basis(model, ja.lattices.square(*size), anyons, momentum=momentum))


# The orbits of the 3 × 3 momenta under the point group of the square.
COPIES = dict.fromkeys([(0, 2), (1, 0), (2, 0)], (0, 1))
COPIES |= dict.fromkeys([(1, 2), (2, 1), (2, 2)], (1, 1))


def copies(results):
    return {k: result.copied_from for k, result in results.items() if result.copied_from}


@pytest.fixture
def solved(monkeypatch):
    """The momenta in which Lanczos runs."""
    momenta, iterate = [], eigsh.iterate

    def watched(solver, *arguments):
        momenta.append(solver.H.space.momentum)
        iterate(solver, *arguments)

    monkeypatch.setattr(eigsh, "iterate", watched)
    return momenta


def assert_exact(results):
    for momentum, result in results.items():
        exact = spectrum(hopping((3, 3), 3, momentum=momentum))[: len(result.energies)]
        np.testing.assert_allclose(result.energies, exact, rtol=0, atol=1e-9)


def test_every_sector_has_its_independent_levels():
    results = ja.sweep(hopping((3, 3), 3), 6)
    assert list(results) == [(nx, ny) for nx in range(3) for ny in range(3)]
    cases = [c for c in VALUES["sectors"] if (c["anyons"], c["size"]) == ({"tau": 3}, [3, 3])]
    assert len(cases) == 3
    for case in cases:
        result = results[tuple(case["momentum"])]
        assert result.states is None
        np.testing.assert_allclose(result.energies, case["lowest"], rtol=0, atol=1e-9)


@pytest.mark.parametrize(("anyons", "dims"), [(2, [1, 1, 1, 3]), (4, [0, 0, 0, 1])])
def test_small_and_empty_sectors_give_all_that_they_have(anyons, dims):
    results = ja.sweep(hopping((2, 2), anyons, ja.models.boson()), 3, states=True).values()
    assert sorted(result.states.shape for result in results) == [(dim, dim) for dim in dims]
    np.testing.assert_allclose(
        np.sort(np.concatenate([result.energies for result in results])),
        spectrum(hopping((2, 2), anyons, ja.models.boson(), None)),
        rtol=0,
        atol=1e-12,
    )


@pytest.mark.parametrize("k", [1, 2])
def test_further_sectors_compile_nothing(k, caplog):
    jax.clear_caches()  # both searches take the same step
    H = hopping((4, 2), 4)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        results = ja.sweep(H, k)
    compiled = [r.getMessage() for r in caplog.records if r.getMessage().startswith("Compiling")]
    with_kernel = [line for line in compiled if "_step" in line and "gradient_step" not in line]
    assert len({Operator(in_sector(terms_of(H), momentum)).space.dim for momentum in results}) > 1
    assert len(with_kernel) == 1
    assert len(compiled) <= 10  # the rest are the draw and small updates of vectors, once each


def test_chosen_momenta_are_reduced_and_solved_once():
    results = ja.sweep(hopping((3, 3), 3), momenta=[(4, -2), (0, 1), (1, 1)])
    assert list(results) == [(1, 1), (0, 1)]
    assert results[1, 1].energies[0] == pytest.approx(-6.1037391919, abs=1e-9)


def test_a_failure_carries_every_sector():
    with pytest.raises(ja.ConvergenceError, match=r"9 of 9 sectors.*max_matvecs") as caught:
        ja.sweep(hopping((3, 3), 3), max_matvecs=10)
    results = caught.value.result
    assert len(results) == 9 and copies(results) == COPIES
    assert results[2, 2].residuals == results[1, 1].residuals > 1e-3


@pytest.mark.parametrize("k", [1, 2])
def test_equal_sectors_are_solved_once(k, solved):
    results = ja.sweep(hopping((3, 3), 3), k)
    assert solved == [(0, 0), (0, 1), (1, 1)] and copies(results) == COPIES
    assert_exact(results)
    for momentum, source in COPIES.items():
        copy, original = results[momentum], results[source]
        assert copy.matvecs == 0 < original.matvecs and copy.states is None
        np.testing.assert_array_equal(copy.residuals, original.residuals)
        assert not np.shares_memory(copy.energies, original.energies)
        assert f"copied from {source}" in repr(copy) and "copied" not in repr(original)


def test_without_symmetry_every_sector_is_solved(solved):
    results = ja.sweep(hopping((3, 3), 3), symmetry=False)
    assert solved == list(np.ndindex(3, 3)) and not copies(results)
    assert_exact(results)


def test_states_are_those_of_their_own_sector():
    results = ja.sweep(hopping((3, 3), 3), states=True)
    assert len(results) == 9 and not copies(results)
    for momentum, result in results.items():
        matrix, state = dense(hopping((3, 3), 3, momentum=momentum)), np.asarray(result.states[0])
        lowest = np.linalg.eigvalsh(matrix)[0]
        assert np.linalg.norm(matrix @ state - lowest * state) < 1e-9 * np.linalg.norm(state)


def test_devices_share_only_the_distinct_sectors(solved):
    results = ja.sweep(hopping((3, 3), 3), devices=2)
    assert sorted(solved) == [(0, 0), (0, 1), (1, 1)] and copies(results) == COPIES
    assert_exact(results)


def test_a_sector_that_a_checkpoint_has_started_is_the_source(tmp_path, solved):
    H = hopping((3, 3), 3)
    ja.sweep(H, momenta=[(2, 0)], checkpoint=tmp_path)
    with pytest.raises(ja.ConvergenceError):
        ja.sweep(H, momenta=[(2, 1)], checkpoint=tmp_path, max_matvecs=10)
    solved.clear()
    results = ja.sweep(H, checkpoint=tmp_path)
    assert solved == [(0, 0), (2, 1)] and list(results) == list(np.ndindex(3, 3))
    assert (results[0, 1].copied_from, results[1, 1].copied_from) == ((2, 0), (2, 1))
    assert_exact(results)
    solved.clear()
    assert not copies(ja.sweep(H, checkpoint=tmp_path, symmetry=False))
    assert len(solved) == 6


def test_a_longer_sweep_reuses_the_finished_sectors(tmp_path, solved):
    first = ja.sweep(hopping((3, 3), 3), momenta=[(0, 1)], checkpoint=tmp_path)
    solved.clear()
    H = hopping((3, 3), 3, momentum=(2, 2))
    more = ja.sweep(H, momenta=[(0, 1), (1, 1)], checkpoint=tmp_path)
    assert solved == [(1, 1)]
    assert more[0, 1].energies == first[0, 1].energies
    with pytest.raises(ValueError, match="another Hamiltonian"):
        ja.sweep(2 * H, momenta=[(2, 2)], checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"momenta": []}, ValueError, "one or more sectors"),
        ({"momenta": (0, 1)}, ValueError, "pair of integers"),
        ({"momenta": [(0.5, 0)]}, ValueError, "radians"),
        ({"momenta": "all"}, TypeError, "momenta must be a list"),
        ({"devices": ["cpu"]}, TypeError, "devices"),
        ({"devices": []}, ValueError, "devices"),
        ({"devices": 10**6}, ValueError, "devices"),
        ({"symmetry": "no"}, TypeError, "symmetry"),
        ({"k": 0}, ValueError, "k must be at least 1"),
    ],
)
def test_bad_arguments_are_named(arguments, error, words):
    with pytest.raises(error, match=words):
        ja.sweep(hopping((3, 3), 3), **arguments)


def test_real_space_has_no_sectors():
    with pytest.raises(ValueError, match="real space"):
        ja.sweep(hopping((2, 2), 2, momentum=None))
