"""Resuming in one process, and the faults that a checkpoint must survive."""

import errno
import functools
import os
import signal

import numpy as np
import pytest
from archives import read_archive
from toy_operator import ToyOperator, random_hermitian

import jaxanyons as ja
from jaxanyons.runtime.signals import HeldSignals
from jaxanyons.storage.checkpoint import Checkpoint

LEVELS = np.repeat(np.linspace(-3, 5, 60), 2)
MATRIX = random_hermitian(120, levels=LEVELS)


class Stop(Exception):
    pass


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def stopped_after(steps, monkeypatch, run):
    """Run until the solver has saved its state after `steps` steps."""
    asked = []

    def due(self):
        if len(asked) == steps:
            raise Stop
        asked.append(None)
        return len(asked) == steps

    with monkeypatch.context() as patch, pytest.raises(Stop):
        patch.setattr(Checkpoint, "due", due)
        run()


@pytest.mark.parametrize("part", [0.01, 0.3, 0.5, 0.7, 0.95])
@pytest.mark.parametrize(("k", "max_vectors"), [(1, 3), (4, None)])
def test_a_resumed_run_repeats_no_step(k, max_vectors, part, tmp_path, monkeypatch):
    run = functools.partial(
        ja.eigsh, ToyOperator(MATRIX), k, max_vectors=max_vectors, seed=1, method="lanczos"
    )
    whole = run()
    steps = max(int(part * (whole.matvecs - k)), 1)
    stopped_after(steps, monkeypatch, lambda: run(checkpoint=tmp_path))
    asked = []
    monkeypatch.setattr(Checkpoint, "due", lambda self: asked.append(None))
    resumed = run(checkpoint=tmp_path)
    assert len(asked) < whole.matvecs - steps
    assert resumed.matvecs == whole.matvecs
    np.testing.assert_allclose(resumed.energies, LEVELS[:k], rtol=0, atol=1e-12)
    np.testing.assert_allclose(resumed.states, whole.states, rtol=0, atol=1e-12)


@pytest.mark.parametrize("steps", [5, 30, 60])
@pytest.mark.parametrize(
    ("k", "before", "after"), [(1, 20, 3), (1, 3, 20), (4, 13, 40), (4, 40, 13)]
)
def test_resuming_with_other_rows_and_memory(k, before, after, steps, tmp_path, monkeypatch):
    run = functools.partial(ja.eigsh, k=k, checkpoint=tmp_path)
    stopped_after(steps, monkeypatch, lambda: run(ToyOperator(MATRIX), max_vectors=before))
    resumed = run(ToyOperator(MATRIX, shuffle=1), max_vectors=after)
    np.testing.assert_allclose(resumed.energies, LEVELS[:k], rtol=0, atol=1e-12)
    states = np.asarray(resumed.states)
    np.testing.assert_allclose(states @ MATRIX.T, LEVELS[:k, None] * states, rtol=0, atol=5e-10)


@pytest.mark.parametrize("k", [1, 4])
def test_a_finished_run_is_only_read(k, tmp_path, monkeypatch):
    first = ja.eigsh(ToyOperator(MATRIX), k, checkpoint=tmp_path / "new" / "folder")
    monkeypatch.setattr("jaxanyons.solvers.eigen.eigsh.iterate", None)
    again = ja.eigsh(ToyOperator(MATRIX), k, checkpoint=str(tmp_path / "new" / "folder"))
    assert np.array_equal(again.energies, first.energies)
    assert np.array_equal(again.states, first.states)
    assert again.matvecs == first.matvecs


@pytest.mark.parametrize("k", [1, 4])
def test_a_run_out_of_matvecs_goes_on_with_more(k, tmp_path):
    H = ToyOperator(MATRIX)
    with pytest.raises(ja.ConvergenceError):
        ja.eigsh(H, k, max_matvecs=50, checkpoint=tmp_path)
    assert read_archive(tmp_path / "checkpoint.npz").header["data"]["matvecs"] > 40
    resumed = ja.eigsh(H, k, checkpoint=tmp_path)
    np.testing.assert_allclose(resumed.energies, LEVELS[:k], rtol=0, atol=1e-12)


@pytest.fixture
def saved(tmp_path):
    ja.eigsh(ToyOperator(MATRIX), checkpoint=tmp_path)
    return tmp_path


def assert_refused(folder, words, H=None, **options):
    before = contents(folder)
    with pytest.raises(ValueError, match=words):
        ja.eigsh(H or ToyOperator(MATRIX), checkpoint=folder, **options)
    assert contents(folder) == before


def test_another_job_is_refused_with_the_difference(saved):
    assert_refused(saved, "another system: system.dim is 120 there and 3", ToyOperator(np.eye(3)))
    assert_refused(saved, "another Hamiltonian", ToyOperator(2 * MATRIX))
    assert_refused(saved, "job.k is 1 there and 2 here", k=2)
    assert_refused(saved, "job.tol is 1e-10 there and 1e-12 here", tol=1e-12)


@pytest.mark.parametrize("part", [0, 0.5, 0.999])
def test_a_truncated_checkpoint_is_refused(saved, part):
    file = saved / "checkpoint.npz"
    file.write_bytes(file.read_bytes()[: int(part * file.stat().st_size)])
    assert_refused(saved, "truncated")


def test_a_flipped_bit_in_a_vector_is_noticed(saved):
    file = saved / "checkpoint.npz"
    data = bytearray(file.read_bytes())
    data[data.index(b"vectors/state0") + 1000] ^= 1
    file.write_bytes(data)
    assert_refused(saved, "corrupt.*CRC")


def test_a_later_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("jaxanyons.storage.archive.FORMAT_VERSION", 99)
        ja.eigsh(ToyOperator(MATRIX), checkpoint=tmp_path)
    assert_refused(tmp_path, "format version 99.*Upgrade")


def test_other_files_are_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("three years")
    assert_refused(tmp_path, "thesis.tex")
    with pytest.raises(ValueError, match="is a file"):
        ja.eigsh(ToyOperator(MATRIX), checkpoint=tmp_path / "thesis.tex")
    assert contents(tmp_path) == {"thesis.tex": b"three years"}


def test_a_full_disk_keeps_the_last_save(tmp_path, monkeypatch):
    run = functools.partial(ja.eigsh, ToyOperator(MATRIX), checkpoint=tmp_path, checkpoint_every=0)
    stopped_after(10, monkeypatch, run)
    before = contents(tmp_path)

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"checkpoint\.npz: No space"):
        patch.setattr(os, "fsync", full)
        run()
    assert contents(tmp_path) == before
    assert run(checkpoint_every=60).energies[0] == pytest.approx(LEVELS[0], abs=1e-12)


def test_signal_handlers_are_put_back(saved):
    before = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    ja.eigsh(ToyOperator(MATRIX), checkpoint=saved)
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == before


def test_only_a_second_ctrl_c_is_passed_on_at_once(monkeypatch):
    raised = []
    monkeypatch.setattr(signal, "raise_signal", raised.append)
    signals = HeldSignals()
    for number in (signal.SIGTERM, signal.SIGTERM, signal.SIGINT):
        signals._note(number, None)
    assert not raised
    signals._note(signal.SIGINT, None)
    assert raised == [signal.SIGINT]
