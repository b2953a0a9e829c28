"""The experiments, at small sizes."""

from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from systems import VALUES, spectrum

import jaxanyons as ja
from experiments import chains, ladder, level_statistics, paper, quench, spectra


@pytest.mark.parametrize("momentum", [(0, 0), (1, 2)])
@pytest.mark.parametrize(("name", "size"), [("semion", (4, 4)), ("boson", (5, 3))])
def test_symmetries_leave_the_spectrum_whole(name, size, momentum, monkeypatch):
    model, lattice = getattr(ja.models, name)(), ja.lattices.square(*size)
    H = ja.hopping(ja.Basis(model, lattice, 4, momentum=momentum), (1, 0.5))
    solved, solve = [], spectra.sparse_eigvalsh
    monkeypatch.setattr(spectra, "sparse_eigvalsh", lambda m: solved.append(m) or solve(m))
    np.testing.assert_allclose(spectra.whole_spectrum(H), spectrum(H), atol=1e-11, rtol=0)
    assert solved[0].shape[0] <= H.shape[0] / 2 or solved[0].dtype == float


def test_chains_extrapolate_to_the_published_values():
    lengths = (8, 12, 16)
    for name, published in chains.PUBLISHED.items():
        energies = chains.energies_per_site(name, lengths)
        assert chains.in_inverse_squares(lengths, energies)[0] == pytest.approx(published, abs=1e-4)
        if name == "fibonacci":
            assert chains.central_charge(lengths, energies) == pytest.approx(0.7, rel=0.02)


@pytest.mark.parametrize(("sign", "published"), [(-1, 7 / 10), (1, 4 / 5)])
def test_the_entropy_gives_the_central_charges_of_the_golden_chains(sign, published):
    charge, _ = chains.entropy_fit(24, chains.ring_entropies(24, sign))
    assert charge == pytest.approx(published, rel=0.02)


@pytest.mark.parametrize("momentum", [0, 5])
def test_one_row_of_the_loop_marks_the_sector_of_a_level(momentum):
    basis = ja.Basis(ja.models.fibonacci(), ja.lattices.chain(24), 24, momentum=momentum)
    for psi in np.asarray(ja.eigsh(-ja.fusion_projector(basis, "1"), 2).states):
        mean = np.dot(
            list(ja.boundary_probabilities(basis, psi).values()), [*chains.LOOPS.values()]
        )
        assert chains.loop_eigenvalue(basis, psi) == pytest.approx(mean, abs=1e-6)


def test_strong_repulsion_orders_the_ladder_like_a_checkerboard():
    ((peak, beside, _),) = ladder.structure_factors(4, [300.0])
    assert (peak, beside) == pytest.approx((4**2 / 8, 0), abs=1e-3)


def test_the_quench_script_matches_the_reference():
    case = VALUES["quenches"][2]
    density = quench.column_density("semions", 10, np.array(case["times"]))
    np.testing.assert_allclose(density, case["column_density"], atol=1e-7, rtol=0)


def test_a_kept_result_is_not_computed_again(tmp_path):
    assert paper.kept(tmp_path, "a b", lambda: np.arange(3)).tolist() == [0, 1, 2]
    assert paper.kept(tmp_path, "a b", None).tolist() == [0, 1, 2]


@pytest.mark.parametrize("particle", ["Fibonacci anyons", "Ising anyons"])
def test_level_statistics_follow_the_symmetries(particle):
    """The surmises' means are 0.386, 0.531 and 0.600; 2,000 ratios scatter by about 0.007."""
    size = 4, 6
    model, _ = paper.PARTICLES[particle]
    for momentum, expected in (((0, 1), 0.531), ((1, 2), 0.600)):
        H = ja.hopping(ja.Basis(model(), ja.lattices.square(*size), 4, momentum=momentum))
        assert ja.gap_ratios(spectra.whole_spectrum(H)).mean == pytest.approx(expected, abs=0.025)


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


def test_the_notebook_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.setenv("MPLBACKEND", "module://matplotlib_inline.backend_inline")
    notebook = nbformat.read(Path(paper.__file__).parent / "notebooks" / "tour.ipynb", 4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("-7.7314" in output.get("text", "") for output in outputs)
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2


@pytest.mark.parametrize(
    ("source", "prefix"),
    [
        ("https://example.org/jaxanyons/archive/main.zip", ""),
        ("https://example.org/jaxanyons-0.3.0.tar.gz?download=1", ""),
        ("https://example.org/jaxanyons", "git+"),
        ("git+https://example.org/jaxanyons", ""),
        ("clones/jaxanyons", ""),
    ],
)
def test_the_notebook_hands_pip_its_source(source, prefix, monkeypatch):
    commands = []
    monkeypatch.setattr("subprocess.run", lambda command, check: commands.append(command))
    notebook = nbformat.read(Path(paper.__file__).parent / "notebooks" / "tour.ipynb", 4)
    exec(notebook.cells[1].source.replace('SOURCE = ""', f"SOURCE = {source!r}"), {})
    assert [command[-1] for command in commands] == [prefix + source]
