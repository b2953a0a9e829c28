"""The command line, as people type it."""

import json
import os
import pty
import re
import shlex
import subprocess
import sys
import tracemalloc
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from places import DATA
from systems import VALUES, level_sums, one_particle_matrix, spectrum

import jaxanyons as ja
from jaxanyons.cli import main

TABLE = "--model fibonacci --lattice 7x7 --anyons 2"
REP_A4 = DATA / "models" / "rep_a4.toml"
SQUARE = "--model fibonacci --lattice 3x3 --anyons 3 --momentum all"
# The row from which each sector of SQUARE is copied, by the orbits of the square's point group.
SOURCE_ROWS = [-1, -1, 1, 1, -1, 4, 1, 4, 4]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0, warning=""):
        try:
            code = main(shlex.split(line))
        except SystemExit as exit:
            code = exit.code
        out, errors = capsys.readouterr()
        assert bool(code) == bool(status), errors
        if status:
            assert out == "" and errors.count("\n") == 1
            return errors
        assert warning in errors and bool(errors) == bool(warning)
        return json.loads(out) if "--json" in line else out

    return run


def same(first, second):
    np.testing.assert_allclose(first, second, atol=1e-9, rtol=0)


def test_the_main_job(run):
    text = run(f"spectrum {TABLE} --momentum 0,0 --levels 4")
    assert text.splitlines()[-1].split()[2:5] == ["72", "-7.7313868620", "-7.5765388271"]


def test_all_momenta(run):
    sectors = run(f"spectrum {TABLE} --momentum all --json --output all.npz")["sectors"]
    assert [s["momentum"] for s in sectors] == [list(k) for k in np.ndindex(7, 7)]
    for case in VALUES["sectors"][:4]:
        sector = sectors[7 * case["momentum"][0] + case["momentum"][1]]
        assert sector["dim"] == 72
        same(sector["energies"], case["lowest"][:1])
    same(np.load("all.npz")["energies"], [s["energies"] for s in sectors])


@pytest.mark.parametrize(
    "flags",
    [
        "--model Fibonacci --lattice 7X7 --momentum=-1,0",
        "--model fib --lattice 7×7 --momentum -1,0",
        "--model τ --lattice square:7x7 --momentum '(6, 0)'",
    ],
)
def test_spellings(run, flags):
    (sector,) = run(f"spectrum {flags} --anyons τ=2 --json")["sectors"]
    assert sector["momentum"] == [6, 0]
    same(sector["energies"], VALUES["sectors"][1]["lowest"][:1])


@pytest.mark.parametrize(
    ("flags", "case"),
    [
        ("su2_3 --lattice 3x3 --anyons 1/2=4 --momentum 1,2", VALUES["sectors"][34]),
        ("ising --lattice 4x3 --anyons sigma=2,psi=1 --momentum 1,1", VALUES["sectors"][21]),
        ("semion --lattice 4x3 --anyons 2 --flux 1/4,0", VALUES["real_space"][3]),
        (
            "fib --lattice triangular:4x3 --anyons 3 --repulsion .7 --channel 1=-1.3",
            VALUES["real_space"][6],
        ),
        (
            "fib --lattice 3x4 --anyons 3 --boundary cylinder-y --ends tau,tau",
            VALUES["real_space"][12],
        ),
        ("fib --lattice chain:12 --anyons 12 --channel 1=-1", VALUES["real_space"][14]),
    ],
)
def test_flags_reach_the_reference_cases(run, flags, case):
    (sector,) = run(f"spectrum --model {flags} --json")["sectors"]
    assert sector["dim"] == case["dim"]
    same(sector["energies"], case["lowest"][:1])


