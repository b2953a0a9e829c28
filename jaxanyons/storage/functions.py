"""What a Python function is made of, as JSON: its code, and all the values that it can reach.

This recognises a function that JAX cannot trace, or that another JAX traces in another way.
"""

import collections
import contextlib
import functools
import hashlib
import inspect
import numbers
import os
import sys
import sysconfig
import time
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar, cast

import jax
import numpy as np
import psutil
from scipy import sparse

from ..common.types import Json
from ..interface.protocols import BasisLike, LinearMap
from .fingerprint import array_difference, describe_array, differences
from .stored_form import StoredMap, stored_space

Result = TypeVar("Result")
Parts = Iterable[tuple[str, object]]
# Bytecode is another in each minor version of Python.
_PYTHON = sys.implementation.cache_tag
_YEAR = 3e7
# Objects of these packages report or wait, and decide no result.
_BYSTANDERS = {"_io", "_thread", "datetime", "logging", "matplotlib", "pathlib", "threading"}
_BYSTANDERS |= {"multiprocessing", "tqdm", "unittest", "ipykernel", "IPython"}
# A function that reaches more values than this, or by a longer path, is not described.
_MOST_PARTS, _LONGEST_PATH = 100_000, 2000
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def _is_users(value: object) -> bool:
    """Whether a module, class or function is the user's own. Others are known by their names."""
    name = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", None)
    if name in (None, "__main__"):
        return name is not None
    file = getattr(sys.modules.get(name), "__file__", None)
    package = name.partition(".")[0]
    if package in ("jaxanyons", *sys.stdlib_module_names):
        return False
    return not (file and (file.startswith(_LIBRARIES) or "-packages" in file))


def _is_clock_reading(number: float) -> bool:
    """Whether it is a start or a deadline, and so new in every run."""
    if abs(number - time.time()) < _YEAR:
        return True
    # Other clocks count from the machine's start, so a reading has many digits and is recent.
    now, age = time.perf_counter(), time.time() - psutil.Process().create_time()
    return number != round(number, 3) and 100 < now - age - 1 <= number <= now


def _digest(text: str) -> str:
    """Text may be long or secret, and a checkpoint is passed round."""
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


def _code_text(code: object) -> str:
    if isinstance(code, types.CodeType):
        constants = list(map(_code_text, code.co_consts))
        return f"{code.co_code.hex()} {constants} {code.co_names}"
    return repr(sorted(map(repr, code)) if isinstance(code, set | frozenset) else code)


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names(inner)


def _reached(function: types.FunctionType) -> Iterator[tuple[str, object]]:
    code, names = function.__code__, sorted(set(_names(function.__code__)))
    found = {name: function.__globals__[name] for name in names if name in function.__globals__}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it is empty until its variable is set
            found[name] = cell.cell_contents
    yield from (("defaults", function.__defaults__), ("keywords", function.__kwdefaults__))
    yield from vars(function).items()
    for name, value in found.items():
        yield name, value
        if inspect.ismodule(value) and _is_users(value):
            yield from ((f"{name}.{own}", vars(value)[own]) for own in names if own in vars(value))


