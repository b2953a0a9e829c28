"""Reading a model file as text. Its path may run through a zip file: `data.zip/cat_1/F.txt`."""

import contextlib
import json
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from ...runtime.memory import size_text

# Far more than the data of any model whose pentagon equations can be checked.
LARGEST_FILE = 32 * 10**6
MOST_FILES = 10_000
_MOST_LINES = 500_000
# Byte-order marks, also inside joined files; DOS's end mark; word processors' spaces and minus.
_TIDY = str.maketrans(
    {"\ufeff": "", "\u200b": "", "\x1a": "", "\xa0": " ", "\u202f": " ", "−": "-", "\r": "\n"}
)


def require_size(path: Path, size: int) -> None:
    if size > LARGEST_FILE:
        raise ValueError(
            f"{path} takes {size_text(size)}, but a model file may take at most "
            f"{size_text(LARGEST_FILE)}"
        )


def enclosing_archive(path: Path) -> Path | None:
    """The zip file that `path` is, or lies in."""
    zips = (part for part in (path, *path.parents) if part.suffix.lower() == ".zip")
    return next((part for part in zips if part.is_file()), None)


@contextlib.contextmanager
def _opened(archive: Path) -> Iterator[tuple[zipfile.ZipFile, dict[Path, zipfile.ZipInfo]]]:
    require_size(archive, archive.stat().st_size)
    try:
        with zipfile.ZipFile(archive) as file:
            yield file, _members(archive, file.infolist())
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeError) as error:
        raise ValueError(
            f"{archive} is damaged, or is not a zip file ({error}); download it again"
        ) from None


def _members(archive: Path, entries: list[zipfile.ZipInfo]) -> dict[Path, zipfile.ZipInfo]:
    if len(entries) > MOST_FILES:
        raise ValueError(f"{archive} holds over {MOST_FILES:,} files; give the zip of one category")
    members: dict[Path, zipfile.ZipInfo] = {}
    for entry in entries:
        # Some Windows programs write backslashes.
        text = entry.filename.replace("\\", "/")
        if text.endswith("/"):
            continue
        name = PurePosixPath(text)
        if name.is_absolute() or ".." in name.parts or not name.parts:
            raise ValueError(f"{archive} holds {entry.filename!r}, which points outside it")
        if members.setdefault(archive / name, entry) is not entry:
            raise ValueError(f"{archive} holds two files named {name}")
    return members


def member_paths(archive: Path) -> list[Path]:
    """Every file in a zip file."""
    with _opened(archive) as (_, members):
        return list(members)


class MissingFile(FileNotFoundError, ValueError):
    """A wrong path: a mistake in the input, which callers may also catch as the usual OSError."""


def _content(path: Path) -> bytes:
    if archive := enclosing_archive(path):
        with _opened(archive) as (bundle, members):
            if entry := members.get(path):
                require_size(path, entry.file_size)
                if entry.flag_bits & 1:
                    raise ValueError(f"{path} is encrypted; unpack {archive} first")
                # `zipfile` puts no bound on what the other methods unpack in one step.
                if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise ValueError(f"{path} is compressed in an unusual way; unpack it first")
                with bundle.open(entry) as member:
                    return member.read(entry.file_size + 1)
    elif path.is_file():
        require_size(path, path.stat().st_size)
        with path.open("rb") as file:
            return file.read(LARGEST_FILE)
    elif path.exists():
        raise ValueError(f"{path} is not a regular file")
    raise MissingFile(f"there is no model file or folder {path}")


def read_text(path: Path) -> str:
    """The text of a file, with plain newlines. What cannot be decoded becomes U+FFFD.

    That lets a comment in a legacy code page pass, without any guess at what it says.
    """
    data = _content(path)
    text = data.decode(json.detect_encoding(data), errors="replace")  # UTF-8, -16 or -32
    if "\0" in text:
        raise ValueError(f"{path} is not a text file; save it as plain text, or unpack it")
    if max(text.count("\n"), text.count("\r")) > _MOST_LINES:
        raise ValueError(f"{path} is too long: a model file may have at most {_MOST_LINES:,} lines")
    return text.replace("\r\n", "\n").translate(_TIDY)