def test_an_own_cell_with_shared_sites_and_a_potential(run):
    lattice = ja.lattices.Lattice(3, 2, [(0, 0)], [(0, 0, 1, 0), (0, 0, -1, 1)])
    flags = "--lattice 3x2 --cell-bond 0,0,1,0 --cell-bond 0,0,-1,1 --t -1,0.5j --potential 1,0=-2"
    (sector,) = run(f"levels --model boson {flags} --anyons 2 --shared-sites --json")["sectors"]
    matrix = one_particle_matrix(lattice, (-1, 0.5j)) + np.diag([0, 0, -2, 0, 0, 0])
    same(sector["energies"], level_sums(np.linalg.eigvalsh(matrix), 2, repeats=True))


def test_quench_and_its_files(run):
    case = VALUES["quenches"][2]
    flags = "--model semion --lattice 10x2 --anyons 4 --times 1,5 --output q.npz --plot --json"
    result = run(f"quench {flags} --sites 3,0 4,1 '(5, 0), (6, 1)'")
    same(result["column_density"], case["column_density"])
    same(run(f"quench {flags}")["density"], result["density"])
    stored = ja.load("q.npz")
    same(stored["column_density"], case["column_density"])
    header = stored["header"]
    assert (header["format_version"], header["package_version"]) == (3, ja.__version__)
    assert header["system"]["anyons"] == {"s": 4} and header["parameters"]["times"] == [1, 5]
    assert Path("quench.png").read_bytes().startswith(b"\x89PNG")
    assert sorted(os.listdir()) == ["q.npz", "quench.png"]


def test_levels(run):
    flags = "--model semion --lattice 4x4 --anyons 4 --momentum 0,0 --momentum 1,2"
    assert "mean ratio" in run(f"levels {flags} --plot r.pdf --output r.npz")
    stored = np.load("r.npz")
    assert stored["dims"].tolist() == [238, 224] and Path("r.pdf").read_bytes().startswith(b"%PDF")
    same(stored["energies"][:, :6], [VALUES["sectors"][i]["lowest"] for i in (22, 24)])


def square_spectra():
    model, lattice = ja.models.fibonacci(), ja.lattices.square(3, 3)
    bases = [ja.Basis(model, lattice, 3, momentum=k) for k in np.ndindex(3, 3)]
    return [spectrum(ja.hopping(basis)) for basis in bases]


@pytest.mark.parametrize("flag", ["", "--no-symmetry"])
@pytest.mark.parametrize("command", ["spectrum --levels 2", "levels"])
def test_every_sector_is_reported_with_its_source(run, command, flag):
    rows, line = [-1] * 9 if flag else SOURCE_ROWS, f"{command} {SQUARE} {flag}"
    sources = [None if row < 0 else divmod(row, 3) for row in rows]
    sectors = run(f"{line} --json --output all.npz")["sectors"]
    stored = ja.load("all.npz")
    assert [s["copied_from"] for s in sectors] == [source and list(source) for source in sources]
    assert stored["copied_from"].tolist() == rows
    for sector, energies, exact in zip(sectors, stored["energies"], square_spectra(), strict=True):
        count = len(exact) if command == "levels" else 2
        assert sector["dim"] == len(exact)
        same([sector["energies"], energies[:count]], [exact[:count]] * 2)
    text = run(line)
    assert ("copied from" in text) == (not flag)
    table = text.split("\n\n")[1]  # that of the blocks may follow
    printed = [re.findall(r"\(\d, \d\)", row) for row in table.splitlines()[1:]]
    pairs = zip(np.ndindex(3, 3), sources, strict=True)
    assert printed == [[str(k) for k in pair if k] for pair in pairs]


