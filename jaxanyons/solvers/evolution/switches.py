"""The places where a traced function of time changes its formula, read off its program.

No sampling of H(t) can find every short pulse. But `(t >= a) & (t < b)` is made of comparisons
that each flip once and stay flipped, and a smooth pulse has its centre where some `t - a` changes
sign. Such *switches* differ between the two ends of any step that holds the pulse.
"""

from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from .traced_function import Result, TracedFunction

_STEPWISE = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "argmax", "argmin"}
# Of arguments that are piecewise linear in time, these give a result that is so too.
_LINEAR = {"add", "sub", "neg", "rem", "abs", "max", "min", "clamp", "select_n", "and", "ne"}
_LINEAR |= {"convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "slice", "copy"}

# A switch is a function of some variables of the program.
_Switch = tuple[Callable[..., jax.Array], Sequence[Var | Literal]]


def _is(kind: type, variable: Var | Literal) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), kind)


def _is_stepwise(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "convert_element_type":
        return _is(jnp.floating, equation.invars[0]) and _is(jnp.integer, equation.outvars[0])
    return equation.primitive.name in _STEPWISE and not _is(
        jnp.complexfloating, equation.outvars[0]
    )


def _switches_of(jaxpr: Jaxpr) -> Iterator[_Switch]:
    varying, linear = set(jaxpr.invars), set(jaxpr.invars)
    for equation in jaxpr.eqns:
        name, inputs, outputs = equation.primitive.name, equation.invars, equation.outvars
        moving = [v for v in inputs if isinstance(v, Var) and v in varying]
        if not moving:
            continue
        varying.update(outputs)
        if _is_stepwise(equation):
            linear.update(outputs)
            yield jnp.asarray, outputs
            continue
        if name == "rem":
            yield (lambda a, b, rest: jnp.round((a - rest) / b)), [*inputs, *outputs]
        elif name in ("max", "min"):
            yield jnp.greater, inputs
        scales = len(moving) == 1 and (name == "mul" or (name == "div" and moving[0] is inputs[0]))
        if (name in _LINEAR or scales) and linear.issuperset(moving):
            linear.update(outputs)
        if name == "abs" or not linear.issuperset(outputs):
            centred = (v for v in moving if v in linear and _is(jnp.floating, v))
            yield from (((lambda value: value > 0), [v]) for v in centred)


def switches(function: TracedFunction[Result], time: jax.Array) -> jax.Array:
    """A vector that is constant in time for as long as `function` keeps to one formula."""
    found = list(_switches_of(function.program.jaxpr))
    values = iter(function.intermediates([v for _, used in found for v in used], time))
    parts = [jnp.ravel(switch(*(next(values) for _ in used))) for switch, used in found]
    # NaN is unequal to itself, and would seem to switch all the time.
    return jnp.nan_to_num(jnp.concatenate([jnp.zeros(1), *(p.astype(float) for p in parts)]))
