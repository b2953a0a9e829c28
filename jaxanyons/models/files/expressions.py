"""Exact values such as "e^(-4πi/5)". They are parsed and worked out here, never executed.

A product needs no sign. Where readers disagree on what such a product binds to, as in 1/2π or
e^iπ, the formula is refused.
"""

import cmath
import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import NamedTuple, NoReturn

CONSTANTS: dict[str, complex] = {"pi": cmath.pi, "π": cmath.pi, "i": 1j, "I": 1j}
GOLDEN_NAMES = ("phi", "φ", "varphi")
# Unlike `CONSTANTS`, these give way to a file's own constants.
DEFAULTS: dict[str, complex] = {
    "Pi": cmath.pi,
    **dict.fromkeys(("e", "E"), cmath.e),
    **dict.fromkeys(("j", "im"), 1j),
    **dict.fromkeys((*GOLDEN_NAMES, "GoldenRatio"), (1 + 5**0.5) / 2),
}
_FUNCTIONS: dict[str, Callable[[complex], complex]] = {
    spelling: function
    for function in (cmath.sqrt, cmath.exp, cmath.cos, cmath.sin)
    for spelling in (function.__name__, function.__name__.title())
}
# With every number a float, this bounds both the time and the depth of recursion.
_LONGEST = 300
_CLOSING = {"(": ")", "{": "}", "[": "]"}
_SIGNS = str.maketrans("−–×·⋅∗÷∕⁄", "--****///")
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
_LOWERED = str.maketrans(_RAISED, "0123456789+-")
_TOKEN = re.compile(
    r"(?P<number>(?:\d+(?:_\d+)*\.?(?:\d+(?:_\d+)*)?|\.\d+(?:_\d+)*)"
    r"(?:[eE][+-]?\d+(?:_\d+)*)?(?:[jJ](?!\w))?)|"
    r"(?P<word>[iI](?=\d+\.)|[^\W\d]\w*)|(?P<sign>\S)"
)


class _Token(NamedTuple):
    kind: str  # "number", "name", "function" or "sign"
    text: str


def _ascii_signs(text: str) -> str:
    """`text` with the marks of typesetting, LaTeX, Python and Mathematica in one spelling."""
    if re.search(r"\d\s*[¼-¾⅐-⅞]", text):
        raise ValueError(f"{text!r} is ambiguous; put + or * between the number and the fraction")
    text = re.sub("[¼-¾⅐-⅞]", lambda x: f"({unicodedata.normalize('NFKC', x[0])})", text)
    text = re.sub(f"[{_RAISED}]+", lambda x: f"^({x[0].translate(_LOWERED)})", text)
    # Raised letters are left alone, or eⁱ would become the product of e and i.
    text = "".join(
        x if unicodedata.category(x) in ("Lm", "No") else unicodedata.normalize("NFKC", x)
        for x in unicodedata.normalize("NFC", text)
    )
    text = re.sub(r"\b(?:np|numpy|c?math)\.|\$|\\(?:left|right|mathrm|[,;! ])", " ", text)
    text = re.sub(r"\\(?:cdot|times)", "*", text)
    text = re.sub(r"\\[dt]?frac", "\\\\", re.sub(r"\\(?![dt]?frac)(?=[A-Za-z])", " ", text))
    return re.sub(r"(?<=[\d.])\*\^", "e", text).replace("**", "^").translate(_SIGNS)


def _factors(word: str, names: Mapping[str, complex]) -> list[_Token]:
    """A word as one name, or as names run together, like the iπ and i4π of an exponent."""
    if (name := unicodedata.normalize("NFKC", word)) in names:
        return [_Token("name", name)]
    # readings[start] holds up to two readings of word[start:].
    readings: dict[int, list[list[_Token]]] = {len(word): [[]]}
    for start in reversed(range(len(word))):
        found = []
        for end in range(start + 1, len(word) + 1):
            part = word[start:end]
            # Digits after any other name could be an index or a power.
            after_i = word[:start] in ("i", "I") and re.fullmatch(r"\d+", part)
            if part in names:
                found += [[_Token("name", part), *rest] for rest in readings[end]]
            elif part in _FUNCTIONS and re.fullmatch(r"\d*", word[end:]):
                number = [_Token("number", word[end:])] if word[end:] else []
                found.append([_Token("function", part), *number])
            elif after_i:
                found += [[_Token("number", part), *rest] for rest in readings[end]]
        readings[start] = found[:2]
    if word in _FUNCTIONS:
        return [_Token("function", word)]
    if len(readings[0]) > 1:
        first, second = (" ".join(token.text for token in tokens) for tokens in readings[0])
        raise ValueError(f"{word!r} is ambiguous: it may be {first!r} or {second!r}")
    if not readings[0]:
        _not_allowed(word, names)
    return readings[0][0]


def _not_allowed(text: str, names: Mapping[str, complex]) -> NoReturn:
    own = [name for name in names if name not in CONSTANTS | DEFAULTS]
    known = ", ".join(["+ - * / ^", "sqrt", "exp", "cos", "sin", "pi", "i", "e", "phi", *own])
    hint = ". The decimal mark is a point" if text == "," else ""
    raise ValueError(f"{text!r} is not allowed; use numbers, {known}{hint}")