@pytest.mark.parametrize(("flag", "solved"), [("", [0, 1, 4]), ("--no-symmetry", range(9))])
def test_pooled_statistics_count_no_copy(run, flag, solved):
    ratios, solved = [], [number for number in solved if number]  # a rotation keeps (0, 0)
    for levels in map(square_spectra().__getitem__, solved):
        gaps = np.diff(levels)
        gaps = gaps[gaps > 1e-9]
        ratios += list(np.minimum(gaps[1:] / gaps[:-1], gaps[:-1] / gaps[1:]))
    flag += " --rotation none"
    pooled = run(f"levels {SQUARE} {flag} --json --output all.npz")["pooled"]
    assert (pooled["sectors"], pooled["ratios"]) == (len(solved), len(ratios))
    same(pooled["mean_ratio"], np.mean(ratios))
    same(ja.load("all.npz")["pooled_ratios"], ratios)
    words = f"{len(solved)} other sectors that were solved have {len(ratios)} ratios"
    assert f"{words}, with the mean {np.mean(ratios):.4f}" in run(f"levels {SQUARE} {flag}")


def test_levels_copy_from_the_sector_that_a_checkpoint_holds(run):
    flags = "levels --model fibonacci --lattice 3x3 --anyons 3 --checkpoint saved --json"
    run(f"{flags} --momentum 2,0")
    sectors = run(f"{flags} --momentum 0,1 --momentum 2,0")["sectors"]
    assert [s["copied_from"] for s in sectors] == [[2, 0], None]
    same(sectors[0]["energies"], square_spectra()[1])
    assert [path.name for path in Path("saved").glob("sector*")] == ["sector_2_0.npz"]


def test_levels_near_an_energy(run):
    windows = [np.sort(own[np.argsort(abs(own + 1))[:9]]) for own in square_spectra()]
    for command in ("spectrum", "levels"):
        sectors = run(f"{command} {SQUARE} --near -1 --levels 9 --json")["sectors"]
        same([own["energies"] for own in sectors], windows)
        assert [own["dim"] for own in sectors] == list(map(len, square_spectra()))
    gaps = np.diff(windows[1])
    same(sectors[1]["ratios"], np.minimum(gaps[1:] / gaps[:-1], gaps[:-1] / gaps[1:]))
    assert "need --near" in run(f"levels {SQUARE} --levels 9", status=1)
    assert "needs --levels" in run(f"levels {SQUARE} --near 0", status=1)


def test_the_rounding_among_zero_modes_is_not_taken_for_gaps(run):
    system = "--model fibonacci --lattice 4x2 --anyons 4 --momentum 0,0"
    assert "with 4 degeneracies" in run(f"levels {system} --near 0 --levels 5", status=1)


def test_levels_warn_of_mixed_and_tiny_sectors(run):
    system = "--model boson --lattice chain:6 --anyons 2"
    run(f"levels {system}", warning="sectors are mixed")
    sectors = run(f"levels {system} --momentum all --json", warning="three levels")["sectors"]
    assert [s["mean_ratio"] is None for s in sectors] == [False, True] * 3


def test_ends_on_a_ladder_and_the_notice_of_mixed_ones(run):
    system = "--model fib --lattice ladder:5 --anyons 3 --momentum all"
    run(f"levels {system}", warning="topological sectors 1,1 and tau,tau are mixed")
    sectors = run(f"levels {system} --ends 1,tau --json")["sectors"]
    assert min(s["energies"][0] for s in sectors) == pytest.approx(-6.67542067, abs=1e-8)
    assert [s["dim"] for s in run(f"info {system} --ends 1,tau --json")["sectors"]] == [48] * 5


def test_a_tree_with_vertex_indices(run):
    flags = f"--model {REP_A4} --lattice chain:3 --anyons 3=2 --sites 0 2 --times 0 --json"
    for tree in ("1,1", "3,3:1,0"):
        same(run(f"quench {flags} --fusion {tree}")["column_density"], [[1, 0, 1]])


