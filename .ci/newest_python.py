"""Prints the newest Python from 3.13 on that is on PATH or in pyenv, or nothing."""

import os
import re
import subprocess
from pathlib import Path

LEAST = (3, 13)


def version(python: Path) -> tuple[int, ...]:
    """Empty for one that does not run, as pyenv's shims do not unless they are selected."""
    try:
        done = subprocess.run([python, "--version"], capture_output=True, text=True, timeout=60)
    except (OSError, subprocess.TimeoutExpired):
        return ()
    found = re.fullmatch(r"Python (\d+)\.(\d+)\.(\d+)\s*", done.stdout)
    return tuple(map(int, found.groups())) if found else ()


pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
pythons = [path for folder in folders for path in folder.glob("python3.[1-9][0-9]")]
newest, python = max(((version(path), path) for path in pythons), default=((), None))
if newest >= LEAST:
    print(python)
