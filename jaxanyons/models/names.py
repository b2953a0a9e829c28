"""Built-in models by name, as they are typed on the command line."""

import functools
import re
from collections.abc import Callable

from ..common.arguments import suggestion
from .builtin import boson, cyclic, fermion, fibonacci, ising, semion, toric_code
from .charges import plain, split_outside_brackets
from .model import AnyonModel
from .products import product
from .su2_k import su2

# (how to name it, a name of that form, what it is)
BUILT_IN = (
    ("fibonacci", "fibonacci", "Fibonacci anyons: tau x tau = 1 + tau"),
    ("ising", "ising", "Ising anyons: sigma x sigma = 1 + psi"),
    ("semion", "semion", "abelian, with exchange phase i"),
    ("toric_code", "toric_code", "mutual semions e and m, and the fermion f"),
    ("su2(k)", "su2(3)", "SU(2) at level k: spins 0, 1/2, .., k/2"),
    ("cyclic(M,p)", "cyclic(3,2)", "abelian Z_M, with exchange phase pi p/M; pM is even"),
    ("boson", "boson", "ordinary bosons"),
    ("fermion", "fermion", "ordinary fermions"),
    ("conj(A)", "conj(fibonacci)", "the mirror image of model A"),
    ("A*B", "fibonacci*conj(fibonacci)", "the product of models A and B"),
)

_SIMPLE: dict[str, Callable[[], AnyonModel]] = {
    "fibonacci": fibonacci,
    "fib": fibonacci,
    "tau": fibonacci,
    "ising": ising,
    "sigma": ising,
    "semion": semion,
    "toriccode": toric_code,
    "toric": toric_code,
    "boson": boson,
    "fermion": fermion,
}
_SU2 = re.compile(r"su(?:2|\(2\))(?:[_-]?(\d+)|\((?:k=)?(-?\d+)\))")
_CYCLIC = re.compile(r"(?:cyclic|z)(?:_?(\d+)_(-?\d+)|\((?:m=)?(-?\d+),(?:p=)?(-?\d+)\))")
_BRACKETED = re.compile(r"(conj|conjugate|)\((.*)\)")
# This bounds the depth of recursion and the length of numbers.
_LONGEST = 200


def _parse(text: str) -> AnyonModel:
    factors = split_outside_brackets(text, "*×⊗⊠")
    if len(factors) > 1:
        return functools.reduce(product, map(_parse, factors))
    word = re.sub(r"[_-]|s?(\(\))?$", "", text)
    if word in _SIMPLE:
        return _SIMPLE[word]()
    if match := _SU2.fullmatch(text):
        return su2(int(match[1] or match[2]))
    if match := _CYCLIC.fullmatch(text):
        return cyclic(int(match[1] or match[3]), int(match[2] or match[4]))
    if match := _BRACKETED.fullmatch(text):
        model = _parse(match[2])
        return model.conjugate() if match[1] else model
    if re.fullmatch(r"(cyclic|z)[\d_()]*", text):
        hint = " Give both M and p, as in 'cyclic(3,2)'."
    else:
        hint = suggestion(text, [example for _, example, _ in BUILT_IN])
    known = ", ".join(form for form, _, _ in BUILT_IN)
    raise ValueError(f"unknown model {text!r}; the built-in models are {known}.{hint}")


def by_name(text: str) -> AnyonModel:
    """The model that `text` names, such as `fib`, `SU(2)_3`, `z3_2` or `fib*conj(fib)`."""
    if len(text) > _LONGEST:
        raise ValueError(f"a model's name has at most {_LONGEST} characters, got {len(text)}")
    return _parse(plain(text))
