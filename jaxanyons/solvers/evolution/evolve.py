"""Time evolution: the checks on its arguments, and the choice of a propagator."""

import hashlib
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._arguments import positive
from ..._interface import LinearMap, OperatorLike, linear_map
from ..._results import Evolution
from ..._states import checked_state
from ...storage.checkpoint import DEFAULT_INTERVAL, Checkpoint
from ..precision import epsilon, tolerance
from ..updates import length, scaled
from .adjoint import traced_evolution
from .chebyshev import Chebyshev
from .driven import Control, Magnus
from .hoisting import Hoisted, hoist
from .krylov import Krylov
from .stepping import Propagator, Tally
from .trajectory import duration, follow

# The default longest step is this share of a run: irrational, so as not to fit a periodic drive.
_LONGEST_STEP = 1 / (10 * np.pi)
# What the compiled loop for a constant H holds.
_TRACED_VECTORS = 8


def evolve(
    H: LinearMap | Callable[[jax.Array], LinearMap],
    psi: Any,
    times: Any,
    *,
    observe: Callable[[jax.Array], Any] | None = None,
    tol: float | None = None,
    imaginary: bool = False,
    method: str | None = None,
    max_step: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = DEFAULT_INTERVAL,
) -> Evolution:
    """Solve i dψ/dt = H ψ from ψ(0) = `psi`, and observe the state at each of `times`.

    Real-time evolution works under `jit`, `vmap` and `grad`. There `observe` must be traceable,
    and a run that misses `tol` gives NaN, since traced code cannot raise.

    Args:
        H: a Hermitian operator, or a function that returns one for a traced time.
        psi: the state at time 0, of shape (dim,). Real time keeps its norm.
        times: real numbers in any order, negative and repeated ones included.
        observe: any function from a state to a pytree of arrays. By default the states are kept.
        tol: the error allowed in each state, relative to its norm, after the whole run. By
            default 1e-10, or 1e-8 if H depends on time; 1e-3 in complex64.
        imaginary: give exp(-Ht) psi instead, normalised to 1 at each time. H must be constant.
        method: for constant H, "chebyshev" (the default in real time) or "krylov".
        max_step: the longest step if H depends on time; by default about 1/30 of the run. Set it
            to the width of the shortest pulse, which could otherwise be stepped over.
        checkpoint: a folder to save progress in. The same call resumes from it.
        checkpoint_every: seconds between saves. Ctrl-C and SIGTERM save too.

    Returns:
        `.observed`, stacked over the times as given; `.state`, at the last time given; `.times`;
        an estimate of the `.error`; and the number of `.matvecs`.

    Raises:
        ConvergenceError: the error passed `tol`. Its `result` has the times reached until then.
    """
    driven = callable(H) and not isinstance(H, OperatorLike)
    times = _checked_times(times)
    if observe is not None and not callable(observe):
        raise TypeError(f"observe must be a function of the state, got {observe!r:.60}")
    _check_options(driven, imaginary, method, max_step)

    def at(time: float) -> Any:
        given = H(jnp.asarray(time, float)) if driven else H  # type: ignore[operator]
        return linear_map(given, f"H({time:g})" if driven else "H")

    operator = at(0)
    operator.require_hermitian()
    generator: Any = _hoisted_hamiltonian(H) if driven else operator
    psi = checked_state(operator.space, psi)
    tol = tolerance(tol, operator.space.dtype, double=1e-8 if driven else 1e-10, single=1e-3)
    observer = operator.space.extract if observe is None else operator.space.observer(observe)

    krylov = imaginary or method == "krylov"
    # Under jit even a new constant is a tracer; under grad or vmap only what depends on the input.
    leaves = jax.tree.leaves((generator, psi, times, jnp.zeros(()) + 0))
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    count = (Magnus if driven else Krylov if krylov else Chebyshev).VECTORS + 1
    if traced and not driven:
        count = _TRACED_VECTORS
    if observe is None:
        job, remedy = f"Keeping {len(times):,} states", "Pass `observe` to keep only what you need."
        operator.budget().require(count + len(times), job, remedy)
    operator.budget().require(count, "Time evolution")

    if traced:
        unavailable = {"imaginary": imaginary, "method": method, "checkpoint": checkpoint}
        if name := next((name for name, value in unavailable.items() if value), None):
            raise ValueError(f"evolve cannot take `{name}` under jit, vmap or grad")
        vector, times = operator.space.embed(psi), jnp.asarray(times, float)
        path = jnp.abs(jnp.diff(jax.lax.stop_gradient(times), prepend=0)).sum()
        control = Control(tol, path, max_step or _LONGEST_STEP * path)
        observed, vector, error, matvecs = traced_evolution(
            generator, hoist(observer, vector), vector, times, control
        )
        return Evolution(times, observed, operator.space.extract(vector), error, matvecs)

    span = duration(times)
    _require_attainable(operator, span, tol, imaginary)

    def initial() -> jax.Array:
        vector = operator.space.embed(psi)
        size = length(vector)
        if not 0 < size < np.inf:
            raise ValueError(f"the norm of the state psi is beyond the range of {vector.dtype}")
        return scaled(1 / size, vector) if imaginary else vector

    def propagator(tally: Tally) -> Propagator:
        if driven:
            return Magnus(generator, tally, Control(tol, span, max_step or _LONGEST_STEP * span))
        if krylov:
            return Krylov(operator, tally, tol / (4 * span), imaginary)
        return Chebyshev(operator, tally, tol / (4 * span), span)

    def explain(time: float, error: float) -> str:
        if driven:
            at(time).require_hermitian()
        return _failure(time, error, tol, driven, imaginary)

    identity: dict[str, Any] = {}
    if checkpoint is not None:
        identity = {"solver": "evolve", "tol": tol, "imaginary": bool(imaginary), "krylov": krylov}
        identity |= {"times": _digest(times)}
        if driven:
            probes = times.min(initial=0) + span * (np.arange(1, 17) * np.sqrt(2) % 1)
            identity |= {"max_step": max_step, "H(t)": [at(time).describe() for time in probes]}
    with Checkpoint(checkpoint, operator, identity, checkpoint_every) as saves:
        return follow(operator, initial, times, observer, propagator, saves, tol, explain)


