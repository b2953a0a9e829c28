"""A whole evolution as one differentiable program, for `jit`, `vmap` and `grad`.

It scans the times, with the steps of `integration` between them. The gradient is by
`reverse_series` for a constant H, and by `adjoint` for H(t).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from ...interface.protocols import LinearMap
from ..batches import batched
from ..spectral_range import Interval
from ..vectors import Tree, norm
from .adjoint import Adjoint
from .chebyshev import MEASURE_FROM
from .drive import Drive
from .integration import (
    Integration,
    advance,
    advance_constant,
    start_integration,
    with_measured_spectrum,
)
from .reverse_series import constant_gradient
from .sensitivity import Gradient, Parametrised, Sources
from .step_control import Control
from .taylor import FEWEST_TERMS, Expansion, room_for
from .traced_function import TracedFunction

# The fewest vectors that the program holds, by whether H depends on time.
FORWARD_VECTORS = {False: 9, True: FEWEST_TERMS + 8}
GRADIENT_VECTORS = {False: 18, True: 2 * FEWEST_TERMS + 20}


class Plan(NamedTuple):
    """What fits in memory on the way `ahead` and on the way `back`, and how to run a batch.

    For a constant H those are the times of one series, and for H(t) its Taylor terms.
    """

    ahead: int
    back: int
    one_by_one: bool


class Problem(NamedTuple):
    """`vector` is the state at `times[0]`; the other times are observed, in the order given."""

    H: LinearMap | Drive
    observe: TracedFunction[Any]
    vector: jax.Array
    times: jax.Array
    jumps: jax.Array


# The stacked observations, the last vector, the error estimate and the products with H.
Solution: TypeAlias = tuple[Any, jax.Array, jax.Array, jax.Array]
# For each leaf of each field of a problem: () if it is differentiated, or else None. Being
# structure and not data, this reaches the backward pass as it is.
_Masks: TypeAlias = list[list[tuple[()] | None]]
# What the forward pass leaves for the backward one. The problem has the final vector.
_Kept: TypeAlias = tuple[Problem, Control, Interval, _Masks]


def _nan_unless(valid: jax.Array, tree: Tree) -> Tree:
    """`tree` with NaN for its floating-point numbers unless `valid`: traced code cannot raise."""

    def replace(leaf: jax.Array) -> jax.Array:
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return jnp.where(valid, leaf, jnp.full((), jnp.nan, leaf.dtype)) if inexact else leaf

    return jax.tree.map(replace, tree)


def on_derivative(check: Callable[[], None], tree: Tree) -> Tree:
    """`tree`, with `check` called if JAX differentiates it."""
    identity = jax.custom_jvp(lambda leaf: leaf)

    @identity.defjvp
    def _(values: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        check()
        return values[0], tangents[0]

    return jax.tree.map(lambda x: identity(x) if x.dtype.kind in "fc" else x, tree)


def _refuse_second_derivative() -> NoReturn:
    # JAX would differentiate the adaptive steps, with no control of the error.
    raise TypeError("evolve has first derivatives only. Take finite differences of its gradient.")


def _forward(plan: Plan, problem: Problem, control: Control) -> tuple[Solution, Interval]:
    H, observe, vector, times, jumps = problem
    vector = lax.optimization_barrier(vector)  # XLA would take seconds to fold a constant one
    size, outputs = norm(vector), times[1:]
    valid = jnp.isfinite(size) & (size > 0) & jnp.isfinite(jnp.append(times, jumps)).all()
    start = start_integration(vector, times[0], control)
    start = start._replace(error=_nan_unless(valid, start.error))
    # What a step leaves for the next times. For H(t) that is its series. For a constant H it is
    # the later states of its series, how many states that gave, and the place of the next one.
    left: Any
    if isinstance(H, TracedFunction):
        left = Expansion.empty(room_for(vector, plan.ahead))
        latest, earliest = lax.cummax(outputs, reverse=True), lax.cummin(outputs, reverse=True)
        upcoming = jnp.stack([outputs, jnp.where(outputs > times[:-1], latest, earliest)], axis=1)
    else:
        worthwhile = H.norm_bound() * control.duration > MEASURE_FROM
        start = with_measured_spectrum(H, start, times[0], jnp.asarray(worthwhile))
        left = [vector] * (plan.ahead - 1), start.matvecs * 0, start.matvecs * 0
        padded = jnp.pad(outputs, (0, plan.ahead - 1), "edge")
        upcoming = jnp.stack([padded[i : i + len(outputs)] for i in range(plan.ahead)], axis=1)

    def visit(carry: tuple[Integration, Any], ends: jax.Array) -> tuple[Any, Any]:
        state, left = carry
        if isinstance(H, TracedFunction):
            state, left = advance(H, state, left, ends, control)
        else:
            later, reached, place = left
            anew = place >= reached
            state, later, count = advance_constant(H, state, ends, control, later, anew)
            reached, place = jnp.where(anew, count, reached), jnp.where(anew, 0, place)
            state = state._replace(vector=lax.select_n(place, state.vector, *later))
            left = later, reached, place + 1
        error = jnp.maximum(state.error, jnp.abs(norm(state.vector) / size - 1))
        accurate = error <= control.tol
        state = state._replace(vector=_nan_unless(accurate, state.vector), error=error)
        return (state, left), _nan_unless(accurate, observe(state.vector))

    (end, _), observed = lax.scan(visit, (start, left), upcoming)
    return (observed, end.vector, end.error, end.matvecs), end.spectrum.interval


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _solve(plan: Plan, problem: Problem, control: Control) -> Solution:
    return batched(functools.partial(_forward, plan), plan.one_by_one)(problem, control)[0]


def _forward_and_keep(plan: Plan, problem: Problem, control: Control) -> tuple[Solution, _Kept]:
    masks: _Masks = [[() if x.perturbed else None for x in jax.tree.leaves(f)] for f in problem]
    problem, control = jax.tree.map(lambda x: x.value, (problem, control))
    problem = on_derivative(_refuse_second_derivative, problem)
    solution, interval = batched(functools.partial(_forward, plan), plan.one_by_one)(
        problem, control
    )
    return solution, (problem._replace(vector=solution[1]), control, interval, masks)


def _gradient(
    plan: Plan, kept: _Kept, rows: dict[int, jax.Array], by_final: jax.Array | None
) -> Gradient:
    (H, observe, final, times, jumps), control, interval, masks = kept
    H_mask, observe_mask, _, (times_mask,), (jumps_mask,) = masks
    varied, varied_jumps = Parametrised(H, H_mask), None if jumps_mask is None else jumps
    sources = Sources(H, Parametrised(observe, observe_mask), times, rows, by_final)
    by_H, by_jumps = jax.tree.map(jnp.zeros_like, (varied.parameters, varied_jumps))
    totals, error = sources.nothing(times_mask is not None), 0 * norm(final).astype(float)
    end = Gradient(final, jnp.zeros_like(final), by_H, totals, by_jumps, error)
    if isinstance(H, TracedFunction):
        found = Adjoint(varied, varied_jumps, control).gradient(end, sources, plan.back)
    else:
        found = constant_gradient(varied, H, end, sources, interval, plan.back, control)
    totals = sources.with_time(found.by_observations, jnp.int32(0), -found.costate, found.psi)
    return _nan_unless(found.error <= control.tol, found._replace(by_observations=totals))


def _backward(plan: Plan, kept: _Kept, cotangents: Solution) -> tuple[Problem, None]:
    def is_used(leaf: Any) -> bool:
        return not isinstance(leaf, SymbolicZero) and leaf.dtype != jax.dtypes.float0

    rows = {i: leaf for i, leaf in enumerate(jax.tree.leaves(cotangents[0])) if is_used(leaf)}
    by_final, problem = cotangents[1] if is_used(cotangents[1]) else None, kept[0]
    found = batched(functools.partial(_gradient, plan), plan.one_by_one)(kept, rows, by_final)
    gradient = Problem(
        jax.tree.unflatten(jax.tree.structure(problem.H), found.by_H),
        jax.tree.unflatten(jax.tree.structure(problem.observe), found.by_observations.parameters),
        found.costate.conj(),
        found.by_observations.times,  # type: ignore[arg-type]
        found.by_jumps,  # type: ignore[arg-type]
    )
    return gradient, None


_solve.defvjp(_forward_and_keep, _backward, symbolic_zeros=True)


@functools.partial(jax.jit, static_argnums=2)
def compiled_evolution(problem: Problem, control: Control, plan: Plan) -> Solution:
    """From the first time at which the error exceeds the tolerance, everything is NaN."""
    observed, vector, error, matvecs = _solve(plan, problem, control)
    return observed, vector, lax.stop_gradient(error), matvecs
