import logging

import jax
import numpy as np
import pytest
from systems import VALUES, spectrum

import jaxanyons as ja
from jaxanyons.interface.protocols import linear_map
from jaxanyons.solvers.eigen import eigsh

pytestmark = pytest.mark.usefixtures("lanczos")


def hopping(size, anyons, model=None, momentum=(0, 0)):
    model = model or ja.models.fibonacci()
    return ja.hopping(ja.Basis(model, ja.lattices.square(*size), anyons, momentum=momentum))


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
    assert len({linear_map(H).in_sector(momentum).space.dim for momentum in results}) > 1
    assert len(with_kernel) == 1
    assert len(compiled) <= 9  # the rest are small updates of vectors, once each


def test_chosen_momenta_are_reduced_and_solved_once():
    results = ja.sweep(hopping((3, 3), 3), momenta=[(4, -2), (0, 1), (1, 1)])
    assert list(results) == [(1, 1), (0, 1)]
    assert results[1, 1].energies[0] == pytest.approx(-6.1037391919, abs=1e-9)


def test_a_failure_carries_every_sector():
    with pytest.raises(ja.ConvergenceError, match=r"9 of 9 sectors.*max_matvecs") as caught:
        ja.sweep(hopping((3, 3), 3), max_matvecs=10)
    assert len(caught.value.result) == 9


def test_a_longer_sweep_reuses_the_finished_sectors(tmp_path, monkeypatch):
    first = ja.sweep(hopping((3, 3), 3), momenta=[(0, 1)], checkpoint=tmp_path)
    solved, iterate = [], eigsh.iterate

    def watched(solver, *arguments):
        solved.append(solver.H.space.momentum)
        iterate(solver, *arguments)

    monkeypatch.setattr(eigsh, "iterate", watched)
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
        ({"k": 0}, ValueError, "k must be at least 1"),
    ],
)
def test_bad_arguments_are_named(arguments, error, words):
    with pytest.raises(error, match=words):
        ja.sweep(hopping((3, 3), 3), **arguments)


def test_real_space_has_no_sectors():
    with pytest.raises(ValueError, match="real space"):
        ja.sweep(hopping((2, 2), 2, momentum=None))
