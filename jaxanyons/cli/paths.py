"""Finding out before the work whether its results can be written.

Permission bits do not tell: root passes them all, and a file system may be read-only, full or
virtual, or refuse a long name. So each path is tried, in a way that leaves nothing behind.
"""

import argparse
import contextlib
import os
import tempfile
from pathlib import Path

from ..common.files import atomic_write
from ..storage.archive import checked_path

_PICTURES = (".png", ".pdf", ".svg", ".jpg")


class _Trial(Exception):
    """Abandons a write that has gone well."""


def _try_file(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise OSError("it is not a regular file")
    with contextlib.suppress(_Trial), atomic_write(path) as file:
        file.write(b"trial")
        file.flush()
        os.fsync(file.fileno())
        raise _Trial


def _try_folder(path: Path) -> None:
    """Folders that do not exist yet are made inside a temporary one, where other runs are not."""
    path = path.resolve()
    existing = next(folder for folder in (path, *path.parents) if os.path.lexists(folder))
    with tempfile.TemporaryDirectory(prefix=".trial", dir=existing) as trial:
        folder = Path(trial) / path.relative_to(existing)
        folder.mkdir(parents=True, exist_ok=True)
        _try_file(folder / "checkpoint.npz")


def require_writable(arguments: argparse.Namespace) -> None:
    """Raise ValueError unless --output, --plot, --checkpoint and --cache can all be written."""
    taken: dict[str, str] = {}
    for flag in ("output", "plot", "checkpoint", "cache"):
        if (name := getattr(arguments, flag, None)) is None:
            continue
        path, is_file = checked_path(f"--{flag}", name), flag in ("output", "plot")
        if flag == "plot" and path.suffix.lower() not in _PICTURES:
            raise ValueError(f"--plot must end in .png, .pdf, .svg or .jpg, got {path}")
        if (other := taken.setdefault(os.path.realpath(path), flag)) != flag:
            raise ValueError(f"--{other} and --{flag} are the same path: {path}")
        try:
            (_try_file if is_file else _try_folder)(path)
        except (OSError, RuntimeError) as error:  # the second is pathlib's, for a loop of links
            kind = "a file in a folder" if is_file else "a folder"
            number = getattr(error, "errno", None)
            reason = os.strerror(number) if number else error
            raise ValueError(
                f"--{flag} must be {kind} that you can write to: {path} ({reason})"
            ) from None