def test_the_magnetic_sectors_together_have_the_levels_of_real_space(run):
    """Here gx = 4, gy = 4 and q = 2."""
    system = "--model semion --lattice 4x4 --anyons 2 --field 4"
    found = run(f"spectrum {system} --momentum all --levels 6 --json")
    sectors, real = found["sectors"], ja.Basis(ja.models.semion(), ja.lattices.square(4, 4), 2)
    assert [tuple(own["momentum"]) for own in sectors] == list(np.ndindex(4, 2))
    assert [own["copied_from"] for own in sectors] == [None] * 4 + [[0, 0], [0, 1], [1, 0], [1, 1]]
    together = np.sort([own["energies"] for own in sectors], axis=None)
    same(together[:6], spectrum(ja.hopping(real, field=4))[:6])
    assert found["system"]["field"] == {"s": 4}

    dims = [own["dim"] for own in run(f"info {system} --momentum all --json")["sectors"]]
    assert dims == [own["dim"] for own in sectors] and sum(dims) == real.dim
    assert "field=4" in run(f"spectrum {system} --momentum 5,3").splitlines()[0]
    assert "whole number" in run(f"info {system}.5 --momentum all", status=2)


def test_info_and_models(run):
    info = run("info --model fib --lattice 4x4 --anyons 4 --momentum all --json")
    assert info["sectors"][0]["dim"] == 815 and sum(s["dim"] for s in info["sectors"]) == 1820 * 7
    assert "TB" in run("info --model fib --lattice 10x10 --anyons 8 --momentum 0,0")
    assert "toric_code" in run("models")
    same(run(f"models --model {REP_A4} --json")["quantum_dimensions"], [1, 1, 1, 3])
    assert "1/16" in run("models --model ising")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("spectrum --model semion --lattice 4x4 --anyons 3", "fuse to s"),
        ("spectrum --model fib --lattice 2x2 --anyons 5", "do not fit"),
        ("spectrum --model fib --lattice 4x4 --anyons sigma=2", "sigma"),
        ("spectrum --model fibonaci --lattice 4x4 --anyons 2", "Did you mean 'fibonacci'"),
        ("spectrum --model missing.toml --lattice 4x4 --anyons 2", "missing.toml"),
        ("spectrum --model fib --lattice kagomé:4x4 --anyons 2", "a size like"),
        ("spectrum --model fib --lattice kagone:4x4 --anyons 2", "Did you mean 'kagome'"),
        ("spectrum --model fib --lattice 4x1 --anyons 2", "chain"),
        ("spectrum --model fib --lattice 10x10 --anyons 8 --momentum 0,0", "87,461,358,684"),
        ("spectrum --model fib --lattice 999999x999999 --anyons 2", "memory"),
        (f"spectrum {TABLE} --momentum 3.14,0", "radians"),
        (f"spectrum {TABLE} --momentum 0,0 --levels 73", "72"),
        (f"spectrum {TABLE} --momentum 0,0 --momentum 0,none", "sectors"),
        (f"spectrum {TABLE} --t nan", "finite"),
        (f"spectrum {TABLE} --level 2", "Did you mean '--levels'"),
        (f"spectrum {TABLE} --output nowhere/a.npz", "folder"),
        (f"spectrum {TABLE} --boundary disk --momentum all", "periodic"),
        (f"quench {TABLE} --sites 0,0 0,0", "named twice"),
        (f"quench {TABLE} --time inf", "finite"),
        (f"spectrum {TABLE} --momentum all --momentum 0,0", "combined"),
        ("spectrum --model fib --lattice ladder:3 --boundary torus --anyons 2", "open in y"),
        ("info --model fib --lattice 200x200 --anyons 9000 --json", "beyond any machine"),
        (f"quench --model {REP_A4} --lattice chain:3 --anyons 3=2 --fusion 3,3", "one fusion tree"),
        (f"spectra {TABLE}", "Did you mean 'spectrum'"),
        ("spectrum --model fib", "required"),
    ],
)
def test_errors_take_one_line(run, line, message):
    assert message in run(line, status=1)


