"""A few levels: by `two_pass` for the lowest, `thick_restart` for more, `interior`, or `dense`."""

import contextlib
import math
import threading
from typing import Any

import jax
import numpy as np

from ...arrays.traced import in_traced_code, is_traced
from ...common.arguments import boolean, integer, real
from ...common.errors import ConvergenceError
from ...common.types import Numbers, PathLike
from ...interface.budget import require_gathering, room
from ...interface.halves import NotInHalf, halved, is_real, whole
from ...interface.protocols import LinearMap, linear_map
from ...interface.results import Eigenpairs
from ...interface.states import checked_state, stacked
from ...runtime import memory
from ...runtime.forks import require_jax
from ...runtime.progress import progress_bar
from ...runtime.signals import Interrupted
from ...storage.checkpoint import DEFAULT_INTERVAL, Checkpoint
from ..scales import (
    Scales,
    require_representable,
    require_states_resolved,
    rounding_floor,
    tolerance,
)
from ..updates import hidden_copies
from . import dense, interior, thick_restart, two_pass
from .eigenproblem import Levels, Task

# Each `advance` queues one Lanczos step. A search has `finished` once it has `converged`, has
# `exhausted` its matvecs, or rounding keeps its residual from falling. `error` estimates the
# residual over ‖H‖, and `levels` gives the energies, the residuals and the working vectors.
Search = two_pass.TwoPass | thick_restart.ThickRestart | interior.Interior
MATVECS_PER_LEVEL = 50_000
# Levels inside the spectrum take a number of matvecs that grows with the dimension.
_MATVECS_PER_STATE = 2000
# Below this dimension LAPACK has finished before Lanczos would have compiled.
_LANCZOS_FROM = 1000
# Lanczos's time grows with k and LAPACK's hardly. Past this k, that dimension grows in proportion.
_MANY_LEVELS = 125


def eigsh(
    H: LinearMap,
    k: int = 1,
    *,
    near: float | None = None,
    tol: float | None = None,
    states: bool = True,
    method: str | None = None,
    start: Numbers | None = None,
    seed: int = 0,
    max_matvecs: int | None = None,
    max_vectors: int | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = DEFAULT_INTERVAL,
) -> Eigenpairs:
    """The k lowest solutions of H ψ = E ψ, each level as often as its multiplicity.

    Args:
        H: a Hermitian operator.
        k: the number of states, at most the dimension.
        near: an energy, for the k levels nearest it in place of the lowest. They come in ascending
            order, from Lanczos on a polynomial of H, in about 13 × dim matvecs and 4 k vectors.
        tol: every state is checked to have ‖Hψ - Eψ‖ ≤ tol ‖H‖, where ‖H‖ is the largest |E|,
            estimated from below. Where a penalty or an offset inflates ‖H‖, the search goes on
            to tol × the scale of the low levels. The default is 1e-10, or 1e-5 in complex64.
        states: whether to return the states. Without them one level takes a single pass, and its
            residual is Lanczos's own plus a floor for rounding, unless that floor would matter.
        method: "lanczos", or "dense" for LAPACK on the host. By default it is the faster of the
            two, or Lanczos if `max_matvecs`, `max_vectors` or `checkpoint` is set.
        start: a guess of the ground state, of shape (size,). It is checked and has no effect,
            since a search that leans on a guess can miss a level just below it.
        seed: seeds the random start vectors.
        max_matvecs: give up after applying H this many times; by default 50,000 k, and with
            `near` 2,000 × dim more.
        max_vectors: hold at most this many vectors. By default the free memory decides.
            A ground state needs 3.
        checkpoint: a folder to save progress in, and to resume from.
        checkpoint_every: seconds between saves.

    Returns:
        `.energies` (k,), `.states` (k, size) or None, `.residuals` (k,) and `.matvecs`.

    Raises:
        ConvergenceError: `tol` was not reached, or rounding hides the low levels or their
            states; its `.result` holds the best answer.
        MemoryError: the vectors would not fit; none has been allocated.
    """
    linear_map(H).require_hermitian()
    if integer("k", k, 1) > (dim := H.space.dim):
        raise ValueError(
            f"k={k} levels were asked for, but the dimension is {memory.count_text(dim)}"
        )
    limits = max_matvecs, max_vectors, checkpoint is not None
    H, task = planned(H, k, tol, states, seed, *limits, near=near, method=method)
    require_gathering(H.space, task.states * (task.k + 1), "Returning the states")
    if is_traced(start):
        raise TypeError("eigsh cannot run under jit, vmap or grad, but start is traced")
    if start is not None:
        checked_state(H.space, start, "start")
    with Checkpoint(checkpoint, H, task.job("eigsh"), checkpoint_every) as saves:
        result = solve(H, task, saves)
    if task.states:
        check_states(H, task, result)
    return result


