"""The control of adaptive steps, for the Taylor series and for the integral of a gradient."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from ...common.types import Array, Real
from ..vectors import Tree


class Control(NamedTuple):
    """The error allowed over a whole run, the time that it covers, and the limits of a step.

    `jumps` are the times at which a step must end, sorted, from -inf to inf.
    """

    tol: Real
    duration: Real
    max_step: Real
    jumps: Array = np.array([-np.inf, np.inf])

    @property
    def rate(self) -> jax.Array:
        """The error allowed per unit of time. Half of `tol` is kept for rounding."""
        return jnp.where(self.duration == 0, 0, self.tol / (2 * jnp.asarray(self.duration)))


class StallCounter(NamedTuple):
    """The attempts at a step since an adaptive loop last made real progress, at `time`."""

    time: jax.Array
    attempts: jax.Array

    @classmethod
    def at(cls, time: jax.Array) -> Self:
        return cls(time, jnp.zeros((), int))

    def after_attempt(self, time: jax.Array, least_progress: Real) -> "StallCounter":
        moved = jnp.abs(time - self.time) > least_progress
        attempts = jnp.where(moved, 0, self.attempts + 1)
        return StallCounter(jnp.where(moved, time, self.time), attempts)


def next_step(
    planned: jax.Array, taken: jax.Array, accepted: jax.Array, factor: jax.Array, most: float
) -> jax.Array:
    """The length of the next step: `factor` × the one `taken`, within 1/5 and `most` times it.

    A step that a jump or an output time cut short is no reason to shorten the next.
    """
    step = taken * jnp.clip(factor, 0.2, most)
    return jnp.where(accepted & (taken < 0.99 * planned), jnp.maximum(step, planned), step)


def only_if(wanted: jax.Array, function: Callable[[Tree], Tree], value: Tree) -> Tree:
    """function(value) or `value`, by a loop: `cond` copies arrays, and under vmap runs always."""
    once = jax.lax.while_loop(
        lambda pair: pair[1], lambda pair: (function(pair[0]), jnp.array(False)), (value, wanted)
    )
    return once[0]
