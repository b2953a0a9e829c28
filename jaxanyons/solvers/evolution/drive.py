"""Where H(t) jumps, by bisection, and where it is constant, by sampling. This takes no matvec."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...common.types import Array
from ...interface.protocols import LinearMap, linear_map
from .switches import switches
from .traced_function import TracedFunction, trace


class Value(LinearMap, Protocol):
    """H(t) at one time. A step compares and combines those of several times."""

    def distance(self, other: Self) -> Array:
        """‖H - other‖ from above; 0 for the same."""

    def __add__(self, other: Self) -> Self: ...

    def __rmul__(self, factor: Array | complex) -> Self: ...


Drive: TypeAlias = TracedFunction[Value]

# The largest ‖H‖·t of a step, so that no step delays a checkpoint for long.
LARGEST_ANGLE = 2000.0
# Where H is sampled within a step: at the integrator's nodes, and at incommensurate points.
_NODES = np.linspace(0, 1, 5)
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


def _each(H: Drive, function: Callable[[jax.Array], Array], times: jax.Array) -> jax.Array:
    # A callback into Python may have no rule for batches.
    if H.program.calls_python:
        return lax.map(function, times)
    return jnp.asarray(jax.vmap(function)(times))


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
    """The time ahead that one step may cover.

    Attributes:
        constant: whether H is the same all along it.
        bound: on ‖H‖ along it.
        variation: on ‖H - H(start)‖, as far as it was sampled.
        unseen: that variation, if it is far larger between the integrator's nodes than at them.
    """

    end: jax.Array
    constant: jax.Array
    bound: jax.Array
    variation: jax.Array
    unseen: jax.Array


def look_ahead(
    H: Drive, start: jax.Array, stop: jax.Array, step: jax.Array, max_step: Array | float
) -> StepRange:
    """One `step` towards `stop`, cut at a switch, or extended for as long as H is constant."""
    Carry: TypeAlias = tuple[StepRange, jax.Array, jax.Array, jax.Array]

    def extend(carry: Carry) -> Carry:
        so_far, length, count, _ = carry
        end = up_to_switch(H, so_far.end, towards(so_far.end, stop, length))
        first = H(inside(start, end, np.zeros(())))
        times = inside(so_far.end, end, np.append(_NODES, _BETWEEN))
        distances = _each(H, lambda time: H(time).distance(first), times).astype(float)
        furthest, at_nodes = distances.max(), distances[: len(_NODES)].max()
        bound, constant = furthest + first.norm_bound(), (distances == 0).all()
        unseen = jnp.where(furthest > 2 * at_nodes, furthest, 0)
        longer = StepRange(end, constant, bound, furthest, unseen)
        so_far = jax.tree.map(lambda a, b: jnp.where(constant | (count == 0), a, b), longer, so_far)
        room = LARGEST_ANGLE / bound - jnp.abs(end - start)
        going = constant & (end != stop) & (room > 0) & (count < _MOST_EXTENSIONS)
        length = jnp.minimum(jnp.minimum(3 * length, max_step), room + length / 2)
        return so_far, length, count + 1, going

    nothing = StepRange(start, jnp.array(False), *[jnp.zeros(())] * 3)
    carry = (nothing, step, jnp.zeros((), int), jnp.array(True))
    return lax.while_loop(lambda carry: carry[3], extend, carry)[0]