def _opened(value: Any) -> tuple[Json, Parts]:
    """What describes a value itself, and its parts by name."""
    kind = type(value).__name__
    if value is None or isinstance(value, int):
        return repr(value), ()
    if isinstance(value, str | bytes | range | slice | set | frozenset):
        return _digest(_code_text(value)), ()
    if value is os.environ:
        return kind, ()
    if isinstance(value, type) or inspect.ismodule(value):
        own = vars(value).items() if isinstance(value, type) and _is_users(value) else ()
        parts = [(n, part) for n, part in own if inspect.isfunction(part) or n[:1] != "_"]
        return value.__name__, [*parts, ("bases", getattr(value, "__bases__", None))] if own else ()
    if isinstance(value, float) and _is_clock_reading(value):
        return "a time of day", ()
    if isinstance(value, numbers.Complex | np.generic | np.ndarray | jax.Array):
        if isinstance(value, jax.Array) and value.is_deleted():
            return kind, ()
        if isinstance(value, np.ndarray) and value.dtype == object:
            return kind, [("entries", value.tolist())]
        return describe_array(complex(value) if isinstance(value, numbers.Complex) else value), ()
    # `BasisLike` has a special method, which an object that answers to any name does not claim.
    if isinstance(value, BasisLike) and isinstance(value, LinearMap):
        operator = cast(StoredMap, value)
        return {"system": operator.space.describe(), "terms": operator.describe()}, ()
    if isinstance(value, BasisLike):
        return stored_space(value).describe(), ()
    if isinstance(value, Mapping):
        return f"{kind} of {len(value)}", [(f"{key!r:.60}", own) for key, own in value.items()]
    if isinstance(value, list | tuple | collections.deque):
        if value and all(isinstance(item, float) for item in value):
            return describe_array(np.array(value)), ()
        return f"{kind} of {len(value)}", [(str(i), item) for i, item in enumerate(value)]
    if sparse.issparse(value):
        matrix = sparse.csr_array(value)
        return kind, [(name, getattr(matrix, name)) for name in ("data", "indices", "indptr")]
    if inspect.isfunction(value) and _is_users(value):
        return _digest(_code_text(value.__code__)), _reached(value)
    if inspect.ismethod(value):
        return kind, [("function", value.__func__), ("self", value.__self__)]
    if isinstance(value, functools.partial):
        return kind, [(name, getattr(value, name)) for name in ("func", "args", "keywords")]
    if isinstance(value, property | staticmethod | classmethod):
        return kind, [("function", getattr(value, "fget", None) or value.__func__)]  # type: ignore[union-attr]
    if type(value).__module__.startswith(("jaxanyons.models", "jaxanyons.lattices")):  # they cache
        return repr(value), ()
    if wrapped := getattr(value, "__dict__", {}).get("__wrapped__"):  # as by `jit`
        return kind, [("function", wrapped)]
    if inspect.isroutine(value) or isinstance(value, np.ufunc):
        return getattr(value, "__name__", kind), ()
    if type(value).__module__.partition(".")[0] in _BYSTANDERS:
        return kind, ()
    slots = [name for name in getattr(value, "__slots__", ()) if hasattr(value, name)]
    state = {name: getattr(value, name) for name in (*getattr(value, "__dict__", ()), *slots)}
    text = kind if state or " at 0x" in repr(value) else _digest(repr(value))
    return text, [("class", type(value)), *state.items()]


def _parts(function: object) -> dict[str, Json] | None:
    found: dict[str, Json] = {}
    waiting, seen = [("", function)], {}
    while waiting and len(found) < _MOST_PARTS and len(waiting[-1][0]) < _LONGEST_PATH:
        path, value = waiting.pop()
        found[path], parts = _opened(value)
        if id(value) not in seen:
            seen[id(value)] = value  # so that no other takes its id
            waiting += [(f"{path}/{name}", part) for name, part in parts]
    return None if waiting else found


def describe(function: object, call: Callable[[], Result]) -> tuple[Json, Result]:
    """The function, and the result of `call`, which calls it.

    What that changes, such as a counter or a log, is left out.
    """
    before, result, after = _parts(function), call(), _parts(function)
    if before is None or after is None:
        return None, result
    changed = tuple(f"{path}/" for path, own in before.items() if _differs(own, after.get(path)))
    parts = {path: own for path, own in before.items() if not f"{path}/".startswith(changed)}
    return {"python": _PYTHON, "parts": parts}, result


def _differs(stored: Json, wanted: Json) -> str:
    """The end of a sentence, or ''."""
    if isinstance(stored, dict) and isinstance(wanted, dict) and "shape" in {*stored} & {*wanted}:
        return array_difference(stored, wanted)
    found = differences(stored, wanted, of_order_one=True)
    return "differs" if found and isinstance(stored, dict) else found.strip()


def difference(stored: Mapping[str, Any] | None, function: object) -> str | None:
    """How a function differs from a described one, in words; '' if not; None if that is unknown."""
    if stored is None or stored["python"] != _PYTHON or (parts := _parts(function)) is None:
        return None
    for path, own in stored["parts"].items():
        if found := _differs(own, parts.get(path)):
            name = path[1:].replace("/", ".") or "code"
            return f"its {name} {found} (to go on, make that as it was)"
    return ""
