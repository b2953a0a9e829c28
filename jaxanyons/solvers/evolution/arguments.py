"""The checks on the arguments of `evolve`."""

import jax
import numpy as np

from ...arrays.numbers import real_array
from ...common.types import Array
from ...interface.protocols import LinearMap, OperatorLike
from ..precision import epsilon

_MOST_STEPS = 1e9


def is_driven(H: object) -> bool:
    """Whether H is a function of time. SciPy's operators can be called too, but are not."""
    if isinstance(H, OperatorLike):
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
