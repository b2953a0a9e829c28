"""Evolution under `jit`, `vmap` and `grad`, with gradients by the adjoint method.

For a loss L, let λ(t) be the conjugate cotangent of the state. It obeys the Schrödinger equation,
and  dL/dθ = ∫ dt Re <λ| -i ∂H/∂θ |ψ>.  The backward pass takes ψ and λ back to time 0 together,
so it stores no states. The integral has its own error control: steps that suit ψ say nothing about
a term whose coupling is zero.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from ..vectors import dot, norm
from .driven import Control, Point, advance, first_point
from .hoisting import Hoisted


def _clenshaw_curtis(intervals: int) -> np.ndarray:
    """Weights on [0, 1] for the nodes (1 - cos(πj / intervals)) / 2."""
    orders = np.arange(intervals + 1)
    moments = np.zeros(intervals + 1)
    moments[::2] = 1 / (1 - orders[::2] ** 2)
    return np.linalg.solve(np.cos(np.pi * np.outer(orders, orders) / intervals), moments)


# 33 nodes and the 17 among them. A last node, of no weight, measures the size of ∂H/∂θ.
_NODES = np.append((1 - np.cos(np.pi * np.arange(33) / 32)) / 2, 1)
_FINE = np.append(_clenshaw_curtis(32), 0)
_COARSE = np.kron(_clenshaw_curtis(16), [1, 0])
# For constant H the integrand's frequencies are below 2‖H‖: 33 nodes reach rounding for this ‖H‖·t.
_PANEL = 11.0


def _at(H: Any, time: jax.Array) -> Any:
    return H(time) if isinstance(H, Hoisted) else H


def _varied(tree: Any, mask: Any) -> tuple[list[Any], Any]:
    """The leaves where `mask` is not None, and the function that puts others in their places."""
    leaves, structure = jax.tree.flatten(tree)

    def rebuild(values: list[Any]) -> Any:
        pairs = zip(leaves, values, strict=True)
        return jax.tree.unflatten(structure, [old if new is None else new for old, new in pairs])

    return [None if m is None else leaf for leaf, m in zip(leaves, mask, strict=True)], rebuild


def _panel(H: Any, mask: Any, pair: Point, end: jax.Array, control: Control) -> Any:
    """Take the stacked (ψ, λ) to `end`. Also the gradient's integral, its error and its scale."""
    parameters, rebuild = _varied(H, mask)
    start = pair.time[0]
    noise = _at(H, start).kernel().random(jax.random.key(0)) * norm(pair.vector[1])

    def node(carry: Any, row: Any) -> Any:
        (pair, fine, coarse, scale), (place, weight, coarse_weight) = carry, row
        time = jnp.where(place == 1, end, start + place * (end - start))
        pair = lax.map(lambda point: advance(H, point, time, control), pair)
        psi, costate = pair.vector
        pullback = jax.vjp(lambda p: _at(rebuild(p), time).kernel().apply(psi), parameters)[1]
        (slope,) = pullback(jnp.where(weight > 0, -1j * costate.conj(), noise))

        def add(sums: Any, weight: jax.Array) -> Any:
            span = weight * (start - end)
            return jax.tree.map(lambda s, g: s + (span * g).astype(s.dtype), sums, slope)

        scale = jax.tree.map(lambda s, g: jnp.maximum(s, jnp.abs(g).max(initial=0)), scale, slope)
        return (pair, add(fine, weight), add(coarse, coarse_weight), scale), None

    zeros = jax.tree.map(jnp.zeros_like, parameters)
    scale = jax.tree.map(lambda p: jnp.zeros(()), parameters)
    (pair, fine, coarse, scale), _ = lax.scan(
        node, (pair, zeros, zeros, scale), (_NODES, _FINE, _COARSE)
    )
    errors = jax.tree.map(lambda a, b: jnp.abs(a - b).max(initial=0), fine, coarse)
    return pair, fine, errors, scale


def _retreat(H: Any, mask: Any, state: Any, end: jax.Array, control: Control) -> Any:
    """Take `state` = (ψ and λ, the gradient, its scale, the next panel's width) back to `end`."""

    def unfinished(state: Any) -> jax.Array:
        return (state[0].time[0] != end) & (state[0].error <= control.tol).all()

    def attempt(state: Any) -> Any:
        pair, gradient, scale, width = state
        start = pair.time[0]
        last = jnp.abs(end - start) <= width
        time = jnp.where(last, end, start + jnp.sign(end - start) * width)
        span = jnp.abs(time - start)
        moved, part, errors, sizes = _panel(H, mask, pair, time, control)
        moved = moved._replace(error=jnp.where(span > 0, moved.error, jnp.nan))
        total = jax.tree.map(jnp.add, gradient, part)
        if not isinstance(H, Hoisted):
            return moved, total, scale, width
        scale = jax.tree.map(jnp.maximum, scale, sizes)
        relative = jax.tree.map(lambda e, s: e / jnp.where(s > 0, s, 1), errors, scale)
        error = jnp.max(jnp.array([0.0, *jax.tree.leaves(relative)]))
        allowed = control.tol * (span + 1e-3 * control.duration)  # the constant lets a jump pass
        accepted = (error <= allowed) | ~(moved.error <= control.tol).all()
        proposed = span * jnp.clip(0.85 * (allowed / error) ** 0.1, 0.2, 2)
        width = jnp.where(accepted & last, jnp.maximum(proposed, width), proposed)
        pair, gradient = jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old), (moved, total), (pair, gradient)
        )
        return pair, gradient, scale, jnp.minimum(width, 4 * control.max_step)

    return lax.while_loop(unfinished, attempt, state)