def _checked_times(times: Any) -> Any:
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(times))
    array = jnp.asarray(times) if traced else np.asarray(times)
    if array.dtype.kind == "c":
        raise ValueError("times must be real. For exp(-Hτ), pass τ with imaginary=True.")
    if array.dtype.kind not in "iuf":
        raise TypeError(f"times must be real numbers, got {times!r:.60}")
    if array.ndim != 1 or array.size == 0:
        raise ValueError(
            f"times must be a list of one or more times, such as [1.0]; got shape {array.shape}"
        )
    if not traced and not np.isfinite(array).all():
        raise ValueError("times must be finite, but some are NaN or infinite")
    return array.astype(float)


def _check_options(driven: bool, imaginary: Any, method: Any, max_step: Any) -> None:
    if not isinstance(imaginary, bool | np.bool_):
        raise TypeError(f"imaginary must be True or False, got {imaginary!r}")
    if method not in (None, "chebyshev", "krylov"):
        raise ValueError(f"method must be 'chebyshev' or 'krylov', got {method!r}")
    if imaginary and method == "chebyshev":
        raise ValueError("imaginary time needs method='krylov'")
    if driven and (imaginary or method):
        name = "imaginary" if imaginary else "method"
        raise ValueError(f"`{name}` needs a constant H, but H is a function of time")
    if max_step is not None:
        positive("max_step", max_step)
        if not driven:
            raise ValueError("max_step is for an H that depends on time; a constant one needs none")


def _hoisted_hamiltonian(H: Any) -> Hoisted:
    try:
        return hoist(lambda time: linear_map(H(time)), jnp.zeros(()))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "H(t) is called with a traced time: write it with jax.numpy, "
            "and with jnp.where in place of `if`"
        ) from error


def _require_attainable(H: Any, span: float, tol: float, imaginary: bool) -> None:
    """Refuse a run that rounding is sure to spoil. The bound on H may be a few times too large."""
    rounding = epsilon(H.space.dtype) * float(H.norm_bound()) * span
    if not imaginary and rounding / 16 > tol:
        raise ValueError(
            f"tol={tol:g} is beyond the precision of {np.dtype(H.space.dtype).name} over a time of "
            f"{span:g}, in which rounding adds up to about {rounding:.0e}. Raise tol."
        )


def _failure(time: float, error: float, tol: float, driven: bool, imaginary: bool) -> str:
    if not np.isfinite(error):
        cause = "H(t) is not finite there, or too rough" if driven else "no step is accurate"
        return f"evolve could not go on from time {time:g}: {cause}. Check H, or raise tol."
    if imaginary:
        cause = "psi has so little weight in the lowest levels that rounding errors outgrow it"
    else:
        cause = "rounding, or jumps of H(t), add up" if driven else "rounding adds up"
    return f"evolve's error reached {error:.1e} at time {time:g}: {cause}. Raise tol from {tol:g}."


def _digest(array: np.ndarray) -> str:
    return hashlib.sha256((array + 0.0).data).hexdigest()  # adding 0 makes -0.0 equal to 0.0
