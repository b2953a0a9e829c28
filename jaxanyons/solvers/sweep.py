"""Solving many sectors of an operator, of which equal ones are solved once."""

import collections
import concurrent.futures
import contextlib
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar, cast

import jax
from jax.sharding import Mesh

from ..common.arguments import boolean, integer
from ..common.errors import ConvergenceError
from ..common.types import Json, Momentum, MomentumLike, PathLike
from ..interface.budget import require_gathering
from ..interface.results import Eigenpairs
from ..operators.algebra import in_sector
from ..operators.equal_sectors import equal_sectors
from ..operators.hermiticity import require_hermitian
from ..operators.operator import Operator, terms_of
from ..operators.polynomial import Expression
from ..runtime.devices import checked_devices
from ..runtime.progress import progress_bar
from ..runtime.signals import Interrupted
from ..space.sector import Sector, resolved_momenta
from ..storage.checkpoint import DEFAULT_INTERVAL, Checkpoint
from .eigen.eigenproblem import Task
from .eigen.eigsh import check_states, plan, solve

Places = Sequence[jax.Device | None]
Result = TypeVar("Result")
Label = TypeVar("Label", bound=Momentum | None)


def sweep(
    H: Operator,
    k: int = 1,
    *,
    near: float | None = None,
    momenta: Iterable[MomentumLike] | None = None,
    devices: int | jax.Device | Sequence[jax.Device] | Mesh | None = None,
    symmetry: bool = True,
    tol: float | None = None,
    states: bool = False,
    method: str | None = None,
    seed: int = 0,
    max_matvecs: int | None = None,
    max_vectors: int | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = DEFAULT_INTERVAL,
) -> dict[Momentum, Eigenpairs]:
    """`eigsh` in every momentum sector of H's system, with one table build and one compilation.

    A sector with fewer than k states gives all that it has, and an empty one gives none.

    Args:
        H: the operator, in any one of the sectors.
        k: the number of states in each sector.
        momenta: the sectors to solve; by default all.
        devices: a count or a list of JAX devices, each of which takes whole sectors.
        symmetry: solve only one of the sectors that a rotation, a mirror or a magnetic translation
            makes equal. The others get its energies, and name it in `.copied_from`. With `states`,
            all are solved.

    The other arguments are those of `eigsh`, and hold for each sector.

    Returns:
        {momentum: result}, with each momentum reduced to one of `basis.momenta`.

    Raises:
        ConvergenceError: after all the sectors have been tried; `.result` holds them all.
    """
    require_hermitian(terms := terms_of(H))
    sectors, symmetry = _checked_momenta(momenta, terms.target), boolean("symmetry", symmetry)
    places = _checked_devices(devices, terms.target)[: len(sectors)]
    options = {"tol": tol, "states": states, "seed": seed, "near": near, "method": method}
    limits = {"max_matvecs": max_matvecs, "max_vectors": max_vectors}
    task = plan_sectors(terms, sectors, places, k, saved=bool(checkpoint), **options, **limits)
    kept = task.states * (task.k * len(sectors) + 1)
    require_gathering(terms.target, kept, "Keeping every sector's states")
    failures: dict[Momentum, str] = {}

    def solved(block: Operator, saves: Checkpoint, stop: threading.Event) -> Eigenpairs:
        block.require_hermitian()  # a product may be so in some sectors only
        try:
            return solve(block, task, saves, stop)
        except ConvergenceError as error:
            failures[cast(Momentum, block.space.momentum)] = str(error)
            return error.result

    saving = checkpoint, task.job("sweep"), checkpoint_every
    results, copies = in_each_sector(
        terms, sectors, solved, symmetry and not task.states, *saving, places
    )
    for momentum, source in copies.items():
        energies, residuals = results[source].energies.copy(), results[source].residuals.copy()
        results[momentum] = Eigenpairs(energies, None, residuals, 0, copied_from=source)
        if source in failures:
            failures[momentum] = failures[source]
    results = {momentum: results[momentum] for momentum in sectors}
    if failures:
        failed = [momentum for momentum in sectors if momentum in failures]
        raise ConvergenceError(
            f"{len(failed)} of {len(sectors)} sectors did not converge. "
            f"In {failed[0]}, {failures[failed[0]]}",
            results,
        )
    for momentum in sectors if task.states else ():
        check_states(Operator(in_sector(terms, momentum)), task, results)
    return results