def _tokens(text: str, names: Mapping[str, complex]) -> list[_Token]:
    tokens: list[_Token] = []
    text = _ascii_signs(text)
    for match in _TOKEN.finditer(text):
        if match["number"]:
            tokens.append(_Token("number", match[0]))
        elif match[0] == "√" or (match[0] in _FUNCTIONS and text[match.end() :][:1] == "("):
            tokens.append(_Token("function", "sqrt" if match[0] == "√" else match[0]))
        elif match["word"]:
            tokens += _factors(match[0], names)
        elif match[0] in "+-*/^(){}]\\" or (
            # Square brackets hold only a function's argument, as in Mathematica.
            match[0] == "[" and tokens and tokens[-1].kind == "function"
        ):
            tokens.append(_Token("sign", match[0]))
        else:
            _not_allowed(match[0], names)
    return tokens


class _Formula:
    """Recursive descent: a sum of products of signed powers of atoms."""

    def __init__(self, text: str, names: Mapping[str, complex]) -> None:
        self.text, self.names, self.place = text, names, 0
        self.tokens = [*_tokens(text, names), _Token("sign", "end")]

    def value(self) -> complex:
        value = self._sum()
        self._expect("end")
        return value

    def _take(self, *signs: str) -> str | None:
        kind, text = self.tokens[self.place]
        if kind != "sign" or text not in signs:
            return None
        self.place += 1
        return text

    def _expect(self, sign: str) -> None:
        if not self._take(sign):
            self._unreadable()

    def _unreadable(self) -> NoReturn:
        raise ValueError(f"cannot read {self.text!r}; write formulas like 'exp(-4*pi*i/5)'")

    def _factor_follows(self) -> bool:
        kind, text = self.tokens[self.place]
        if kind == "number":
            return self.tokens[self.place - 1] in (("name", "i"), ("name", "I"))
        return kind != "sign" or text in ("(", "{", "\\")

    def _refuse_factor(self, form: str, one: str, other: str) -> None:
        if self._factor_follows():
            raise ValueError(f"{self.text!r} is ambiguous: for {form} write {one} or {other}")

    def _sum(self) -> complex:
        value = self._product()
        while sign := self._take("+", "-"):
            value += self._product() if sign == "+" else -self._product()
        return value

    def _product(self) -> complex:
        value = self._signed()
        while True:
            if self._take("/"):
                value /= self._signed()
                self._refuse_factor("a/bc", "a/(bc)", "(a/b)*c")
            elif self._take("*") or self._factor_follows():
                value *= self._signed()
            else:
                return value

    def _signed(self) -> complex:
        if sign := self._take("+", "-"):
            return self._signed() if sign == "+" else -self._signed()
        # Adding zero turns an imaginary part of -0 into +0, so that (-1)^(1/2) is i and not -i.
        base = self._atom() + 0j
        if not self._take("^"):
            return base
        exponent = self._signed()
        if self.tokens[self.place - 1].kind != "sign":
            self._refuse_factor("a^bc", "a^(bc)", "a^b*c")
        return base**exponent

    def _atom(self) -> complex:
        if opening := self._take(*_CLOSING):
            value = self._sum()
            self._expect(_CLOSING[opening])
            return value
        if self._take("\\"):  # What is left of LaTeX's \frac.
            if self.tokens[self.place].text != "{":
                self._unreadable()
            return self._atom() / self._atom()
        kind, text = self.tokens[self.place]
        if kind == "sign":
            self._unreadable()
        self.place += 1
        if kind == "function":
            return _FUNCTIONS[text](self._argument(text) + 0j)
        return complex(text) if kind == "number" else self.names[text]

    def _argument(self, function: str) -> complex:
        if self.tokens[self.place].text in _CLOSING:
            return self._atom()
        if function != "sqrt":
            self._unreadable()
        value = -self._atom() if self._take("-") else self._atom()
        # Nobody means the root of 3i by √3i, or a nested root by √2√3.
        following = self.tokens[self.place]
        if following.kind != "function" and self.names.get(following.text) != 1j:
            self._refuse_factor("√ab", "√(ab)", "√a*b")
        return value


def evaluate(given: object, names: Mapping[str, complex]) -> complex:
    """The value of a number, or of a formula in `names`."""
    if isinstance(given, bool) or not isinstance(given, int | float | str):
        raise ValueError(f"expected a number or a formula in quotes, got {given!r}")
    text = str(given).strip()
    if len(text) > _LONGEST:
        raise ValueError(f"a formula has at most {_LONGEST} characters; use [constants] for parts")
    try:
        value = _Formula(text, names).value() + 0j
        if not abs(value) < 1e50:
            raise OverflowError
    except RecursionError:
        raise ValueError(f"{text!r} is nested too deeply; use [constants] for parts") from None
    except ArithmeticError:
        raise ValueError(f"{text!r} is infinite or too large") from None
    return value
