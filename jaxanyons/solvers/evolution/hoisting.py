"""A user's function as a pytree: the arrays it closes over are leaves, and its program is static.

Jitted code that takes one as an argument does not copy the operator's tables into the program, can
differentiate with respect to closed-over parameters, and is compiled once for each distinct
program, whichever Python object it came from.
"""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import jax


@dataclasses.dataclass(frozen=True)
class _Program:
    jaxpr: Any = dataclasses.field(compare=False)
    structure: Any = dataclasses.field(hash=False)
    digest: object


@dataclasses.dataclass(frozen=True)
class Hoisted:
    """A traced function of one array. Call it as the original."""

    constants: list[Any]
    program: _Program

    def __call__(self, argument: Any) -> Any:
        leaves = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, argument)
        return jax.tree.unflatten(self.program.structure, leaves)


jax.tree_util.register_dataclass(Hoisted, data_fields=["constants"], meta_fields=["program"])


def _abstract(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def hoist(function: Callable[[Any], Any], example: Any) -> Hoisted:
    """Trace `function` on an array with the shape and type of `example`."""
    structures = []

    # A new function each time: JAX's own cache would miss a change in a closed-over variable.
    def flat(argument: Any) -> list[Any]:
        leaves, structure = jax.tree.flatten(function(argument))
        structures.append(structure)
        return leaves

    traced = jax.make_jaxpr(flat)(_abstract(example))
    jaxpr, constants = traced.jaxpr, list(traced.consts)
    # The lowered text has every embedded number in full; the jaxpr's shows how it differentiates.
    lowered = jax.jit(lambda values, argument: jax.core.eval_jaxpr(jaxpr, values, argument)).lower(
        [_abstract(constant) for constant in constants], _abstract(example)
    )
    text = lowered.as_text() + str(jaxpr)
    digest = object() if "callback" in text else hashlib.sha256(text.encode()).digest()
    return Hoisted(constants, _Program(jaxpr, structures[0], digest))
