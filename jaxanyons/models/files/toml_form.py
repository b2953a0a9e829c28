"""The TOML form of a model, which a person can type. `docs/models.md` describes it."""

import contextlib
import re
import tomllib
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._arguments import suggestion
from ..charges import find_charge
from ..rules import MAX_RANK, check_rules, f_blocks, require_checkable, require_rank
from .expressions import CONSTANTS, evaluate
from .symbols import UNBRAIDED, Symbols
from .text import read_text

_KEYS = ("name", "charges", "constants", "fusion", "F", "R")
_LABEL = re.compile(r"[^\s,+×]+")
# The parser takes seconds a megabyte, and time quadratic in the depth of a dotted key.
_LONGEST = 2 * 10**6
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){12}""")


@contextlib.contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def _document(text: str) -> dict[str, Any]:
    if len(text) > _LONGEST:
        raise ValueError("the file is too long for the TOML form; use an F file and an R file")
    try:
        if _DEEP_KEY.search(text):
            raise RecursionError
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = "; save the file as UTF-8" if "\ufffd" in text else ""
        raise ValueError(f"not valid TOML: {error}{hint}") from None
    except RecursionError:
        raise ValueError("keys or lists are nested too deeply") from None
    for key, value in document.items():
        if key not in _KEYS:
            raise ValueError(
                f"unknown key {key!r}; the keys are {', '.join(_KEYS)}.{suggestion(key, _KEYS)}"
            )
        if key in _KEYS[2:] and not isinstance(value, dict):
            raise ValueError(f"{key} must be a table, headed [{key}]")
    return document


def _text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError(f"expected a name in quotes, got {value!r}")
    text = unicodedata.normalize("NFC", str(value)).strip()
    if "\ufffd" in text:
        raise ValueError(f"cannot decode {text!r}; save the file as UTF-8")
    return text


def _charges(given: Any) -> list[str]:
    if not isinstance(given, list) or not given:
        raise ValueError('expected a list with the vacuum first, such as charges = ["1", "tau"]')
    require_rank(len(given), "the model")
    charges = [_text(charge) for charge in given]
    for charge in charges:
        if not _LABEL.fullmatch(charge):
            raise ValueError(f"{charge!r} cannot name a charge; avoid spaces, commas, + and ×")
        if charges.count(charge) > 1:
            raise ValueError(f"{charge!r} is listed twice")
    return charges


def _labels(given: Any, charges: list[str], count: int | None = None) -> tuple[int, ...]:
    """The charges in a list, or in a text that has spaces, commas, + or × between them."""
    words = list(map(_text, given)) if isinstance(given, list) else _LABEL.findall(_text(given))
    if count is not None and len(words) != count:
        raise ValueError(f"expected {count} charges, got {len(words)}")
    if not 0 < len(words) <= MAX_RANK:
        raise ValueError(f"expected from 1 to {MAX_RANK} charges, got {len(words)}")
    return tuple(find_charge(word, charges, "the model") for word in words)


def _rules(table: dict[str, Any], charges: list[str]) -> np.ndarray:
    rank = len(charges)
    rules = np.zeros((rank,) * 3, dtype=np.int16)
    rules[0] = rules[:, 0] = np.eye(rank)
    for key, outcomes in table.items():
        with _at(f'[fusion] "{key}"'):
            a, b = _labels(key, charges, 2)
            counts = np.bincount(_labels(outcomes, charges), minlength=rank)
            if rules[a, b].any() and (rules[a, b] != counts).any():
                raise ValueError(
                    "this conflicts with an earlier rule, or with the first charge being the vacuum"
                )
            rules[a, b] = rules[b, a] = counts
    for a, b in np.argwhere(~rules.any(axis=2))[:1]:
        raise ValueError(f'[fusion] has no rule for "{charges[a]} {charges[b]}"')
    require_checkable(rules)
    check_rules(rules, charges)
    return rules.astype(np.int64)


def _constants(table: dict[str, Any]) -> dict[str, complex]:
    names = dict(CONSTANTS)
    for name, formula in table.items():
        with _at(f"[constants] {name}"):
            if not name.isidentifier() or name in names:
                raise ValueError("this name is taken, or cannot stand in a formula")
            # Python's parser reads names in this form.
            names[unicodedata.normalize("NFKC", name)] = evaluate(formula, names)
    return names


def _matrix(given: Any, size: int, names: dict[str, complex]) -> np.ndarray:
    rows = given if isinstance(given, list) else [[given]]
    if len(rows) != size or any(not isinstance(row, list) or len(row) != size for row in rows):
        form = "one number" if size == 1 else f"a {size}×{size} matrix, as a list of rows"
        raise ValueError(f"by the fusion rules this is {form}")
    return np.array([[evaluate(entry, names) for entry in row] for row in rows])


def _matrices(
    document: dict[str, Any], charges: list[str], rules: np.ndarray
) -> dict[tuple[int, ...], np.ndarray]:
    names = _constants(document.get("constants", {}))
    sizes: dict[tuple[int, ...], int] = {
        (a, b, c, d): rules[a, b] @ rules[:, c, d] for a, b, c, d in f_blocks(rules)
    }
    sizes |= {(a, b, c): rules[a, b, c] for a, b, c in np.argwhere(rules).tolist()}
    matrices: dict[tuple[int, ...], np.ndarray] = {}
    for kind, count in (("F", 4), ("R", 3)):
        for key, given in document.get(kind, {}).items():
            with _at(f'[{kind}] "{key}"'):
                labels = _labels(key, charges, count)
                if labels not in sizes:
                    raise ValueError("the fusion rules forbid these charges")
                if labels in matrices:
                    raise ValueError("these charges are listed twice")
                matrices[labels] = _matrix(given, sizes[labels], names)
    for labels, size in sizes.items():
        if labels not in matrices:
            if size > 1 and 0 not in labels[:-1]:
                key = " ".join(charges[label] for label in labels)
                kind = "F" if len(labels) == 4 else "R"
                raise ValueError(f'[{kind}] needs the {size}×{size} matrix "{key}"')
            matrices[labels] = np.eye(size)
    return matrices


def read_toml(path: Path) -> Symbols:
    """Read a model in the TOML form."""
    text = read_text(path)
    with _at(str(path)):
        document = _document(text)
        with _at("name"):
            name = _text(document.get("name", "")) or path.stem
        with _at("charges"):
            charges = _charges(document.get("charges"))
        rules = _rules(document.get("fusion", {}), charges)
        if "R" not in document:
            raise ValueError(f"the model {UNBRAIDED}. Add a table [R]; it may be empty")
        return Symbols(name, charges, rules, _matrices(document, charges, rules))
