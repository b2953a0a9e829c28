"""Checks on users' arguments. Each error names the argument, what was expected and what came."""

import difflib
import math
import numbers
import operator
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from typing import Any, SupportsIndex, TypeGuard


def scalar(value: object) -> object:
    """A NumPy scalar or a 0-d array as the same Python number; anything else as it is."""
    # Under `grad` a tracer has a value too, but taking that would make the derivative zero.
    traced = "jax" in sys.modules and isinstance(value, sys.modules["jax"].core.Tracer)
    if getattr(value, "ndim", None) == 0 and hasattr(value, "item") and not traced:
        return value.item()
    return value


def boolean(name: str, value: object) -> bool:
    if not isinstance(plain := scalar(value), bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return plain


def integer(name: str, value: object, minimum: int | None = None) -> int:
    """`value` as an int. Floats and bools are refused, since they are usually a slip."""
    try:
        if isinstance(value, bool) or not isinstance(value, SupportsIndex):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}") from None
    if minimum is not None and number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {number}")
    return number


def real(name: str, value: object) -> float:
    """`value` as a float, which may be infinite or NaN."""
    if isinstance(plain := scalar(value), bool) or not isinstance(plain, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    return float(plain)


def positive(name: str, value: object) -> float:
    """`value` as a finite float above zero."""
    if not 0 < (number := real(name, value)) < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value!r}")
    return number


def has_length(value: object, length: int) -> TypeGuard[Sequence[object]]:
    """Whether `value` is a tuple, list or array of that length. Sets and strings are not."""
    is_array = getattr(value, "ndim", 0) > 0
    is_sequence = is_array or isinstance(value, tuple | list | range)
    return is_sequence and isinstance(value, Sized) and len(value) == length


def split_key(key: Any) -> tuple[Any, Any]:
    """The momentum of a `SectorKey`, and its rotation or None."""
    is_pair = has_length(key, 2) and any(has_length(part, 2) for part in key)
    return (key[0], key[1]) if is_pair else (key, None)


def by_charge(name: str, given: Mapping[Any, Any], index: Callable[[Any], Any]) -> dict[Any, Any]:
    """A user's mapping, with the `index` of each key."""
    if len(found := {index(key): value for key, value in given.items()}) < len(given):
        raise ValueError(f"{name} names a charge twice: {', '.join(map(repr, given))}")
    return found


def suggestion(word: str, known: Iterable[str]) -> str:
    """' Did you mean ..?' with the nearest known word, or '' where none is near."""
    by_case = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold(), by_case, n=1, cutoff=0.5)
    return f" Did you mean {by_case[nearest[0]]!r}?" if nearest else ""