@pytest.mark.parametrize(
    ("flags", "printed"),
    [
        (f"{TABLE} --momentum 0,0 --t 1e-24", "-7.7313868620e-24"),
        (f"{TABLE} --momentum 0,0 --t 1e24", "-7.7313868620e+24"),
        (f"{TABLE} --momentum 0,0 --dtype complex64", "-7.73139"),
        (f"{TABLE} --momentum 0,0 --repulsion 1e-17", "-7.7313868620"),
        ("--model fermion --lattice 5x4 --anyons 2 --flux .13,.21 --repulsion 1e10", "-6.26189"),
        ("--model fermion --lattice 2x2 --anyons 4", "0.0000000000"),
    ],
)
def test_energies_have_their_significant_digits_in_any_units(run, flags, printed):
    assert run(f"spectrum {flags}").split()[-1] == printed


def test_a_loose_tolerance_prints_fewer_digits(run):
    printed = run(f"spectrum {TABLE} --tol 1e-3").split()[-1]
    decimals = len(printed.split(".")[1])
    assert 2 <= decimals < 7 and abs(float(printed) + 7.7313868620) <= 10.0**-decimals


def test_a_loose_quench_prints_only_digits_that_are_right(run):
    text = run("quench --model boson --lattice chain:8 --anyons 1 --sites 0 --times 30 --tol 0.1")
    printed = text.splitlines()[-1].split()[1:]
    exact = np.abs(np.fft.ifft(np.exp(2j * 30 * np.cos(2 * np.pi * np.arange(8) / 8)))) ** 2
    decimals = len(printed[0].partition(".")[2])
    assert 1 <= decimals < 4
    np.testing.assert_allclose(np.array(printed, float), exact, rtol=0, atol=10.0**-decimals)


def test_close_times_are_told_apart(run):
    text = run("quench --model boson --lattice chain:4 --anyons 1 --times 1.0000001,1.0000002")
    assert [line.split()[0] for line in text.splitlines()[-2:]] == ["1.0000001", "1.0000002"]


def test_levels_resume_from_their_finished_sectors(run, monkeypatch):
    from jaxanyons.cli.commands import levels

    flags = "levels --model semion --lattice 4x4 --anyons 4 --checkpoint saved --json"
    run(f"{flags} --momentum 1,2")
    solved, solve = [], levels.eigvalsh
    monkeypatch.setattr(levels, "eigvalsh", lambda H: solved.append(H.space.momentum) or solve(H))
    sectors = run(f"{flags} --momentum 0,0 --momentum 1,2")["sectors"]
    assert solved == [(0, 0)] * 4  # its rotation sectors
    same([s["energies"][:6] for s in sectors], [VALUES["sectors"][i]["lowest"] for i in (22, 24)])
    assert "another Hamiltonian" in run(f"{flags} --momentum 1,2 --t 2", status=1)
    ring = "levels --model boson --lattice chain:6 --anyons 2 --potential 0=1 --checkpoint r --json"
    assert run(ring) == run(ring) and solved[4:] == [None]


@pytest.mark.parametrize("flag", ["--output", "--plot", "--checkpoint", "--cache"])
@pytest.mark.parametrize("place", ["/proc/a", "file/a", "new/" + 300 * "a", "loop/a"])
def test_an_unwritable_path_is_found_before_the_work(run, monkeypatch, flag, place):
    monkeypatch.setattr("jaxanyons.cli.building.hamiltonian", None)
    Path("file").touch()
    Path("loop").symlink_to("loop")
    assert f"{flag} must be" in run(f"quench {TABLE} {flag} {place}.png", status=1)
    assert sorted(os.listdir()) == ["file", "loop"]


