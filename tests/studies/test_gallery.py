"""Every script of the gallery, at a small size, against its published or exact result."""

import ast
import importlib
import re

import catalogue
import matplotlib.pyplot as plt
import numpy as np
import pytest
from places import ROOT

import jaxanyons as ja

pytestmark = pytest.mark.long

SCRIPTS = sorted(path.stem for path in (ROOT / "gallery").glob("*.py"))
DECIMAL = re.compile(r"-?\d+(?:\.\d*)?e[-+]\d+|-?\d+\.\d+")
PHI = (1 + 5**0.5) / 2


def close(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


@pytest.fixture
def script(request):
    """The one that the test is named after."""
    yield importlib.import_module(request.node.originalname.removeprefix("test_"))
    plt.close("all")


@pytest.fixture
def run(script, capsys):
    """Calls `main`, which must draw, and gives the decimal numbers of each line that it prints."""

    def printed(*arguments):
        script.main(*arguments)
        plt.gcf().canvas.draw()
        assert plt.gcf().axes[0].has_data()
        lines = capsys.readouterr().out.splitlines()
        return [list(map(float, DECIMAL.findall(line))) for line in lines]

    return printed


@pytest.mark.parametrize("name", SCRIPTS)
def test_each_is_short_public_listed_and_tested(name):
    source = (ROOT / "gallery" / f"{name}.py").read_text(encoding="utf-8")
    assert source.count("\n") <= 80 and f"test_{name}" in globals()
    assert f"(../gallery/{name}.py)" in (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    assert f'plt.savefig("{name}.png")' in source and "from jaxanyons" not in source
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute):
            assert not re.match("_[a-z]", node.attr)
            assert ast.unparse(node.value) != "ja" or node.attr in ja.__all__


def test_chain_energies(run):
    (fibonacci, _), (ising, _), (c, _) = run((8, 12, 16))
    close([fibonacci, ising], [5**0.5 - 3, -1 / 2 - 1 / np.pi], 1e-4)
    assert c == pytest.approx(0.7, rel=0.02)


def test_angular_momenta(run):
    """The levels at rest are from tests/data/rotations.json."""
    printed = run(3, 4)
    close(printed[:4], [[-6.20232586], [-8.56261155], [-7.06674531], [-9.60896914]], 1e-8)
    assert printed[-1] == [-4]


def test_laughlin_states(script, capsys):
    """Two bosons with a quasihole have 5 states and C = 2, and the anyons 5 states and C = 3."""
    script.main([("bosons", 2, 5, 5), ("π/3 anyons", 3, 5, 5)], 3)
    found = re.findall(r"(\d+) states.* C = (\d+)", capsys.readouterr().out)
    assert found == [("5", "2"), ("5", "3")] and plt.gcf().axes[1].has_data()


def test_chain_entropy(run):
    assert [c for c, _ in run(24)] == pytest.approx([7 / 10, 4 / 5], rel=0.02)


def test_golden_spectrum(run):
    """A ring of 16 is within a few per cent of the limit; less so for the highest field."""
    identity, highest, *others = (x for (x,) in run(16))
    assert identity == 0 and highest == pytest.approx(3, rel=0.1)
    assert others == pytest.approx([7 / 8, 1 / 5, 6 / 5, 3 / 40], rel=0.05)


def test_bethe_ansatz(script, run):
    close(*np.transpose(run(10)), 2e-10)
    found = [script.bethe(k, L, script.CASES[k]) for k, L in ((4, 18), (5, 16), (6, 15))]
    close(found, [-13.348458873862, -11.637230193728, -10.733398598878], 1e-11)


@catalogue.needs_catalogue
def test_haagerup_chain(run):
    ((ground, gap),) = run(catalogue.ROOT / "unbraided" / "haagerup_h3" / "F.txt", [6], 2)
    close(ground, -5.27198005, 1e-8)
    close(gap, 6 * (5.27198005 - 5.11615140), 1e-4)


def test_pinned_anyon(script, run):
    assert len(run()) == 2
    for total, angle in (("1", -8 * np.pi / 5), ("tau", 6 * np.pi / 5)):
        exact = -2 * np.cos((2 * np.pi * np.arange(8) + angle) / 8)
        close(script.levels(total), np.sort(exact), 1e-10)


def test_tilted_cluster(run):
    """Five fermions fill a shell: k = 0, and four wave vectors next to it."""
    _, fermions, exact = np.transpose(run([(3, 0), (3, 1)], 5))
    close([fermions, exact], [[-8, -8]] * 2, 1e-6)


def test_stiffness(run):
    """At V = 0 they are free fermions, with E = -2 cos(θ/L) / sin(π/L)."""
    _, exact, found = run([12])
    close(found[3], 1 / (12 * np.sin(np.pi / 12)), 1e-4)
    assert found == pytest.approx(exact, rel=0.03)


def test_ladder_order(script, run):
    assert np.all(np.diff(run([4])[1]) > 0)
    ladder = ja.Basis(ja.models.fibonacci(), ja.lattices.ladder(4), 4, momentum=0)
    close(script.structure_factor(ladder, 300.0), [4**2 / 8, 0], 1e-3)  # a checkerboard


def test_pair_threshold(script, run):
    """The broadening and the band's curvature each move an exponent by several hundredths."""
    exponents = [line[0] for line in run(100, 0.04)]
    close(exponents[2:4], [1 / 2, 4 / 5], 0.1)

    omegas, (kx, ky) = np.linspace(0, 3, 7), np.indices((12, 12)).reshape(2, -1) * np.pi / 6
    poles = 8 - 4 * (np.cos(kx) + np.cos(ky))
    expected = 0.2 / np.pi / ((omegas[:, None] - poles) ** 2 + 0.2**2) @ (2 * np.sin(kx) ** 2) / 144
    close(script.pair_spectrum("fermions", 12, omegas, 0.2), expected, 1e-3 * expected.max())


def test_pool_scan(run):
    close(run(3)[0], [-5 - 4 / 5] * 2, 1e-9)


def test_time_correlator(run):
    assert run(10)[0][0] < 1e-9


def test_thermal_average(script, run):
    """At β = 0 each of the 1,024 states counts, so an error is about ½ / √1024."""
    assert run(21)[0][1] < 4 * 0.5 / 1024**0.5
    # At β = ½ about half of them count, and the mean over 20 bonds scatters √20 times less.
    found = script.from_a_random_state(21, np.array([0.5]))
    close(found.mean(), script.majorana(21, 0.5).mean(), 4 * 0.5 / (512 * 20) ** 0.5)


def test_moving_traps(script, run):
    first = np.diag(np.exp(1j * np.pi * np.array([-4, 3]) / 5))
    close(first @ script.BRAID @ first, script.BRAID @ first @ script.BRAID, 1e-14)
    (hasty,), (slow,) = run([8, 165])
    assert slow < 1e-3 and hasty > 0.5


def test_shaped_traps(run):
    *_, (checked,) = run(1e-2)
    assert checked < 1e-2


def test_monitored_circuit(script, run):
    ((free, page, measured),) = run([8], 8)
    assert free == pytest.approx(page, abs=0.15) and measured < free - 0.3

    # In the first period of four anyons, only the exchange of the middle two is more than a phase.
    # The left pair is then a tau with the probability 1/φ. If the middle pair is measured, it is
    # that or 1/φ².
    exact = [-p * np.log(p / PHI) - (1 - p) * np.log(1 - p) for p in (PHI**-2, 1 / PHI)]
    close(script.entropies(4, 0, runs=3, periods=1), exact[1], 1e-12)
    close(np.unique(np.round(script.entropies(4, 1, runs=20, periods=2), 10)), exact, 1e-10)
