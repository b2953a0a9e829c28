"""One call of `evolve`, with its arguments checked."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...arrays.numbers import real_array
from ...common.types import Array
from ...interface.protocols import LinearMap, VectorSpace, linear_map
from ..scales import epsilon
from ..updates import is_in_range, length, scaled
from .drive import Drive
from .fit import sampled_numbers

_MOST_STEPS = 1e9
# Fewer numbers than this always fit.
_FEW_SAMPLES = 2**20


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """`operator` is H at `t0`. `function` is the user's H(t) and `drive` its trace, or None."""

    operator: LinearMap
    function: Callable[[jax.Array], LinearMap] | None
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

    @cached_property
    def sample_vectors(self) -> int:
        """How many whole vectors the samples of H(t) take up."""
        numbers = 0 if self.drive is None else sampled_numbers(self.drive)
        return 0 if numbers < _FEW_SAMPLES else numbers // self.operator.space.placement.length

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


def is_driven(H: object) -> bool:
    """Whether H is a function of time. SciPy's operators can be called too, but are not."""
    if isinstance(H, LinearMap):
        return False
    if hasattr(H, "shape"):
        raise TypeError(
            "H must be an operator such as hopping(basis), or a function of time that returns "
            f"one; got a {type(H).__name__}. To evolve under a NumPy or SciPy matrix or "
            "LinearOperator, use scipy.sparse.linalg.expm_multiply."
        )
    return callable(H)


def checked_times(times: object, t0: object, jumps: object) -> tuple[Array, Array, Array]:
    """The three as arrays of floats."""
    outputs = real_array("times", times, " For exp(-Hτ), pass τ with imaginary=True.")
    start, breaks = real_array("t0", t0), real_array("jumps", jumps)
    if outputs.ndim != 1 or outputs.size == 0:
        raise ValueError(
            f"times must be a list of one or more times, such as [1.0]; got shape {outputs.shape}"
        )
    if start.ndim != 0:
        raise ValueError(f"t0 must be one number, got shape {start.shape}")
    if breaks.ndim != 1:
        raise ValueError(f"jumps must be a list of times, such as [1.0]; got shape {breaks.shape}")
    return outputs, start, breaks


def check_options(driven: bool, imaginary: bool, method: object, max_step: float | None) -> None:
    if method not in (None, "chebyshev", "krylov"):
        raise ValueError(f"method must be 'chebyshev' or 'krylov', got {method!r}")
    if imaginary and method == "chebyshev":
        raise ValueError("imaginary time needs method='krylov'")
    if driven and (imaginary or method):
        name = "imaginary" if imaginary else "method"
        raise ValueError(f"`{name}` needs a constant H, but H is a function of time")
    if max_step is not None and not driven:
        raise ValueError("max_step is for an H that depends on time; a constant one needs none")


def require_attainable(H: LinearMap, span: float, tol: float) -> None:
    """Refuse a run that rounding is sure to spoil. The bound on H may be a few times too large."""
    rounding = epsilon(H.space.dtype) * float(H.norm_bound()) * span
    if rounding / 16 > tol:
        raise ValueError(
            f"tol={tol:g} is beyond the precision of {np.dtype(H.space.dtype).name} over a time of "
            f"{span:g}, in which rounding adds up to about {rounding:.0e}. Raise tol."
        )


def require_resolvable(
    H: LinearMap, t0: float, span: float, tol: float, max_step: float | None
) -> None:
    """Refuse an H(t) whose times are rounded too coarsely, or that needs too many steps."""
    clock = np.dtype(jax.dtypes.canonicalize_dtype(float))
    if span and epsilon(clock) * abs(t0) * float(H.norm_bound()) / 16 > tol:
        raise ValueError(
            f"t0={t0:g} is beyond the precision of times in {clock.name} for tol={tol:g}. "
            "Count the time of H(t) from t0, or raise tol."
        )
    if max_step is not None and span > _MOST_STEPS * max_step:
        raise ValueError(
            f"max_step={max_step:g} would need {span / max_step:.0e} steps. "
            "Give the edges of short pulses as `jumps` instead."
        )