def check_states(H: LinearMap, task: Task, result: object) -> None:
    """Raise ConvergenceError, with the `result`, if rounding may have mixed a task's states."""

    def with_the_next_level() -> np.ndarray:
        try:
            longer = plan(H, task.k + 1, task.tol, False, task.seed, *task.limits, near=task.near)
            return solve(H, longer, Checkpoint(None, H, {})).energies
        except (ConvergenceError, MemoryError, ValueError):  # the last is for too few vectors
            return np.zeros(2)  # no gap is known

    require_states_resolved(H, task.tol, with_the_next_level, result)


def planned(H: LinearMap, *arguments: Any, **options: Any) -> tuple[LinearMap, Task]:
    """What to search, which is half of the sector if it can be, and its `plan`."""
    half = H if options.get("method") == "dense" else halved(H)
    return half, plan(half, *arguments, **options)


def plan(
    H: LinearMap,
    k: int = 1,
    tol: float | None = None,
    states: bool = True,
    seed: int = 0,
    max_matvecs: int | None = None,
    max_vectors: int | None = None,
    saved: bool = False,
    sharing: int = 1,
    extra_vectors: int = 0,
    near: float | None = None,
    method: str | None = None,
    symmetry: bool = True,
) -> Task:
    """Check the arguments, and choose how many vectors each of `sharing` solvers may hold.

    `extra_vectors` are the states of other searches, which count if this one has `states`.
    """
    if in_traced_code(H):
        raise TypeError("eigsh and sweep cannot run under jit, vmap or grad; ground_energy can")
    states = boolean("states", states)
    k, tol, seed = integer("k", k, 1), tolerance(tol, H.space.dtype), integer("seed", seed, 0)
    limits = max_matvecs, max_vectors
    small = _is_dense(H, method, saved or any(own is not None for own in limits), k)
    if near is not None and not math.isfinite(near := real("near", near)):
        raise ValueError(f"near must be a finite energy, got {near}")
    if max_matvecs is None:
        max_matvecs = MATVECS_PER_LEVEL * k + _MATVECS_PER_STATE * H.space.dim * (near is not None)
    max_matvecs, ground = integer("max_matvecs", max_matvecs, 1), k == 1 and near is None
    least, most = (thick_restart if near is None else interior).vector_range(k, states)
    least = two_pass.LEAST_VECTORS if ground else least
    allowed = None if max_vectors is None else integer("max_vectors", max_vectors, least)
    one_pass = ground and not states and two_pass.may_take_one_pass(H, tol)
    if one_pass:
        most = least
    elif ground:
        size = H.space.dim * H.space.dtype.itemsize
        most = two_pass.useful_vectors(size, room(H.space).platform, saved, allowed)
    most = min(most, allowed or most)
    extra_vectors, free = extra_vectors * states, room(H.space, None if small else H.kernel())
    if extra_vectors:
        job, remedy = "Keeping every sector's states", "Use states=False."
    elif ground:
        job, remedy = "The ground state", ""
    else:
        job, remedy = f"Finding {k} levels", "Fewer levels need less."
    if not small or extra_vectors:
        other = hidden_copies(H) * (1 if ground else 2)  # Gram-Schmidt reads several rows
        other += 0 if free.gathered_bytes else extra_vectors * (1 + is_real(H.space))
        # A state that is returned or saved takes the room of two of a half's vectors.
        other += is_real(H.space) * sharing * (2 * k * states * (not ground) + 3 * saved)
        free.require(least * sharing + other, job, remedy)
        if most > least and not (allowed and free.is_unknown):
            # A quarter of the memory is left to the runtime and to the user.
            spare = free.fits(2 * most * sharing + other) - other
            most = max(least, min(most, 3 * spare // (4 * sharing)))
    given = k, tol, states, seed, max_matvecs
    return Task(*given, most, small, one_pass, saved, near, limits, method, symmetry)


def _is_dense(H: LinearMap, method: object, limited: bool, levels: int) -> bool:
    """Whether to take LAPACK. `limited` says that an argument of Lanczos is set."""
    if method not in (None, "dense", "lanczos"):
        raise ValueError(f"method must be 'dense' or 'lanczos', got {method!r}")
    dim, itemsize = H.space.dim, H.space.dtype.itemsize
    if method == "dense":
        if limited:
            raise ValueError("max_matvecs, max_vectors and checkpoint need method='lanczos'")
        dense.require_matrices(dim, itemsize, dense.MATRICES_WITH_STATES)
        return True
    if method or limited or H.space.placement.devices.spans_processes:
        return False
    # A product may lead through larger bases, whose matrices are made too.
    nodes = jax.tree.leaves(H, lambda node: hasattr(node, "dim"))
    if (largest := max(dim, *(getattr(node, "dim", 0) for node in nodes))) < _LANCZOS_FROM:
        return True
    is_faster = largest < _LANCZOS_FROM * levels / _MANY_LEVELS
    return is_faster and 2 * dense.matrix_bytes(dim, itemsize) < memory.available()


def solve(
    H: LinearMap, task: Task, saves: Checkpoint, stop: threading.Event | None = None
) -> Eigenpairs:
    """Run a task to its end, from where `saves` left it. Setting `stop` abandons it."""
    if H.space.dim == 0:
        return dense.no_levels(H, task.states)
    if task.dense and (result := solve_densely(H, task)) is not None:
        return result
    with contextlib.suppress(NotInHalf):
        return _by_lanczos(H, task, saves, stop)
    # A search of the whole sector began this checkpoint, and only that can go on.
    H, given = whole(H), (task.k, task.tol, task.states, task.seed, *task.limits, task.saved)
    return _by_lanczos(H, plan(H, *given, near=task.near), saves.with_operator(H), stop)


def _by_lanczos(
    H: LinearMap, task: Task, saves: Checkpoint, stop: threading.Event | None
) -> Eigenpairs:
    search = new_search(H, task)
    with saves.reading() as saved:
        if saved is not None:
            stored, data = saved
            if not data.get("finished"):
                search.resume(stored, data)
                # The run that saved it may have started from a bound that is far too high.
                norm = min(float(search.scales.norm), float(H.norm_bound()))
                search.scales = search.scales._replace(norm=norm)
            # A stored result may only have met tol ‖H‖, which is too loose with a large penalty.
            elif not saves.is_rounded and search.scales._replace(width=np.inf).resolves(
                np.abs(data["energies"]).max(), data["residuals"].max()
            ):
                found = data["energies"], data["residuals"], list(stored.values())
                return _result(H, task, found, data["matvecs"])
    iterate(search, saves, stop)
    energies, residuals, vectors = search.levels()
    if search.converged:
        states = {f"state{i}": vector for i, vector in enumerate(vectors)} if task.states else {}
        data = {"energies": energies, "residuals": residuals, "matvecs": search.matvecs}
        saves.save(states, {"finished": True, **data})
        del states
    elif search.exhausted and saves.active:  # worth resuming with a higher limit
        saves.save(*search.snapshot())
    failure, matvecs = "" if search.converged else failure_message(search), search.matvecs
    del search  # so that its basis is freed with the last of `vectors`
    result = _result(H, task, (energies, residuals, vectors), matvecs)
    if failure:
        raise ConvergenceError(failure, result)
    return result


def solve_densely(H: LinearMap, task: Task) -> Eigenpairs | None:
    """The result by LAPACK, or None if `tol` is so near rounding that only Lanczos may meet it."""
    matrix = (H := whole(H)).to_scipy()
    diagonal, largest = matrix.diagonal().real, float(np.abs(matrix.data).max(initial=0))
    require_representable(H, largest)
    seed = None if task.method else task.seed
    wanted = min(task.k, H.space.dim), task.states, task.near
    result = dense.some_levels(H, matrix, *wanted, seed, task.symmetry)
    energy, residual = float(np.abs(result.energies).max()), float(result.residuals.max())
    # No element of a Hermitian matrix exceeds its norm, and none on the diagonal its top level.
    width = float(diagonal.max()) - float(result.energies[0]) if H.space.dim > 1 else np.inf
    scales = Scales.of(H, task.tol).with_level(largest).with_level(energy)._replace(width=width)
    if not scales.resolves(energy, residual):
        raise ConvergenceError(f"{scales.unresolved(energy, residual)}, or raise tol.", result)
    return result if scales.accepts(energy, residual) else None


def new_search(H: LinearMap, task: Task) -> Search:
    require_jax()
    if task.near is not None:
        return interior.Interior(H, task, task.near)
    return two_pass.TwoPass(H, task) if task.k == 1 else thick_restart.ThickRestart(H, task)


def iterate(search: Search, saves: Checkpoint, stop: threading.Event | None = None) -> None:
    """Advance a search until it has finished, saving when a save is due."""
    with progress_bar("Lanczos", unit=" matvecs", initial=search.matvecs) as bar:
        while True:
            search.advance()
            if search.finished:
                return
            if saves.due():
                saves.save(*search.snapshot())
            if stop is not None and stop.is_set():
                raise Interrupted
            if math.isfinite(search.error):
                bar.set_postfix_str(f"residual {search.error:.0e}, tol {search.task.tol:g}", False)
            bar.total = search.expected_matvecs
            bar.update(search.matvecs - bar.n)


def failure_message(search: Search) -> str:
    """Why a search that has finished has not converged, and what to change."""
    scales, tol, (energies, residuals, _) = search.scales, search.task.tol, search.levels()
    energy, residual = np.abs(energies).max(), residuals.max()
    reached = residual / (scales.norm or 1)
    floor = rounding_floor(float(scales.norm), search.H.space.dtype)
    is_rounding = not scales.resolves(energy, 0.0) or (reached > tol and residual <= floor)
    if not search.exhausted and search.task.near is not None and not is_rounding:
        return (
            f"the filter cannot tell these levels from the next in {search.H.space.dtype}, since "
            f"too many are nearly degenerate. The residual is {reached:.1e} ‖H‖. "
            "Raise k or tol, or use method='dense'."
        )
    if not search.exhausted and reached <= tol:
        return f"{scales.unresolved(energy, residual)}, or raise tol."
    if not search.exhausted:
        return (
            f"rounding in {search.H.space.dtype} holds the residual at {reached:.1e} ‖H‖, "
            f"above tol={tol:g}. Raise tol."
        )
    if reached > tol:
        state = f"the residual is {reached:.1e} ‖H‖, above tol={tol:g}"
    elif not scales.reached(energy, residual):
        state = f"the residual is {residual:.1e}, too large for the finest scale of H"
    else:
        state = "the search for further states had not ended"
    return f"after {search.matvecs} matvecs, {state}. Raise max_matvecs, or tol."


def _result(H: LinearMap, task: Task, found: Levels, matvecs: int) -> Eigenpairs:
    """Flatten the states. `vectors` is emptied on the way, to free the memory behind it."""
    (energies, residuals, vectors), states = found, None
    if task.states:
        states = stacked(H.space, len(energies), (vectors.pop(0)() for _ in energies))
    dtype = np.finfo(H.space.dtype).dtype
    return Eigenpairs(energies.astype(dtype), states, residuals.astype(dtype), matvecs)
