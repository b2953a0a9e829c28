"""Solving many sectors of an operator, of which equal ones are solved once."""

import collections
import concurrent.futures
import contextlib
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import jax
from jax.sharding import Mesh

from ..common.arguments import boolean, integer, split_key
from ..common.errors import ConvergenceError
from ..common.types import Json, MomentumLike, PathLike, SectorKey
from ..interface.budget import require_gathering
from ..interface.protocols import LinearMap
from ..interface.results import Eigenpairs
from ..operators.algebra import in_sector, on_device, on_their_rows
from ..operators.equal_sectors import equal_sectors, split_by_rotation
from ..operators.half import Half, halving
from ..operators.hermiticity import require_hermitian
from ..operators.operator import Operator, terms_of
from ..operators.polynomial import Expression
from ..runtime.devices import checked_devices
from ..runtime.progress import progress_bar
from ..runtime.signals import Interrupted
from ..space.sector import Sector, resolved_momenta
from ..space.setup import Setup
from ..storage.checkpoint import DEFAULT_INTERVAL, Checkpoint
from .eigen.eigenproblem import Task
from .eigen.eigsh import check_states, plan, solve

Places = Sequence[jax.Device | None]
Result = TypeVar("Result")


def sweep(
    H: Operator,
    k: int = 1,
    *,
    near: float | None = None,
    momenta: Iterable[MomentumLike | SectorKey] | None = None,
    devices: int | jax.Device | Sequence[jax.Device] | Mesh | None = None,
    symmetry: bool = True,
    rotations: bool = False,
    tol: float | None = None,
    states: bool = False,
    method: str | None = None,
    seed: int = 0,
    max_matvecs: int | None = None,
    max_vectors: int | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = DEFAULT_INTERVAL,
) -> dict[Any, Eigenpairs]:
    """`eigsh` in every momentum sector of H's system, with shared tables and compiled code.

    A sector with fewer than k states gives all that it has, and an empty one gives none.

    Args:
        H: the operator, in any one of the sectors.
        k: the number of states in each sector.
        momenta: the sectors to solve; by default all. (momentum, (m, n)) names a rotation sector.
        devices: a count or a list of JAX devices, each of which takes whole sectors.
        symmetry: solve only one of the sectors that a rotation, a mirror or a magnetic translation
            makes equal. The others get its energies, and name it in `.copied_from`. With `states`,
            all are solved. False also keeps each search from taking half of its sector.
        rotations: also split each momentum by the largest turn that keeps it and H. Each n has
            its own tables and its own compilation.

    The other arguments are those of `eigsh`, and hold for each sector.

    Returns:
        {momentum: result}, with each momentum reduced to one of `basis.momenta`. With `rotations`
        the keys are (momentum, (m, n)), with (0, 1) where there is no turn.

    Raises:
        ConvergenceError: after all the sectors have been tried; `.result` holds them all.
    """
    require_hermitian(terms := terms_of(H))
    symmetry, rotations = boolean("symmetry", symmetry), boolean("rotations", rotations)
    names = _checked_keys(momenta, terms.target, rotations)
    if rotations:
        names = {key: _with_rotation(key) for key in split_by_rotation(terms, list(names))}
    places = _checked_devices(devices, terms.target)[: len(names)]
    options = {"tol": tol, "states": states, "seed": seed, "near": near, "method": method}
    limits = {"max_matvecs": max_matvecs, "max_vectors": max_vectors}
    operators = on_their_rows(terms, names)
    searches = Searches(operators, places, k, symmetry, saved=bool(checkpoint), **options, **limits)
    task = searches.example  # for what the user gave, which all of them share
    for own in set(operators.values()):
        kept = task.states * (task.k * len(names) + 1)
        require_gathering(own.target, kept, "Keeping every sector's states")
    failures: dict[SectorKey, str] = {}

    def solved(
        block: Operator, saves: Checkpoint, device: jax.Device | None, stop: threading.Event
    ) -> Eigenpairs:
        searched, own = searches.next(block, device)
        searched.require_hermitian()  # a product may be so in some sectors only
        try:
            return solve(searched, own, saves.with_operator(searched), stop)
        except ConvergenceError as error:
            failures[block.space.key] = str(error)
            return error.result

    saving = checkpoint, task.job("sweep"), checkpoint_every
    copying = symmetry and not task.states
    found, copies = in_each_sector(operators, solved, copying, *saving, places, searches.rank)
    for key, source in copies.items():
        energies, residuals = found[source].energies.copy(), found[source].residuals.copy()
        found[key] = Eigenpairs(energies, None, residuals, 0, copied_from=names[source])
        if source in failures:
            failures[key] = failures[source]
    results = {name: found[key] for key, name in names.items()}
    if failures:
        failed = [key for key in names if key in failures]
        raise ConvergenceError(
            f"{len(failed)} of {len(names)} sectors did not converge. "
            f"In {names[failed[0]]}, {failures[failed[0]]}",
            results,
        )
    for key in names if task.states else ():
        check_states(Operator(in_sector(operators[key], key)), task, results)
    return results


