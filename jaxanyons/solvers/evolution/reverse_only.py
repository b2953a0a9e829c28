"""An identity that explains why forward-mode derivatives fail, before JAX fails obscurely.

A `try` could not do this: under an outer `jit` the failure comes after `evolve` has returned.
"""

from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from ...arrays.multilinear import register_batching

Tree = TypeVar("Tree")


def _refuse(*_: object, **__: object) -> NoReturn:
    raise TypeError(
        "evolve has first derivatives in reverse mode only: use jax.grad, jax.vjp or jax.jacrev "
        "in place of jax.jvp, jax.jacfwd or jax.hessian"
    )


# Reverse mode only transposes the tangent's primitive; forward mode would have to run it.
_tangent = Primitive("evolve_tangent")
_tangent.def_abstract_eval(lambda value: value)
_tangent.def_impl(_refuse)
ad.primitive_transposes[_tangent] = lambda cotangent, _: [cotangent]
register_batching(_tangent, _refuse)
mlir.register_lowering(_tangent, _refuse)

_identity = Primitive("evolve_input")
_identity.def_abstract_eval(lambda value: value)
_identity.def_impl(lambda value: value)
ad.defjvp(_identity, lambda tangent, _: _tangent.bind(tangent))
register_batching(_identity, lambda values, axes: (_identity.bind(*values), axes[0]))
mlir.register_lowering(_identity, lambda _, value: [value])


def reverse_only(tree: Tree) -> Tree:
    """`tree`, whose arrays refuse from here on to be differentiated in forward mode."""
    return jax.tree.map(
        lambda x: _identity.bind(x) if jnp.issubdtype(jnp.result_type(x), jnp.inexact) else x, tree
    )
