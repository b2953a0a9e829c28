"""Reading the values of flags as people type them."""

import argparse
import re
from collections.abc import Callable, Collection
from fractions import Fraction
from typing import TypeVar

from ..common.arguments import suggestion

Value = TypeVar("Value")
CELLS = ("square", "triangular", "honeycomb", "kagome", "chain", "ladder")
BOUNDARIES = {
    "torus": (True, True),
    "cylinder-x": (True, False),
    "cylinder-y": (False, True),
    "disk": (False, False),
}
_BOUNDARY_ALIASES = {"periodic": "torus", "ring": "cylinder-x", "open": "disk", "disc": "disk"}


def _expecting(form: str) -> Callable[[Callable[[str], Value]], Callable[[str], Value]]:
    def wrap(read: Callable[[str], Value]) -> Callable[[str], Value]:
        def checked(text: str) -> Value:
            try:
                return read(text.strip().replace("−", "-"))
            except (ValueError, ZeroDivisionError, OverflowError):
                raise argparse.ArgumentTypeError(f"expected {form}, got {text!r}") from None

        return checked

    return wrap


def _one_of(kind: str, word: str, known: Collection[str]) -> str:
    if word not in known:
        raise argparse.ArgumentTypeError(
            f"unknown {kind} {word!r}; choose from {', '.join(known)}.{suggestion(word, known)}"
        )
    return word


def charges(text: str) -> tuple[str, ...]:
    """Split at commas outside brackets, since a product's charges are written (a,b)."""
    return tuple(item.strip() for item in re.split(r",(?![^()]*\))", text))


def _entries(text: str) -> list[str]:
    return re.split(r"\s*,\s*|\s+", text.strip("()[] "))


def _number(text: str) -> float:
    return float(Fraction(text)) if "/" in text else float(text)


def _pair(text: str) -> tuple[float, float]:
    x, y = map(_number, _entries(text))
    return x, y


@_expecting("numbers like 0,0.5,1")
def numbers(text: str) -> list[float]:
    return [_number(entry) for entry in _entries(text)]


@_expecting("a number, or one for each bond of the cell like 1,0.5")
def hoppings(text: str) -> complex | list[complex]:
    values = [complex(e[:-1] + "j") if e[-1:] in ("i", "j") else _number(e) for e in _entries(text)]
    return values if len(values) > 1 else values[0]


@_expecting("integers like 0,0,1,0")
def integers(text: str) -> tuple[int, ...]:
    return tuple(map(int, _entries(text)))


@_expecting("sites like 3,0 4,1")
def sites(text: str) -> list[tuple[int, ...]]:
    words = re.split(r"[;\s]+", re.sub(r"\s*,\s*", ",", re.sub(r"\)\s*,?", " ", text)).strip())
    return [tuple(map(int, _entries(word))) for word in words]


@_expecting("a size like 7x7, kagome:3x2 or chain:12")
def lattice(text: str) -> tuple[str, tuple[int, ...]]:
    match = re.fullmatch(r"(?:([a-z]+)[\s:_-]*)?(\d+)(?:\s*[x×*,]\s*(\d+))?", text.lower())
    if not match:
        raise ValueError
    size = tuple(int(n) for n in match.groups()[1:] if n)
    cell = _one_of("lattice", match[1] or ("square" if len(size) == 2 else "chain"), CELLS)
    if cell != "ladder" and len(size) != (1 if cell == "chain" else 2):
        raise ValueError
    return cell, size


def boundary(text: str) -> str:
    word = text.strip().lower().replace("_", "-")
    return _one_of("boundary", _BOUNDARY_ALIASES.get(word, word), BOUNDARIES)


@_expecting("a count, or charges and counts like sigma=2,psi=1")
def anyons(text: str) -> int | dict[str, int]:
    if not re.search("[=:]", text):
        return int(text)
    # A charge's name may hold these signs too, but a count does not.
    pairs = [re.split(r"\s*[=:]\s*(?=[^=:]*$)", item) for item in charges(text)]
    if len({charge for charge, _ in pairs}) < len(pairs):
        raise argparse.ArgumentTypeError(f"a charge is named twice in {text!r}")
    return {charge: int(count) for charge, count in pairs}


@_expecting("integers n (k = 2πn/L, not radians) like 0,1 or 0,none, or 'all'")
def momentum(text: str) -> str | int | tuple[int | None, ...] | None:
    if text.lower() == "all":
        return "all"
    entries = [None if e.lower() in ("none", "", "-") else int(e) for e in _entries(text)]
    return tuple(entries) if len(entries) > 1 else entries[0]


@_expecting("an integer m, or m,n for the turn by 2π/n, or 'all' or 'none'")
def rotation(text: str) -> str | int | tuple[int, ...]:
    if text.lower() in ("all", "none"):
        return text.lower()
    m, *n = map(int, _entries(text))
    return (m, *n) if n else m


def tree(text: str) -> tuple[str | tuple[int, ...], ...]:
    """Charges, and then for a model with multiplicities its vertex indices, as 3,1:0,1."""
    if match := re.fullmatch(r"(.*):([\d\s,()\[\]]+)", text):
        return (*charges(match[1]), integers(match[2]))
    return charges(text)


@_expecting("two fluxes like 0.25,0 or e=0.25,0")
def flux(text: str) -> tuple[str | None, tuple[float, float]]:
    charge, _, pair = text.rpartition("=")
    return charge.strip() or None, _pair(pair)


@_expecting("a charge and its coupling like 1=-1.3")
def channel(text: str) -> tuple[str, float | list[float]]:
    charge, coupling = text.rsplit("=", 1)
    return charge.strip(), _one_or_more(coupling)


@_expecting("a site and its energy like 2,1=-0.5 or psi:2,1=-0.5")
def site_energy(text: str) -> tuple[tuple[int, ...], float] | tuple[tuple[int, ...], float, str]:
    charge, _, assignment = text.rpartition(":")
    site, energy = assignment.split("=")
    pair = tuple(map(int, _entries(site))), _number(energy)
    return (*pair, charge.strip()) if charge.strip() else pair


def _one_or_more(text: str) -> float | list[float]:
    values = [_number(entry) for entry in _entries(text)]
    return values if len(values) > 1 else values[0]


def of_charge(read: Callable[[str], Value]) -> Callable[[str], Value | dict[str, Value]]:
    """VALUE for all anyons, or CHARGE=VALUE as {charge: value}."""

    def either(text: str) -> Value | dict[str, Value]:
        charge, _, value = text.rpartition("=")
        return {charge.strip(): read(value)} if charge.strip() else read(value)

    return either


@_expecting("a distance and its energy like 0=4 or 1.414=0.5")
def shell(text: str) -> tuple[float, float]:
    distance, energy = text.split("=")
    return _number(distance), _number(energy)


@_expecting("sites, a charge and its coupling like 0,0/1,0/1,1:tau=-1")
def cluster(text: str) -> tuple[list[tuple[int, ...]], str, float]:
    places, coupled = text.split(":", 1)
    charge, coupling = coupled.rsplit("=", 1)
    return sites(places.replace("/", " ")), charge.strip(), _number(coupling)


number = _expecting("a number")(_number)
position = _expecting("a position like 0.5,0")(_pair)
power_law = _expecting("a strength and an exponent like 2,3")(_pair)
weights = _expecting("a number, or one for each bond of the cell like 1,0.5")(_one_or_more)