def test_an_output_must_be_a_plain_file_with_room_for_its_draft(run, monkeypatch):
    monkeypatch.setattr("jaxanyons.cli.building.hamiltonian", None)
    os.mkfifo("pipe")
    assert "not a regular file" in run(f"spectrum {TABLE} --output pipe", status=1)
    assert "too long" in run(f"spectrum {TABLE} --output {250 * 'a'}", status=1)
    assert "same path" in run(f"quench {TABLE} --output a.png --plot ./a.png", status=1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("quench --model fib --lattice 8x2 --anyons 2 --steps 10000000", "fewer --steps"),
        ("info --model fib --lattice 3000x3000 --anyons 2 --momentum all", "9,000,000 sectors"),
    ],
)
def test_a_huge_output_is_refused_before_memory_grows(run, monkeypatch, line, message):
    monkeypatch.setattr("jaxanyons.runtime.memory.available", lambda device=None: 32 * 10**9)
    tracemalloc.start()
    errors = run(line, status=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert message in errors and peak < 3e7


def test_help_shows_examples_without_importing_jax():
    command = [sys.executable, "-X", "importtime", "-m", "jaxanyons", "spectrum", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert f"jaxanyons spectrum {TABLE}" in done.stdout
    assert "numpy" not in done.stderr and "jaxlib" not in done.stderr


@pytest.mark.long
def test_progress_shows_on_a_terminal_only():
    program = (
        "import time; from jaxanyons.runtime.progress import progress_bar\n"
        "with progress_bar('working', 2, ncols=40, nrows=9) as bar: time.sleep(1.1); bar.update()"
    )
    reader, writer = pty.openpty()
    subprocess.run([sys.executable, "-c", program], stderr=writer, check=True)
    os.write(writer, b"end")
    assert b"working" in os.read(reader, 1000)
    assert subprocess.run([sys.executable, "-c", program], capture_output=True).stderr == b""


@pytest.mark.long
def test_a_second_run_starts_from_the_cache(tmp_path):
    command = [sys.executable, "-m", "jaxanyons", "spectrum", *TABLE.split()]

    def programs():
        subprocess.run([*command, "--cache", tmp_path], check=True, capture_output=True)
        return {path.name: path.stat().st_mtime_ns for path in tmp_path.glob("*-cache")}

    first = programs()
    assert any("step" in name for name in first) and programs() == first


@pytest.mark.parametrize(
    ("flags", "mixed"),
    [
        ("--lattice chain:6 --t 1,0.5,1,0.5,1,0.7", False),
        ("--lattice chain:6 --t b=1,0.5,1,0.5,1,0.7", False),
        ("--lattice chain:6 --repulsion 1,0,0,0,0,0", False),
        ("--lattice chain:6 --channel 1=1,0,0,0,0,0", False),
        ("--lattice chain:6 --t 2,2,2,2,2,2", True),
        ("--lattice 3x3 --t 1,0.5", True),
        ("--lattice 3x3 --field 1", False),
        ("--lattice 3x3 --field 3", True),
        ("--lattice 4x3 --field 2 --potential 0,0=1", False),
        ("--lattice 4x3 --field 2 --potential 0,0=1 --potential 2,0=1", True),
        ("--lattice 3x3 --field 1 --boundary cylinder-x", True),
        ("--lattice 3x2 --potential 0,0=1", False),
        ("--lattice 3x2 --potential 0,0=1 --potential 0,1=1", True),
        ("--lattice 3x2 --potential 0,0=1 --potential 0,1=1 --momentum none,0", False),
    ],
)
def test_levels_warn_of_mixed_momenta_only_where_there_are_momenta(run, flags, mixed):
    run(f"levels --model boson --anyons 2 {flags}", warning="sectors are mixed" * mixed)


def test_xla_running_out_of_memory_is_one_line(run, monkeypatch):
    def allocate(arguments):
        jnp.zeros(2**56).block_until_ready()

    monkeypatch.setattr("jaxanyons.cli.building.hamiltonian", allocate)
    assert "the device ran out of memory" in run(f"spectrum {TABLE}", status=1)


def test_a_cache_that_others_can_write_to_is_pointed_out(tmp_path, monkeypatch):
    monkeypatch.setattr("jax.config.update", lambda *_: None)
    tmp_path.chmod(0o777)
    with pytest.warns(UserWarning, match="others can write"):
        ja.enable_cache(tmp_path)
