"""The report's runner, and what the benchmarks and `make` need of a machine with no network.

CI also runs the whole rehearsal.
"""

import importlib.util
import json
import os
import subprocess
import sys
import tomllib
import types
from pathlib import Path

import jax
import numpy as np
import psutil
import pytest
from places import ROOT

import jaxanyons as ja
from experiments.benchmarks import __main__ as benchmarks
from experiments.benchmarks import cusparse, maps, products, timing
from experiments.gpu_report import __main__ as report
from experiments.gpu_report import agreement
from experiments.gpu_report.parts import Job, Part

JOBS = """
import json, os, subprocess, sys, time

def right():
    print("chatter", end="")
    return {"name": "right", "error": 0.0, "allowed": 1e-9}

def wrong():
    return {"name": "no number", "error": float("nan"), "allowed": 1e-9}

def crashes():
    yield right()
    os.abort()

def hangs():
    child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
    yield {**right(), "child": child.pid}
    time.sleep(600)

def looks(path):
    parts = json.load(open(path))["parts"]
    return {**right(), "seen": {name: part["status"] for name, part in parts.items()}}

def machine():
    return {"device": "none", "platform": "cpu"}
"""


@pytest.mark.long
def test_a_part_that_fails_or_hangs_costs_only_that_part(tmp_path, monkeypatch, capsys):
    (tmp_path / "toy_jobs.py").write_text(JOBS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    jobs, path = importlib.import_module("toy_jobs"), tmp_path / "out" / "report.json"
    parts = {
        "crash": Part([Job(jobs.crashes, (), 60)], alone=False),
        "wrong": Part([Job(jobs.wrong, (), 60), Job(jobs.right, (), 60)], alone=False),
        "hang": Part([Job(jobs.hangs, (), 5)]),
        "last": Part([Job(jobs.looks, (str(path),), 60)]),
    }
    monkeypatch.setattr(report, "parts", lambda rehearse: parts)
    monkeypatch.setattr(report, "machine", jobs.machine)
    assert report.main(["--rehearse", "--out", str(path.parent), "--commit", "abc"]) == 1
    found = json.loads(path.read_text(), parse_constant=pytest.fail)
    assert found["rehearsal"] and found["commit"] == "abc"
    crash, _, hang, last = found["parts"].values()
    assert last["status"] == "passed" and len(crash["rows"]) == 1
    seen = {"crash": "FAILED", "wrong": "WRONG", "hang": "FAILED", "last": "not finished"}
    assert last["rows"][0]["seen"] == seen
    assert "stopped after 5 s" in hang["failures"][0]
    child = hang["rows"][0]["child"]
    assert not psutil.pid_exists(child) or psutil.Process(child).status() == "zombie"
    printed = capsys.readouterr().out
    assert "REHEARSAL" in printed and "no number: error nan" in printed

    assert report.main(["--rehearse", "--out", str(path.parent), "last"]) == 0
    assert list(json.loads(path.read_text())["parts"]) == ["last"]


def test_with_no_gpu_it_fails(tmp_path, capsys):
    with pytest.raises(SystemExit) as stop:
        report.main(["--out", str(tmp_path)])
    assert stop.value.code == 1 and "no GPU" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("found", "difference"),
    [([1, 4.0], 0), ([1, 4.4], 0.1), ([1, np.nan], np.nan), ([1, 4], np.inf), ([1.0], np.inf)],
)
def test_results_differ_by_their_largest_entry(found, difference):
    actual = agreement._difference(np.array(found), np.array([1, 4.0]))
    assert actual == pytest.approx(difference, nan_ok=True)


@pytest.mark.parametrize("with_matrix", [True, False])
def test_a_wrong_matvec_shows_with_or_without_a_matrix(with_matrix):
    case = cusparse.Case(7, 100).compiled()
    assert case.measured(with_matrix, 1e-3)["error"] < cusparse.ALLOWED
    case.kernel = case.kernel.scaled(1 + 1e-9)
    assert case.measured(with_matrix, 1e-3)["error"] > cusparse.ALLOWED


def test_the_benchmarks_go_on_past_a_missing_peer(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    monkeypatch.setattr(products, "SYSTEMS", [])
    monkeypatch.setattr(
        sys, "argv", ["", "cold", "cusparse", "products", "--output", str(tmp_path)]
    )
    benchmarks.main()
    first, second, third = capsys.readouterr().out.split("\n## ")[1:]
    assert "NOT RUN: it needs QuSpin" in first and "NOT RUN" in second and "one pass" in third


@pytest.mark.parametrize("kernel", ["", "xla"])
def test_hops_are_counted_in_either_table(kernel, monkeypatch):
    """Each of 32 bonds takes an anyon both ways, with three others on any 3 of 14 sites."""
    monkeypatch.setenv("JAXANYONS_KERNEL", kernel)
    H = ja.hopping(ja.Basis(ja.models.fibonacci(), ja.lattices.square(4, 4), 4))
    assert maps.hop_count(H) == 64 * 364


def test_a_gpu_has_its_calls_queued_and_its_memory_and_times_shown(monkeypatch):
    calls, waits = [], []
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(timing, "wait", waits.append)
    monkeypatch.setattr(
        timing, "time", types.SimpleNamespace(perf_counter=lambda: len(calls) / 1e3)
    )
    assert timing.side_by_side(lambda: calls.append(0), rounds=1) == pytest.approx([1e-3])
    assert len(calls) > 500 > 50 * len(waits)
    device = types.SimpleNamespace(memory_stats=lambda: {"peak_bytes_in_use": 7 * 10**10})
    monkeypatch.setattr(jax, "local_devices", lambda: [device])
    assert "70.0 on the device" in timing.peak_text(timing.peaks())
    assert list(map(timing.figure, (0.00412, 123.0, 12345.6))) == ["0.00412", "123", "12,346"]


def run(*words, **settings):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "MAKE"))}
    options = {"cwd": ROOT, "capture_output": True, "text": True}
    return subprocess.run(words, env=environment | settings, **options)


def test_tests_that_are_told_to_use_a_gpu_do_not_pass_on_the_cpu():
    words = sys.executable, "-m", "pytest", "tests/kernels/test_growing_array.py"
    done = run(*words, JAXANYONS_TEST_ON="gpu", CUDA_VISIBLE_DEVICES="")
    assert done.returncode and "JAX has no GPU" in done.stderr


def test_the_tutorial_is_skipped_without_nbformat():
    program = "import sys, pytest; sys.modules['nbformat'] = None; pytest.main(sys.argv[1:])"
    done = run(sys.executable, "-c", program, "tests/project/test_tutorial.py")
    assert "1 skipped" in done.stdout and "error" not in done.stdout


@pytest.mark.parametrize("words", ["gpu-report test-gpu", "VENV= run test bench rehearsal paper"])
def test_make_needs_no_pip(words):
    done = run("make", "--dry-run", "--always-make", *words.split())
    assert done.returncode == 0 and "python" in done.stdout
    assert "pip" not in done.stdout and "venv" not in done.stdout


def test_the_workers_of_the_pool_share_a_gpu():
    program = "import os, pool_scan; print(os.environ['XLA_PYTHON_CLIENT_PREALLOCATE'])"
    done = run(sys.executable, "-c", program, PYTHONPATH=str(ROOT / "gallery"))
    assert done.stdout == "false\n"


@pytest.mark.parametrize("name", ["cuda12", "cuda13"])
def test_each_cuda_extra_brings_one_plugin(name):
    project = tomllib.loads(Path(ROOT, "pyproject.toml").read_text())["project"]
    assert project["optional-dependencies"][name] == [f"jax[{name}]"]
