"""The ground state in a few vectors: one Lanczos pass finds it, and a second builds it."""

import math
from collections.abc import Mapping

import jax
import numpy as np

from ...interface.protocols import LinearMap
from ..scales import Scales
from ..updates import combine, rescale, scaled
from .eigenproblem import (
    LazyVector,
    SavedData,
    Snapshot,
    Task,
    require_representable,
    resumed_scales,
    saved_scales,
    start_vector,
)
from .lanczos import Recurrence
from .tail import Tail, shifts_for

LEAST_VECTORS = 3
# Keeping the first Lanczos vectors saves the second pass. It is done where at least
# _WORTH_KEEPING of them fit in _KEPT_BYTES.
_KEPT_BYTES, _WORTH_KEEPING = 2**30, 64
# A tail's second shift saves only a tenth of the products, so by default it must fit in this.
_TWO_SHIFTS_BYTES = 2**31
# The host's work per step grows with the length of a pass, so a pass ends here and restarts.
_LONGEST_PASS = 20_000
# Passes in a row that may converge on paper without halving the true residual.
_PATIENCE = 2
# The shares of the goal for the residual of the Ritz vector, and for what the tail adds to it.
_RITZ_SHARE, _TAIL_SHARE = 0.5, 0.75
_SAVED = ("matvecs", "shift", "ritz_value", "residual", "estimate", "stalls", "building")


def useful_vectors(vector_bytes: int, saved: bool, allowed: int | None) -> int:
    """How many vectors to hold, if they fit. `allowed` is the user's limit."""
    kept = _KEPT_BYTES // max(vector_bytes, 1)
    if kept >= _WORTH_KEEPING:
        most = min(kept, 1000)
    elif allowed is not None or 6 * vector_bytes <= _TWO_SHIFTS_BYTES:
        most = 6 + saved
    else:
        return 4
    return min(most, allowed or most)


def _lowest(alphas: list[float], betas: list[float]) -> tuple[float, float, np.ndarray]:
    """The lowest level of the Lanczos matrix, the gap above it, and its eigenvector."""
    from scipy.linalg import eigh_tridiagonal

    if len(alphas) == 1:
        return alphas[0], 0.0, np.ones(1)
    values, vectors = eigh_tridiagonal(alphas, betas[:-1], select="i", select_range=(0, 1))
    return float(values[0]), float(values[1] - values[0]), vectors[:, 0]


