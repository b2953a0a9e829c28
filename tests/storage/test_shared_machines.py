"""Links, modes, locks, control groups and cache folders, as a cluster has them."""

import errno
import os
import stat
import sys

import numpy as np
import pytest

import jaxanyons as ja
from jaxanyons.common import files
from jaxanyons.runtime import memory

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files")
BASIS = ja.Basis(ja.models.boson(), ja.lattices.chain(4), 1)
OLD, NEW = np.eye(4)[:2]


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_keeps_links_and_modes(tmp_path, link, mode):
    ja.save(target := tmp_path / "target.npz", OLD, BASIS)
    target.chmod(mode)
    link(target, name := tmp_path / "link.npz")
    ja.save(name, NEW, BASIS)
    assert name.samefile(target) and name.is_symlink() == (link is os.symlink)
    assert stat.S_IMODE(target.stat().st_mode) == mode
    np.testing.assert_array_equal(ja.load(target, BASIS), NEW)
    assert len(list(tmp_path.iterdir())) == 2


def test_the_draft_of_a_private_file_is_private(tmp_path):
    (path := tmp_path / "private").touch(0o600)
    with files.atomic_write(path) as file:
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == 0o600


def test_what_may_not_be_overwritten_is_left_as_it_is(tmp_path, monkeypatch):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(OSError, match="not a regular file"):
        ja.save(pipe, NEW, BASIS)
    ja.save(path := tmp_path / "kept.npz", OLD, BASIS)
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write to anything
    with pytest.raises(PermissionError):
        ja.save(path, NEW, BASIS)
    assert pipe.is_fifo() and np.array_equal(ja.load(path, BASIS), OLD)


def test_a_failed_copy_to_a_file_of_several_names_keeps_the_draft(tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError(errno.ENOSPC, "No space left")

    ja.save(path := tmp_path / "first.npz", OLD, BASIS)
    os.link(path, tmp_path / "second.npz")
    monkeypatch.setattr(files.shutil, "copyfileobj", full_disk)
    with pytest.raises(OSError, match="It is whole in"):
        ja.save(path, NEW, BASIS)
    np.testing.assert_array_equal(ja.load(next(tmp_path.glob(".*.part")), BASIS), NEW)


def test_a_lock_that_a_share_reports_as_no_access_stops_a_second_run(tmp_path, monkeypatch):
    def held(*_):
        raise OSError(errno.EACCES, "Permission denied")

    (tmp_path / ".lock").write_text("process 7 on node2")
    monkeypatch.setattr("fcntl.flock", held)
    with pytest.raises(ValueError, match=r"in use by another run \(process 7"):
        ja.eigsh(ja.hopping(BASIS), checkpoint=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == [".lock"]


@pytest.mark.parametrize(
    ("contents", "room"),
    [
        ({"memory.max": 4000, "memory.high": "max"}, 3510),
        ({"memory.max": "max", "memory.high": 1000}, 510),
        ({"memory.max": 4000, "memory.high": 1000}, 510),
        ({"memory/memory.limit_in_bytes": 4000}, 3510),
    ],
)
def test_a_control_group_gives_up_its_file_cache(tmp_path, monkeypatch, contents, room):
    (tmp_path / "memory").mkdir()
    usage = {"memory.current": 3990, "memory/memory.usage_in_bytes": 3990}
    usage["memory.stat"] = "anon 490\nactive_file 3400\ninactive_file 100"
    usage["memory/memory.stat"] = "total_active_file 3400\ntotal_inactive_file 100"
    for name, text in (usage | contents).items():
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    assert memory.available() == room


def test_the_cache_follows_its_variable_and_needs_no_home(tmp_path, monkeypatch):
    settings = {}
    monkeypatch.setattr("jax.config.update", settings.__setitem__)
    monkeypatch.setattr("pathlib.Path.home", None)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    ja.enable_cache()
    assert settings["jax_compilation_cache_dir"] == str(tmp_path / "jaxanyons")
    assert (tmp_path / "jaxanyons").is_dir()
