"""The checkpoint of an evolution: what it holds, and which calls may go on from it."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, cast

import jax
import numpy as np

from ...common.types import Array, Json, PathLike
from ...interface.states import unpadded
from ...runtime.transfers import LazyArray, on_host, split_axes
from ...storage import functions, kept_states
from ...storage.checkpoint import Checkpoint
from ...storage.migrations import EvolveCall
from ...storage.stored_form import StoredMap
from ..scales import epsilon
from ..updates import combine, length, rescale
from ..vectors import sample_vector
from . import recognition
from .job import Job
from .observations import Observations
from .propagators import Tally

# These data hold what `observe` returned, which may be as large as a state.
_OBSERVED = "observed_", "sample_"
_Readers = Mapping[str, Callable[[], jax.Array]]


@dataclasses.dataclass
class Progress:
    """How far a run has come. Times are measured from `Job.origin`.

    Attributes:
        current: the time and the vector from which the run goes on.
        other_leg: the same on the other side of `t0`, from which an extension would go on.
        final: the vector at the last time given, once it has been passed.
    """

    observations: Observations
    tally: Tally = dataclasses.field(default_factory=Tally)
    current: tuple[float, jax.Array] | None = None
    other_leg: tuple[float, jax.Array] | None = None
    final: jax.Array | None = None


class Saves:
    """A `Checkpoint` that stores `Progress`. With `path=None` it does nothing."""

    def __init__(self, job: Job, path: PathLike | None, every: float) -> None:
        self._job, self.active = job, path is not None
        arguments: dict[str, Json] = {"solver": "evolve", "tol": job.tol, "t0": float(job.t0)}
        arguments |= {"imaginary": job.imaginary, "krylov": job.krylov, "max_step": job.max_step}
        arguments |= {"driven": job.drive is not None}
        self.checkpoint = Checkpoint(path, job.operator, arguments, every)
        self._space = cast(StoredMap, job.operator).space
        self._functions: dict[str, Any] = {}
        self._sample: list[Array] = []
        self._name = recognition.observe_name(job)

    def _refuse(self, subject: str, difference: str) -> None:
        if difference:
            raise self.checkpoint.refusal(subject, difference)

    def _probe(self) -> jax.Array:
        """A random state. On it two smooth functions agree only if they agree everywhere."""
        vector = sample_vector(self._job.operator)
        return rescale(1 / length(vector), vector)

    def _observed(self, observations: Observations, vector: jax.Array) -> list[Array]:
        leaves = observations.leaves(self._job.observer(vector))
        if any(leaf.dtype.kind not in "biufc" for leaf in leaves):
            raise TypeError("with a checkpoint, observe must return numbers or arrays of numbers")
        return [leaf if split_axes(leaf) else on_host(leaf) for leaf in leaves]

    def _as_stored(self, arrays: list[Array]) -> list[LazyArray]:
        return [unpadded(self._space, array) for array in arrays]

    def restore(self) -> Progress:
        """The progress of the last save, or of a new run. Another calculation's is refused."""
        job, progress = self._job, Progress(Observations(len(self._job.times)))
        if not self.active:
            return progress
        call = EvolveCall(np.asarray(job.times), job.observe is None, self.checkpoint.refusal)
        with self.checkpoint.reading(_OBSERVED, call) as saved:
            if saved is not None:
                self._resume(progress, *saved)
        if job.drive is not None and "H(t)" not in self._functions:
            self._functions["H(t)"] = recognition.describe_drive(job)
        if self._name == "a function" and "observe" not in self._functions:
            code, self._sample = functions.describe(
                job.observe, lambda: self._observed(progress.observations, self._probe())
            )
            self._functions["observe"] = recognition.describe_observe(job, self._probe(), code)
        if not self._sample:
            self._sample = self._observed(progress.observations, self._probe())
        return progress

    def save(self, progress: Progress) -> None:
        assert progress.current is not None
        # The start itself, since a hash of it would change with the order of the rows.
        vectors: dict[str, jax.Array | Callable[[], jax.Array]] = {"initial": self._job.initial}
        data: dict[str, object] = {
            "tally": dataclasses.asdict(progress.tally),
            "observes": self._name,
        }
        data |= {"times": self._job.times, "filled": progress.observations.filled}
        stacks = self._as_stored(progress.observations.saved())
        data |= {f"observed_{i}": rows for i, rows in enumerate(stacks)}
        data |= kept_states.basis_arrays(self._space, stacks)
        data["time"], vectors["current"] = progress.current
        if progress.other_leg is not None:
            data["other_time"], vectors["other_leg"] = progress.other_leg
        if progress.final is not None:
            vectors["final"] = progress.final
        if self._name != "density":
            vectors["probe"] = self._probe
            data |= {f"sample_{i}": leaf for i, leaf in enumerate(self._as_stored(self._sample))}
        self.checkpoint.save(vectors, {**data, **self._functions})

    def _resume(self, progress: Progress, vectors: _Readers, data: dict[str, Any]) -> None:
        job = self._job

        def other_start(extra_tol: float) -> str:
            same = _same_vector(vectors["initial"](), job.initial(), extra_tol)
            return "" if same else "it started from another psi"

        self.checkpoint.require_same("calculation", other_start)
        data = {**data, **self._kept_states_for_this_machine(progress.observations, vectors, data)}
        if job.drive is not None:
            self.checkpoint.require_same(
                "H(t)", partial(recognition.drive_difference, job, data["H(t)"])
            )
        rows, sources = self._rows_reached(data)
        self._require_same_observe(progress.observations, vectors, data)
        progress.observations.refill(rows, sources, _numbered(data, "observed"))
        progress.tally = Tally(**data["tally"])
        if len(np.unique(job.times)) > len(np.unique(data["times"])):
            progress.tally.inherited = progress.tally.error

        progress.current = data["time"], vectors["current"]()
        if "other_leg" in vectors:
            progress.other_leg = data["other_time"], vectors["other_leg"]()
        if progress.observations.filled[-1]:
            held = {job.start: job.initial, data["time"]: vectors["current"]}
            if "other_leg" in vectors:
                held[data["other_time"]] = vectors["other_leg"]
            if "final" in vectors:
                held[data["times"][-1] - job.origin] = vectors["final"]
            if (last := data["times"][sources[-1]] - job.origin) not in held:
                missing = f"it has not kept the state at {job.times[-1]:g}, the last time here"
                self._refuse("list of times", missing)
            progress.final = held[last]()

    def _kept_states_for_this_machine(
        self, observations: Observations, vectors: _Readers, data: Mapping[str, Any]
    ) -> dict[str, LazyArray]:
        """The observations in another basis, converted: those that differ on the probe."""
        space, found = self._space, {}
        if kept_states.PREFIX + "data" not in data or "probe" not in vectors:
            return {}
        if (change := kept_states.change_of_basis(space, data)) is None:
            return {}
        given = self._as_stored(self._observed(observations, vectors["probe"]()))
        for i, (then, now) in enumerate(zip(_numbered(data, "sample"), given, strict=False)):
            axes = kept_states.state_axes(space, then, first=0)
            if len(axes) == 1 and recognition.value_difference([then], [now], space.dtype, 0.0):
                for name, axis in (f"sample_{i}", axes[0]), (f"observed_{i}", axes[0] + 1):
                    states = kept_states.converted(space, data[name], axis, change)
                    found[name] = LazyArray.of(states)
        return found

    def _rows_reached(self, data: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """The places among this call's times that the saved run has reached, and among its own."""
        old, new, t0 = data["times"], np.asarray(self._job.times), float(self._job.t0)
        if len(lost := old[_matches(old, new) < 0]):
            self._refuse("list of times", f"it has the time {lost[0]:g}, which is missing here")
        sources = _matches(new, old)
        done = (sources >= 0) & data["filled"][sources]
        legs = np.array([data["time"], data.get("other_time", data["time"])]) + self._job.origin
        passed = np.concatenate([old[data["filled"]], legs, [t0]])
        if len(skipped := new[~done & (passed.min() <= new) & (new <= passed.max())]):
            self._refuse(
                "list of times",
                f"it has passed {skipped[0]:g} without observing it, "
                f"and can only go on beyond {passed.min():g} to {passed.max():g}",
            )
        return np.flatnonzero(done), sources[done]

    def _require_same_observe(
        self, observations: Observations, vectors: _Readers, data: Mapping[str, Any]
    ) -> None:
        job, stacks, space = self._job, _numbered(data, "observed"), self._space

        def compare(stored: list[LazyArray], vector: jax.Array) -> list[Array]:
            given = self._observed(observations, vector)

            def difference(extra_tol: float) -> str:
                now = self._as_stored(given)
                found = recognition.value_difference(stored, now, vector.dtype, extra_tol)
                are_states = any(kept_states.state_axes(space, leaf, 0) for leaf in stored)
                if found and are_states and kept_states.PREFIX + "data" not in data:
                    found += " (states kept before release 0.4 resume only on their own machine)"
                return found

            self.checkpoint.require_same("`observe`", difference)
            return given

        def compare_held_states() -> None:
            for row, name in kept_states.rows_with_states(data, job.origin):
                compare([_row(stack, row) for stack in stacks], vectors[name]())

        if data["observes"] is None:  # it is known only by its values
            compare(_numbered(data, "sample"), vectors["probe"]())
            compare_held_states()
        elif data["observes"] != self._name:
            self._refuse("`observe`", f"it is {data['observes']} there and {self._name} here")
        elif self._name == "a function":
            probe = vectors["probe"]()
            sample = compare(_numbered(data, "sample"), probe)
            if found := recognition.observe_difference(job, data["observe"], probe):
                self._refuse("`observe`", found)
            if found is None:
                compare_held_states()
                recognition.warn_of_samples_only("`observe`", "on a few states")
            elif data["observe"]["code"] and _same_vector(probe, self._probe()):
                self._sample, self._functions["observe"] = sample, data["observe"]
        elif self._name == "the state":  # kept states are flat, and their order may have changed
            compare(_numbered(data, "sample"), vectors["probe"]())
        else:
            self._sample = self._observed(observations, job.initial())


def _row(stack: LazyArray, row: int) -> LazyArray:
    size = stack.size // stack.shape[0]
    return LazyArray(
        stack.shape[1:], stack.dtype, lambda a, b: stack.read(row * size + a, row * size + b)
    )


def _numbered(data: Mapping[str, Any], prefix: str) -> list[LazyArray]:
    return [data[f"{prefix}_{i}"] for i in range(sum(k.startswith(f"{prefix}_") for k in data))]


def _same_vector(stored: jax.Array, given: jax.Array, extra_tol: float = 0.0) -> bool:
    """Equal but for rounding. This overwrites `stored`."""
    size = length(given)
    difference = combine(1 / size, stored, -1 / size, given, 0, given)
    return length(difference) <= 100 * epsilon(given.dtype) + extra_tol


def _matches(times: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The place of each time in `among`, or -1. Two `linspace`s differ in their last bits."""
    order = np.argsort(among)
    above = np.searchsorted(among[order], times).clip(max=len(among) - 1)
    above, below = order[above], order[np.maximum(above - 1, 0)]
    nearest = np.where(np.abs(among[above] - times) <= np.abs(among[below] - times), above, below)
    return np.where(np.abs(among[nearest] - times) <= 4 * np.spacing(np.abs(times)), nearest, -1)
