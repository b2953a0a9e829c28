"""A user's function as a pytree: its numbers and arrays are leaves, and its program is static.

Jitted code that takes one as an argument does not copy the operator's tables into the program, can
differentiate with respect to closed-over parameters, and is compiled once for each distinct
program, whichever Python object it came from.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Generic, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var
from jax.tree_util import PyTreeDef

from ...arrays.traced import STATIC
from ...common.types import Array
from ...storage.programs import dependents, jaxpr_and_constants

Result = TypeVar("Result")
# It makes new variables for a jaxpr. Older JAX has it in jax.core.
gensym = getattr(jax.extend.core, "gensym", None) or jax.core.gensym  # type: ignore[attr-defined]


@dataclasses.dataclass(frozen=True)
class Program:
    """The inputs of `jaxpr` are the constants, and then the function's argument."""

    jaxpr: Jaxpr = dataclasses.field(compare=False)
    structure: PyTreeDef = dataclasses.field(hash=False)
    digest: Hashable
    calls_python: bool

    def coarsest_rounding(self) -> float:
        """The ε of the least precise number that it computes from its argument."""
        found = dependents(self.jaxpr, self.jaxpr.invars[-1:])
        kinds = (getattr(variable.aval, "dtype", int) for variable in found)
        return max(float(jnp.finfo(own).eps) for own in kinds if jnp.issubdtype(own, jnp.inexact))

    def depending_on(self, inputs: Iterable[int]) -> list[bool]:
        """For each leaf of the result, whether it may change with some `inputs`."""
        found = dependents(self.jaxpr, [self.jaxpr.invars[i] for i in inputs])
        return [isinstance(leaf, Var) and leaf in found for leaf in self.jaxpr.outvars]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedFunction(Generic[Result]):
    """A function of one array. Call it as the original."""

    constants: list[Array]
    program: Program = dataclasses.field(metadata=STATIC)

    def __call__(self, argument: jax.Array) -> Result:
        leaves = jax.core.eval_jaxpr(self.program.jaxpr, [], *self.constants, argument)
        return jax.tree.unflatten(self.program.structure, leaves)

    def intermediates(self, wanted: Sequence[Var | Literal], argument: jax.Array) -> list[Array]:
        """The values that some variables of the program take."""
        jaxpr = self.program.jaxpr
        names = jaxpr.debug_info._replace(result_paths=("",) * len(wanted))
        jaxpr = jaxpr.replace(outvars=list(wanted), debug_info=names)
        return jax.core.eval_jaxpr(jaxpr, [], *self.constants, argument)


def _abstract(array: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def _with_constants_as_inputs(jaxpr: Jaxpr, constants: list[Array]) -> tuple[Jaxpr, list[Array]]:
    """A jaxpr that holds no value, and the values that it takes before its argument.

    JAX writes scalars into the program, which would then be another one for every coupling.
    """
    inputs, values, new_variable = list(jaxpr.constvars), list(constants), gensym()

    def as_input(atom: Var | Literal) -> Var | Literal:
        if isinstance(atom, Var):
            return atom
        inputs.append(new_variable(atom.aval))
        values.append(atom.val)
        return inputs[-1]

    equations = [own.replace(invars=list(map(as_input, own.invars))) for own in jaxpr.eqns]
    outputs = list(map(as_input, jaxpr.outvars))
    kinds = [cast(jax.core.ShapedArray, variable.aval) for variable in inputs]
    # A NumPy array is copied, since the caller may change it while the program runs.
    values = [
        value if isinstance(value, jax.Array) else np.array(value, kind.dtype)
        for kind, value in zip(kinds, values, strict=True)
    ]
    inputs += jaxpr.invars
    names = jaxpr.debug_info._replace(arg_names=("",) * len(inputs))
    changes = {"invars": inputs, "eqns": equations, "outvars": outputs, "debug_info": names}
    return jaxpr.replace(constvars=[], **changes), values


def _is_plain(value: object) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, int | str | np.integer | np.dtype)


def _operations(jaxpr: Jaxpr) -> Hashable | None:
    """What it computes, if no operation holds a program or a value. Lowering takes far longer."""
    places: dict[object, int] = {variable: i for i, variable in enumerate(jaxpr.invars)}
    steps: list[Hashable] = [tuple(variable.aval for variable in jaxpr.invars)]
    for own in jaxpr.eqns:
        if not _is_plain(parameters := tuple(own.params.items())):
            return None
        steps.append((own.primitive, parameters, tuple(places[v] for v in own.invars)))
        places.update({variable: i for i, variable in enumerate(own.outvars, len(places))})
    return *steps, tuple(places[variable] for variable in jaxpr.outvars)


def trace(function: Callable[[jax.Array], Result], example: Array) -> TracedFunction[Result]:
    """Trace `function` on an array with the shape and type of `example`."""
    structures = []

    # A new function each time: JAX's own cache would miss a change in a closed-over variable.
    def flat(argument: jax.Array) -> list[jax.Array]:
        leaves, structure = jax.tree.flatten(function(argument))
        structures.append(structure)
        return leaves

    traced = jax.make_jaxpr(flat)(_abstract(example))
    jaxpr, constants = _with_constants_as_inputs(*jaxpr_and_constants(traced))
    digest, calls_python = _operations(jaxpr), False
    if digest is None:
        # The lowered text has every embedded number in full; the jaxpr's shows its derivatives.
        with jax.disable_jit(False):
            program = jax.jit(lambda *inputs: jax.core.eval_jaxpr(jaxpr, [], *inputs))
            lowered = program.lower(*map(_abstract, constants), _abstract(example))
        text = lowered.as_text() + str(jaxpr)
        calls_python = "callback" in text
        digest = object() if calls_python else hashlib.sha256(text.encode()).digest()
    return TracedFunction(constants, Program(jaxpr, structures[0], digest, calls_python))
