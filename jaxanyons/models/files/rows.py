"""Rows of labels and a complex value, from a text table as people save it."""

import re
from pathlib import Path
from typing import NamedTuple

from ..rules import MAX_RANK
from .expressions import CONSTANTS, DEFAULTS, evaluate
from .symbols import TOLERANCE
from .text import read_text

_COMMENT = re.compile(r"#|%|//|!")
_QUOTED = r"""\"[^"]*"|'[^']*'"""
_FIELD = re.compile(_QUOTED + r"|[^\s;|,]+")
_FIELD_WITH_COMMA = re.compile(_QUOTED + r"|[^\s;|]+")
# Exponents as in C, Fortran (1d-3) and Mathematica (1*^-3).
_NUMBER = re.compile(r"([+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+))(?:(?:[ed]|\*\^)([+-]?\d+))?", re.I)
_SPELLINGS = {"alpha": "α", "beta": "β", "mu": "μ", "nu": "ν", "real": "re", "imag": "im"}
_NAMES = CONSTANTS | DEFAULTS
_LONGEST_LINE = 10_000
# The spaces in a last column such as -0.8 - 0.6i, which do not set columns apart.
_SPACED_SUM = re.compile(r"(?<=[\d.)]) ?([+-]) (?=\S+(?: ?[ijI]|im)[)\"']*\s*$)")
_SPACED_UNIT = re.compile(r"(?<=\d) (?=I\s*$)")


class Row(NamedTuple):
    line: int
    value: complex


class Table(NamedTuple):
    """Rows by their labels, counted from 0, and the column orders that the labels may be in."""

    path: Path
    rows: dict[tuple[int, ...], Row]
    layouts: list[str]


def _fields(line: str) -> list[str]:
    line = _SPACED_UNIT.sub("", _SPACED_SUM.sub(r"\1", line))
    # Commas are decimal marks where the fields stand apart without them.
    fields = _FIELD_WITH_COMMA.findall(line)
    if len(fields) < 5 or any("," in field[0] + field[-1] for field in fields):
        fields = _FIELD.findall(line)
    return [text for field in fields if (text := field.strip("\"' "))]


def _number(field: str) -> float | None:
    match = _NUMBER.fullmatch(field)
    return float(f"{match[1].replace(',', '.')}e{match[2] or 0}") if match else None


def _named_columns(header: list[str], layouts: tuple[str, ...]) -> tuple[str, list[int]] | None:
    """The fullest layout whose columns a header names, and where they are."""
    names = [_SPELLINGS.get(name, name) for name in map(str.casefold, header)]
    for layout in sorted(layouts, key=len, reverse=True):
        wanted = [*layout, *(["re", "im"] if "re" in names else ["value"])]
        if all(names.count(name) == 1 for name in wanted):
            # Vertex indices under other names must not be dropped as if they were remarks.
            values = len(wanted) - len(layout)
            if len(header) != len(wanted) and any(len(header) == len(o) + values for o in layouts):
                return None
            return layout, [names.index(name) for name in wanted]
    return None


def _value(field: str) -> complex:
    """A number, or a formula with no spaces."""
    number = _number(field)
    if number is not None and abs(number) < 1e50:
        return number
    if field[0] + field[-1] == "()" and _number(field[1:-1]) is not None:
        raise ValueError(f"a spreadsheet may mean a minus by the brackets of {field[:40]!r}")
    try:
        return evaluate(field, _NAMES)
    except ValueError as error:
        raise ValueError(f"{field[:40]!r} is not a number of a usable size: {error}") from None


def _parse(fields: list[str], count: int) -> tuple[tuple[int, ...], complex]:
    """`count` labels, and then one complex value or its two parts."""
    parts = [_value(field) for field in fields[count:]]
    if len(parts) == 2 and any(part.imag for part in parts):
        raise ValueError("Re and Im must be real; write a complex value in one column, like 1-2i")
    labels = []
    for field in fields[:count]:
        label = _number(field)
        if label is None:
            raise ValueError(f"the label {field[:40]!r} is not a number")
        if not label.is_integer() or label < 1:
            raise ValueError(f"labels are whole numbers from 1, the vacuum, but one is {field!r}")
        if label > MAX_RANK:
            raise ValueError(f"the label {field} is too large; at most {MAX_RANK} is supported")
        labels.append(int(label) - 1)
    return tuple(labels), complex(*parts)


def read_table(path: Path, kind: str, layouts: tuple[str, ...]) -> Table:
    """Read the `kind` ("F" or "R") symbols, whose labels are in one of the orders `layouts`."""
    rows: dict[tuple[int, ...], Row] = {}
    headers: set[tuple[str, ...]] = set()
    possible, places, width = list(layouts), None, None
    forms = " or ".join(f"'{' '.join(layout)} Re Im'" for layout in layouts)
    unread = ""  # the last line that was passed over as a title
    for line, text in enumerate(read_text(path).split("\n"), start=1):
        try:
            content = _COMMENT.split(text, maxsplit=1)[0]
            if len(content) > _LONGEST_LINE:
                raise ValueError("the line is too long for a row; put each symbol on its own line")
            fields = _fields(content)
            if not fields or tuple(fields) in headers:
                continue
            if not rows and 2 * sum(_number(field) is not None for field in fields) <= len(fields):
                if len(headers) > 100:
                    raise ValueError(f"no row of {kind}-symbols so far, where a row is {forms}")
                headers.add(tuple(fields))
                if named := _named_columns(fields, layouts):
                    possible, places, width = [named[0]], named[1], len(fields)
                else:
                    unread = f"line {line} reads {text.strip()[:60]!r}"
                continue
            if width is None:
                possible = [layout for layout in layouts if len(fields) - len(layout) in (1, 2)]
                width = len(fields)
            if not possible:
                raise ValueError(f"found {width} columns, but a row of an {kind} file is {forms}")
            if len(fields) != width:
                first = f"line {next(iter(rows.values())).line}" if rows else "the header"
                raise ValueError(f"found {len(fields)} columns, but {first} has {width}")
            ordered = [fields[place] for place in places] if places else fields
            labels, value = _parse(ordered, len(possible[0]))
            earlier = rows.setdefault(labels, Row(line, value))
            if abs(earlier.value - value) > TOLERANCE:
                raise ValueError(
                    f"the labels {' '.join(str(label + 1) for label in labels)} are repeated from "
                    f"line {earlier.line} with a conflicting value: {value:g} after "
                    f"{earlier.value:g}"
                )
        except ValueError as error:
            # An R file with vertex indices is as wide as an F file with one column of values.
            swapped = ". Is this the R file?" if (kind, width) == ("F", 7) else ""
            raise ValueError(
                f"{path}, line {line}: {error}. It reads {text[:60]!r}{swapped}"
            ) from None
    if unread and not rows:
        raise ValueError(
            f"{path} has no rows of {kind}-symbols that can be read: {unread}, but a row is {forms}"
        )
    # Such a table of multiplicities could otherwise pass as the trivial braiding.
    if kind == "R" and not places and width in (4, 6) and not any(x.imag for _, x in rows.values()):
        raise ValueError(
            f"{path} has one column of real values, so it lacks Im, or holds fusion rules. If "
            "these are the R-symbols, add a column of zeros, or a header such as 'a b c value'"
        )
    return Table(path, rows, possible)
