"""The ground state by two passes of Lanczos, in three or more vectors.

See Cullum and Willoughby, "Lanczos Algorithms for Large Symmetric Eigenvalue Computations" (1985).

1. The first pass runs until the lowest eigenvector y of the Lanczos matrix has a small |β y_last|,
   which estimates the residual.
2. The second pass makes the same vectors v_j again, and sums the state Σ y_j v_j.
3. One step from that state measures its energy and residual. If rounding has left the residual too
   large, that step was the first of another cycle.

For the energy alone the first pass suffices, if |β y_last| plus a floor for rounding is small
enough. Below that floor the estimate is false, and only a measured residual can be trusted.

Further vectors shorten the second pass: the first v_j are kept, and a `RunningSum` has the last.
"""

import functools
import math
from collections.abc import Mapping

import jax
import numpy as np

from ...interface.protocols import LinearMap
from ..lanczos import Recurrence, Scalars, steps_to_convergence
from ..scales import Scales, require_representable, rounding_floor
from ..tridiagonal import ritz_pairs
from ..updates import add_scaled, assign, rescale, scaled
from ..vectors import random_vector
from .eigenproblem import LazyVector, Levels, SavedData, Snapshot, Task
from .running_sum import RunningSum, energy_guess

LEAST_VECTORS = 3
_MOST_VECTORS = 1000
# A larger vector comes from the system, which takes a CPU longer than the products that it saves.
_WORTH_KEEPING_BYTES = 2**17
# Beyond this size, a CPU holds no vector only to save time beside a checkpoint.
_LARGE_BYTES = 2**28
# The host's work per step grows with the length of a pass, so a pass ends here and restarts.
_LONGEST_PASS = 20_000
# Restarts allowed when the estimated residual converges but the measured one does not halve.
_MOST_STALLS = 2
# The shares of the goal for the residual of the Ritz vector, and for what a running sum adds to it.
_RITZ_SHARE, _SUM_SHARE = 0.5, 0.75
# A ‖H‖ or a scale below its bound lowers the goal, so one pass is planned only with this margin.
_FLOOR_SHARE = 0.1
# The step of the first test of convergence, and the steps between tests until a running sum starts.
_FIRST_TEST, _STEPS_BEFORE_SUM = 16, 8


def may_take_one_pass(H: LinearMap, tol: float) -> bool:
    """Whether rounding is far enough below the largest goal that a search of H can have."""
    bound = float(H.norm_bound())
    goal = float(Scales.of(H, tol).with_level(bound).goal(bound))
    return rounding_floor(bound, H.space.dtype) < _FLOOR_SHARE * goal


def useful_vectors(vector_bytes: int, platform: str, saved: bool, allowed: int | None) -> int:
    """How many vectors to hold, if they fit. `allowed` is the user's limit."""
    if allowed or platform != "cpu":
        return min(allowed or _MOST_VECTORS, _MOST_VECTORS)
    if vector_bytes <= _WORTH_KEEPING_BYTES:
        return _MOST_VECTORS
    # A running sum needs four. With a checkpoint it needs five, which only smaller vectors get.
    return 4 + (saved and vector_bytes <= _LARGE_BYTES)


