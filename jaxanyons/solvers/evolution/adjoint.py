"""The backward pass of the adjoint method, from one output time to the one before.

For a loss L, let λ(t) be the conjugate cotangent of the state. It obeys the Schrödinger equation,
and  dL/dθ = ∫ dt Re <λ| -i ∂H/∂θ |ψ>.  The backward pass takes ψ and λ back to the start together,
so it stores no states. The integral has its own error control: steps that are accurate for ψ need
not resolve a term whose coupling is zero. It is a Clenshaw-Curtis rule on intervals (*panels*).
For the adjoint method, see Khaneja et al., J. Magn. Reson. 172, 296 (2005).
"""

from collections.abc import Sequence
from functools import partial
from typing import Generic, NamedTuple, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...common.types import Array
from ...interface.protocols import LinearMap
from ..scales import epsilon
from ..vectors import dot, norm
from .drive import Drive, inside, margin, operator_at, towards, up_to_jump, up_to_switch
from .magnus import Integration, Spectrum, advance, start_integration
from .step_control import Control, StallCounter, next_step
from .switches import trigger
from .traced_function import TracedFunction

Tree = TypeVar("Tree")
# An entry for each leaf of a pytree: None where the leaf is not differentiated.
PerLeaf: TypeAlias = list[jax.Array | None]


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
# For constant H with a spectrum of width 2R, 33 nodes reach rounding for this R·t.
_PANEL_ANGLE = 11.0
# Where in a run the size of ∂H/∂θ is measured beforehand.
_SAMPLE_POINTS = np.arange(1, 33) * np.sqrt(2) % 1
# The pass has stalled when so many attempts at a panel cover less than this share of the run.
_MOST_ATTEMPTS, _LEAST_PROGRESS = 300, 1e-4


class Parametrised(Generic[Tree]):
    """A pytree, as a function of its `parameters`: the leaves where `mask` is not None."""

    def __init__(self, tree: Tree, mask: Sequence[object]) -> None:
        self.tree = tree
        self._leaves, self._structure = jax.tree.flatten(tree)
        pairs = zip(self._leaves, mask, strict=True)
        self.parameters: PerLeaf = [None if marked is None else leaf for leaf, marked in pairs]

    def given(self, parameters: PerLeaf) -> Tree:
        pairs = zip(self._leaves, parameters, strict=True)
        return self.shaped([old if new is None else new for old, new in pairs])

    def shaped(self, leaves: PerLeaf) -> Tree:
        return jax.tree.unflatten(self._structure, leaves)


class AdjointState(NamedTuple):
    """State, costate and accumulated gradient.

    Attributes:
        pair: the integrations of ψ and λ, stacked.
        gradient, by_jumps: the derivatives so far, by the leaves of H and by the times of jumps.
        scale: the largest size of each leaf's integrand so far.
        width: of the next panel of the integral.
    """

    pair: Integration
    gradient: PerLeaf
    by_jumps: jax.Array | None
    scale: PerLeaf
    width: jax.Array
    stalls: StallCounter


def time_derivative(H: LinearMap, costate: jax.Array, psi: jax.Array) -> jax.Array:
    """The change of the loss for each unit of time that ψ spends longer under H."""
    return dot(costate, H.kernel().apply(psi)).imag.astype(float)


def _largest(array: jax.Array) -> jax.Array:
    return jnp.abs(array).max(initial=0).astype(float)


