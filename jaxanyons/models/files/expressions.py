"""Exact values such as "exp(-4*pi*i/5)". They are parsed and worked out here, never executed."""

import ast
import cmath
import operator
import warnings
from collections.abc import Callable, Mapping

CONSTANTS: dict[str, complex] = {"pi": cmath.pi, "π": cmath.pi, "i": 1j, "I": 1j}
_FUNCTIONS = {"sqrt": cmath.sqrt, "exp": cmath.exp, "cos": cmath.cos, "sin": cmath.sin}
_OPERATORS: dict[type, Callable[..., complex]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
# With every number a float, this bounds both the time and the depth of recursion.
_LONGEST = 300


def _value(node: ast.AST, names: Mapping[str, complex]) -> complex:
    match node:
        case ast.Constant(value=int() | float() | complex() as number) if type(number) is not bool:
            value = complex(number)
        case ast.Name(id=name) if name in names:
            value = names[name]
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
            value = _OPERATORS[type(sign)](_value(operand, names))
        case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATORS:
            value = _OPERATORS[type(sign)](_value(left, names), _value(right, names))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
            value = _FUNCTIONS[name](_value(argument, names))
        case _:
            raise ValueError(
                f"{ast.unparse(node)!r} is not allowed; use numbers, + - * / ^, "
                + ", ".join([*_FUNCTIONS, *names])
            )
    # Adding zero turns an imaginary part of -0 into +0, so that sqrt(-1) is i and not -i.
    return value + 0j


def evaluate(given: object, names: Mapping[str, complex]) -> complex:
    """The value of a number, or of a formula in `names`."""
    if isinstance(given, bool) or not isinstance(given, int | float | str):
        raise ValueError(f"expected a number or a formula in quotes, got {given!r}")
    text = str(given).strip()
    if len(text) > _LONGEST:
        raise ValueError(f"a formula has at most {_LONGEST} characters; use [constants] for parts")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text.replace("^", "**"), mode="eval")
        value = _value(tree.body, names)
        if not abs(value) < 1e50:
            raise OverflowError
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(f"cannot read {text!r}; write formulas like 'exp(-4*pi*i/5)'") from None
    except ArithmeticError:
        raise ValueError(f"{text!r} is infinite or too large") from None
    return value
