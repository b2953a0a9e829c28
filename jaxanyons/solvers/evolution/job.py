"""One call of `evolve`, with its arguments checked."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...common.types import Array
from ...interface.protocols import LinearMap, OperatorLike, VectorSpace, linear_map
from ..updates import is_in_range, length, scaled
from .drive import Drive


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """`operator` is H at `t0`. `function` is the user's H(t) and `drive` its trace, or None."""

    operator: LinearMap
    function: Callable[[jax.Array], OperatorLike] | None
    drive: Drive | None
    psi: Array
    observe: Callable[[jax.Array], Any] | None
    times: Array
    t0: Array
    jumps: Array
    tol: float
    imaginary: bool
    krylov: bool
    max_step: float | None

    @property
    def density_observer(self) -> Callable[[VectorSpace], Callable[[jax.Array], Any]] | None:
        """If `observe` is the `density` of a basis, what makes that a function of vectors."""
        is_density = getattr(self.observe, "__qualname__", "") == "Basis.density"
        owner = getattr(self.observe, "__self__", None) if is_density else None
        return getattr(owner, "__density_observer__", None)

    @cached_property
    def observer(self) -> Callable[[jax.Array], Any]:
        """`observe` for working vectors."""
        space, observe = self.operator.space, self.observe
        if self.density_observer is not None:
            return self.density_observer(space)
        return space.extract if observe is None else lambda vector: observe(space.extract(vector))

    @cached_property
    def extent(self) -> tuple[float, float]:
        """The earliest and the latest time of the run."""
        return float(min(self.times.min(), self.t0)), float(max(self.times.max(), self.t0))

    @property
    def span(self) -> float:
        return self.extent[1] - self.extent[0]

    @property
    def both_directions(self) -> bool:
        """Whether there are times on both sides of `t0`."""
        return bool(self.extent[0] < self.t0 < self.extent[1])

    @property
    def origin(self) -> float:
        """The origin of the propagator's times. For constant H it is `t0`, to lose no digits."""
        return float(self.t0) if self.drive is None else 0.0

    @property
    def start(self) -> float:
        """`t0`, measured from `origin`."""
        return float(self.t0) - self.origin

    def at(self, time: float) -> LinearMap:
        """H at a time, with concrete couplings."""
        if self.function is None:
            return self.operator
        return linear_map(self.function(jnp.asarray(np.float64(time))), f"H({time:g})")

    def initial(self) -> jax.Array:
        """The working vector at `t0`. It is made anew when needed, rather than held."""
        vector = self.operator.space.embed(self.psi)
        if not is_in_range(size := length(vector), vector.dtype):
            raise ValueError(f"the norm of the state psi is beyond the range of {vector.dtype}")
        return scaled(1 / size, vector) if self.imaginary else vector
