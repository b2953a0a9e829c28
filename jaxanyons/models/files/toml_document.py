"""From the text of a TOML file to its known keys, as people type them."""

import difflib
import json
import re
import tomllib
from typing import NamedTuple

from ...common.arguments import suggestion

_TABLES = ("constants", "fusion", "F", "R")
_KEYS = ("name", "charges", *_TABLES)
_ANSWERS = {"true": True, "yes": True, "false": False, "no": False}
# Keys that only describe a model, and so can be passed over without a word.
_REMARK = re.compile(
    r"(description|title|about|summary|note|comment|remark|author|source|reference|ref|citation"
    r"|doi|arxiv|url|licen[cs]e|version|date|year|tag|keyword|info|meta|metadata)s?",
    re.IGNORECASE,
)
_LONGER_KEY = re.compile(r"(fusion|f|r)(?:\1|\d+|[-_ ]?(?:symbol|move|matri|rule).*)")
# The parser takes seconds a megabyte, and time quadratic in the depth of a dotted key.
_LONGEST = 2 * 10**6
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){12}""")
_ASSIGNMENT = re.compile(r"""^[ \t]*+("[^"\n]*+"[ \t]*+|[^"'#=\[\n]++)=[ \t]*+(.*)""", re.MULTILINE)


class Document(NamedTuple):
    """The parts of a file, not yet checked. `ignored` has the keys that the user should hear of."""

    name: object
    charges: object
    tables: dict[str, dict[str, object]]
    braided: bool
    ignored: list[str]


def is_remark(key: str) -> bool:
    """Whether a key, such as `description`, says nothing about the physics."""
    return bool(_REMARK.fullmatch(key))


def _with_quotes(assignment: re.Match[str]) -> str:
    key, value = assignment[1].strip(), assignment[2]
    if not key.startswith('"'):
        key = json.dumps(key, ensure_ascii=False)
    if not value.startswith(('"', "'", "[", "{")):
        value = json.dumps(value.partition("#")[0].strip(), ensure_ascii=False)
    return f"{key} = {value}"


def _parsed(text: str) -> dict[str, object]:
    """Valid TOML is read as it is. Other text may lack quotes, or have a word processor's."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        text = text.translate(str.maketrans("“”„‘’", '"""\'\''))
    try:
        return tomllib.loads(_ASSIGNMENT.sub(_with_quotes, text))
    except tomllib.TOMLDecodeError as error:
        if "\ufffd" in text:
            hint = "save the file as UTF-8"
        elif text.lstrip().startswith("```"):
            hint = "the ``` lines of a pasted code block must be deleted"
        elif "\\" in text:
            hint = "text with a backslash needs 'single quotes'"
        else:
            hint = "names and formulas in a list need quotes"
        raise ValueError(f"not valid TOML: {error}. Note that {hint}") from None


def _refuse_near_miss(key: str) -> None:
    """A mistyped table must not be passed over, since unlisted symbols count as 1."""
    word = key.casefold()
    longer = _LONGER_KEY.fullmatch(word)
    if longer or difflib.get_close_matches(word, _KEYS, cutoff=0.72):
        meant = suggestion(longer[1] if longer else key, _KEYS)
        raise ValueError(f"unknown key {key!r}; the keys are {', '.join(_KEYS)}.{meant}")


def _equations(lines: list[object]) -> dict[str, object]:
    """A list of rules like "a x b = c" as a table."""
    table: dict[str, object] = {}
    for line in lines:
        if not isinstance(line, str) or line.count("=") != 1:
            raise ValueError(f'a fusion rule in a list is like "a x b = c + d", got {line!r}')
        left, right = map(str.strip, line.split("="))
        if table.setdefault(left, right) != right:
            raise ValueError(f"there are two fusion rules for {left!r}")
    return table


def read_document(text: str) -> Document:
    """The known keys of `text`, whatever their case."""
    if len(text) > _LONGEST:
        raise ValueError("the file is too long for the TOML form; use an F file and an R file")
    try:
        if _DEEP_KEY.search(text):
            raise RecursionError
        given = _parsed(text)
    except RecursionError:
        raise ValueError("keys or lists are nested too deeply") from None
    spellings = {key.casefold(): key for key in _KEYS}
    known: dict[str, object] = {}
    ignored, braided = [], True
    for typed, value in given.items():
        if key := spellings.get(typed.casefold()):
            if key in known:
                raise ValueError(f"{key} is given twice, once as {typed!r}")
            known[key] = _equations(value) if key == "fusion" and isinstance(value, list) else value
        elif typed.casefold() in ("braided", "is_braided") and str(value).casefold() in _ANSWERS:
            braided = _ANSWERS[str(value).casefold()]
        elif not is_remark(typed):
            _refuse_near_miss(typed)
            ignored.append(typed)
    tables = {}
    for key in filter(known.__contains__, _TABLES):
        if not isinstance(table := known[key], dict):
            raise ValueError(f"{key} must be a table, headed [{key}]")
        tables[key] = table
    return Document(known.get("name", ""), known.get("charges"), tables, braided, ignored)
