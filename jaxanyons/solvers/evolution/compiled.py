"""A whole evolution as one differentiable program, for `jit`, `vmap` and `grad`."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from ...interface.protocols import LinearMap
from ..vectors import norm
from .adjoint import Adjoint, PerLeaf, Retreat, Tree, Varied, time_derivative
from .drive import Drive, inside, operator_at
from .magnus import Control, Point, advance, first_point
from .reverse_only import reverse_only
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


def _poisoned(tree: Tree, sound: jax.Array) -> Tree:
    """`tree` with NaN for its floating-point numbers unless `sound`: traced code cannot raise."""

    def poison(leaf: jax.Array) -> jax.Array:
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return jnp.where(sound, leaf, jnp.full((), jnp.nan, leaf.dtype)) if inexact else leaf

    return jax.tree.map(poison, tree)


def _forward(problem: Problem, control: Control) -> Solution:
    H, observe, vector, times, jumps = problem
    size = norm(vector)
    valid = jnp.isfinite(size) & (size > 0) & jnp.isfinite(jnp.append(times, jumps)).all()
    start = first_point(vector, times[0], control)
    start = start._replace(error=_poisoned(start.error, valid))

    def visit(point: Point, time: jax.Array) -> tuple[Point, Any]:
        point = advance(H, point, time, control)
        drift = jnp.abs(norm(point.vector) / size - 1)
        point = point._replace(error=jnp.maximum(point.error, drift))
        sound = point.error <= control.tol
        point = point._replace(vector=_poisoned(point.vector, sound))
        return point, _poisoned(observe(point.vector), sound)

    point, observed = lax.scan(visit, start, times[1:])
    return observed, point.vector, point.error, point.matvecs


def _forward_and_keep(
    problem: Problem, control: Control
) -> tuple[Solution, tuple[Problem, Control, _Masks]]:
    masks: _Masks = [[() if x.perturbed else None for x in jax.tree.leaves(f)] for f in problem]
    problem, control = jax.tree.map(lambda x: x.value, (problem, control))
    solution = _forward(problem, control)
    return solution, (problem._replace(vector=solution[1]), control, masks)


def _backward(kept: tuple[Problem, Control, _Masks], cotangents: Solution) -> tuple[Problem, None]:
    (H, observe, final, times, jumps), control, masks = kept
    H_mask, observe_mask, _, (times_mask,), (jumps_mask,) = masks
    given, by_final = jax.tree.leaves(cotangents[0]), cotangents[1]
    used = [
        index
        for index, leaf in enumerate(given)
        if not isinstance(leaf, SymbolicZero) and leaf.dtype != jax.dtypes.float0
    ]
    varied_H, varied_observe = Varied(H, H_mask), Varied(observe, observe_mask)
    adjoint = Adjoint(varied_H, None if jumps_mask is None else jumps, control)

    def used_leaves(parameters: PerLeaf, vector: jax.Array) -> list[jax.Array]:
        leaves = jax.tree.leaves(varied_observe.given(parameters)(vector))
        return [leaves[index] for index in used]

    def kick_from(psi: jax.Array, row: list[jax.Array], last: jax.Array) -> tuple[Any, jax.Array]:
        """What one observation adds to the gradient by the parameters of `observe`, and to λ."""
        part, kick = jax.vjp(used_leaves, varied_observe.parameters, psi)[1](row)
        if not isinstance(by_final, SymbolicZero):
            kick += by_final * last.astype(final.real.dtype)
        return part, kick.conj()

    def by_time(time: jax.Array, other: jax.Array, costate: jax.Array, psi: jax.Array) -> jax.Array:
        return time_derivative(operator_at(H, inside(time, other, jnp.zeros(()))), costate, psi)

    def revisit(
        carry: tuple[Retreat, PerLeaf], row: tuple[jax.Array, jax.Array, jax.Array, list[jax.Array]]
    ) -> tuple[tuple[Retreat, PerLeaf], jax.Array | None]:
        (state, by_observe), (last, time, earlier, weights) = carry, row
        psi, costate = state.pair.vector
        part, kick = kick_from(psi, weights, last)
        slope = None if times_mask is None else by_time(time, earlier, kick, psi)
        pair = state.pair._replace(vector=jnp.stack([psi, costate + kick]))
        state = adjoint.retreat(state._replace(pair=pair), earlier)
        return (state, jax.tree.map(jnp.add, by_observe, part)), slope

    rows = [given[index] for index in used]
    last = jnp.arange(1, len(times)) == len(times) - 1
    costate_size = norm(kick_from(final, [row[-1] for row in rows], last[-1])[1])
    start = adjoint.start(final, times, costate_size)
    zeros = jax.tree.map(jnp.zeros_like, varied_observe.parameters)
    (state, by_observe), by_times = lax.scan(
        revisit, (start, zeros), (last, times[1:], times[:-1], rows), reverse=True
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
    sound = (state.pair.error <= control.tol).all() & jnp.isfinite(norm(final))
    return _poisoned(gradient, sound), None


_solve = jax.custom_vjp(_forward)
_solve.defvjp(_forward_and_keep, _backward, symbolic_zeros=True)


@jax.jit
def compiled_evolution(problem: Problem, control: Control) -> Solution:
    """From the first time at which the error exceeds the tolerance, everything is NaN."""
    observed, vector, error, matvecs = _solve(reverse_only(problem), control)
    return observed, vector, lax.stop_gradient(error), matvecs
