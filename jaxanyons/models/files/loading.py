"""Models from files."""

import glob
import os
import re
from pathlib import Path

from ..charges import listing
from ..model import AnyonModel
from .symbols import Symbols, checked_model
from .tables import read_tables
from .text import read_text
from .toml_form import read_toml

_CHARGES_KEY = re.compile(r"^[ \t]*+charges[ \t]*+=", re.MULTILINE)


def _path(name: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a path, got {value!r}")
    if not os.fspath(value):
        raise ValueError(f"{name} is empty")
    return Path(os.path.expanduser(value))


def _only(folder: Path, ending: str) -> Path | None:
    # Archives from macOS hold a hidden `._` twin of every file.
    found = sorted(file for file in folder.glob(f"*{ending}*") if not file.name.startswith("."))
    if len(found) > 1:
        names = listing([file.name for file in found])
        raise ValueError(f"{folder} holds several models ({names}); name an F file and an R file")
    return found[0] if found else None


def _read_folder(folder: Path, r_path: Path | None) -> Symbols:
    f_path = _only(folder, "pentsol")
    if f_path is None:
        inner = sorted({file.parent.name for file in folder.glob("*/*pentsol*")})
        raise ValueError(
            f"{folder} has no *_pentsol.txt, so it is not the folder of an AnyonWiki category"
            + (f"; choose one of its folders {listing(inner)}" if inner else "")
        )
    return read_tables(_name(f_path), f_path, r_path or _only(folder, "hexsol"))


def _name(file: Path) -> str:
    folder = file.absolute().parent
    # AnyonWiki's file names repeat from one fusion ring to the next.
    return f"{folder.parent.name}/{folder.name}" if folder.name.startswith("cat_") else file.stem


def _hint(f_path: Path) -> str:
    """Where the R file may be, going by how the two catalogues lay out their files."""
    folder = f_path.absolute().parent
    nearby = [
        *folder.glob("*hexsol*"),
        *folder.parent.glob(f"Rsymbols/{glob.escape(f_path.stem)}[._]*"),
    ]
    example = f", such as {min(nearby)}" if nearby else ""
    return f" If it has a braiding, give the R file too{example}"


def _read(path: Path, r_path: Path | None) -> Symbols:
    if os.path.isdir(path):
        return _read_folder(path, r_path)
    if path.suffix.lower() == ".toml" or (r_path is None and _CHARGES_KEY.search(read_text(path))):
        if r_path is not None:
            raise ValueError(f"{path} is in the TOML form, which holds R too: leave out r_path")
        return read_toml(path)
    if r_path is None:
        return read_tables(path.stem, path, None, _hint(path))
    return read_tables(_name(r_path if r_path.parent.name == "Rsymbols" else path), path, r_path)


def load(path: str | os.PathLike[str], r_path: str | os.PathLike[str] | None = None) -> AnyonModel:
    """Read a model from files and check it. Nothing in a file is ever executed.

    Args:
        path: a file in the TOML form, the folder of an AnyonWiki category, or a table of
            F-symbols in a layout of AnyonWiki or CategoryData.
        r_path: the table of R-symbols that goes with a table of F-symbols.

    Returns:
        The model. One read from tables has the charges `1` .. `rank`, where `1` is the vacuum.
        Rounded values, of six digits or more, are refined to machine precision with a warning.

    Raises:
        ValueError: a file is missing, malformed or oversized; an identity fails, which is named
            with its labels; or the category is non-unitary or unbraided.
    """
    first = _path("path", path)
    second = None if r_path is None else _path("r_path", r_path)
    source = str(first) if second is None else f"{first} with {second}"
    return checked_model(_read(first, second), source)
