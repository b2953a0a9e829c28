"""`evolve`: it chooses Chebyshev, Krylov or Taylor steps, and checks the memory they need."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...arrays.traced import in_traced_code, is_traced
from ...common.arguments import boolean, positive
from ...common.types import Array, Numbers, PathLike
from ...interface.budget import budget
from ...interface.protocols import LinearMap, linear_map
from ...interface.results import Evolution
from ...interface.states import checked_state
from ...runtime.forks import require_jax
from ...runtime.meshes import varying_axes
from ...storage.checkpoint import DEFAULT_INTERVAL
from ..batches import runs_one_by_one
from ..scales import tolerance
from ..stack import BLOCK
from ..updates import vectors_to_use
from .chebyshev import MOST_SUMS
from .compiled import (
    FORWARD_VECTORS,
    GRADIENT_VECTORS,
    Plan,
    Problem,
    compiled_evolution,
    on_derivative,
)
from .drive import traced_drive
from .job import (
    Job,
    check_options,
    checked_times,
    is_driven,
    require_attainable,
    require_resolvable,
)
from .krylov import Krylov
from .observations import rows_held
from .propagators import ChebyshevPropagator, Tally, TaylorPropagator
from .resuming import Saves
from .step_control import Control
from .stepwise import Propagator, step_through
from .taylor import FEWEST_TERMS, MOST_TERMS
from .traced_function import trace

# The default longest step is this fraction of a run: incommensurate with a periodic drive.
_LONGEST_STEP = 1 / (3 * np.pi)


def evolve(
    H: LinearMap | Callable[[jax.Array], LinearMap],
    psi: Numbers,
    times: Numbers,
    *,
    observe: Callable[[jax.Array], Any] | None = None,
    t0: float | Array = 0.0,
    jumps: Numbers = (),
    tol: float | None = None,
    imaginary: bool = False,
    method: str | None = None,
    max_step: float | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = DEFAULT_INTERVAL,
) -> Evolution:
    """Solve i dψ/dt = H ψ from ψ(`t0`) = `psi`, and observe the state at each of `times`.

    Real-time evolution works under `jit`, `vmap` and `grad`. There `observe` must be traceable,
    and a run that misses `tol` gives NaN, since traced code cannot raise.

    Args:
        H: a Hermitian operator, or a function that returns one for a traced time.
        psi: the state at `t0`, of shape (basis.size,). Real time keeps its norm.
        times: real numbers in any order; they may repeat, and lie before `t0`.
        observe: any function from a state to a pytree of arrays. By default the states are kept.
        t0: the time of `psi`.
        jumps: times at which H(t) is known to jump. Steps end there. Jumps that `jax.numpy`
            code shows, as in `jnp.where(t < a, ..)`, are found without this.
        tol: the error allowed in each state, relative to its norm, after the whole run. By
            default 1e-10, or 1e-8 if H depends on time; 1e-3 in complex64.
        imaginary: give exp(-H (t - t0)) psi instead, normalised to 1. H must be constant.
        method: for constant H, "chebyshev" (the default in real time) or "krylov".
        max_step: the longest step if H depends on time; by default about 1/10 of the run. H is
            sampled 65 times in each step.
        checkpoint: a folder to save progress in. The same call resumes from it, and one with
            later times added goes on from where it ended.
        checkpoint_every: seconds between saves. Ctrl-C and SIGTERM save too.

    Returns:
        `.observed`, stacked over the times as given; `.state`, at the last time given; `.times`;
        an estimate of the `.error`; and the number of `.matvecs`.

    Raises:
        ConvergenceError: the error passed `tol`. Its `result` has the times reached until then.
    """
    require_jax()
    driven, imaginary = is_driven(H), boolean("imaginary", imaginary)
    max_step = None if max_step is None else positive("max_step", max_step)
    times, t0, jumps = checked_times(times, t0, jumps)
    if observe is not None and not callable(observe):
        raise TypeError(f"observe must be a function of the state, got {observe!r:.60}")
    check_options(driven, imaginary, method, max_step)

    function = H if driven and callable(H) else None
    operator = linear_map(H) if function is None else linear_map(function(jnp.asarray(t0)), "H(t)")
    operator.require_hermitian()
    if varying_axes(operator, psi, times, t0, jumps):
        raise ValueError("under jax.shard_map, evolve needs check_vma=False")
    job = Job(
        operator=operator,
        function=function,
        drive=None if function is None else traced_drive(function),
        psi=checked_state(operator.space, psi),
        observe=observe,
        times=times,
        t0=t0,
        jumps=jumps,
        tol=tolerance(tol, operator.space.dtype, double=1e-8 if driven else 1e-10, single=1e-3),
        imaginary=imaginary,
        krylov=imaginary or method == "krylov",
        max_step=max_step,
    )
    if in_traced_code(job.drive or operator, job.psi, times, t0, jumps):
        unavailable = {"imaginary": imaginary, "method": method, "checkpoint": checkpoint}
        if name := next((name for name, value in unavailable.items() if value), None):
            raise ValueError(f"evolve cannot take `{name}` under jit, vmap or grad")
        return _evolve_compiled(job)

    stepper = TaylorPropagator if driven else Krylov if job.krylov else ChebyshevPropagator
    # Add the final state, and for a checkpoint the last state on the other side of t0.
    count = stepper.VECTORS + 1 + (checkpoint is not None and job.both_directions)
    count += checkpoint is not None and operator.space.placement.sharded  # the sample of `observe`
    _require_vectors(job, count, traced=False)
    if not imaginary:
        require_attainable(operator, job.span, job.tol)
    if driven:
        require_resolvable(operator, float(t0), job.span, job.tol, max_step)
    with (saves := Saves(job, checkpoint, checkpoint_every)).checkpoint:
        return step_through(job, functools.partial(_propagator, job), saves)


def _require_vectors(job: Job, count: int, traced: bool) -> None:
    free, states, count = budget(job.operator), len(job.times), count + job.sample_vectors
    # The host takes one state at a time: each that is observed, and then the last.
    free.require(count, "Time evolution", gathered=not traced)
    if job.observe is None:
        remedy = "Pass `observe` to keep only what you need."
        on_host = states if free.gathered_bytes and not traced else 0
        task = f"Keeping {states:,} states"
        free.require(count + states - on_host, task, remedy, gathered=on_host and on_host + 2)


def _taylor_terms(job: Job, states: int, least: float) -> int:
    """How many fit for each of the `states`, in a run that needs at `least` so many vectors."""
    fewest, most = states * FEWEST_TERMS, states * MOST_TERMS
    rows = vectors_to_use(job.operator, fewest, most, least - fewest + job.sample_vectors) // states
    return rows - rows % BLOCK


def _control(job: Job, duration: Array | float) -> Control:
    jumps = jax.lax.stop_gradient(job.jumps) if is_traced(job.jumps) else job.jumps
    xp = np if isinstance(jumps, np.ndarray) else jnp
    jumps = xp.sort(xp.append(jumps, np.array([-np.inf, np.inf])))
    return Control(job.tol, duration, job.max_step or _LONGEST_STEP * duration, jumps)


def _propagator(job: Job, tally: Tally) -> Propagator:
    # An extended run may use only what is left of tol, as if it were that much longer.
    duration = job.span * job.tol / max(job.tol - tally.inherited, 1e-3 * job.tol)
    if job.drive is not None:
        control = _control(job, job.span)._replace(duration=duration)
        control = control._replace(jumps=jnp.asarray(control.jumps))
        terms = _taylor_terms(job, 1, TaylorPropagator.VECTORS + 2)
        return TaylorPropagator(job.drive, tally, control, terms)
    rate = job.tol / (4 * duration)
    if job.krylov:
        return Krylov(job.operator, tally, rate, job.imaginary)
    return ChebyshevPropagator(job.operator, tally, rate, job.span)


def _evolve_compiled(job: Job) -> Evolution:
    space, driven, count = job.operator.space, job.drive is not None, len(job.times)
    free = budget(job.operator)
    _require_vectors(job, FORWARD_VECTORS[driven], traced=True)
    vector = space.embed(job.psi)
    observe = trace(job.observer, vector)
    leaves = jax.tree.leaves(jax.eval_shape(observe, vector))
    row = sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)
    results = rows_held(count) * row / vector.nbytes
    task, remedy = f"Keeping the results at {count:,} times", "Observe less, or at fewer times."
    free.require(FORWARD_VECTORS[driven] + results, task, remedy)

    path = jnp.append(job.t0, job.times)
    jumps = jnp.asarray(job.jumps if driven else np.zeros(0))
    problem = Problem(job.drive or job.operator, observe, vector, path, jumps)
    control = _control(job, jnp.abs(jnp.diff(jax.lax.stop_gradient(path))).sum())

    # Each result has a cotangent.
    forward, backward = FORWARD_VECTORS[driven] + results, GRADIENT_VECTORS[driven] + 2 * results

    def require_gradient() -> None:
        free.require(backward + job.sample_vectors, "The gradient of evolve")

    if driven:
        ahead = _taylor_terms(job, 1, forward)
        back = _taylor_terms(job, 2, backward)
    else:  # each further time of a series takes its sum, and copies on the way through the loops
        spare = vectors_to_use(job.operator, 0, 4 * MOST_SUMS, backward)
        ahead, back = (min(1 + spare // each, MOST_SUMS, count) for each in (2, 4))
    plan = Plan(ahead, back, runs_one_by_one(space))
    observed, vector, error, matvecs = compiled_evolution(problem, control, plan)
    observed, vector = on_derivative(require_gradient, (observed, vector))
    return Evolution(path[1:], observed, space.extract(vector), error, matvecs)
