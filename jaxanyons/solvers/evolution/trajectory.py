"""Driving a propagator through the output times, with checkpoints and a progress bar."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..._errors import ConvergenceError
from ..._progress import progress_bar
from ..._results import Evolution
from ...storage.checkpoint import Checkpoint
from ..precision import epsilon
from ..updates import combine, length
from .recording import Recorder
from .stepping import Propagator, Tally


def duration(times: np.ndarray) -> float:
    """The time covered by `follow`."""
    return float(times.max(initial=0) - times.min(initial=0))


def _require_same_start(stored: jax.Array, given: jax.Array) -> None:
    if length(combine(1, stored, -1, given, 0, given)) > 100 * epsilon(given.dtype) * length(given):
        raise ValueError(
            "the checkpoint is of another calculation: it started from another psi. "
            "It was left as it is: give another path, or delete it to start afresh."
        )


def follow(
    H: Any,
    initial: Callable[[], jax.Array],
    times: np.ndarray,
    observe: Callable[[jax.Array], Any],
    propagator_for: Callable[[Tally], Propagator],
    checkpoint: Checkpoint,
    tol: float,
    explain: Callable[[float, float], str],
) -> Evolution:
    """Evolve from `initial()` out to the positive times, then again out to the negative ones.

    No step turns back, which imaginary time would not forgive. `observe` takes working vectors.
    `explain(time, error)` words the failure of a run whose error has passed `tol`.
    """
    recorder, tally, time = Recorder(len(times)), Tally(), 0.0
    # "current" is the state at `time`; "final" is the one at times[-1], once it has been passed.
    vectors: dict[str, jax.Array] = {}
    if checkpoint.active:
        recorder.prepare_to_save(observe(initial()))
    if restored := checkpoint.restore():
        vectors, saved = restored
        _require_same_start(vectors.pop("initial"), initial())
        recorder.resume(saved)
        tally, time = Tally(**saved["tally"]), saved["time"]
        del restored, saved

    def arrive(time: float, vector: jax.Array) -> None:
        vectors["current"] = vector
        rows = np.flatnonzero((times == time) & ~recorder.filled)
        if len(rows):
            recorder.record(rows, observe(vector))
        if time == times[-1]:
            vectors["final"] = vector

    def save() -> None:
        data = {"time": time, "tally": dataclasses.asdict(tally), **recorder.saved()}
        # The start itself, since a hash of it would change with the order of the rows.
        checkpoint.save({**vectors, "initial": initial}, data)

    def result(vector: jax.Array) -> Evolution:
        reached, state = times[recorder.filled], H.space.extract(vector)
        return Evolution(reached, recorder.observed(), state, float(tally.error), tally.matvecs)

    if not vectors:
        arrive(0.0, initial())
    propagator = None
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with progress_bar("evolving", duration(times), bar_format=layout) as bar:
        while not recorder.filled.all():
            propagator = propagator or propagator_for(tally)
            waiting = times[~recorder.filled]
            targets = np.unique(waiting[waiting > 0])
            if not len(targets):
                targets = np.unique(waiting)[::-1]
                if time > 0:
                    time, vectors["current"] = 0.0, initial()
            for time, vector in propagator.step(vectors["current"], time, targets):  # noqa: B020
                arrive(time, vector)
            del vector
            if not tally.error <= tol:
                raise ConvergenceError(explain(time, tally.error), result(vectors["current"]))
            bar.update((time if time >= 0 else times.max(initial=0) - time) - bar.n)
            if checkpoint.active and (recorder.filled.all() or checkpoint.due()):
                save()
    del propagator, vectors["current"]
    return result(vectors["final"])
