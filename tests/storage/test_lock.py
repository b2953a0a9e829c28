"""One run at a time in a checkpoint folder, and signals under `jax.distributed`."""

import errno
import os
import subprocess
import sys

import numpy as np
import pytest
from places import PYTHONPATH
from processes import run_pair
from toy_operator import ToyOperator

import jaxanyons as ja
from jaxanyons.storage.checkpoint import Checkpoint

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX locks and signals")

H = ToyOperator(np.diag(np.arange(3.0, 9)))
# A run with a forked worker that outlives it, until its standard input is closed.
HOLDER = """
import os, pathlib, sys
from jaxanyons.storage.lock import locked
with locked(pathlib.Path(sys.argv[1])):
    if os.fork() == 0:
        print("held", flush=True)
    sys.stdin.read()
"""
PAIR = """
import contextlib, pathlib, signal, sys
import jax, pytest
import jaxanyons as ja
from jaxanyons.runtime.signals import reclaim_sigterm
from jaxanyons.storage.lock import locked

folder = pathlib.Path(sys.argv[1])
reclaim_sigterm()
signal.raise_signal(signal.SIGTERM)
assert caught == [signal.SIGTERM]

basis = ja.Basis(ja.models.fermion(), ja.lattices.chain(6), 2, devices=2)
H, psi = ja.hopping(basis), basis.product_state([(0, 0), (1, 0)])
run = lambda times: ja.evolve(H, psi, times, observe=basis.density, checkpoint=folder)
with locked(folder) if jax.process_index() == 1 else contextlib.nullcontext():
    ja.evolve(H, psi, [0.1])  # both have come this far
    with pytest.raises(ValueError, match="in use by another run"):
        run([1])
ja.evolve(H, psi, [0.1])
run([1])
print("values", *run([1, 2]).observed[:, 3, 0].tolist())
"""
BEFORE_JOINING = """
import signal
caught = []
signal.signal(signal.SIGTERM, lambda number, frame: caught.append(number))
"""


def test_a_second_run_is_refused_and_touches_nothing(tmp_path):
    draft = tmp_path / ".checkpoint.npz.0123abcd.part"
    with Checkpoint(tmp_path, H, {}):
        draft.touch()
        for _ in range(2):
            with pytest.raises(ValueError, match=r"in use by another run \(process \d+ on"):
                ja.eigsh(H, checkpoint=tmp_path)
        assert draft.exists()
    assert ja.eigsh(H, checkpoint=tmp_path).energies[0] == pytest.approx(3)
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint.npz"]


def test_a_killed_run_leaves_no_lock(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", HOLDER, tmp_path]
    with subprocess.Popen(command, env={"PYTHONPATH": PYTHONPATH}, **pipes) as holder:
        assert holder.stdout.readline() == "held\n"
        with pytest.raises(ValueError, match=f"process {holder.pid} on"):
            ja.eigsh(H, checkpoint=tmp_path)
        holder.kill()
        holder.wait()
        assert ja.eigsh(H, checkpoint=tmp_path).energies[0] == pytest.approx(3)


def failing(code):
    def fail(*_, **__):
        raise OSError(code, "not here")

    return fail


def test_without_locks_a_run_warns_and_goes_on(tmp_path, monkeypatch):
    monkeypatch.setattr("fcntl.flock", failing(errno.ENOLCK))
    with pytest.warns(UserWarning, match="cannot be locked"):
        assert ja.eigsh(H, checkpoint=tmp_path).energies[0] == pytest.approx(3)


def test_a_read_only_folder_is_read_but_no_run_starts_in_it(tmp_path, monkeypatch):
    ja.eigsh(H, checkpoint=tmp_path / "finished")
    monkeypatch.setattr("filelock.FileLock.acquire", failing(errno.EROFS))
    assert ja.eigsh(H, checkpoint=tmp_path / "finished").energies[0] == pytest.approx(3)
    with pytest.raises(OSError, match="cannot write"):
        ja.eigsh(H, checkpoint=tmp_path / "new")


@pytest.mark.long
def test_two_processes_share_one_lock_and_hear_sigterm(tmp_path):
    for output in run_pair(PAIR, tmp_path, before_joining=BEFORE_JOINING):
        values = np.array(output.split("values")[1].split(), float)
        np.testing.assert_allclose(values, [0.1681, 0.7432], atol=1e-4)


LEAVER = """
import os, pathlib, sys
from jaxanyons.storage.lock import locked
folder = pathlib.Path(sys.argv[1])
with locked(folder):
    if child := os.fork():
        os.waitpid(child, 0)
        print((folder / ".lock").exists())
"""


def test_a_forked_worker_that_ends_first_leaves_the_lock(tmp_path):
    command, environment = [sys.executable, "-c", LEAVER, tmp_path], {"PYTHONPATH": PYTHONPATH}
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.stdout == "True\n", done.stderr
    assert not (tmp_path / ".lock").exists()
