"""Unfinished searches of each format version go on to the exact levels, and keep their progress."""

import shutil

import numpy as np
import pytest
from archives import read_archive
from places import DATA
from systems import dense

import jaxanyons as ja
from jaxanyons.solvers import lanczos
from jaxanyons.storage import archive
from jaxanyons.storage.checkpoint import Checkpoint

pytestmark = pytest.mark.gpu
H = ja.hopping(ja.Basis(ja.models.fibonacci(), ja.lattices.square(4, 3), 2))
MATRIX = dense(H)
# The third and fourth are equal, so a search for four needs more than one round.
LEVELS = np.linalg.eigvalsh(MATRIX)
ONE, FOUR = {"k": 1, "max_vectors": 3}, {"k": 4, "max_vectors": 21}
STORED = {
    "v1-searches/first-pass": ONE,
    "v1-searches/after-restart": FOUR,
    "v1-searches/exclusion": FOUR,
    "v1-searches/between-rounds": FOUR,
    "v3/first-pass": ONE,
    "v3/second-pass": ONE,
    "v3/round": FOUR,
    "v3/exclusion": {"k": 4},
}


def assert_lowest(result, k):
    states = np.asarray(result.states)
    np.testing.assert_allclose(result.energies, LEVELS[:k], rtol=0, atol=1e-12)
    np.testing.assert_allclose(states.conj() @ states.T, np.eye(k), rtol=0, atol=1e-12)
    residuals = np.linalg.norm(states @ MATRIX.T - LEVELS[:k, None] * states, axis=1)
    assert residuals.max() <= 1e-10 * np.abs(LEVELS).max()


def stored(name, tmp_path):
    """A copy of the folder, and the products that its search had taken."""
    folder = shutil.copytree(DATA / "formats" / name, tmp_path / "run")
    header = read_archive(folder / "checkpoint.npz").header
    assert header["format_version"] == int(name[1])
    return folder, header["data"]["matvecs"]


@pytest.mark.parametrize("name", STORED)
def test_a_stored_search_goes_on_to_the_exact_levels(name, tmp_path, monkeypatch):
    (folder, done), options, steps, step = stored(name, tmp_path), STORED[name], [], lanczos._step
    monkeypatch.setattr(lanczos, "_step", lambda *arguments: steps.append(None) or step(*arguments))
    resumed = ja.eigsh(H, **options, checkpoint=folder)
    assert_lowest(resumed, options["k"])
    assert resumed.matvecs == done + len(steps)
    # For four levels, rounding decides in which round the second copy appears.
    if options == ONE:  # each pass may be a few steps longer
        assert resumed.matvecs <= ja.eigsh(H, **options).matvecs + 8


@pytest.mark.parametrize("name", STORED)
def test_a_stored_search_keeps_its_progress(name, tmp_path):
    def miss(**options):
        try:
            result = ja.eigsh(H, **STORED[name], **options)
        except ja.ConvergenceError as error:
            result = error.result
        return abs(result.energies[0] - LEVELS[0])

    folder, done = stored(name, tmp_path)
    assert miss(max_matvecs=done + 8, checkpoint=folder) < 1e-4 * miss(max_matvecs=8)


def test_a_long_exclusion_does_not_rule_out_the_second_copy_of_a_level():
    """With few vectors the first round is long, and the exclusion may take as many steps."""
    for seed in range(1, 11):
        assert_lowest(ja.eigsh(H, 4, max_vectors=13, seed=seed), 4)


def test_a_search_that_restarts_often_saves_only_true_levels(tmp_path, monkeypatch):
    """A false level shows that the rows have lost their orthogonality, and the work with it."""
    locked = set()
    monkeypatch.setattr(Checkpoint, "due", lambda self: True)
    monkeypatch.setattr(
        Checkpoint, "save", lambda _, __, data: locked.update(data.get("locked", ()))
    )
    assert_lowest(ja.eigsh(H, **FOUR, checkpoint=tmp_path), 4)
    assert max(np.abs(LEVELS - energy).min() for energy in locked) < 1e-10, sorted(locked)


@pytest.mark.slow
@pytest.mark.parametrize("options", [ONE, {"k": 1, "max_vectors": 5}, {"k": 1}, FOUR], ids=str)
def test_a_search_resumes_from_every_step(options, tmp_path, monkeypatch):
    folders, save = [], Checkpoint.save

    def save_and_copy(self, vectors, data):
        save(self, vectors, data)
        folders.append(tmp_path / str(len(folders)))
        folders[-1].mkdir()
        shutil.copy(tmp_path / "run" / "checkpoint.npz", folders[-1])

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "due", lambda self: True)
        patch.setattr(Checkpoint, "save", save_and_copy)
        whole = ja.eigsh(H, **options, checkpoint=tmp_path / "run")
    # Only the products that measure the final residuals lead to no save.
    assert len(folders) >= whole.matvecs - 2 * options["k"]
    for folder in folders:
        resumed = ja.eigsh(H, **options, checkpoint=folder)
        assert_lowest(resumed, options["k"])
        if options in (ONE, FOUR):
            assert resumed.matvecs == whole.matvecs, folder.name
        else:  # kept vectors and a running sum are not saved, so the second pass is longer
            assert resumed.matvecs <= 2 * whole.matvecs + 8, folder.name


@pytest.mark.parametrize("name", [name for name in STORED if name.startswith("v3")])
def test_a_search_needs_only_its_restart_vectors_and_counters(name, tmp_path):
    folder, done = stored(name, tmp_path)
    kind, header, arrays = read_archive(folder / "checkpoint.npz")
    kept = {"matvecs", "residual", "stalls", "scale", "round", "count", "locked", "matrix"}
    header["data"] = {key: value for key, value in header["data"].items() if key in kept}
    header["vectors"] = [own for own in header["vectors"] if own not in ("previous", "current")]
    arrays = {k: v for k, v in arrays.items() if not k.startswith("data/") or k[5:] in kept}
    archive.write(folder / "checkpoint.npz", kind, header, arrays)
    resumed = ja.eigsh(H, **STORED[name], checkpoint=folder)
    assert_lowest(resumed, STORED[name]["k"])
    assert resumed.matvecs > done
