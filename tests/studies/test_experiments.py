"""The scripts for the paper's results, at small sizes."""

from types import SimpleNamespace

import numpy as np
import pytest
from systems import VALUES, spectrum

import jaxanyons as ja
from experiments import level_statistics, level_window, paper, quench, spectra


@pytest.mark.parametrize("momentum", [(0, 0), (1, 2)])
@pytest.mark.parametrize(("name", "size"), [("semion", (4, 4)), ("boson", (5, 3))])
def test_symmetries_leave_the_spectrum_whole(name, size, momentum, monkeypatch):
    model, lattice = getattr(ja.models, name)(), ja.lattices.square(*size)
    H = ja.hopping(ja.Basis(model, lattice, 4, momentum=momentum), (1, 0.5))
    solved, solve = [], spectra.sparse_eigvalsh
    monkeypatch.setattr(spectra, "sparse_eigvalsh", lambda m: solved.append(m) or solve(m))
    np.testing.assert_allclose(spectra.whole_spectrum(H), spectrum(H), atol=1e-11, rtol=0)
    assert solved[0].shape[0] <= H.shape[0] / 2 or solved[0].dtype == float


def test_the_quench_script_matches_the_reference():
    case = VALUES["quenches"][2]
    density = quench.column_density("semions", 10, np.array(case["times"]))
    np.testing.assert_allclose(density, case["column_density"], atol=1e-7, rtol=0)


def test_a_kept_result_is_not_computed_again(tmp_path):
    assert paper.kept(tmp_path, "a b", lambda: np.arange(3)).tolist() == [0, 1, 2]
    assert paper.kept(tmp_path, "a b", None).tolist() == [0, 1, 2]


@pytest.mark.parametrize("particle", ["Fibonacci anyons", "Ising anyons"])
@pytest.mark.long
def test_level_statistics_follow_the_symmetries(particle):
    """The surmises' means are 0.386, 0.531 and 0.600; 2,000 ratios scatter by about 0.007."""
    size = 4, 6
    model, _ = paper.PARTICLES[particle]
    for momentum, expected in (((0, 1), 0.531), ((1, 2), 0.600)):
        H = ja.hopping(ja.Basis(model(), ja.lattices.square(*size), 4, momentum=momentum))
        assert ja.gap_ratios(spectra.whole_spectrum(H)).mean == pytest.approx(expected, abs=0.025)


@pytest.mark.long
def test_each_rotation_sector_at_rest_follows_the_goe():
    """800 ratios scatter by about 0.012, and the four sectors together give 0.39."""
    for m in range(4):
        levels = level_statistics.energies("Fibonacci anyons", 5, (0, 0), m)
        assert ja.gap_ratios(levels).mean == pytest.approx(0.531, abs=0.04)


def test_the_error_of_a_window_is_from_blocks_of_ratios():
    """Five blocks have ratio 1 and five have 1/2, so the error is (1/4) / √9."""
    energies = np.cumsum([0] + [1] * 51 + [2, 1] * 25)
    levels = SimpleNamespace(energies=energies, residuals=np.zeros(102), matvecs=1)
    assert "0 degeneracies, mean ratio 0.750 ± 0.083," in level_window.summary(levels)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("particle", "length", "expected"), [("semions", 8, 0.6032), ("hard-core bosons", 9, 0.5269)]
)
def test_gap_ratios_of_an_independent_program(particle, length, expected):
    """From github.com/hshackle/semion_vmc, in sector (1, 2), to four digits.

    Where two gaps are both rounding, their ratio may have been counted as anything from 0 to 1.
    """
    found = ja.gap_ratios(level_statistics.energies(particle, length, (1, 2)), degenerate="keep")
    assert -5e-5 <= expected - found.mean <= 5e-5 + found.degeneracies / len(found.ratios)
