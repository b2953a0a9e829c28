"""The backward pass for H(t). ψ and λ take the same Taylor steps, which give both at any time.

The integral of the gradient has its own error control: steps that are accurate for ψ need not
resolve a term whose coupling is zero. It is a Clenshaw-Curtis rule on parts of a step (*panels*).
"""

from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...interface.protocols import LinearMap
from ..scales import epsilon
from ..vectors import norm
from .drive import Drive, inside, margin, towards, up_to_jump, up_to_switch
from .sensitivity import Gradient, Parametrised, PerLeaf, Sources, by_parameters, time_derivative
from .step_control import Control, StallCounter, next_step, only_if
from .switches import trigger
from .taylor import Expansion, expanded, room_for


def _clenshaw_curtis(intervals: int) -> np.ndarray:
    """Weights on [0, 1] for the nodes (1 - cos(πj / 32)) / 2, of which it takes every so many."""
    orders = np.arange(intervals + 1)
    moments, weights = np.zeros(intervals + 1), np.zeros(33)
    moments[::2] = 1 / (1 - orders[::2] ** 2)
    matrix = np.cos(np.pi * np.outer(orders, orders) / intervals)
    weights[:: 32 // intervals] = np.linalg.solve(matrix, moments)
    return weights


# The rules of 9, 17 and 33 nodes, each of which has those of the one before. A first node, of no
# weight, measures the size of ∂H/∂θ. The 16 that only the last rule has come last.
_ORDER = np.r_[0, 0:33:2, 1:33:2]
_NODES = (1 - np.cos(np.pi * _ORDER / 32)) / 2
_WEIGHTS = np.transpose([_clenshaw_curtis(intervals)[_ORDER] for intervals in (8, 16, 32)])
_WEIGHTS[0], _FEW_NODES = 0, 18
# Where in a run the size of ∂H/∂θ is measured beforehand.
_SAMPLE_POINTS = np.arange(1, 33) * np.sqrt(2) % 1
# The pass has stalled when so many attempts at a panel cover less than this share of the run.
_MOST_ATTEMPTS, _LEAST_PROGRESS = 2000, 1e-6


class _Place(NamedTuple):
    """The pass at `time`.

    Attributes:
        scale: the largest size of each leaf's integrand so far.
        step, width: of the next Taylor series, and of the next panel.
    """

    found: Gradient
    time: jax.Array
    series: Expansion
    scale: PerLeaf
    step: jax.Array
    width: jax.Array
    stalls: StallCounter


def _largest(array: jax.Array) -> jax.Array:
    return jnp.abs(array).max(initial=0).astype(float)


class Adjoint:
    """The backward pass for one H(t). `jumps` are those to differentiate by, or None."""

    def __init__(
        self, H: Parametrised[LinearMap | Drive], jumps: jax.Array | None, control: Control
    ) -> None:
        self._H, self._drive, self._jumps, self._control = H, cast(Drive, H.tree), jumps, control
        self._noise = self._drive(jnp.zeros(())).kernel().random(jax.random.key(0))

    def gradient(self, end: Gradient, sources: Sources, terms: int) -> Gradient:
        """From the `end` of the run to its start, with so many Taylor `terms` for each state."""
        times, control = sources.times, self._control
        last = jnp.int32(len(times) - 1)
        noise = self._noise * norm(sources.at(last, end.psi, end.by_observations)[0])

        # A tolerance relative to the local size could not be met in the tail of a pulse.
        def size(time: jax.Array) -> PerLeaf:
            return jax.tree.map(_largest, by_parameters(self._H, time, end.psi, noise))

        sizes = lax.map(size, inside(times.min(), times.max(), _SAMPLE_POINTS))

        def go_back(done: jax.Array, here: _Place) -> _Place:
            found, goal = here.found, lax.dynamic_index_in_dim(times, last - done - 1, 0, False)
            source, totals = sources.at(last - done, found.psi, found.by_observations)
            here = here._replace(
                found=found._replace(costate=found.costate + source, by_observations=totals),
                series=here.series._replace(reach=here.series.start),
                stalls=StallCounter.at(here.time),
            )
            return lax.while_loop(
                lambda here: (here.time != goal) & (here.found.error <= control.tol),
                lambda here: self._attempt(here, goal),
                here,
            )

        series, step = (
            Expansion.empty(room_for(end.psi, 2 * terms), 2),
            jnp.asarray(control.max_step, float),
        )
        scale = jax.tree.map(jnp.nanmax, sizes)
        here = _Place(end, times[-1], series, scale, step, step, StallCounter.at(times[-1]))
        return lax.fori_loop(jnp.int32(0), last, go_back, here).found

    def _attempt(self, here: _Place, goal: jax.Array) -> _Place:
        H, control, start = self._drive, self._control, here.time

        def expand(here: _Place) -> _Place:
            end = up_to_switch(
                H, start, up_to_jump(control.jumps, start, towards(start, goal, here.step))
            )
            states = here.found.psi, here.found.costate
            series, step = expanded(H, states, here.series, start, end, here.step, control)
            found = here.found._replace(error=here.found.error + 0 * series.rate)
            return here._replace(found=found, series=series, step=step)

        here = only_if(here.series.furthest(start, goal) == start, expand, here)
        end = towards(start, here.series.furthest(start, goal), here.width)
        here = only_if(end != start, lambda here: self._panel(here, end), here)
        stalls = here.stalls.after_attempt(here.time, _LEAST_PROGRESS * control.duration)
        error = jnp.where(stalls.attempts < _MOST_ATTEMPTS, here.found.error, jnp.inf)
        return here._replace(found=here.found._replace(error=error), stalls=stalls)

    def _integral(self, here: _Place, end: jax.Array) -> tuple[PerLeaf, PerLeaf, jax.Array]:
        """Over one panel: the gradient, the new scale, and the error over that allowed."""
        start, control, parameters = here.time, self._control, self._H.parameters
        span, series, lengths = jnp.abs(end - start), here.series, here.series.lengths
        # Rounding in H(t) puts noise of about this size, over max(|θ|, 1), into the integral. That
        # assumes a unit for θ, so it counts only where narrow panels have not helped.
        noise = 1e3 * epsilon(lengths.dtype) * self._drive((start + end) / 2).norm_bound()
        noise = jnp.where(span < control.duration / 200, noise * span * lengths.prod(), 0)
        # The integral by each rule, and the scale.
        Sums: TypeAlias = tuple[list[PerLeaf], PerLeaf]

        def node(j: jax.Array, sums: Sums) -> Sums:
            place, weights = (
                lax.dynamic_index_in_dim(own, j, 0, False) for own in (_NODES, _WEIGHTS)
            )
            time = start + place * (end - start)
            psi, costate = series.at(time, 0), series.at(time, 1)
            cotangent = lax.complex(-costate.imag, -costate.real)  # -i λ*
            cotangent = jnp.where(j == 0, lengths[1] * self._noise, cotangent)
            slope = by_parameters(self._H, inside(start, end, place), psi, cotangent)

            def add(total: PerLeaf, weight: jax.Array) -> PerLeaf:
                width = weight * (start - end)
                return jax.tree.map(lambda s, g: s + width.astype(g.real.dtype) * g, total, slope)

            scale = jax.tree.map(lambda s, g: jnp.maximum(s, _largest(g)), sums[1], slope)
            return list(map(add, sums[0], weights)), scale

        def excess(
            fine: jax.Array, coarse: jax.Array, scale: jax.Array, own: jax.Array
        ) -> jax.Array:
            # The constant term lets a panel cross a jump that `switches` does not detect.
            allowed = control.tol * (span + 1e-3 * control.duration) * scale
            allowed += noise / jnp.maximum(_largest(own), 1)
            return jnp.where((fine == coarse).all(), 0, _largest(fine - coarse) / allowed)

        Round: TypeAlias = tuple[jax.Array, Sums, PerLeaf, jax.Array]

        def refine(carry: Round) -> Round:
            is_first, sums = carry[0] == 0, carry[1]
            stop = jnp.where(is_first, _FEW_NODES, len(_NODES)).astype(np.int32)
            rules, scale = sums = lax.fori_loop(carry[0], stop, node, sums)
            coarse, fine = jax.tree.map(
                lambda a, b: jnp.where(is_first, a, b), rules[:2], rules[1:]
            )
            excesses = jax.tree.leaves(jax.tree.map(excess, fine, coarse, scale, parameters))
            return stop, sums, fine, jnp.max(jnp.array([0.0, *excesses]))

        zeros = jax.tree.map(jnp.zeros_like, parameters)
        _, (_, scale), integral, worst = lax.while_loop(
            lambda carry: (carry[0] < len(_NODES)) & (carry[3] > 1),
            refine,
            (jnp.int32(0), ([zeros] * 3, here.scale), zeros, jnp.array(np.inf)),
        )
        return integral, scale, worst

    def _panel(self, here: _Place, end: jax.Array) -> _Place:
        """Go on to `end`, if the integral up to there is accurate."""
        integral, scale, worst = self._integral(here, end)
        span, series, accepted = jnp.abs(end - here.time), here.series, ~(worst > 1)

        def moved(found: Gradient) -> Gradient:
            found = found._replace(
                psi=series.at(end, 0),
                costate=series.at(end, 1),
                by_H=jax.tree.map(jnp.add, found.by_H, integral),
                error=found.error + series.rate * span + 0 * worst,
            )
            return self._with_jump_term(found, end, here.time)

        factor = jnp.maximum(0.85 * worst**-0.1, 1.2 * accepted)
        return here._replace(
            found=only_if(accepted, moved, here.found),
            time=jnp.where(accepted, end, here.time),
            scale=scale,
            width=next_step(here.width, span, accepted, factor, 2),
        )

    def _with_jump_term(self, found: Gradient, time: jax.Array, came_from: jax.Array) -> Gradient:
        """With the derivative by the time of a jump, if one is at this `time`.

        A later jump leaves ψ longer under the H before it, in place of the H after it. Its time
        is one of `jumps`, or else follows from the parameters by keeping its trigger fixed.
        """
        H, before, after = self._drive, time - 16 * margin(time), time + 16 * margin(time)
        slope = time_derivative(H(before) + -1.0 * H(after), found.costate, found.psi)
        # After a panel of no width, this is the jump that was counted last.
        slope *= jnp.sign(came_from - time) * (jnp.abs(came_from - time) > 32 * margin(time))
        if found.by_jumps is not None:
            listed = jnp.asarray(time == self._jumps)
            by_jumps = found.by_jumps + jnp.where(listed, slope / listed.sum(), 0)
            found, slope = found._replace(by_jumps=by_jumps), jnp.where(listed.any(), 0, slope)
        level = trigger(H, before, after)
        shifts, rate = jax.grad(lambda p, t: level(cast(Drive, self._H.given(p)), t), (0, 1))(
            self._H.parameters, time
        )

        def add(total: jax.Array, part: jax.Array) -> jax.Array:
            moves = (rate != 0) & (slope != 0) & (part != 0)
            return total - jnp.where(moves, (slope / rate).astype(part.real.dtype) * part, 0)

        return found._replace(by_H=jax.tree.map(add, found.by_H, shifts))