class TwoPass:
    """Each cycle runs the recurrence twice from `vector`, and replaces it by the Ritz vector.

    The first step of the next cycle measures that vector's true residual. Vectors beyond three
    shorten the second pass: a `Tail` spares it the later steps, and kept vectors the earlier ones.
    """

    def __init__(self, H: LinearMap, task: Task) -> None:
        self.H, self.task, self.kernel = H, task, H.kernel()
        self.matvecs = self.stalls = 0
        self.scales, self.energy, self.residual = Scales.of(H, task.tol), 0.0, math.inf
        # Both passes must start from one guess of α_0, or their rounding errors would differ.
        self.shift = self.ritz_value = 0.0
        self.converged = self.exhausted = self.finished = False
        # None while it is the task's start vector, which can be made again.
        self.vector: jax.Array | None = None
        self.lanczos: Recurrence | None = None
        self._clear()

    def _clear(self) -> None:
        self.alphas: list[float] = []
        self.betas: list[float] = []
        self.ritz_values: list[float] = []
        self.weights, self.estimate, self.building = np.ones(1), math.inf, False
        self.kept: list[tuple[float, jax.Array]] = []
        self.after_kept: Recurrence | None = None
        self.tail, self.mixture = Tail(), np.zeros(0)

    @property
    def error(self) -> float:
        norm = float(self.scales.norm)
        return min(self.estimate, self.residual) / norm if norm else math.inf

    @property
    def _spare_vectors(self) -> int:
        """Those beside the recurrence and the start."""
        return self.task.vectors - 2 - (self.vector is not None)

    def _recurrence(self, start: jax.Array) -> Recurrence:
        return Recurrence(self.kernel, start, scaled(0, start), self.shift)

    def advance(self) -> None:
        lanczos = self.lanczos = self.lanczos or self._start_cycle()
        alpha, beta = lanczos.advance()
        self.matvecs += 1
        if self.building:
            self._add(lanczos.steps - 1, lanczos.factor, lanczos.current)
            if lanczos.steps == len(self.weights) or beta == 0:
                self._end_cycle()
            return
        if self.matvecs == 1:
            require_representable(self.H, math.hypot(alpha, beta))
        if lanczos.steps > 1 or self.matvecs == 1:  # otherwise β is a residual, and no scale of H
            self.scales = self.scales.with_step(alpha, beta)
        if lanczos.steps == 1:
            self._judge(lanczos, alpha, beta)
        if not self.finished:
            self._store(lanczos, alpha, beta)
            self._search(lanczos, beta)

    def _start_cycle(self) -> Recurrence:
        # With 4 or 6 vectors, making the start twice leaves room for one more shift of the tail.
        # A checkpoint needs the start itself, since other devices would draw another one.
        if self.vector is None and (self.task.saved or self.task.vectors not in (4, 6)):
            self.vector = start_vector(self.H, self.task)
        start = start_vector(self.H, self.task) if self.vector is None else scaled(1, self.vector)
        return self._recurrence(start)

    def _judge(self, lanczos: Recurrence, energy: float, residual: float) -> None:
        """Take the true energy and residual of `vector`, and decide whether to go on."""
        self.stalls = 0 if residual < self.residual / 2 else self.stalls
        self.energy, self.residual = energy, residual
        self.exhausted, stalled = self._out_of_matvecs(2), self.stalls > _PATIENCE
        if self.matvecs == 1:  # no rounding has accumulated yet, so none is excused
            self.converged = bool(residual <= self.scales.goal(energy))
            stalled = stalled or self.converged
        else:
            self.converged = self.scales.reached(energy, residual)
        if stalled:
            self.converged = bool(self.scales.accepts(energy, residual))
        self.finished = self.converged or self.exhausted or stalled
        if self.finished:
            self.vector, self.lanczos = rescale(lanczos.factor, lanczos.current), None

    def _out_of_matvecs(self, steps: int) -> bool:
        """Whether one more step, a second pass of `steps` and the check would be too many."""
        return self.matvecs + steps + 2 > self.task.max_matvecs

    def _store(self, lanczos: Recurrence, alpha: float, beta: float) -> None:
        """Keep the new Lanczos vector, or add it to the tail, as far as there is room."""
        if self.tail.running:
            self.tail.add(alpha, self.betas[-1], lanczos.factor, lanczos.current)
        self.alphas.append(alpha)
        self.betas.append(beta)
        room = self._spare_vectors - 6  # a tail takes four, and the fork two
        if len(self.kept) == lanczos.steps - 1 < room and self.after_kept is None:
            self.kept.append((lanczos.factor, scaled(1, lanczos.current)))
            self.after_kept = lanczos.fork() if lanczos.steps == room else None

    def _search(self, lanczos: Recurrence, beta: float) -> None:
        steps = len(self.alphas)
        last = steps >= _LONGEST_PASS or self._out_of_matvecs(steps + 1)
        if not last and beta > self.task.tol * self.scales.norm and steps % (1 + steps // 200):
            return
        energy, gap, weights = _lowest(self.alphas, self.betas)
        self.scales = self.scales.with_level(energy)
        goal, estimate = float(self.scales.goal(energy)), abs(beta * float(weights[-1]))
        # Near rounding the estimate turns and rises, as a ghost of the level starts to form.
        turned = 10 * self.estimate < min(estimate, 160 * self.scales.epsilon * self.scales.norm)
        if estimate < self.estimate or (last and not turned):
            self.estimate, self.weights, self.ritz_value = estimate, weights, energy
        self._tend_tail(lanczos, energy, gap, weights, _TAIL_SHARE * goal)
        if estimate <= _RITZ_SHARE * goal or turned:
            self.stalls += 1
        elif not last:
            return
        self._start_building(lanczos)

    def _tend_tail(
        self, lanczos: Recurrence, energy: float, gap: float, weights: np.ndarray, allowed: float
    ) -> None:
        """Start a tail once the energy is known well enough, and again if it proves not to be."""
        self.ritz_values = [*self.ritz_values[-4:], energy]
        shifts, all_kept = min(self._spare_vectors // 2, 2), len(self.kept) == lanczos.steps
        if not self.tail.running and shifts and not all_kept and len(self.ritz_values) == 5:
            guesses = shifts_for(shifts, self.ritz_values, gap, allowed)
            step = lanczos.steps - 1
            self.tail.start(step, guesses, self.alphas[-1], lanczos.factor, lanczos.current)
        if self.tail.running:
            matrix = np.array(self.alphas) - energy, np.array(self.betas)
            rounding = float(self.scales.epsilon * self.scales.norm)
            self.mixture, misfit = self.tail.fit(*matrix, weights, rounding)
            if misfit > allowed:
                self.tail.abandon()

    def _start_building(self, lanczos: Recurrence) -> None:
        """Make `vector` the sum so far, and `weights` those of the vectors still to be added."""
        self.building, start = True, self.vector
        if self.tail.running and len(self.weights) == len(self.alphas):
            self.vector, self.weights = (
                self.tail.total(self.mixture),
                self.weights[: self.tail.first],
            )
        else:
            self.vector = rescale(0, lanczos.current)
        self.vector.block_until_ready()  # so that the old vectors are freed before new ones come
        self.tail = Tail()
        lanczos.release()
        if not self.kept:
            self.lanczos = self._recurrence(
                start_vector(self.H, self.task) if start is None else start
            )
            return
        kept, self.kept, self.lanczos = self.kept[: len(self.weights)], [], self.after_kept
        for step, (factor, vector) in enumerate(kept):
            self._add(step, factor, vector)
        if len(kept) == len(self.weights):
            self._end_cycle()

    def _add(self, step: int, factor: float, vector: jax.Array) -> None:
        assert self.vector is not None
        self.vector = combine(1, self.vector, self.weights[step] * factor, vector, 0, vector)

    def _end_cycle(self) -> None:
        jax.block_until_ready(self.vector)
        self.lanczos, self.shift = None, self.ritz_value
        self._clear()

    def levels(self) -> tuple[np.ndarray, np.ndarray, list[LazyVector]]:
        vector = self.vector
        assert vector is not None
        return np.array([self.energy]), np.array([self.residual]), [lambda: vector]

    def snapshot(self) -> Snapshot:
        """Kept vectors and the tail are left out: without them the second pass is just longer."""
        assert self.vector is not None
        vectors = {"vector": self.vector}
        data = {name: getattr(self, name) for name in _SAVED} | saved_scales(self.scales)
        data |= {name: np.array(getattr(self, name)) for name in ("alphas", "betas", "weights")}
        if self.lanczos is not None:
            vectors |= {"ahead": self.lanczos.ahead, "current": self.lanczos.current}
            data["recurrence"] = self.lanczos.scalars()
        return vectors, data

    def resume(self, vectors: Mapping[str, LazyVector], data: SavedData) -> None:
        for name in _SAVED:
            setattr(self, name, data[name])
        self.scales = resumed_scales(self.scales, data)
        self.alphas, self.betas = data["alphas"].tolist(), data["betas"].tolist()
        self.weights, self.vector = data["weights"], vectors["vector"]()
        if "recurrence" in data:
            self.lanczos = Recurrence(self.kernel, vectors["ahead"](), vectors["current"](), 0.0)
            self.lanczos.resume(data["recurrence"])
