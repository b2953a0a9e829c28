"""A whole evolution as one differentiable program, for `jit`, `vmap` and `grad`.

It scans the times, with `exponential` or `magnus` steps between them. Gradients are by `adjoint`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from ...interface.protocols import LinearMap
from ..vectors import norm
from .adjoint import Adjoint, AdjointState, Parametrised, PerLeaf, Tree, time_derivative
from .chebyshev import MEASURE_FROM
from .drive import Drive, inside, operator_at
from .magnus import (
    Integration,
    Spectrum,
    advance,
    advance_constant,
    start_integration,
    with_measured_spectrum,
)
from .step_control import Control
from .traced_function import TracedFunction

# The vectors that the program holds, by whether H depends on time.
FORWARD_VECTORS = {False: 9, True: 12}
GRADIENT_VECTORS = {False: 18, True: 28}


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
_Kept: TypeAlias = tuple[Problem, Control, Spectrum, _Masks]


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


def _forward(slots: int, problem: Problem, control: Control) -> tuple[Solution, Spectrum]:
    """For constant H, one series serves up to `slots` times."""
    H, observe, vector, times, jumps = problem
    size = norm(vector)
    valid = jnp.isfinite(size) & (size > 0) & jnp.isfinite(jnp.append(times, jumps)).all()
    start = start_integration(vector, times[0], control)
    start = start._replace(error=_nan_unless(valid, start.error))
    if not isinstance(H, TracedFunction):
        worthwhile = H.norm_bound() * control.duration > MEASURE_FROM
        start = with_measured_spectrum(H, start, times[0], jnp.asarray(worthwhile))
    # The integration; the later states of its last series; how many states that series gave, and
    # the place of the next one among them.
    Carry = tuple[Integration, list[jax.Array], jax.Array, jax.Array]

    def visit(carry: Carry, ends: jax.Array) -> tuple[Carry, Any]:
        state, later, reached, place = carry
        if isinstance(H, TracedFunction):
            state = advance(H, state, ends[0], control)
        else:
            anew = place >= reached
            state, later, count = advance_constant(H, state, ends, control, later, anew)
            reached, place = jnp.where(anew, count, reached), jnp.where(anew, 0, place)
            state = state._replace(vector=lax.select_n(place, state.vector, *later))
        error = jnp.maximum(state.error, jnp.abs(norm(state.vector) / size - 1))
        accurate = error <= control.tol
        state = state._replace(vector=_nan_unless(accurate, state.vector), error=error)
        return (state, later, reached, place + 1), _nan_unless(accurate, observe(state.vector))

    padded = jnp.pad(times[1:], (0, slots - 1), "edge")
    upcoming = jnp.stack([padded[i : i + len(times) - 1] for i in range(slots)], axis=1)
    carry = start, [vector] * (slots - 1), start.matvecs * 0, start.matvecs * 0
    (end, *_), observed = lax.scan(visit, carry, upcoming)
    return (observed, end.vector, end.error, end.matvecs), end.spectrum


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _solve(slots: int, problem: Problem, control: Control) -> Solution:
    return _forward(slots, problem, control)[0]


def _forward_and_keep(slots: int, problem: Problem, control: Control) -> tuple[Solution, _Kept]:
    masks: _Masks = [[() if x.perturbed else None for x in jax.tree.leaves(f)] for f in problem]
    problem, control = jax.tree.map(lambda x: x.value, (problem, control))
    problem = on_derivative(_refuse_second_derivative, problem)
    solution, spectrum = _forward(slots, problem, control)
    return solution, (problem._replace(vector=solution[1]), control, spectrum, masks)


def _backward(slots: int, kept: _Kept, cotangents: Solution) -> tuple[Problem, None]:
    (H, observe, final, times, jumps), control, spectrum, masks = kept
    H_mask, observe_mask, _, (times_mask,), (jumps_mask,) = masks
    given, by_final = jax.tree.leaves(cotangents[0]), cotangents[1]
    used = [
        index
        for index, leaf in enumerate(given)
        if not isinstance(leaf, SymbolicZero) and leaf.dtype != jax.dtypes.float0
    ]
    varied_H, varied_observe = Parametrised(H, H_mask), Parametrised(observe, observe_mask)
    adjoint = Adjoint(varied_H, None if jumps_mask is None else jumps, control)

    def used_leaves(parameters: PerLeaf, vector: jax.Array) -> list[jax.Array]:
        leaves = jax.tree.leaves(varied_observe.given(parameters)(vector))
        return [leaves[index] for index in used]

    def observation_term(
        psi: jax.Array, row: list[jax.Array], last: jax.Array
    ) -> tuple[Any, jax.Array]:
        """What one observation adds to the gradient by the parameters of `observe`, and to λ."""
        part, source = jax.vjp(used_leaves, varied_observe.parameters, psi)[1](row)
        if not isinstance(by_final, SymbolicZero):
            source += by_final * last.astype(final.real.dtype)
        return part, source.conj()

    def by_time(time: jax.Array, other: jax.Array, costate: jax.Array, psi: jax.Array) -> jax.Array:
        return time_derivative(operator_at(H, inside(time, other, jnp.zeros(()))), costate, psi)

    def backward_step(
        carry: tuple[AdjointState, PerLeaf],
        row: tuple[jax.Array, jax.Array, jax.Array, list[jax.Array]],
    ) -> tuple[tuple[AdjointState, PerLeaf], jax.Array | None]:
        (state, by_observe), (last, time, earlier, weights) = carry, row
        psi, costate = state.pair.vector
        part, source = observation_term(psi, weights, last)
        slope = None if times_mask is None else by_time(time, earlier, source, psi)
        pair = state.pair._replace(vector=jnp.stack([psi, costate + source]))
        state = adjoint.go_back(state._replace(pair=pair), earlier)
        return (state, jax.tree.map(jnp.add, by_observe, part)), slope

    rows = [given[index] for index in used]
    last = jnp.arange(1, len(times)) == len(times) - 1
    costate_size = norm(observation_term(final, [row[-1] for row in rows], last[-1])[1])
    start = adjoint.start(final, times, costate_size, spectrum)
    zeros = jax.tree.map(jnp.zeros_like, varied_observe.parameters)
    (state, by_observe), by_times = lax.scan(
        backward_step, (start, zeros), (last, times[1:], times[:-1], rows), reverse=True
    )
    psi, costate = state.pair.vector
    if by_times is not None:
        by_times = jnp.append(-by_time(times[0], times[1], costate, psi), by_times)
    gradient = Problem(
        varied_H.shaped(state.gradient),
        varied_observe.shaped(by_observe),
        costate.conj(),
        by_times,  # type: ignore[arg-type]
        state.by_jumps,  # type: ignore[arg-type]
    )
    accurate = (state.pair.error <= control.tol).all() & jnp.isfinite(norm(final))
    return _nan_unless(accurate, gradient), None


_solve.defvjp(_forward_and_keep, _backward, symbolic_zeros=True)


@functools.partial(jax.jit, static_argnums=2)
def compiled_evolution(problem: Problem, control: Control, slots: int) -> Solution:
    """From the first time at which the error exceeds the tolerance, everything is NaN."""
    observed, vector, error, matvecs = _solve(slots, problem, control)
    return observed, vector, lax.stop_gradient(error), matvecs