class TwoPass:
    """A search for the lowest level.

    Attributes:
        vector: in a first pass its start, or None if that can be drawn again; in a second pass
            the sum so far.
        weights: y, from the step with the least `estimate` of the residual so far.
        building: whether this is a second pass.
        kept: the first Lanczos vectors, each with the scalars from which its step is taken.
    """

    lanczos: Recurrence
    expected_matvecs = None

    def __init__(self, H: LinearMap, task: Task) -> None:
        self.H, self.task = H, task
        self._floor = functools.partial(rounding_floor, float(H.norm_bound()), H.space.dtype)
        self.matvecs = self.stalls = 0
        self.scales, self.energy, self.residual = Scales.of(H, task.tol), 0.0, math.inf
        self.converged = self.exhausted = self.finished = False
        self.vector: jax.Array | None = None
        self._clear()

    def _clear(self) -> None:
        self.coefficients: list[tuple[float, float]] = []
        self.ritz_values: list[float] = []
        self.weights, self.estimate, self.building = np.ones(1), math.inf, False
        self.next_test = min(_FIRST_TEST, self.H.space.dim)
        self.kept: list[tuple[jax.Array, Scalars]] = []
        self.running_sum: RunningSum | None = None

    @property
    def error(self) -> float:
        norm = float(self.scales.norm)
        return min(self.estimate, self.residual) / norm if norm else math.inf

    @property
    def _spare_vectors(self) -> int:
        """The vectors allowed in addition to the recurrence's two and the start."""
        return self.task.vectors - 2 - (self.vector is not None)

    def _out_of_matvecs(self, steps: int) -> bool:
        """Whether one more step, a second pass of `steps` and the check would be too many."""
        return self.matvecs + steps + 2 > self.task.max_matvecs

    def advance(self) -> None:
        if not self.matvecs:
            start = random_vector(self.H, self.task.seed)
            # A checkpoint needs the start itself, since other devices would draw another one.
            self.vector = scaled(1, start) if self.task.saved else None
            self.lanczos = Recurrence(self.H, start)
            del start
        if self.building:
            self._second_pass()
        if not self.building:
            self._first_pass()

    def _first_pass(self) -> None:
        lanczos = self.lanczos
        if len(self.kept) == lanczos.steps < self._spare_vectors - 2:
            self.kept.append((scaled(1, lanczos.current), lanczos.scalars))
        lanczos.advance()
        self.matvecs += 1
        if self.running_sum is not None:
            self.running_sum.add(lanczos)
        if lanczos.steps == 1:
            self.coefficients = lanczos.read()[-1:]  # any others are those of a second pass
            self._check_start(*self.coefficients[0])
        if self.task.one_pass:
            last = self.matvecs >= self.task.max_matvecs
        else:
            last = self._out_of_matvecs(lanczos.steps + 1)
        last = last or lanczos.steps >= _LONGEST_PASS
        if not self.finished and (last or lanczos.steps >= self.next_test):
            self._test_convergence(last)

    def _check_start(self, energy: float, residual: float) -> None:
        """Take the measured energy and residual of a cycle's start, and decide whether to go on."""
        self.stalls = 0 if residual < self.residual / 2 else self.stalls
        self.energy, self.residual = energy, residual
        self.exhausted, stalled = self._out_of_matvecs(2), self.stalls > _MOST_STALLS
        if self.matvecs == 1:  # β is a scale of H, and no rounding has accumulated yet
            require_representable(self.H, math.hypot(energy, residual))
            self.scales = self.scales.with_step(energy, residual)
            self.converged = bool(residual <= self.scales.goal(energy))
            stalled = stalled or self.converged
        else:
            self.converged = self.scales.reached(energy, residual)
        if stalled:
            self.converged = bool(self.scales.accepts(energy, residual))
        self.finished = self.converged or self.exhausted or stalled
        if residual <= self.task.tol * self.scales.norm:  # the Krylov space may have closed
            self.next_test = 1

    def _test_convergence(self, last: bool) -> None:
        """Read the latest steps, and then end the pass or set the next test."""
        earlier, pairs = self.estimate, self.lanczos.read()
        if not pairs:  # the only step was read by `_check_start`
            pairs = [self.coefficients.pop()]
        for alpha, beta in pairs:
            self.coefficients.append((alpha, beta))
            steps = len(self.coefficients)
            if steps > 1:
                self.scales = self.scales.with_step(alpha, beta)
            closed = beta <= self.task.tol * self.scales.norm
            if steps % (4 + steps // 50) and steps < self.lanczos.steps and not closed:
                continue
            values, vectors = ritz_pairs(self.coefficients, 2)
            self.ritz_values.append(energy := float(values[0]))
            self.scales = self.scales.with_level(energy)
            goal, estimate = float(self.scales.goal(energy)), abs(beta * float(vectors[-1, 0]))
            wanted = _RITZ_SHARE * goal
            if self.task.one_pass:
                wanted = max(wanted, goal - self._floor(steps))
            converged = estimate <= wanted
            # Near rounding the estimate rises again, as a spurious (ghost) eigenvalue forms.
            rounding = float(self.scales.epsilon * self.scales.norm)
            rising = 10 * self.estimate < min(estimate, 160 * rounding)
            if converged or estimate < self.estimate or (last and not rising):
                self.estimate, self.weights = estimate, vectors[:, 0]
            if rising or (closed and converged):
                break

        multiple = 0.0
        if self.running_sum is not None:
            multiple, misfit = self.running_sum.fit(
                self.coefficients, energy, vectors[:, 0], rounding
            )
            if not misfit <= _SUM_SHARE * goal:  # the guess of the energy was too early
                self.running_sum = None
        if (stalled := rising or self.estimate <= wanted) or last:
            if self.task.one_pass:
                self._finish_without_state()
            if not self.finished:
                self.stalls += stalled
                self._start_second_pass(multiple)
            return
        ahead = steps_to_convergence(earlier, self.estimate, wanted, len(pairs))
        if self.running_sum is None and self._spare_vectors >= 2:
            room = self._spare_vectors - 2 - steps if len(self.kept) == steps else 0
            shift = energy_guess(self.ritz_values, float(values[-1]) - energy, _SUM_SHARE * goal)
            if not room and shift is not None and alpha > shift:
                self.running_sum = RunningSum(self.lanczos, alpha, shift)
            else:
                ahead = min(ahead, max(room, _STEPS_BEFORE_SUM))
        self.next_test = steps + ahead

    def _finish_without_state(self) -> None:
        """Finish with the Ritz value, if it is good enough or no second pass can be afforded."""
        steps = len(self.weights)
        energy = float(ritz_pairs(self.coefficients[:steps], 1)[0][0])
        residual = self.estimate + self._floor(steps)
        scales = self.scales
        self.converged = bool(residual <= scales.goal(energy) and scales.accepts(energy, residual))
        self.exhausted = not self.converged and self._out_of_matvecs(steps)
        if self.converged or self.exhausted:
            self.energy, self.residual, self.finished = energy, residual, True

    def _start_second_pass(self, multiple: float) -> None:
        """Make `vector` the sum so far, and leave the recurrence at the first vector it lacks."""
        lanczos, start, total = self.lanczos, self.vector, None
        if self.running_sum is not None and len(self.weights) == lanczos.steps:
            total = self.running_sum.times(multiple)
            self.weights = self.weights[: self.running_sum.first]
        self.running_sum, self.building = None, True
        kept, self.kept = self.kept[: len(self.weights)], []
        if len(kept) > 1:
            total = rescale(0, lanczos.release()) if total is None else total
            for weight, (vector, scalars) in zip(self.weights, kept[:-1], strict=False):
                total = add_scaled(1, total, weight, vector, scalars.length)
            lanczos.previous, (lanczos.current, lanczos.scalars) = kept[-2][0], kept[-1]
            lanczos.steps = len(kept) - 1
        elif start is None:
            lanczos.release()
            lanczos.start_from(random_vector(self.H, self.task.seed))
        else:
            lanczos.start_from(assign(lanczos.release(), 1, start))
        self.vector = assign(start, 0, lanczos.current) if total is None else total

    def _second_pass(self) -> None:
        """Add the current vector to the sum, and make the next one or start another cycle."""
        assert self.vector is not None
        lanczos, weight = self.lanczos, self.weights[self.lanczos.steps]
        self.vector = add_scaled(1, self.vector, weight, lanczos.current, lanczos.scalars.length)
        if lanczos.steps + 1 < len(self.weights):
            lanczos.advance()
            self.matvecs += 1
        else:
            lanczos.start_from(assign(lanczos.release(), 1, self.vector))
            self._clear()

    def levels(self) -> Levels:
        state = self.lanczos.previous  # the start of the last cycle, normalised
        return np.array([self.energy]), np.array([self.residual]), [lambda: state]

    def snapshot(self) -> Snapshot:
        """Kept vectors and a running sum are left out: the second pass is then just longer."""
        assert self.vector is not None
        pair, lanczos = self.lanczos.snapshot()
        alphas, betas = np.reshape(self.coefficients, (-1, 2)).T
        counters = {"matvecs": self.matvecs, "residual": self.residual, "stalls": self.stalls}
        cache = {"lanczos": lanczos, "alphas": alphas, "betas": betas, "weights": self.weights}
        cache |= {"estimate": self.estimate, "building": self.building, "next_test": self.next_test}
        return {"vector": self.vector, **pair}, {**counters, **self.scales.saved(), **cache}

    def resume(self, vectors: Mapping[str, LazyVector], data: SavedData) -> None:
        self.matvecs, self.residual, self.stalls = data["matvecs"], data["residual"], data["stalls"]
        self.scales, self.vector = self.scales.resumed(data), vectors["vector"]()
        if "lanczos" not in data:  # a new cycle starts from the vector
            self.lanczos = Recurrence(self.H, scaled(1, self.vector))
            return
        self.lanczos = Recurrence.resumed(self.H, vectors, data["lanczos"])
        self.coefficients = list(zip(data["alphas"].tolist(), data["betas"].tolist(), strict=True))
        self.weights, self.estimate = data["weights"], data["estimate"]
        self.building, self.next_test = data["building"], data.get("next_test", 0)
