"""The places where a traced function of time changes its formula, read off its program.

No sampling of H(t) can find every short pulse. But `(t >= a) & (t < b)` is made of comparisons
that each flip once and stay flipped, and a smooth pulse has its centre where some `t - a` changes
sign. Such *switches* differ between the two ends of any step that holds the pulse.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from .traced_function import Result, TracedFunction

_STEPWISE = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "argmax", "argmin"}
# Of arguments that are piecewise linear in time, these give a result that is so too.
_LINEAR = {"add", "sub", "neg", "rem", "abs", "max", "min", "clamp", "select_n", "and", "ne"}
_LINEAR |= {"convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "slice", "copy"}


class _Switch(NamedTuple):
    """Functions of some `variables` of the program. One that can make a jump has a `trigger`."""

    variables: Sequence[Var | Literal]
    value: Callable[..., jax.Array]
    trigger: Callable[..., jax.Array] | None = None


def _is(kind: type, variable: Var | Literal) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), kind)


def _is_stepwise(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "convert_element_type":
        return _is(jnp.floating, equation.invars[0]) and _is(jnp.integer, equation.outvars[0])
    is_real = not any(_is(jnp.complexfloating, variable) for variable in equation.invars)
    return equation.primitive.name in _STEPWISE and is_real


def _of_stepwise(equation: JaxprEqn) -> _Switch:
    name, variables = equation.primitive.name, [*equation.outvars, *equation.invars]
    if name.startswith("arg") or not _is(jnp.floating, equation.invars[0]):
        return _Switch(equation.outvars, jnp.asarray)
    return _Switch(variables, lambda result, *_: result, lambda _, a, b=0: a - b)


def _switches_of(jaxpr: Jaxpr) -> Iterator[_Switch]:
    varying, linear = {jaxpr.invars[-1]}, {jaxpr.invars[-1]}
    for equation in jaxpr.eqns:
        name, inputs, outputs = equation.primitive.name, equation.invars, equation.outvars
        moving = [v for v in inputs if isinstance(v, Var) and v in varying]
        if not moving:
            continue
        varying.update(outputs)
        if _is_stepwise(equation):
            linear.update(outputs)
            yield _of_stepwise(equation)
            continue
        if name == "rem":
            used = [*inputs, *outputs]
            yield _Switch(used, lambda a, b, rest: jnp.round((a - rest) / b), lambda a, b, _: a / b)
        elif name in ("max", "min"):
            yield _Switch(inputs, jnp.greater)
        scales = len(moving) == 1 and (name == "mul" or (name == "div" and moving[0] is inputs[0]))
        if (name in _LINEAR or scales) and linear.issuperset(moving):
            linear.update(outputs)
        if name == "abs" or not linear.issuperset(outputs):
            centred = (v for v in moving if v in linear and _is(jnp.floating, v))
            yield from (_Switch([v], lambda value: value > 0) for v in centred)


def _evaluate(
    function: TracedFunction[Result], time: jax.Array, parts: Sequence[_Switch]
) -> jax.Array:
    values = iter(function.intermediates([v for part in parts for v in part.variables], time))
    results = (part.value(*(next(values) for _ in part.variables)) for part in parts)
    vector = jnp.concatenate([jnp.zeros(1), *(jnp.ravel(r).astype(float) for r in results)])
    return jnp.where(jnp.isnan(vector), 0, vector)  # NaN would seem to switch all the time


def switches(function: TracedFunction[Result], time: jax.Array) -> jax.Array:
    """A vector that is constant in time for as long as `function` keeps to one formula."""
    return _evaluate(function, time, list(_switches_of(function.program.jaxpr)))


def trigger(
    function: TracedFunction[Result], before: jax.Array, after: jax.Array
) -> Callable[[TracedFunction[Result], jax.Array], jax.Array]:
    """g(function, time), which passes a fixed level where `function` jumps between two times.

    It is t - a for `t < a`, and zero if no switch flips there. The first switch in the program
    that flips is the cause of the others.
    """
    found = [switch for switch in _switches_of(function.program.jaxpr) if switch.trigger]
    flipped = _evaluate(function, before, found) != _evaluate(function, after, found)
    cause = jnp.arange(len(flipped)) == jnp.argmax(flipped)
    triggers = [_Switch(switch.variables, switch.trigger) for switch in found if switch.trigger]
    return lambda function, time: jnp.where(cause, _evaluate(function, time, triggers), 0).sum()