class Searches:
    """What to search in each sector, and its `plan`. `operators` are from `on_their_rows`.

    The first sector of each turn is planned at once, for the device with the least room. Those on
    other tables wait until they are next, so that those of all the halves are never held together.
    """

    def __init__(
        self,
        operators: Mapping[SectorKey, Expression],
        places: Places,
        k: int,
        symmetry: bool = True,
        **options: Any,
    ) -> None:
        # CPU devices all draw on the host's memory.
        sharing = max(sum(p is not None and p.platform == "cpu" for p in places), 1)
        self._k, self._left, self._lock = integer("k", k, 1), len(operators), threading.Lock()
        self._options = {**options, "sharing": sharing, "symmetry": symmetry}
        self._halves = symmetry and options.get("method") != "dense"
        self._tasks: dict[Setup, Task] = {}
        self._ranks: dict[object, int] = {None: 0}
        for H in dict.fromkeys(operators.values()):
            block = Operator(in_sector(H, next(key for key in operators if operators[key] is H)))
            tasks = [self._plan(self._searched(block, place)) for place in places]
            self.example = self._tasks[self._sector.setup] = min(tasks, key=lambda t: t.vectors)

    def _searched(self, block: Operator, device: jax.Device | None) -> LinearMap:
        """Its sector is kept, and with that its tables, for the next search."""
        H = block.halved(device) if self._halves else Operator(on_device(terms_of(block), device))
        self._sector = H.space.entries if isinstance(H, Half) else block.space
        return H

    def _plan(self, H: LinearMap) -> Task:
        return plan(H, self._k, extra_vectors=self._k * (self._left - 1), **self._options)

    def rank(self, block: Operator) -> int:
        """Sectors on the same tables go together. Whole ones lead, since they may not fit."""
        group = halving(terms_of(block)) if self._halves else None
        return self._ranks.setdefault(group, len(self._ranks))

    def next(self, block: Operator, device: jax.Device | None) -> tuple[LinearMap, Task]:
        with self._lock:
            H = self._searched(block, device)
            task = self._tasks.get(self._sector.setup) or self._plan(H)
            self._left -= 1
            return H, task


def in_each_sector(
    operators: Mapping[SectorKey, Expression],
    function: Callable[[Operator, Checkpoint, jax.Device | None, threading.Event], Result],
    use_symmetry: bool,
    checkpoint: PathLike | None,
    job: Mapping[str, Json],
    every: float = DEFAULT_INTERVAL,
    places: Places = (None,),
    rank: Callable[[Operator], int] = lambda _: 0,
) -> tuple[dict[SectorKey, Result], dict[SectorKey, SectorKey]]:
    """The results of `function`, and the sectors that it was spared, each with an equal one.

    `operators` are from `on_their_rows`. The function gets H in a sector, that sector's checkpoint,
    its device, and an event that asks it to stop. The sectors are taken by their `rank`.
    """
    results, stop = dict[SectorKey, Result](), threading.Event()
    # Momentum 0 identifies H, so that a run resumes whichever sector H was built in.
    H = next(iter(operators.values()))
    symmetry = H.target.symmetry
    first, system = (
        in_sector(H, symmetry.key(0)),
        symmetry.identity() | symmetry.translations.label(0),
    )
    with Checkpoint(checkpoint, Operator(first), job, every, system) as saves:
        # Of equal sectors, one with work in the checkpoint is solved, or else the first.
        ranked = sorted(operators, key=lambda key: not saves.has_started(key))
        sources = equal_sectors(H, ranked) if use_symmetry else {}
        copies = {key: source for key, source in sources.items() if source != key}
        solved = [key for key in operators if key not in copies]
        solved.sort(key=lambda key: rank(Operator(in_sector(operators[key], key))))
        saves.save({}, {})

        def run(i: int, device: jax.Device | None) -> None:
            block = Operator(in_sector(operators[solved[i]], solved[i]))
            results[solved[i]] = function(block, saves.sector(block, solved[i]), device, stop)
            bar.update()

        with progress_bar("sectors", len(solved)) as bar:
            _run_on_devices(run, len(solved), places, stop)
    return results, copies


def _checked_keys(momenta: object, sector: Sector, rotations: bool) -> dict[SectorKey, SectorKey]:
    """{a sector's own key: its key in the result}. They differ where the rotation is (0, 1)."""
    if momenta is None:
        every = sector.symmetry.momenta() if rotations else resolved_momenta(sector)
        return {momentum: momentum for momentum in every}
    if isinstance(momenta, str) or not isinstance(momenta, Iterable):
        raise TypeError(f"momenta must be a list such as [(0, 0), (0, 1)], got {momenta!r}")
    given, names = list(momenta), dict[SectorKey, SectorKey]()
    if not (rotations or any(split_key(key)[1] is not None for key in given)):
        resolved_momenta(sector)
    if not given or (any(key is None for key in given) and any(sector.symmetry.resolved)):
        raise ValueError(f"momenta must name one or more sectors, got {given!r}")
    for name in given:
        setup, number = sector.setup.with_key(name)
        key = setup.symmetry.key(number)
        names.setdefault(key, key if split_key(name)[1] is None else _with_rotation(key))
    return names


def _with_rotation(key: SectorKey) -> SectorKey:
    momentum, rotation = split_key(key)
    return momentum, rotation or (0, 1)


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
