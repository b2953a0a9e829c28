"""Where H(t) jumps, by bisection, and where it is constant, by sampling. This takes no matvec."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...common.types import Array
from ...interface.protocols import LinearMap, linear_map
from ..vectors import Tree
from .summands import Summand, Value, summands
from .switches import switches
from .traced_function import TracedFunction, trace

Drive: TypeAlias = TracedFunction[Value]

# The largest ‖H‖·t of a step, so that no step delays a checkpoint for long.
LARGEST_ANGLE = 2000.0
# Where H is sampled within a step: the extrema of a Chebyshev polynomial.
NODES = (1 - np.cos(np.pi * np.arange(65) / 64)) / 2
# Where its switches are: at incommensurate points, so that no period hides between them.
_BETWEEN = np.sort(np.arange(1, 17) * (np.sqrt(5) - 1) / 2 % 1)
_MOST_HALVINGS, _MOST_EXTENSIONS = 128, 1000


def traced_drive(H: Callable[[jax.Array], LinearMap]) -> Drive:
    """A user's function of time as one flat program, in which `switches` sees every operation."""
    example = np.zeros((), jax.dtypes.canonicalize_dtype(float))
    try:
        with jax.disable_jit():
            return trace(lambda time: cast(Value, linear_map(H(time))), example)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "H(t) is called with a traced time: write it with jax.numpy, "
            "and with jnp.where in place of `if`"
        ) from error


def operator_at(H: LinearMap | Drive, time: jax.Array) -> LinearMap:
    return H(time) if isinstance(H, TracedFunction) else H


def margin(time: jax.Array) -> jax.Array:
    """How far rounding may put a jump from its nominal `time`, as in floor(t / 0.05)."""
    precision = jnp.finfo(time.dtype)
    return 4 * precision.eps * jnp.abs(time) + precision.tiny / precision.eps


def inside(start: jax.Array, end: jax.Array, places: Array) -> jax.Array:
    """Times at `places` from 0 to 1 in a step. They avoid its ends, where H may jump."""
    half = jnp.abs(end - start) / 2
    low, high = jnp.minimum(start, end), jnp.maximum(start, end)
    low, high = low + jnp.minimum(margin(low), half), high - jnp.minimum(margin(high), half)
    return jnp.clip(start + (end - start) * places, low, high)


def towards(start: jax.Array, end: jax.Array, length: jax.Array) -> jax.Array:
    """The time `length` on from `start`, or exactly `end` if that comes first."""
    return jnp.where(jnp.abs(end - start) <= length, end, start + jnp.sign(end - start) * length)


def up_to_jump(jumps: Array, start: jax.Array, end: jax.Array) -> jax.Array:
    """`end`, or the first of `jumps` on the way. They are sorted, from -inf to inf."""
    ahead, behind = (
        jnp.searchsorted(jumps, start, side=side, method="scan_unrolled")
        for side in ("right", "left")
    )
    later, earlier = (lax.dynamic_index_in_dim(jumps, i, 0, False) for i in (ahead, behind - 1))
    return jnp.clip(end, earlier, later)


def _each(H: Drive, function: Callable[[jax.Array], Tree], times: jax.Array) -> Tree:
    # A callback into Python may have no rule for batches.
    if H.program.calls_python:
        return lax.map(function, times)
    return jax.vmap(function)(times)


def driven_summands(H: Drive) -> list[Summand]:
    """Its summands, with the couplings that depend on the time."""
    return summands(H.program.structure, H.program.depending_on([-1]))


def sampled_couplings(H: Drive, times: jax.Array) -> dict[int, jax.Array]:
    """Those couplings at each of `times`, by their place among the leaves of H."""
    places = [i for summand in driven_summands(H) for i in summand.changing]

    def couplings(time: jax.Array) -> dict[int, jax.Array]:
        leaves = jax.tree.leaves(H(time))
        return {i: jnp.asarray(leaves[i]) for i in places}

    return _each(H, couplings, times)


def up_to_switch(H: Drive, start: jax.Array, end: jax.Array) -> jax.Array:
    """`end`, or the first time on the way at which H(t) takes another formula, to the last bit."""
    places = np.concatenate([[0], _BETWEEN, [1]])
    Search: TypeAlias = tuple[jax.Array, jax.Array, jax.Array]

    def shorten(search: Search) -> Search:
        end, _, rounds = search
        times = inside(start, end, places)
        values = _each(H, lambda time: switches(H, time), times)
        changed = (values != values[:1]).any(axis=1)

        def can_halve(bracket: Search) -> jax.Array:
            same, other, count = bracket
            middle = same + (other - same) / 2
            return changed.any() & (middle != same) & (middle != other) & (count < _MOST_HALVINGS)

        def halve(bracket: Search) -> Search:
            same, other, count = bracket
            middle = same + (other - same) / 2
            passed = (switches(H, middle) != values[0]).any()
            return jnp.where(passed, same, middle), jnp.where(passed, middle, other), count + 1

        first = lax.dynamic_index_in_dim(times, jnp.argmax(changed), 0, False)
        found = lax.while_loop(can_halve, halve, (times[0], first, jnp.zeros((), int)))[1]
        return jnp.where(changed.any(), found, end), changed.any(), rounds + 1

    # A periodic switch may have flipped before the place that was found, so look again.
    search = (end, jnp.array(True), jnp.zeros((), int))
    return lax.while_loop(lambda s: s[1] & (s[2] < _MOST_HALVINGS), shorten, search)[0]


class StepRange(NamedTuple):
    """The `end` of the time that one step may cover, and whether H is `constant` all along it."""

    end: jax.Array
    constant: jax.Array


def look_ahead(
    H: Drive,
    start: jax.Array,
    goal: jax.Array,
    stop: jax.Array,
    step: jax.Array,
    max_step: Array | float,
) -> StepRange:
    """One `step` towards `stop`, cut at a switch, or extended while H is constant, up to `goal`."""
    Carry: TypeAlias = tuple[StepRange, jax.Array, jax.Array, jax.Array]

    def extend(carry: Carry) -> Carry:
        so_far, length, count, _ = carry
        end = up_to_switch(H, so_far.end, towards(so_far.end, stop, length))
        times = jnp.append(inside(start, end, np.zeros(1)), inside(so_far.end, end, NODES))
        same = [(own == own[:1]).all() for own in sampled_couplings(H, times).values()]
        longer = StepRange(end, constant := jnp.array([True, *same]).all())
        so_far = jax.tree.map(lambda a, b: jnp.where(constant | (count == 0), a, b), longer, so_far)
        going = constant & (end != stop) & (jnp.abs(end - start) < jnp.abs(goal - start))
        going &= count < _MOST_EXTENSIONS
        return so_far, jnp.minimum(3 * length, max_step), count + 1, going

    carry = (StepRange(start, jnp.array(False)), step, jnp.zeros((), int), jnp.array(True))
    return lax.while_loop(lambda carry: carry[3], extend, carry)[0]
