"""What a Python function is made of, as JSON, for a function whose program JAX cannot trace.

This reads the function's code and the numbers, arrays and operators that it names, and does the
same for the functions that it names. What it cannot read is left to the comparison of values.
"""

import argparse
import dis
import functools
import hashlib
import itertools
import numbers
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from ..common.types import Json
from ..interface.protocols import BasisLike, OperatorLike, linear_map
from .archive import to_json
from .fingerprint import array_difference, describe_array

_DEEPEST = 6
_LONGEST, _MOST_PARTS = 256, 10_000
_NAMESPACES = (types.SimpleNamespace, argparse.Namespace)


def _in_library(module: str | None) -> bool:
    """A library's objects, such as a progress bar, hold state that is no part of a calculation."""
    package = (module or "").split(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    installed = package != "__main__" and ("site-packages" in file or "dist-packages" in file)
    return installed or package == "jaxanyons" or package in sys.stdlib_module_names


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, types.CodeType):
            yield from _instructions(instruction.argval)
        else:
            yield instruction


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _function(function: types.FunctionType, path: str, depth: int) -> Iterator[tuple[str, Json]]:
    code = function.__code__
    steps = list(_instructions(code))
    # The order within a set changes from process to process.
    arguments = (
        sorted(map(repr, s.argval)) if isinstance(s.argval, frozenset) else s.argval for s in steps
    )
    text = repr([(step.opname, argument) for step, argument in zip(steps, arguments, strict=True)])
    yield f"the code of {path} in Python {sys.version_info[0]}.{sys.version_info[1]}", _digest(text)
    named = {s.argval for s in steps if s.opname == "LOAD_GLOBAL"} & function.__globals__.keys()
    values = {name: function.__globals__[name] for name in named}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        if cell != types.CellType():
            values[name] = cell.cell_contents
    positional = code.co_varnames[: code.co_argcount]
    values |= zip(positional[::-1], (function.__defaults__ or ())[::-1], strict=False)
    values |= function.__kwdefaults__ or {}
    # What a function writes to is a counter or a log, not a parameter.
    written = {s.argval for s in steps if s.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    changes = {"STORE_SUBSCR", "STORE_ATTR"} & {s.opname for s in steps} or (
        {"append", "extend", "add", "update"} & {s.argval for s in steps if "ATTR" in s.opname}
    )
    for name in sorted(values.keys() - written):
        value = values[name]
        if isinstance(value, types.FunctionType):  # another function in its place is not compared
            line = f"line {value.__code__.co_firstlineno}"
            name = f"{name} ({line if value.__name__ == '<lambda>' else value.__name__})"
        if not changes or callable(value) or isinstance(value, numbers.Number | tuple | jax.Array):
            yield from _parts(value, f"{path}: {name}", depth + 1)


def _parts(value: object, path: str, depth: int) -> Iterator[tuple[str, Json]]:
    items: Mapping[Any, object] = {}
    if depth > _DEEPEST or isinstance(value, jax.core.Tracer | BasisLike | types.ModuleType | type):
        return
    if isinstance(value, OperatorLike):
        terms = linear_map(value).describe().items()
        items = {k: np.array(v) if isinstance(v, list) else _digest(to_json(v)) for k, v in terms}
    elif isinstance(value, str):
        yield path, value
    elif isinstance(value, numbers.Number | np.generic | np.ndarray | jax.Array):
        yield path, describe_array(value)
    elif isinstance(value, functools.partial):
        items = {"function": value.func, **dict(enumerate(value.args)), **value.keywords}
    elif isinstance(value, types.MethodType):
        items = {"function": value.__func__, "self": value.__self__}
    elif isinstance(value, types.FunctionType):
        if depth == 0 or not _in_library(value.__module__):
            yield from _function(value, path, depth)
    elif isinstance(value, Mapping):
        items = value
    elif isinstance(value, tuple | list):
        items = dict(enumerate(value))
    elif hasattr(value, "__wrapped__"):
        items = {"function": value.__wrapped__}
    elif isinstance(value, _NAMESPACES) or not _in_library(type(value).__module__):
        items = {**getattr(value, "__dict__", {}), "call": vars(type(value)).get("__call__")}
    if len(items) <= _LONGEST:
        for key, item in items.items():
            yield from _parts(item, f"{path}[{key}]", depth + 1)


def describe(function: object) -> dict[str, Json]:
    """{a name in words: its value}, for all that can be read."""
    return dict(itertools.islice(_parts(function, "the function", 0), _MOST_PARTS))


def difference(stored: Mapping[str, Any], wanted: Mapping[str, Any], extra_tol: float = 0.0) -> str:
    """The first entry of both descriptions that differs, in words; '' if none does."""
    for name in (name for name in stored if name in wanted):
        old, new = stored[name], wanted[name]
        if isinstance(old, dict) and isinstance(new, dict):
            if found := array_difference(old, new, extra_tol):
                return f"{name} {found}"
        elif old != new:
            return f"{name} differs"
    return ""
