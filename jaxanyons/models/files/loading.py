"""Models from files."""

import glob
import os
import re
from pathlib import Path

from ..model import AnyonModel
from .folders import f_file, is_folder, r_file, r_files
from .symbols import Symbols, checked_model
from .tables import read_tables
from .text import MissingFile, read_text
from .toml_form import read_toml

_CHARGES_KEY = re.compile(r"""^[ \t]*+["']?charges["']?[ \t]*+=""", re.MULTILINE | re.IGNORECASE)


def _path(name: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a path, got {value!r}")
    if not os.fspath(value):
        raise ValueError(f"{name} is empty")
    return Path(os.path.expanduser(value))


def _read_folder(folder: Path, r_path: Path | None) -> Symbols:
    f_path = f_file(folder)
    # F lies in a zip's inner folder, or in the folder itself, or above one braiding's folder.
    r_path = r_path or r_file(f_path.parent if folder in f_path.parents else folder)
    if "pentsol" in f_path.name:
        return read_tables(_name(f_path), f_path, r_path)
    # F.txt says nothing, but the folders down to the R file do.
    home, braiding = (Path(os.path.abspath(path)).parent for path in (f_path, r_path or f_path))
    name = braiding.relative_to(home.parent) if home in braiding.parents else Path(home.name)
    return read_tables(name.as_posix(), f_path, r_path)


def _name(file: Path) -> str:
    folder = file.absolute().parent
    # AnyonWiki's file names repeat from one fusion ring to the next.
    return f"{folder.parent.name}/{folder.name}" if folder.name.startswith("cat_") else file.stem


def _r_file_nearby(f_path: Path) -> str:
    """A warning if there is an R file where the catalogues would put that of `f_path`."""
    folder = f_path.absolute().parent
    nearby = [
        *r_files(folder),
        *folder.parent.glob(f"Rsymbols/{glob.escape(f_path.stem)}[._]*"),
    ]
    if not nearby:
        return ""
    return f"read as unbraided. For a braiding, give the R file too, such as {min(nearby)}"


def _read(path: Path, r_path: Path | None) -> Symbols:
    if r_path is not None and is_folder(r_path):
        folder, r_path = r_path, r_file(r_path)
        if r_path is None:
            raise ValueError(f"{folder} has no *_hexsol.txt or R.txt")
    if is_folder(path):
        return _read_folder(path, r_path)
    if path.suffix.lower() == ".toml" or (r_path is None and _CHARGES_KEY.search(read_text(path))):
        if r_path is not None:
            raise ValueError(f"{path} is in the TOML form, which holds R too: leave out r_path")
        return read_toml(path)
    if r_path is None:
        return read_tables(_name(path), path, None)._replace(doubt=_r_file_nearby(path))
    return read_tables(_name(r_path if r_path.parent.name == "Rsymbols" else path), path, r_path)


def load(path: str | os.PathLike[str], r_path: str | os.PathLike[str] | None = None) -> AnyonModel:
    """Read a model from files and check it. Nothing in a file is ever executed.

    Args:
        path: a file in the TOML form, the folder or zip file of one category, or a table of
            F-symbols in a layout of AnyonWiki or CategoryData. A path may lead into a zip file.
        r_path: the table of R-symbols that goes with a table of F-symbols. For a folder with
            several braidings, it says which to take. With no R-symbols the model is unbraided.

    Returns:
        The model. One read from tables has the charges `1` .. `rank`, where `1` is the vacuum.
        Rounded values, of six digits or more, are refined to machine precision with a warning.

    Raises:
        ValueError: a file is missing, malformed or oversized; an identity fails, which is named
            with its labels; or the category is non-unitary.
    """
    first = _path("path", path)
    second = None if r_path is None else _path("r_path", r_path)
    source = str(first) if second is None else f"{first} with {second}"
    try:
        symbols = _read(first, second)
    except MissingFile:
        raise
    except OSError as error:
        reason = error.strerror or error
        raise ValueError(f"cannot read {error.filename or source}: {reason}") from error
    return checked_model(symbols, source)