def plan_sectors(
    H: Expression, sectors: Sequence[Momentum], places: Places, k: int, **options: Any
) -> Task:
    """One `plan` for all sectors, which fits the device with the least room."""
    # CPU devices all draw on the host's memory.
    options["sharing"] = max(sum(p is not None and p.platform == "cpu" for p in places), 1)
    options["extra_vectors"] = integer("k", k, 1) * (len(sectors) - 1)
    tasks = [plan(Operator(in_sector(H, sectors[0], place)), k, **options) for place in places]
    return min(tasks, key=lambda task: task.vectors)


def in_each_sector(
    H: Expression,
    momenta: Sequence[Label],
    function: Callable[[Operator, Checkpoint, threading.Event], Result],
    use_symmetry: bool,
    checkpoint: PathLike | None,
    job: Mapping[str, Json],
    every: float = DEFAULT_INTERVAL,
    places: Places = (None,),
) -> tuple[dict[Label, Result], dict[Label, Momentum]]:
    """The results of `function`, and the sectors that it was spared, each with an equal one.

    It gets H in a sector, that sector's checkpoint, and an event that asks it to stop.
    """
    results, stop = dict[Label, Result](), threading.Event()
    # The first sector identifies H, so that a run resumes whichever sector H was built in.
    first = Operator(in_sector(H, H.target.symmetry.momentum(0)))
    with Checkpoint(checkpoint, first, job, every) as saves:
        # Of equal sectors, one with work in the checkpoint is solved, or else the first.
        ranked: list[Any] = sorted(momenta, key=lambda k: not saves.has_started(k))
        sources: dict[Any, Momentum] = equal_sectors(H, ranked) if use_symmetry else {}
        copies = {momentum: source for momentum, source in sources.items() if source != momentum}
        solved = [momentum for momentum in momenta if momentum not in copies]
        saves.save({}, {})

        def run(i: int, device: jax.Device | None) -> None:
            block = Operator(in_sector(H, solved[i], device))
            results[solved[i]] = function(block, saves.sector(block, solved[i]), stop)
            bar.update()

        with progress_bar("sectors", len(solved)) as bar:
            _run_on_devices(run, len(solved), places, stop)
    return results, copies


def _checked_momenta(momenta: object, sector: Sector) -> list[Momentum]:
    every = resolved_momenta(sector)
    if momenta is None:
        return every
    if isinstance(momenta, str) or not isinstance(momenta, Iterable):
        raise TypeError(f"momenta must be a list such as [(0, 0), (0, 1)], got {momenta!r}")
    given = list(momenta)
    if not given or any(momentum is None for momentum in given):
        raise ValueError(f"momenta must name one or more sectors, got {given!r}")
    return [every[number] for number in dict.fromkeys(map(sector.symmetry.sector, given))]


def _checked_devices(devices: object, sector: Sector) -> list[jax.Device | None]:
    if devices is None:
        return [None]
    places = list(checked_devices(devices))
    if (
        any(place.process_index != jax.process_index() for place in places)
        or sector.devices.spans_processes
    ):
        raise ValueError(
            "whole sectors can go only to this process's devices: give each process its own "
            "momenta and jax.local_devices(), and build the basis without devices"
        )
    return places


def _run_on_devices(
    run: Callable[[int, jax.Device | None], None],
    count: int,
    devices: Places,
    stop: threading.Event,
) -> None:
    """Call `run` for each of `count` sectors: in this thread, or in one for each device."""
    waiting = collections.deque(range(count + len(devices)))

    def work(device: jax.Device | None) -> None:
        with jax.default_device(device) if device else contextlib.nullcontext():
            while not stop.is_set() and (i := waiting.popleft()) < count:
                try:
                    run(i, device)
                except Exception:
                    stop.set()
                    raise

    if list(devices) == [None]:
        return work(None)
    with concurrent.futures.ThreadPoolExecutor(len(devices)) as pool:
        try:
            workers = [pool.submit(work, device) for device in devices]
            # Python runs signal handlers only in this thread, and not while it is blocked.
            while concurrent.futures.wait(workers, timeout=0.1).not_done:
                pass
        finally:
            stop.set()
    errors = [error for worker in workers if (error := worker.exception()) is not None]
    if errors:
        raise next((error for error in errors if not isinstance(error, Interrupted)), errors[0])