def _poisoned(tree: Any, sound: jax.Array) -> Any:
    """`tree` with NaN for its floating-point numbers unless `sound`: traced code cannot raise."""
    return jax.tree.map(
        lambda x: jnp.where(sound, x, jnp.nan) if jnp.issubdtype(x.dtype, jnp.inexact) else x, tree
    )


def _forward(
    H: Any, observe: Hoisted, vector: jax.Array, times: jax.Array, control: Control
) -> Any:
    size = norm(vector)
    start = first_point(vector, 0, control)
    start = start._replace(error=_poisoned(start.error, jnp.isfinite(size) & (size > 0)))

    def visit(point: Point, time: jax.Array) -> tuple[Point, Any]:
        point = advance(H, point, time, control)
        drift = jnp.abs(norm(point.vector) / size - 1)
        point = point._replace(error=jnp.maximum(point.error, drift))
        sound = point.error <= control.tol
        point = point._replace(vector=_poisoned(point.vector, sound))
        return point, _poisoned(observe(point.vector), sound)

    point, observed = lax.scan(visit, start, times)
    return observed, point.vector, point.error, point.matvecs


_evolve = jax.custom_vjp(_forward)


def _evolve_and_keep(*arguments: Any) -> Any:
    # A mask's structure, None or (), tells the backward pass which leaves are differentiated.
    masks = [[() if x.perturbed else None for x in jax.tree.leaves(tree)] for tree in arguments]
    H, observe, vector, times, control = jax.tree.map(lambda x: x.value, arguments)
    result = _forward(H, observe, vector, times, control)
    return result, (H, observe, result[1], times, control, masks)


def _backward(kept: Any, cotangents: Any) -> Any:
    H, observe, final, times, control, (mask, observe_mask, _, (times_mask,), _) = kept
    observed, costate = jax.tree.leaves(cotangents[0]), cotangents[1]
    used = [
        index
        for index, leaf in enumerate(observed)
        if not isinstance(leaf, SymbolicZero) and leaf.dtype != jax.dtypes.float0
    ]
    costate = jnp.zeros_like(final) if isinstance(costate, SymbolicZero) else costate.conj()
    weights, rebuild = _varied(observe, observe_mask)

    def used_leaves(weights: Any, vector: jax.Array) -> list[jax.Array]:
        leaves = jax.tree.leaves(rebuild(weights)(vector))
        return [leaves[index] for index in used]

    def revisit(carry: Any, row: Any) -> Any:
        ((pair, *rest), by_weights), (last, time, earlier, given) = carry, row
        psi = pair.vector[0]
        part, kick = jax.vjp(used_leaves, weights, psi)[1](given)
        kick = kick.conj() + jnp.where(last, costate, 0)
        by_time = None
        if times_mask is not None:
            by_time = dot(kick, _at(H, time).kernel().apply(psi)).imag.astype(time.dtype)
        pair = pair._replace(vector=pair.vector.at[1].add(kick))
        state = _retreat(H, mask, (pair, *rest), earlier, control)
        return (state, jax.tree.map(jnp.add, by_weights, part)), by_time

    parameters = _varied(H, mask)[0]
    pair = jax.tree.map(lambda x: jnp.stack([x, x]), first_point(final, times[-1], control))
    pair = pair._replace(vector=pair.vector.at[1].set(0))
    width = control.max_step if isinstance(H, Hoisted) else _PANEL / H.norm_bound()
    gradient, by_weights = jax.tree.map(jnp.zeros_like, (parameters, weights))
    scale = jax.tree.map(lambda p: jnp.zeros(()), parameters)
    state: Any = (pair, gradient, scale, jnp.asarray(width, float))
    last, earlier = jnp.arange(len(times)) == len(times) - 1, jnp.append(0, times[:-1])
    rows = (last, times, earlier, [observed[index] for index in used])
    ((pair, gradient, *_), by_weights), by_times = lax.scan(
        revisit, (state, by_weights), rows, reverse=True
    )
    gradient, by_weights, by_vector, by_times = _poisoned(
        (gradient, by_weights, pair.vector[1].conj(), by_times),
        (pair.error <= control.tol).all() & jnp.isfinite(norm(final)),
    )
    return (
        jax.tree.unflatten(jax.tree.structure(H), gradient),
        jax.tree.unflatten(jax.tree.structure(observe), by_weights),
        by_vector,
        by_times,
        None,
    )


_evolve.defvjp(_evolve_and_keep, _backward, symbolic_zeros=True)


@jax.jit
def traced_evolution(
    H: Any, observe: Hoisted, vector: jax.Array, times: jax.Array, control: Control
) -> tuple[Any, jax.Array, jax.Array, jax.Array]:
    """The stacked observations, the last vector, the error estimate and the products with H.

    The times are visited in the order given. From the first at which the error exceeds the
    tolerance, everything is NaN.
    """
    observed, vector, error, matvecs = _evolve(H, observe, vector, times, control)
    return observed, vector, lax.stop_gradient(error), matvecs