class Adjoint:
    """The backward pass for one H. `jumps` are those to differentiate by, or None."""

    def __init__(
        self, H: Parametrised[LinearMap | Drive], jumps: jax.Array | None, control: Control
    ) -> None:
        self._H, self._jumps, self._control = H, jumps, control

    def start(
        self, final: jax.Array, times: jax.Array, costate_size: jax.Array, spectrum: Spectrum
    ) -> AdjointState:
        """The pass at the last of `times`, with λ = 0. `costate_size` is the norm it will have."""
        H, parameters = self._H.tree, self._H.parameters
        psi = start_integration(final, times[-1], self._control)._replace(spectrum=spectrum)
        costate = psi._replace(vector=jnp.zeros_like(final))
        pair = jax.tree.map(lambda *both: jnp.stack(both), psi, costate)
        scale = jax.tree.map(lambda _: jnp.zeros(()), parameters)
        if isinstance(H, TracedFunction):
            # A tolerance relative to the local size could not be met in the tail of a pulse.
            def size(time: jax.Array) -> PerLeaf:
                noise = self._random_costate(time, costate_size)
                return jax.tree.map(_largest, self._integrand(time, final, noise))

            sizes = lax.map(size, inside(times.min(), times.max(), _SAMPLE_POINTS))
            scale, width = jax.tree.map(jnp.nanmax, sizes), self._control.max_step
        else:
            low, high = spectrum.interval.within(H.norm_bound())
            width = 2 * _PANEL_ANGLE / (high - low)
        gradient, by_jumps = jax.tree.map(jnp.zeros_like, (parameters, self._jumps))
        return AdjointState(pair, gradient, by_jumps, scale, jnp.asarray(width, float), psi.stalls)

    def go_back(self, state: AdjointState, end: jax.Array) -> AdjointState:
        """Go back to the time `end`, or until failure."""

        def unfinished(state: AdjointState) -> jax.Array:
            return (state.pair.time[0] != end) & (state.pair.error <= self._control.tol).all()

        state = state._replace(stalls=StallCounter.at(state.pair.time[0]))
        return lax.while_loop(unfinished, lambda state: self._attempt(state, end), state)

    def _random_costate(self, time: jax.Array, size: jax.Array) -> jax.Array:
        return operator_at(self._H.tree, time).kernel().random(jax.random.key(0)) * size

    def _integrand(self, time: jax.Array, psi: jax.Array, cotangent: jax.Array) -> PerLeaf:
        def product(parameters: PerLeaf) -> jax.Array:
            return operator_at(self._H.given(parameters), time).kernel().apply(psi)

        return jax.vjp(product, self._H.parameters)[1](cotangent)[0]

    def _panel(
        self, pair: Integration, end: jax.Array
    ) -> tuple[Integration, PerLeaf, PerLeaf, PerLeaf]:
        """Take ψ and λ to `end`. Also the gradient's integral, its error and its scale."""
        start, parameters = pair.time[0], self._H.parameters
        Sums: TypeAlias = tuple[Integration, PerLeaf, PerLeaf, PerLeaf]

        def node(sums: Sums, row: tuple[Array, Array, Array]) -> tuple[Sums, None]:
            (pair, fine, coarse, scale), (place, weight, coarse_weight) = sums, row
            time = jnp.where(place == 1, end, start + place * (end - start))
            go = partial(advance, self._H.tree, end=time, control=self._control, may_measure=False)
            pair = lax.map(go, pair)
            psi, costate = pair.vector
            time = inside(start, end, place)
            cotangent = lax.cond(
                weight > 0,
                lambda: lax.complex(-costate.imag, -costate.real),  # -i λ*
                lambda: self._random_costate(time, norm(costate)),
            )
            slope = self._integrand(time, psi, cotangent)

            def add(total: PerLeaf, weight: Array) -> PerLeaf:
                span = weight * (start - end)
                return jax.tree.map(lambda s, g: s + span.astype(g.real.dtype) * g, total, slope)

            scale = jax.tree.map(lambda s, g: jnp.maximum(s, _largest(g)), scale, slope)
            return (pair, add(fine, weight), add(coarse, coarse_weight), scale), None

        zeros = jax.tree.map(jnp.zeros_like, parameters)
        sums = (pair, zeros, zeros, jax.tree.map(lambda _: jnp.zeros(()), parameters))
        pair, fine, coarse, scale = lax.scan(node, sums, (_NODES, _FINE, _COARSE))[0]
        return pair, fine, jax.tree.map(lambda a, b: _largest(a - b), fine, coarse), scale

    def _attempt(self, state: AdjointState, end: jax.Array) -> AdjointState:
        H, control, start = self._H.tree, self._control, state.pair.time[0]
        time = towards(start, end, state.width)
        if isinstance(H, TracedFunction):
            time = up_to_switch(H, start, up_to_jump(control.jumps, start, time))
        span = jnp.abs(time - start)
        pair, part, errors, sizes = self._panel(state.pair, time)
        pair = pair._replace(error=jnp.where(span > 0, pair.error, jnp.inf))
        moved = state._replace(pair=pair, gradient=jax.tree.map(jnp.add, state.gradient, part))
        if not isinstance(H, TracedFunction):
            return moved
        moved = self._add_jump_term(H, moved, start)

        scale = jax.tree.map(jnp.maximum, state.scale, sizes)
        # Rounding in H(t) puts noise of about this size, over max(|θ|, 1), into the integral. That
        # assumes a unit for θ, so it counts only where narrow panels have not helped.
        noise = 1e3 * epsilon(pair.vector.dtype) * H(inside(start, time, _NODES[16])).norm_bound()
        noise *= span * norm(pair.vector[0]) * norm(pair.vector[1])
        noise = jnp.where(span < control.duration / 200, noise, 0)

        def excess(error: jax.Array, scale: jax.Array, parameter: jax.Array) -> jax.Array:
            # The constant term lets a panel cross a jump that `switches` does not detect.
            allowed = control.tol * (span + 1e-3 * control.duration) * scale
            allowed += noise / jnp.maximum(_largest(parameter), 1)
            return jnp.where(error == 0, 0, error / allowed)

        excesses = jax.tree.leaves(jax.tree.map(excess, errors, scale, self._H.parameters))
        worst = jnp.max(jnp.array([0.0, *excesses]))
        accepted = ~(worst > 1) | ~(pair.error <= control.tol).all()  # a failure must be kept
        width = next_step(state.width, span, accepted, 0.85 * worst**-0.1, 2)
        state = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), moved, state)
        pair = state.pair
        stalls = state.stalls.after_attempt(pair.time[0], _LEAST_PROGRESS * control.duration)
        succeeded = (stalls.attempts < _MOST_ATTEMPTS) & ~jnp.isnan(worst)
        return state._replace(
            pair=pair._replace(error=jnp.where(succeeded, pair.error, jnp.inf)),
            scale=scale,
            width=jnp.minimum(width, 4 * control.max_step),
            stalls=stalls,
        )

    def _add_jump_term(self, H: Drive, state: AdjointState, came_from: jax.Array) -> AdjointState:
        """Add the derivative by the time of a jump, if one is at the present time.

        A later jump leaves ψ longer under the H before it, in place of the H after it. Its time
        is one of `jumps`, or else follows from the parameters by keeping its trigger fixed.
        """
        time, (psi, costate) = state.pair.time[0], state.pair.vector
        before, after = time - 16 * margin(time), time + 16 * margin(time)
        slope = time_derivative(H(before) + -1.0 * H(after), costate, psi)
        # After a panel of no width, this is the jump that was counted last.
        slope *= jnp.sign(came_from - time) * (jnp.abs(came_from - time) > 32 * margin(time))
        if state.by_jumps is not None:
            listed = jnp.asarray(time == self._jumps)
            by_jumps = state.by_jumps + jnp.where(listed, slope / listed.sum(), 0)
            state, slope = state._replace(by_jumps=by_jumps), jnp.where(listed.any(), 0, slope)
        level = trigger(H, before, after)
        by_parameters, rate = jax.grad(
            lambda p, t: level(cast(Drive, self._H.given(p)), t), (0, 1)
        )(self._H.parameters, time)

        def add(total: jax.Array, part: jax.Array) -> jax.Array:
            moves = (rate != 0) & (slope != 0) & (part != 0)
            return total - jnp.where(moves, (slope / rate).astype(part.real.dtype) * part, 0)

        return state._replace(gradient=jax.tree.map(add, state.gradient, by_parameters))
