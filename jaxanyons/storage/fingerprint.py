"""Comparing the JSON that says which system, and which job, a file belongs to."""

import json
import math
from collections.abc import Iterator
from typing import Any

from .archive import to_json

# Model data are computed, so their last digits differ between machines.
_TOLERANCE = 1e-9


def _walk(stored: Any, wanted: Any, where: str, floor: float) -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(wanted, dict):
        for key in {**wanted, **stored}:
            inner = f"{where}.{key}" if where else key
            yield from _walk(stored.get(key), wanted.get(key), inner, floor)
        return
    if isinstance(stored, list) and isinstance(wanted, list) and len(stored) == len(wanted):
        pairs = enumerate(zip(stored, wanted, strict=True))
        first = next((d for i, pair in pairs for d in _walk(*pair, f"{where}[{i}]", floor)), None)
        if first is None:
            return
        if len(str(stored)) > 40:
            yield first
            return
    elif stored == wanted or (
        {type(stored), type(wanted)} in ({float}, {float, int})
        and math.isclose(stored, wanted, rel_tol=_TOLERANCE, abs_tol=floor)
    ):
        return
    yield f"{where} is {stored!s:.60} there and {wanted!s:.60} here"


def differences(stored: Any, wanted: Any, where: str = "", *, of_order_one: bool = False) -> str:
    """What differs between a file's JSON and this run's, in words; '' if nothing does.

    Floats agree within 1e-9, relative; for data `of_order_one`, absolute too.
    """
    floor = _TOLERANCE if of_order_one else 0.0
    found = list(_walk(stored, json.loads(to_json(wanted)), where, floor))
    more = f"; and {len(found) - 4} more" if len(found) > 4 else ""
    return "; ".join(found[:4]) + more
