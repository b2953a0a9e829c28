"""Reading a model file as text."""

import json
from pathlib import Path

from .archives import LARGEST_FILE, enclosing_archive, member_paths, read_member, require_size

_MOST_LINES = 500_000
# Byte-order marks, also inside joined files; DOS's end mark; word processors' spaces and minus.
_TIDY = str.maketrans(
    {"\ufeff": "", "\u200b": "", "\x1a": "", "\xa0": " ", "\u202f": " ", "−": "-", "\r": "\n"}
)


class MissingFile(FileNotFoundError, ValueError):
    """A wrong path: a mistake in the input, which callers may also catch as the usual OSError."""


def _content(path: Path) -> bytes:
    if archive := enclosing_archive(path):
        if path in member_paths(archive):
            return read_member(archive, path)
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
