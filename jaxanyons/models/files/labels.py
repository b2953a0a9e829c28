"""Charges as they are typed in a rule or a key: "τ ⊗ τ", "1 + 2*c", "τττ; 1"."""

import functools
import re
import unicodedata
from collections.abc import Sequence

from ..charges import find_charge, matching_charge
from ..rules import MAX_RANK

NAME = re.compile(r"[^\s,+×]+")
_LATEX = {r"\times": "×", r"\otimes": "⊗", r"\oplus": "⊕", r"\cdot": "·", r"\to": "→", "$": ""}
_SEPARATOR = re.compile(r"->|[\s,;:+×⊗*·⋅→|=()\[\]]")
_TIMES = r"\s*(?:[*×⊗·⋅]|\s[xX]\s)\s*"
# Finding names that are run together takes time quadratic in the length.
_LONGEST_KEY = 200


def name_text(value: object) -> str:
    """A name from a file, which may be typed as a whole number."""
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError(f"expected a name in quotes, got {value!r}")
    text = unicodedata.normalize("NFC", str(value)).strip()
    if "\ufffd" in text:
        raise ValueError(f"cannot decode {text!r}; save the file as UTF-8")
    return text


def _without_latex(text: str) -> str:
    return re.sub(r"\\[a-z]+|\$", lambda x: _LATEX.get(x[0], f" {x[0][1:]}"), text)


def _all_charges(words: Sequence[str], charges: Sequence[str]) -> bool:
    return all(matching_charge(word, charges) is not None for word in words)


def _indices(words: Sequence[str], charges: Sequence[str]) -> tuple[int, ...]:
    return tuple(find_charge(word, charges, "the model") for word in words)


def _readings(text: str, charges: Sequence[str], count: int) -> set[tuple[int, ...]]:
    """Up to two ways to read `text` as `count` charges, with or without signs between them."""

    @functools.cache
    def read(start: int, left: int) -> set[tuple[int, ...]]:
        if start == len(text):
            return set() if left else {()}
        found: set[tuple[int, ...]] = set()
        if sign := _SEPARATOR.match(text, start):
            found |= read(sign.end(), left)
        elif text[start] in "xX" and 0 < left < count:
            found |= read(start + 1, left)
        for end in range(start + 1, len(text) + 1 if left else 0):
            # A raised digit is a power, though it would match the charge of that name.
            if text[end - 1].isspace() or text[start] in "⁰¹²³⁴⁵⁶⁷⁸⁹":
                break
            if (charge := matching_charge(text[start:end], charges)) is not None:
                found |= {(charge, *rest) for rest in read(end, left - 1)}
        return set(sorted(found)[:2])

    return read(0, count) if len(text) <= _LONGEST_KEY else set()


def key_labels(key: str, charges: Sequence[str], count: int) -> tuple[int, ...]:
    """The `count` charges of a key. Plain names, set apart by spaces, win over other readings."""
    words = NAME.findall(name_text(key))
    if len(words) == count and _all_charges(words, charges):
        return _indices(words, charges)
    text = _without_latex(name_text(key))
    if count == 2 and (square := re.fullmatch(r"(\S+?)\s*(?:²|\^2|\*\*2)", text)):
        return _indices([square[1]] * 2, charges)
    readings = sorted(_readings(text, charges, count))
    if len(readings) == 1:
        return readings[0]
    if readings:
        first, second = (" ".join(charges[label] for label in labels) for labels in readings)
        raise ValueError(f'this is ambiguous; write "{first}" or "{second}"')
    words = [word for word in _SEPARATOR.split(text) if word and word not in ("x", "X")]
    _indices(words[:count], charges)
    raise ValueError(f"expected {count} charges, got {len(words)}")


def _term(text: str, charges: Sequence[str]) -> list[int]:
    """One term of a sum: a charge, with or without a multiplicity."""
    text = text.strip()
    words = text.split()
    if len(words) == 1 and _all_charges(words, charges):
        return list(_indices(words, charges))
    if match := re.fullmatch(rf"([0-9]{{1,9}})(?:{_TIMES})(\S+)", text):
        times, name = match.groups()
    elif match := re.fullmatch(rf"(\S+?)(?:{_TIMES})([0-9]{{1,9}})", text):
        name, times = match.groups()
    elif match := re.fullmatch(r"([0-9]{1,9}+)(\s*)([^\s./]\S*)", text):
        times, space, name = match.groups()
        if space and _all_charges([times], charges):
            raise ValueError(
                f"{text!r} is ambiguous, since {times} is a charge; write "
                f'"{times}*{name}" or "{times} + {name}"'
            )
    else:
        return list(_indices(words or [text], charges))
    if int(times) > MAX_RANK:
        raise ValueError(f"a multiplicity is at most {MAX_RANK}, got {times}")
    if not _all_charges([name], charges) and name[0] + name[-1] == "()":
        name = name[1:-1]
    return [find_charge(name, charges, "the model")] * int(times)


def outcomes(given: object, charges: Sequence[str]) -> list[int]:
    """The right-hand side of a fusion rule, with each charge as often as its multiplicity."""
    if isinstance(given, list):
        terms = [name_text(term) for term in given]
    else:
        text = name_text(given)
        terms = re.split("[+,]", text)
        # With no other sign, spaces set the charges apart.
        if len(terms) == 1 and "×" not in text and _all_charges(text.split(), charges):
            terms = text.split()
    labels: list[int] = []
    for term in terms:
        is_name = term.strip() in charges
        for part in [term] if is_name else _without_latex(term).split("⊕"):
            labels += _term(part, charges) if part.strip() else []
            if len(labels) > MAX_RANK:
                raise ValueError(f"expected from 1 to {MAX_RANK} charges, got more")
    if not labels:
        raise ValueError(f"expected from 1 to {MAX_RANK} charges, got 0")
    return labels
