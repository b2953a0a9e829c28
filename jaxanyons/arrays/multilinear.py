"""Linear maps that know their own transposes, and their best form on each kind of device.

JAX transposes a gather into a scatter, which on a GPU is a serial loop or a race of atomic sums.
Here a map is one gradient of a *form* F(a, b, ..), a number that is linear in each argument.
Its derivatives and transposes, of any order, are then the same form's other gradients.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..runtime.meshes import unvarying, varying_like, with_shape
from ..runtime.x64 import require_precision

# What a program is being compiled for. An "exported cpu" program cannot call our native code.
Platform = Literal["cpu", "exported cpu", "gpu", "tpu"]
Arguments = Sequence[jax.Array | None]
# A batch of vectors this long gains nothing by running at once, but holds all their temporaries.
FILLS_A_DEVICE = 2**16


class Form(Protocol):
    """Hashable, and free of arrays: those come as `tables`, a pytree of constants."""

    def contract(
        self,
        slot: int,
        arguments: Arguments,
        tables: Any,
        start: jax.Array | None,
        platform: Platform,
    ) -> jax.Array:
        """start + ∂F/∂arguments[slot], with no complex conjugate. That argument is None."""


class _Batch(NamedTuple):
    """A leading axis that vmap added. The result and a start have it, and of the rest these."""

    size: int
    slots: frozenset[int]
    tables: tuple[bool, ...]


@dataclasses.dataclass(frozen=True)
class _Call:
    """The static part. The operands are the other arguments, then any start, then the tables."""

    form: Form
    slot: int
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype
    started: bool
    tables: jax.tree_util.PyTreeDef
    batches: tuple[_Batch, ...] = ()

    @property
    def others(self) -> list[int]:
        return [slot for slot in range(len(self.shapes)) if slot != self.slot]

    @property
    def n_arrays(self) -> int:
        return len(self.others) + self.started

    def __repr__(self) -> str:
        return f"gradient {self.slot} of {self.form}"


_primitive = Primitive("jaxanyons_multilinear")


def contract(
    form: Form,
    arguments: Sequence[jax.Array | jax.ShapeDtypeStruct],
    tables: Any,
    start: jax.Array | None = None,
) -> jax.Array:
    """start + the gradient of `form` by the one argument that is given as a shape alone.

    All the arguments have one dtype. The `tables` are not differentiated.
    """
    (slot,) = (i for i, a in enumerate(arguments) if isinstance(a, jax.ShapeDtypeStruct))
    leaves, structure = jax.tree.flatten(tables)
    shapes, dtype = tuple(a.shape for a in arguments), arguments[slot].dtype
    require_precision(np.int64 if max(map(np.size, leaves), default=0) >= 2**31 else dtype)
    call = _Call(form, slot, shapes, dtype, start is not None, structure)
    arrays = [jnp.asarray(a) for a in [arguments[i] for i in call.others] + [start] * call.started]
    return _primitive.bind(*varying_like(arrays, leaves), *map(jnp.asarray, leaves), call=call)


@functools.partial(jax.jit, static_argnames="call")
def _compiled(*operands: jax.Array, call: _Call) -> jax.Array:
    return _primitive.bind(*operands, call=call)


def _run(*operands: jax.Array, call: _Call) -> jax.Array:
    with jax.disable_jit(False):
        return _compiled(*operands, call=call)


def _result(*operands: jax.core.ShapedArray, call: _Call) -> jax.core.ShapedArray:
    batch = tuple(own.size for own in call.batches)
    return with_shape(operands[0], batch + call.shapes[call.slot])


def _evaluate(platform: Platform, *operands: jax.Array, call: _Call) -> jax.Array:
    # A program may be lowered, or transposed, after the mode in which it was traced has ended.
    require_precision(call.dtype)

    def single(*operands: jax.Array) -> jax.Array:
        arguments: list[jax.Array | None] = [*operands[: len(call.others)]]
        arguments.insert(call.slot, None)
        start = operands[len(call.others)] if call.started else None
        tables = jax.tree.unflatten(call.tables, operands[call.n_arrays :])
        return call.form.contract(call.slot, arguments, tables, start, platform)

    function = single
    # A CPU gains little from a batch, and XLA in JAX 0.7.2 compiles some batched overlaps wrongly.
    at_once = not platform.endswith("cpu") and max(map(math.prod, call.shapes)) < FILLS_A_DEVICE
    for batch in reversed(call.batches):
        mapped = [slot in batch.slots for slot in call.others] + [True] * call.started
        mapped += batch.tables
        # A derivative may have dropped the start, and with it the only operand that had the axis.
        if at_once or not any(mapped):
            axes = [0 if own else None for own in mapped]
            function = jax.vmap(function, axes, axis_size=batch.size)
        else:
            function = functools.partial(_one_by_one, function, mapped)
    with jax.numpy_rank_promotion("allow"):  # whatever the user has set for their own code
        return function(*operands)


def _one_by_one(
    function: Callable[..., jax.Array], mapped: Sequence[bool], *operands: jax.Array
) -> jax.Array:
    def member(own: dict[int, jax.Array]) -> jax.Array:
        return function(*(own.get(i, operand) for i, operand in enumerate(operands)))

    return jax.lax.map(member, {i: operand for i, operand in enumerate(operands) if mapped[i]})


def _lowering(kind: Platform) -> Callable[..., Any]:
    def lower(context: mlir.LoweringRuleContext, *operands: object, call: _Call) -> object:
        exported = context.module_context.lowering_parameters.for_export
        platform: Platform = "exported cpu" if kind == "cpu" and exported else kind
        function = functools.partial(_evaluate, platform, call=call)
        # Under shard_map the form's own loops need not know which values vary.
        inputs, outputs = (
            list(map(unvarying, own)) for own in (context.avals_in, context.avals_out)
        )
        plain = context.replace(avals_in=inputs, avals_out=outputs)
        return mlir.lower_fun(function, multiple_results=False)(plain, *operands)

    return lower


def _jvp(
    operands: Sequence[jax.Array], tangents: Sequence[jax.Array | ad.Zero], *, call: _Call
) -> tuple[jax.Array, jax.Array | ad.Zero]:
    count, tables = len(call.others), operands[call.n_arrays :]
    result, total = _primitive.bind(*operands, call=call), tangents[count] if call.started else None
    for i, tangent in enumerate(tangents[:count]):
        if not isinstance(tangent, ad.Zero):
            start = [] if total is None or isinstance(total, ad.Zero) else [total]
            varied = [*operands[:i], tangent, *operands[i + 1 : count], *start, *tables]
            total = _primitive.bind(*varied, call=dataclasses.replace(call, started=bool(start)))
    return result, ad.Zero(jax.typeof(result)) if total is None else total


def _transpose(
    cotangent: jax.Array | ad.Zero, *operands: jax.Array, call: _Call
) -> list[jax.Array | None]:
    results: list[jax.Array | None] = [None] * len(operands)
    if isinstance(cotangent, ad.Zero):
        return results
    arguments = {call.slot: cotangent, **dict(zip(call.others, operands, strict=False))}
    for i, slot in enumerate(call.others):
        if ad.is_undefined_primal(operands[i]):
            batches = tuple(own._replace(slots=own.slots | {call.slot}) for own in call.batches)
            turned = dataclasses.replace(call, slot=slot, started=False, batches=batches)
            known = [arguments[other] for other in turned.others]
            each = _primitive.bind(*known, *operands[call.n_arrays :], call=turned)
            shared = [axis for axis, own in enumerate(call.batches) if slot not in own.slots]
            results[i] = each.sum(shared) if shared else each
    if call.started and ad.is_undefined_primal(operands[len(call.others)]):
        results[len(call.others)] = cotangent
    return results


def _batch(
    _: object, operands: Sequence[jax.Array], axes: Sequence[int | None], *, call: _Call
) -> tuple[jax.Array, int | None]:
    if all(axis is None for axis in axes):
        return _primitive.bind(*operands, call=call), None
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    moved = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    if call.started and axes[start := len(call.others)] is None:
        moved[start] = jnp.broadcast_to(moved[start], (size, *moved[start].shape))
    slots = frozenset(
        slot for slot, axis in zip(call.others, axes, strict=False) if axis is not None
    )
    batch = _Batch(size, slots, tuple(axis is not None for axis in axes[call.n_arrays :]))
    call = dataclasses.replace(call, batches=(batch, *call.batches))
    return _primitive.bind(*moved, call=call), 0


_primitive.def_impl(_run)
_primitive.def_abstract_eval(_result)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.fancy_primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, _lowering("gpu"))
mlir.register_lowering(_primitive, _lowering("cpu"), platform="cpu")
mlir.register_lowering(_primitive, _lowering("tpu"), platform="tpu")
