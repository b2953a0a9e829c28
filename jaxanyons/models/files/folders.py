"""Finding the F file and the R file of one category, in a folder or a zip file."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from ..charges import listing
from .text import MOST_FILES, enclosing_archive, member_paths

# AnyonWiki's names, and plain ones such as F.txt, R_2.txt or Rsymbols.csv.
_PLAIN = r"(?:[-_ ]?symbols?)?(?:[-_ ]?\d[\d_]*)?\.(?:txt|csv|tsv|dat)"
_F_NAME = re.compile(rf".*pentsol.*|f{_PLAIN}", re.IGNORECASE)
_R_NAME = re.compile(rf".*hexsol.*|r{_PLAIN}", re.IGNORECASE)
# Such as R.json, fib-R.txt or braiding.csv. A folder with one must not pass for unbraided.
_MAY_HOLD_R = re.compile(
    r"(.*[\W_])?r([\W\d_].*|(sym|move|matri|data).*)?|.*(?<!un)(braiding|hexagon).*", re.IGNORECASE
)
_DEEPEST = 2


def is_folder(path: Path) -> bool:
    """Whether `path` is a folder, a zip file, or a folder in one."""
    archive = enclosing_archive(path)
    if archive is None:
        return os.path.isdir(path)
    return path == archive or any(path in member.parents for member in member_paths(archive))


def _on_disk(folder: Path) -> list[Path]:
    """Files down to a fixed depth, nearest first, so that a wrong folder costs little."""
    found: list[Path] = []
    level = [folder]
    for _ in range(_DEEPEST + 1):
        level = [entry for part in level if os.path.isdir(part) for entry in part.glob("[!.]*")]
        # A broken link counts, or a lost R file would pass for an unbraided category.
        found += [entry for entry in level if os.path.isfile(entry) or not os.path.exists(entry)]
        if len(level) > MOST_FILES:
            break
    return found


def _files(folder: Path, name: re.Pattern[str]) -> list[Path]:
    archive = enclosing_archive(folder)
    paths = _on_disk(folder) if archive is None else member_paths(archive)
    # Archives from macOS hold a hidden `._` twin of every file.
    visible = (path for path in paths if not path.name.startswith("."))
    return sorted(path for path in visible if name.fullmatch(path.name) and folder in path.parents)


def _directly_in(folder: Path, paths: Sequence[Path]) -> list[Path]:
    own = [path for path in paths if path.parent == folder]
    return [path for path in own if re.search("pentsol|hexsol", path.name)] or own


def _relative(paths: Sequence[Path], folder: Path) -> str:
    return listing(list(dict.fromkeys(path.relative_to(folder).as_posix() for path in paths)))


def f_file(folder: Path) -> Path:
    """The F file in `folder`; for the folder of one braiding, that in the folder above."""
    found = _files(folder, _F_NAME)
    own = _directly_in(folder, found)
    if not found and _directly_in(folder, _files(folder, _R_NAME)):
        above = Path(os.path.normpath(folder / ".."))
        folder, own = above, _directly_in(above, _files(above, _F_NAME))
    # A zip file often wraps its one category in a folder or two.
    if len(found) == 1 and enclosing_archive(folder):
        return found[0]
    if len(own) > 1:
        raise ValueError(
            f"{folder} holds several models ({_relative(own, folder)}); "
            "name an F file and an R file"
        )
    if not own:
        inner = [path.parent for path in found]
        raise ValueError(
            f"{folder} has no *_pentsol.txt or F.txt of its own, so it is not one category"
            + (f"; choose one of its folders {_relative(inner, folder)}" if inner else "")
            + (f", as in {inner[0]}" if inner else "")
        )
    return own[0]


def r_files(folder: Path, name: re.Pattern[str] = _R_NAME) -> list[Path]:
    """The R files in `folder` and its subfolders, but for those that have their own F file."""
    found = _files(folder, name)
    if hexsols := [path for path in _directly_in(folder, found) if "hexsol" in path.name]:
        return hexsols
    others = {path.parent for path in _files(folder, _F_NAME)} - {folder}
    return [path for path in found if others.isdisjoint(path.parents)]


def r_file(folder: Path) -> Path | None:
    """The one braiding in `folder`, if it has any. Among several, the user must choose."""
    found = r_files(folder)
    if len(found) > 1:
        raise ValueError(
            f"{folder} holds several braidings ({_relative(found, folder)}). Which one? "
            f"Give its R file too, such as {found[0]}"
        )
    if not found and (others := r_files(folder, _MAY_HOLD_R)):
        raise ValueError(
            f"{others[0]} seems to hold R-symbols, but is not named like R.txt. Give it as "
            "the R file if it is one; or for an unbraided category, give the F file alone"
        )
    return found[0] if found else None
