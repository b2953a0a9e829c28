"""The lowest levels of an operator."""

import math
import os
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ... import _memory
from ..._arguments import integer
from ..._errors import ConvergenceError
from ..._interface import LinearMap, linear_map
from ..._progress import progress_bar
from ..._results import Eigenpairs
from ..._states import stacked
from ...storage.checkpoint import DEFAULT_INTERVAL, Checkpoint
from ...storage.signals import Interrupted
from ..precision import tolerance
from . import thick_restart, two_pass
from .eigenproblem import Task

# For the ground state, keeping Lanczos vectors saves the second pass. It is done where at least
# _WORTH_KEEPING of them fit in _KEPT_BYTES.
_KEPT_BYTES, _WORTH_KEEPING = 2**30, 64
_MATVECS_PER_LEVEL = 50_000


def eigsh(
    H: LinearMap,
    k: int = 1,
    *,
    tol: float | None = None,
    states: bool = True,
    seed: int = 0,
    max_matvecs: int | None = None,
    max_vectors: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = DEFAULT_INTERVAL,
) -> Eigenpairs:
    """The k lowest solutions of H ψ = E ψ, each level as often as its multiplicity, by Lanczos.

    Args:
        H: a Hermitian operator.
        k: the number of states, at most the dimension.
        tol: every state is checked to have ‖Hψ - Eψ‖ ≤ tol ‖H‖, where ‖H‖ is the largest |E|,
            estimated from below. The default is 1e-10, or 1e-5 in complex64.
        states: whether to return the states.
        seed: seeds the random start vectors.
        max_matvecs: give up after this many products with H; by default 50,000 k.
        max_vectors: hold at most this many vectors. By default the free memory decides.
            A ground state needs 3.
        checkpoint: a folder to save progress in, and to resume from.
        checkpoint_every: seconds between saves.

    Returns:
        `.energies` (k,), `.states` (k, dim) or None, `.residuals` (k,) and `.matvecs`.

    Raises:
        ConvergenceError: `tol` was not reached; its `.result` holds the best answer.
        MemoryError: the vectors would not fit; none has been allocated.
    """
    H = linear_map(H)
    H.require_hermitian()
    if integer("k", k, 1) > H.space.dim:
        raise ValueError(
            f"k={k} levels were asked for, but the dimension is {_memory.count_text(H.space.dim)}"
        )
    task = plan(H, k, tol, states, seed, max_matvecs, max_vectors)
    with Checkpoint(checkpoint, H, task.job("eigsh"), checkpoint_every) as saves:
        return solve(H, task, saves)


