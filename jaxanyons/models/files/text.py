"""Reading a model file as text, in whichever encoding it was saved."""

import codecs
import re
from pathlib import Path

from .archives import LARGEST_FILE, enclosing_archive, member_paths, read_member, require_size

_MOST_LINES = 500_000
# Pasting from a web page or a chat brings the fence of the code block along.
_FENCE = re.compile(r"^```.*", re.MULTILINE)
# The UTF-32 marks come first, since one of them begins with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Byte-order marks, also inside joined files; DOS's end mark; word processors' spaces and minus.
_TIDY = str.maketrans(
    {"\ufeff": "", "\u200b": "", "\x1a": "", "\xa0": " ", "\u202f": " ", "−": "-", "\r": "\n"}
)


class MissingFile(FileNotFoundError, ValueError):
    """A wrong path: a mistake in the input, which callers may also catch as the usual OSError."""


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of each ASCII character.
    head = data[:400]
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > len(head) / 4:
            return encoding
    return "utf-8"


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
    text = data.decode(_encoding(data), errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file; save it as plain text, or unpack it")
    if max(text.count("\n"), text.count("\r")) > _MOST_LINES:
        raise ValueError(f"{path} is too long: a model file may have at most {_MOST_LINES:,} lines")
    return _FENCE.sub("", text.replace("\r\n", "\n").translate(_TIDY))
