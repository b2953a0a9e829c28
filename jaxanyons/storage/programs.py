"""What a traced function computes, as JSON: its operations, and the constants that they use."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from ..common.types import Array, Json
from .fingerprint import array_difference, describe_array

# Parameters that say where or under what name an operation runs, and not what it computes.
_INCIDENTAL = ("name", "shard", "layout", "mesh", "device", "donate", "inline", "weak", "src")


def jaxpr_and_constants(traced: object) -> tuple[Jaxpr, list[Array]]:
    """The parts of a traced program. Only older JAX wraps the jaxpr in a second class."""
    jaxpr = traced if isinstance(traced, Jaxpr) else traced.jaxpr  # type: ignore[attr-defined]
    return jaxpr, list(getattr(traced, "consts", ()))


def dependents(jaxpr: Jaxpr, inputs: Sequence[Var]) -> set[Var]:
    """Those `inputs`, and all that is computed from them."""
    found = set(inputs)
    for equation in jaxpr.eqns:
        if any(isinstance(v, Var) and v in found for v in equation.invars):
            found.update(equation.outvars)
    return found


def _needed(jaxpr: Jaxpr, outputs: Sequence[Var | Literal]) -> list[JaxprEqn]:
    wanted, equations = {v for v in outputs if isinstance(v, Var)}, []
    for equation in reversed(jaxpr.eqns):
        if wanted.intersection(equation.outvars):
            equations.append(equation)
            wanted.update(v for v in equation.invars if isinstance(v, Var))
    return equations[::-1]


def _plain(value: object) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_plain, value))
    return value is None or isinstance(value, int | float | complex | str | np.generic | np.dtype)


class _Reader:
    def __init__(self) -> None:
        self.constants: list[Json] = []

    def lines(
        self, jaxpr: Jaxpr, constants: Sequence[Array], outputs: Sequence[Var | Literal]
    ) -> Iterator[str]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], constants, strict=False))
        arguments = (v for v in jaxpr.invars if v not in values)
        names = {v: f"argument {i}" for i, v in enumerate(arguments)}

        def name(variable: Var | Literal) -> str:
            if isinstance(variable, Var) and variable not in values:
                return names.get(variable, "outer")
            value = variable.val if isinstance(variable, Literal) else values[variable]
            self.constants.append(describe_array(value))
            return "constant"

        for index, equation in enumerate(_needed(jaxpr, outputs)):
            yield f"{equation.primitive.name} {[name(v) for v in equation.invars]}"
            names |= {v: f"result {index}.{i}" for i, v in enumerate(equation.outvars)}
            for key, value in sorted(equation.params.items()):
                for item in value if key == "branches" else [value]:
                    if hasattr(item, "eqns"):
                        inner, own = jaxpr_and_constants(item)
                        yield from self.lines(inner, own, inner.outvars)
                    elif _plain(item) and not any(word in key for word in _INCIDENTAL):
                        yield f"{key}={item}"
        yield f"return {[name(v) for v in outputs]}"


def describe(jaxpr: Jaxpr, constants: Sequence[Array], labels: Sequence[str]) -> Json:
    """The part of a program that depends on its arguments; None if it calls back into Python.

    Its first inputs are the `constants`. `labels` say what each output is, such as the
    coupling of which term.
    """
    varying = dependents(jaxpr, jaxpr.invars[len(constants) :])
    pairs = zip(labels, jaxpr.outvars, strict=True)
    outputs = {label: v for label, v in pairs if isinstance(v, Var) and v in varying}
    if any(isinstance(constant, jax.core.Tracer) for constant in constants):
        return None
    reader = _Reader()
    text = "\n".join([*outputs, *reader.lines(jaxpr, constants, list(outputs.values()))])
    if "callback [" in text:
        return None
    return {"operations": hashlib.sha256(text.encode()).hexdigest(), "constants": reader.constants}


def difference(stored: Mapping[str, Any], wanted: Any) -> str:
    """How two described programs differ, in words; '' if they do not."""
    if stored["operations"] != wanted["operations"]:
        return "it is made of other operations, or applies them to other terms or entries"
    for old, new in zip(stored["constants"], wanted["constants"], strict=True):
        if found := array_difference(old, new):
            return f"a constant in it {found}"
    return ""