def is_traced(H: Any) -> bool:
    """Whether H's couplings are tracers, or the call is being staged by jit or a loop."""
    leaves = [*jax.tree.leaves(H), jax.device_put(0)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def plan(
    H: LinearMap,
    k: int = 1,
    tol: float | None = None,
    states: bool = True,
    seed: int = 0,
    max_matvecs: int | None = None,
    max_vectors: int | None = None,
    sharing: int = 1,
) -> Task:
    """Check the arguments, and choose how many vectors each of `sharing` solvers may hold."""
    if is_traced(H):
        raise TypeError("eigsh and sweep cannot run under jit, vmap or grad; ground_energy can")
    if not isinstance(states, bool | np.bool_):
        raise TypeError(f"states must be True or False, got {states!r}")
    k, tol, seed = integer("k", k, 1), tolerance(tol, H.space.dtype), integer("seed", seed, 0)
    max_matvecs = _MATVECS_PER_LEVEL * k if max_matvecs is None else max_matvecs
    max_matvecs = integer("max_matvecs", max_matvecs, 1)
    if k == 1:
        least, most = (
            two_pass.LEAST_VECTORS,
            _KEPT_BYTES // max(H.space.dim * H.space.dtype.itemsize, 1),
        )
        most = min(most, 1000) if most >= _WORTH_KEEPING else least
    else:
        least, most = thick_restart.vector_range(k, bool(states))
    if max_vectors is not None:
        most = min(most, integer("max_vectors", max_vectors, least))
    job = "The ground state" if k == 1 else f"Finding {k} levels"
    H.budget().require(least * sharing, job, "" if k == 1 else "Fewer levels need less.")
    if most > least:
        # A quarter of the memory is left to the runtime and to the user.
        most = max(least, min(most, 3 * H.budget().fits() // (4 * sharing)))
    return Task(k, tol, bool(states), seed, max_matvecs, most)


def solve(
    H: LinearMap, task: Task, saves: Checkpoint, stop: threading.Event | None = None
) -> Eigenpairs:
    """Run a task to its end, from where `saves` left it. Setting `stop` abandons it."""
    if H.space.dim == 0:
        nothing = np.zeros(0, np.finfo(H.space.dtype).dtype)
        return Eigenpairs(nothing, stacked([], H.space.dtype) if task.states else None, nothing, 0)
    solver = new_solver(H, task)
    with saves.reading() as saved:
        if saved is not None:
            stored, data = saved
            if data.get("finished"):
                found = data["energies"], data["residuals"], list(stored.values())
                return _result(H, task, *found, data["matvecs"])
            solver.resume(stored, data)
    iterate(solver, saves, stop)
    energies, residuals, vectors = solver.levels()
    if solver.converged:
        states = {f"state{i}": vector for i, vector in enumerate(vectors)} if task.states else {}
        data = {"energies": energies, "residuals": residuals, "matvecs": solver.matvecs}
        saves.save(states, {"finished": True, **data})
        del states
    elif solver.exhausted:  # worth resuming with a higher limit
        saves.save(*solver.snapshot())
    failure, matvecs = "" if solver.converged else shortfall(solver), solver.matvecs
    del solver  # so that its basis is freed with the last of `vectors`
    result = _result(H, task, energies, residuals, vectors, matvecs)
    if failure:
        raise ConvergenceError(failure, result)
    return result


def new_solver(H: LinearMap, task: Task) -> Any:
    return (two_pass.TwoPass if task.k == 1 else thick_restart.ThickRestart)(H, task)


def iterate(solver: Any, saves: Checkpoint, stop: threading.Event | None = None) -> None:
    """Advance a solver until it has finished, saving when a save is due."""
    with progress_bar("Lanczos", unit=" matvecs", initial=solver.matvecs) as bar:
        while True:
            solver.advance()
            if solver.finished:
                return
            if saves.due():
                saves.save(*solver.snapshot())
            if stop is not None and stop.is_set():
                raise Interrupted
            if math.isfinite(solver.error):
                bar.set_postfix_str(f"residual {solver.error:.0e}, tol {solver.task.tol:g}", False)
            bar.update(solver.matvecs - bar.n)


def shortfall(solver: Any) -> str:
    """Why a solver that has finished has not converged, and what to change."""
    task = solver.task
    reached = solver.levels()[1].max() / (solver.scale or 1)
    if not solver.exhausted:
        return (
            f"rounding in {solver.H.space.dtype} holds the residual at {reached:.1e} ‖H‖, "
            f"above tol={task.tol:g}. Raise tol."
        )
    state = f"the residual is {reached:.1e} ‖H‖, above tol={task.tol:g}"
    if reached <= task.tol:
        state = "the search for further states had not ended"
    return f"after {solver.matvecs} products with H, {state}. Raise max_matvecs, or tol."


def _result(
    H: LinearMap,
    task: Task,
    energies: np.ndarray,
    residuals: np.ndarray,
    vectors: list[Callable[[], jax.Array]],
    matvecs: int,
) -> Eigenpairs:
    """Flatten the states. `vectors` is emptied on the way, to free the memory behind it."""
    states = None
    if task.states:
        states = stacked([H.space.extract(vectors.pop(0)()) for _ in energies], H.space.dtype)
    real = np.finfo(H.space.dtype).dtype
    return Eigenpairs(energies.astype(real), states, residuals.astype(real), matvecs)
