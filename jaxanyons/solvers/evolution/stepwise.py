"""Driving a propagator from Python through the output times, with saves and a progress bar."""

from collections.abc import Callable

import jax
import numpy as np

from ...common.errors import ConvergenceError
from ...interface.results import Evolution
from ...runtime.progress import progress_bar
from .job import Job
from .krylov import Krylov
from .propagators import ChebyshevPropagator, Tally, TaylorPropagator
from .resuming import Saves

# Propagators see only so many times ahead, so that a step costs the same however many there are.
_WINDOW = 256
Propagator = ChebyshevPropagator | TaylorPropagator | Krylov
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


class OutputTimes:
    """The distinct times of a run, and which of them have been reached.

    No step reverses direction, which in imaginary time would amplify errors. So the times reached
    always form an interval around the start.
    """

    def __init__(self, times: np.ndarray, start: float, reached: np.ndarray) -> None:
        self._order = np.argsort(times, kind="stable")
        self._sorted = times[self._order]
        self._behind = self._ahead = int(np.searchsorted(self._sorted, start))
        if len(done := np.flatnonzero(reached[self._order])):
            self._behind, self._ahead = min(self._behind, done[0]), max(self._ahead, done[-1] + 1)

    @property
    def finished(self) -> bool:
        return self._behind == 0 and not self.forwards

    @property
    def forwards(self) -> bool:
        """Whether the next time lies at or after the start."""
        return bool(self._ahead < len(self._sorted))

    def upcoming(self) -> np.ndarray:
        """The next few distinct times, in the order of their visits."""
        if self.forwards:
            return np.unique(self._sorted[self._ahead : self._ahead + _WINDOW])
        return np.unique(self._sorted[max(self._behind - _WINDOW, 0) : self._behind])[::-1]

    def reach(self, time: float) -> np.ndarray:
        """The places of `time` in the user's list, if it is the next to be visited."""
        first, last = (int(self._sorted.searchsorted(time, side)) for side in ("left", "right"))
        if first == self._ahead:
            self._ahead = last
        elif last == self._behind:
            self._behind = first
        else:
            last = first
        return self._order[first:last]


def step_through(
    job: Job, propagator_for: Callable[[Tally], Propagator], saves: Saves
) -> Evolution:
    """Evolve from `t0` out to the later times, then again from `t0` out to the earlier ones."""
    times, start = np.asarray(job.times) - job.origin, job.start
    progress = saves.restore()
    observations, tally = progress.observations, progress.tally
    outputs = OutputTimes(times, start, observations.filled)

    def record_state(time: float, vector: jax.Array) -> None:
        progress.current = time, vector
        if len(rows := outputs.reach(time)):
            observations.record(rows, job.observer(vector))
        if time == times[-1]:
            progress.final = vector

    def select_direction(forwards: bool) -> tuple[float, jax.Array]:
        """The time and state from which to continue. Those of the other direction are saved."""
        if progress.current is not None:
            time = progress.current[0]
            if time == start or (time > start) == forwards:
                return progress.current
        aside = progress.current if saves.active else None
        progress.current, progress.other_leg = progress.other_leg or (start, job.initial()), aside
        return progress.current

    def result(vector: jax.Array | None) -> Evolution:
        assert vector is not None
        reached, state = job.times[observations.filled], job.operator.space.extract(vector)
        return Evolution(reached, observations.stacked(), state, float(tally.error), tally.matvecs)

    if progress.current is None:
        record_state(start, job.initial())
    propagator = None
    with progress_bar("evolving", job.span, bar_format=_BAR) as bar:
        while not outputs.finished:
            propagator = propagator or propagator_for(tally)
            time, vector = select_direction(outputs.forwards)
            began, steps = time, propagator.step(vector, time, outputs.upcoming())
            for time, vector in steps:
                record_state(time, vector)
            if not tally.error <= job.tol:
                raise ConvergenceError(_failure(job, began, time, tally.error), result(vector))
            del vector
            covered = time - start if time >= start else job.extent[1] - job.origin - time
            bar.update(covered - bar.n)
            if saves.active and (outputs.finished or saves.checkpoint.due()):
                saves.save(progress)
    del propagator
    progress.current = progress.other_leg = None
    return result(progress.final)


def _failure(job: Job, began: float, time: float, error: float) -> str:
    """Why a run's error passed `tol` in the step from `began` to `time`."""
    place, driven = f"time {time + job.origin:g}", job.drive is not None
    if driven and np.isnan(error):
        return f"evolve could not go on from {place}: H(t) is not finite just after it. Check H."
    if driven and np.isinf(error):
        return (
            f"evolve could not go on from {place}: its steps have shrunk to nothing, because H(t) "
            "is too rough or too large there. If it jumps, give the times as `jumps`; or raise tol."
        )
    if job.imaginary:
        cause = (
            "psi has so little weight in the lowest levels, or they lie so close, "
            "that rounding errors outgrow it"
        )
    elif driven:
        job.at(time - 1e-9 * (time - began)).require_hermitian()
        cause = "rounding, or jumps of H(t), add up (give the times of any as `jumps`)"
    else:
        cause = "rounding adds up"
    return f"evolve's error reached {error:.1e} at {place}: {cause}. Raise tol from {job.tol:g}."
