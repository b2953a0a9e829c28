"""Real child processes, ended by signals at chosen moments, and then resumed."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from archives import read_archive
from places import PYTHONPATH

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

JOBS = {
    "ground": "ja.eigsh(H, max_vectors=3, **options)",
    "levels": "ja.eigsh(H, 3, method='lanczos', **options)",
    "sweep": "ja.sweep(H, momenta=[(0, 0), (1, 1), (0, 1)], max_vectors=3, **options)",
    "threads": "ja.sweep(H, momenta=[(0, 0), (1, 1), (0, 1)], devices=jax.devices(),"
    " method='lanczos',"
    " **options)",
}
SYSTEM = """
import jaxanyons as ja
import jax
H = ja.hopping(ja.Basis(ja.models.fibonacci(), ja.lattices.square(3, 3), 3, momentum=(0, 0)))
"""
# The three sectors' lowest levels, from an independent explicit-matrix calculation.
LOWEST = {(0, 0): -7.8339980073, (1, 1): -6.1037391919, (0, 1): -6.2828572511}
# The child stops at its nth step, or in its nth vector's save, until its parent has acted.
CHILD = """
import itertools, resource, signal, sys, time
from jaxanyons.runtime.transfers import LazyArray
from jaxanyons.storage.checkpoint import Checkpoint

folder, moment, nth, every = sys.argv[1:]
options = {"checkpoint": folder, "checkpoint_every": float(every)}
signal.signal(signal.SIGINT, signal.default_int_handler)
calls = itertools.count(1)
due, blocks = Checkpoint.due, LazyArray.blocks

def step(self):
    if next(calls) == int(nth):
        if moment == "full disk":
            resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
        else:
            print("now", flush=True)
            while not self._signals.pending:
                time.sleep(0.01)
    return due(self)

def write(array):
    yield from blocks(array)
    if next(calls) == int(nth):
        print("now", flush=True)
        time.sleep(600)

if moment == "save":
    LazyArray.blocks = write
else:
    Checkpoint.due = step
"""


@pytest.fixture(scope="module")
def child(tmp_path_factory):
    environment = os.environ | {
        "PYTHONPATH": PYTHONPATH,
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path_factory.mktemp("compiled")),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "JAX_PLATFORMS": "cpu",
    }

    def run(job, folder, moment, nth, number=None, every=0):
        devices = f"--xla_force_host_platform_device_count={2 if job == 'threads' else 1}"
        arguments = [SYSTEM + CHILD + JOBS[job], folder, moment, nth, every]
        with subprocess.Popen(
            [sys.executable, "-c", *map(str, arguments)],
            env=environment | {"XLA_FLAGS": devices},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        ) as process:
            try:
                if number is not None:
                    assert process.stdout.readline() == "now\n", process.stderr.read()
                    process.send_signal(number)
                errors = process.communicate(timeout=120)[1]
            finally:
                process.kill()
        return process.returncode, errors

    return run


def here(job, **options):
    """The job in this process, as {momentum: result}."""
    names = {"options": options}
    exec(f"{SYSTEM}result = {JOBS[job]}", names)
    return names["result"] if isinstance(names["result"], dict) else {(0, 0): names["result"]}


def saved_matvecs(folder):
    """Without the last one of each finished sector, after which no save is asked for."""
    counters = [read_archive(file).header["data"] for file in folder.glob("*.npz")]
    return sum(data.get("matvecs", 0) - data.get("finished", False) for data in counters)


def assert_resumes(job, folder):
    resumed, whole = here(job, checkpoint=folder), here(job)
    assert resumed.keys() == whole.keys()
    for momentum, result in resumed.items():
        assert result.energies[0] == pytest.approx(LOWEST[momentum], abs=1e-9)
        np.testing.assert_allclose(result.energies, whole[momentum].energies, rtol=0, atol=1e-12)
        if result.states is not None:
            np.testing.assert_allclose(result.states, whole[momentum].states, rtol=0, atol=1e-8)
    assert not list(folder.glob(".*"))


@pytest.mark.parametrize(
    "job", ["ground", *(pytest.param(job, marks=pytest.mark.slow) for job in ("sweep", "levels"))]
)
@pytest.mark.long
def test_sigkill_loses_only_the_last_step(job, child, tmp_path):
    steps = {"ground": 20, "levels": 20, "sweep": 35}[job]  # a sector takes about 30
    progress = [0]
    for moment, nth in [("step", steps), ("save", 14), ("step", steps)]:
        assert child(job, tmp_path, moment, nth, signal.SIGKILL)[0] == -signal.SIGKILL
        assert bool(list(tmp_path.glob(".*.part"))) == (moment == "save")
        progress.append(saved_matvecs(tmp_path))
    assert progress[1] == steps - 1
    assert progress[2] >= progress[1]
    assert progress[3] >= progress[2] + steps - 1
    assert_resumes(job, tmp_path)


@pytest.mark.parametrize(
    ("job", "number"),
    [
        ("ground", signal.SIGTERM),
        pytest.param("sweep", signal.SIGINT, marks=pytest.mark.slow),
        pytest.param("threads", signal.SIGTERM, marks=pytest.mark.slow),
        pytest.param("threads", signal.SIGINT, marks=pytest.mark.slow),
    ],
)
def test_a_signal_saves_and_then_ends_the_process(job, number, child, tmp_path):
    assert child(job, tmp_path, "step", 12, number, every=3600)[0] == -number
    assert saved_matvecs(tmp_path) >= 12
    assert_resumes(job, tmp_path)


@pytest.mark.slow
def test_a_write_that_the_system_cuts_short_keeps_the_last_save(child, tmp_path):
    status, errors = child("ground", tmp_path, "full disk", 10)
    assert status == 1
    assert "cannot write" in errors.splitlines()[-1]
    assert saved_matvecs(tmp_path) == 9
    assert_resumes("ground", tmp_path)
