"""Several levels by thick-restart Lanczos (Wu and Simon), with their multiplicities.

The Krylov space of one vector holds one state of each level. So the search runs in rounds: each
starts from a new random vector, orthogonal to the states locked so far, and locks what it finds
among the lowest k. It ends when an `Exclusion`, or else a whole round, finds no further state.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping

import jax
import numpy as np

from ...interface.protocols import LinearMap
from ..quadrature import lanczos_step
from ..random_vectors import random_vector
from ..scales import Scales
from ..updates import add_product, rescale
from . import krylov_basis as stack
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
from .missed_levels import Exclusion
from .orthogonality import Overlaps

# A Ritz pair with a residual below this part of its height over the k-th level rules out a missed
# level, unless the start vector held this much less of it: a chance of the square of this number.
_CLEARANCE = 1e-6
# Rounding can set two copies of a level apart by this many ε ‖H‖.
_TIE = 64
_SAVED = ("matvecs", "round", "count", "error")


def _beside(k: int, states: bool) -> int:
    """Vectors outside the basis: the recurrence's two, and at the end the flat states."""
    return max(3, k + 1) if states else 3


def _whole_blocks(rows: int) -> int:
    return -(-rows // stack.BLOCK) * stack.BLOCK


def vector_range(k: int, states: bool) -> tuple[int, int]:
    """The least number of vectors for k levels, and the number beyond which little is gained."""
    least, most = _whole_blocks(k + 4), _whole_blocks(k + max(k, 24))
    return least + _beside(k, states), most + _beside(k, states)


class ThickRestart:
    """The rows of `basis` are the locked states, then the round's Krylov vectors up to `count`.

    `matrix` is the lower triangle of H among those vectors and `vector`, which is to be the next
    row. Its entries for the locked rows are unused. `previous` is the Lanczos vector before
    `vector`, or else a spare buffer.
    """

    basis: jax.Array

    def __init__(self, H: LinearMap, task: Task) -> None:
        self.H, self.task, self.kernel = H, task, H.kernel()
        self.k = min(task.k, H.space.dim)
        # These shapes depend on the task alone, so all the sectors of a sweep share their code.
        self.rows = (task.vectors - _beside(task.k, task.states)) // stack.BLOCK * stack.BLOCK
        self.matvecs = self.round = self.count = self.restarted_at = 0
        self.scales, self.error = Scales.of(H, task.tol), math.inf
        self.locked, self.residuals = np.zeros(0), np.zeros(0)
        self.matrix = np.zeros((self.rows + 1, self.rows + 1))
        self.converged = self.exhausted = self.finished = False
        self.overlaps = Overlaps(np.zeros(0), np.zeros(0))
        self.exclusion: Exclusion | None = None
        self.vector: jax.Array | None = None
        self.previous: jax.Array | None = None
        self.goal = 0.0

    @property
    def _retained(self) -> int:
        """The rows that survive a restart."""
        beyond = self.rows - self.task.k
        return self.task.k + max(min(beyond // 2, 8), beyond // 3)

    @property
    def _out_of_matvecs(self) -> bool:
        return self.matvecs + self.k >= self.task.max_matvecs

    def advance(self) -> None:
        vector = self._start_round() if self.vector is None else self.vector
        if self.exclusion is None:
            self._extend(vector)
        else:
            self._exclude(vector, self.exclusion)

    def _start_round(self) -> jax.Array:
        if self.round:
            start = random_vector(self.H, self.task.seed, self.round)
        else:
            start = start_vector(self.H, self.task)
        if not hasattr(self, "basis"):
            self.basis = stack.empty_basis(self.rows, start)
        self.count = self.restarted_at = len(self.locked)
        self.round += 1
        self.matrix[:] = 0
        self.overlaps.restart()
        return self._sweep(start, self.count)[0]

    def _sweep(self, vector: jax.Array, count: int) -> tuple[jax.Array, list[float]]:
        vector, sizes = stack.orthonormalise_in_place(self.basis, np.int32(count), vector)
        return vector, np.asarray(sizes).tolist()

    def _spare(self, factor: float) -> jax.Array:
        """factor × `previous`, in its buffer."""
        spare, self.previous = self.previous, None
        return rescale(factor, stack.row(self.basis, np.int32(0)) if spare is None else spare)

    def _step(self, vector: jax.Array, coupling: float) -> tuple[jax.Array, float, float]:
        unit = float(self.scales.norm)
        new, alpha, beta = lanczos_step(self.kernel, vector, self._spare(-coupling), unit)
        self.previous, self.matvecs = vector, self.matvecs + 1
        return new, alpha, beta

    def _extend(self, vector: jax.Array) -> None:
        """Add a row, and do any restart or locking that follows."""
        j, chained = self.count, self.count > self.restarted_at
        self.basis, self.count = stack.with_row(self.basis, np.int32(j), vector), j + 1
        new, alpha, beta = self._step(vector, self.matrix[j, j - 1] if chained else 0)
        if self.matvecs == 1:
            require_representable(self.H, math.hypot(alpha, beta))
        self.matrix[j, j], norm = alpha, max(float(self.scales.norm), math.hypot(alpha, beta))
        # A sweep discards overlap × β from the recurrence, and the residuals must not feel it.
        allowed = min(self.goal / (4 * norm), 1e-9) if norm and not len(self.locked) else 0.0
        rounding = float(self.scales.epsilon) * norm
        due = self.overlaps.advance(self.matrix[: j + 1, : j + 1], beta, rounding, allowed)
        if due or self.count == self.rows:
            new, (along, left, removed) = self._sweep(new, self.count)
            alpha, beta = alpha + beta * along, beta * left
            if chained:
                self.overlaps.measured(removed * beta / (norm or 1), allowed)
        self.vector, beta = new, beta if self.count < self.H.space.dim else 0.0
        self.scales = self.scales.with_step(alpha, beta)
        self.matrix[j, j], self.matrix[j + 1, j] = alpha, beta
        closed = beta <= self.task.tol * norm
        if self._out_of_matvecs or closed or self.count % stack.BLOCK == 0:
            self._examine()

    def _examine(self) -> None:
        first, count = len(self.locked), self.count
        values, vectors = np.linalg.eigh(self.matrix[first:count, first:count], UPLO="L")
        couplings = self.matrix[count, first:count] @ vectors
        self.scales = self.scales.with_level(np.abs(values).max())
        lowest = np.sort(np.concatenate([self.locked, values]))[: self.k]
        norm, goal = float(self.scales.norm), float(self.scales.goal(np.abs(lowest).max()))
        margin = min(max(goal, _TIE * float(self.scales.epsilon) * norm), self.task.tol * norm)
        # Each locked state leaks its residual into the later ones.
        self.goal = goal = goal / (2 * math.sqrt(self.k))
        # The Ritz values that belong among the lowest k. In a tie the locked level stays.
        ranks = np.searchsorted(self.locked, values + margin, "right") + np.arange(len(values))
        belong = int((ranks < self.k).sum())
        wanted = min(belong, max(self._retained - first - 2, 1))
        if not wanted:
            goal = max(goal, _CLEARANCE * (values[0] - self.locked[-1]))
        worst = float(np.abs(couplings[: max(wanted, 1)]).max())
        self.error = worst / norm if norm else 0.0
        if worst <= goal:
            self._lock(values[:wanted], vectors[:, :wanted])
            # What this round could not see are further copies of the levels that it found.
            full, below = len(self.locked) == self.k, self.locked[-1] - margin
            if full and (not wanted or first + wanted == self.H.space.dim or values[0] >= below):
                self._finish(complete=True)
            elif self._out_of_matvecs:
                self._finish(complete=False)
            elif full and wanted == belong:
                self.exclusion = self._exclusion(values[values < below][-1])
        elif self._out_of_matvecs:
            self._restart(values, vectors, couplings)
            self._finish(complete=False)
        elif count == self.rows:
            self._restart(values, vectors, couplings)

    def _exclusion(self, ceiling: float) -> Exclusion:
        return Exclusion(float(ceiling), float(self.locked[0]), steps_left=self.matvecs)

    def _exclude(self, vector: jax.Array, exclusion: Exclusion) -> None:
        """Take a plain Lanczos step in the search for a missed state."""
        self.vector, alpha, beta = self._step(vector, exclusion.beta)
        exclusion.advance(alpha, beta, self.goal + float(self.scales.epsilon * self.scales.norm))
        if exclusion.proven(self.H.space.dim):
            self._finish(complete=True)
            return
        if exclusion.failed:
            self.exclusion = self.vector = None
        elif exclusion.leaking:
            self.previous, exclusion.leak = self._sweep(vector, self.count)[0], 0.0
            self.vector, (_, left, _) = self._sweep(self.vector, self.count)
            exclusion.beta *= left
        if self._out_of_matvecs:
            self._finish(complete=False)

    def _rotate(self, rotation: np.ndarray) -> None:
        padded = np.zeros((self._retained, self.rows), self.basis.dtype)
        padded[: len(rotation), : rotation.shape[1]] = rotation
        self.basis = stack.rotate(self.basis, padded, self.kernel.shards)

    def _with_locked(self, vectors: np.ndarray) -> np.ndarray:
        """The rotation to the locked states followed by some Ritz vectors."""
        first = len(self.locked)
        rotation = np.eye(first + vectors.shape[1], self.count)
        rotation[first:, first:] = vectors.T
        return rotation

    def _restart(self, values: np.ndarray, vectors: np.ndarray, couplings: np.ndarray) -> None:
        first = len(self.locked)
        keep = min(self._retained - first, len(values))
        self._rotate(self._with_locked(vectors[:, :keep]))
        self.count = self.restarted_at = first + keep
        kept = np.arange(first, self.count)
        self.matrix[:] = 0
        self.matrix[kept, kept], self.matrix[self.count, kept] = values[:keep], couplings[:keep]
        self.overlaps.restart()

    def _lock(self, values: np.ndarray, vectors: np.ndarray) -> None:
        levels, first_round = np.concatenate([self.locked, values]), not len(self.locked)
        lowest = np.argsort(levels, kind="stable")[: self.k]
        if len(values):
            self._rotate(self._with_locked(vectors)[lowest])
        self.locked, self.count = levels[lowest], len(lowest)
        self.vector = self.previous = None
        if first_round and self.overlaps.skipped:  # the states are only as orthogonal as the rows
            for index in map(np.int32, range(self.count)):
                state = self._sweep(stack.row(self.basis, index), int(index))[0]
                self.basis = stack.with_row(self.basis, index, state)

    def _finish(self, complete: bool) -> None:
        """Measure the true energies and residuals of the best rows."""
        values = np.diag(self.matrix)[len(self.locked) : self.count]
        self.best = np.argsort(np.concatenate([self.locked, values]), kind="stable")[: self.k]
        if complete or self.exclusion is not None:  # a resumed exclusion starts afresh
            self.vector = None
        if self.exclusion is not None:
            self.exclusion = None if complete else self._exclusion(self.exclusion.ceiling)
        found, image = [], self._spare(0)
        for index in self.best:
            state = stack.row(self.basis, np.int32(index))
            image = add_product(self.kernel, state, rescale(0, image))
            found.append(np.asarray(stack.rayleigh(state, image)))
            del state
        self.energies, self.residuals = np.array(found, float).T
        self.matvecs += len(found)
        energy, residual = np.abs(self.energies).max(), self.residuals.max()
        self.converged = complete and bool(self.scales.accepts(energy, residual))
        self.exhausted, self.finished = not complete, True
        if complete and not self.converged and self.overlaps.skipped and not self._out_of_matvecs:
            # The sweeps that were left out may be the cause, so start again with none left out.
            self.overlaps = Overlaps(np.zeros(0), np.zeros(0), noise=1e16)
            self.locked, self.count, self.finished = np.zeros(0), 0, False

    def _rows(self, indices: Iterable[int]) -> list[LazyVector]:
        return [functools.partial(stack.row, self.basis, np.int32(i)) for i in indices]

    def levels(self) -> tuple[np.ndarray, np.ndarray, list[LazyVector]]:
        order = np.argsort(self.energies, kind="stable")
        return self.energies[order], self.residuals[order], self._rows(self.best[order])

    def snapshot(self) -> Snapshot:
        rows = self._rows(range(self.count))
        vectors: dict[str, jax.Array | LazyVector] = {f"row{i}": row for i, row in enumerate(rows)}
        data = {name: getattr(self, name) for name in (*_SAVED, "locked", "matrix")}
        data |= {"restarted_at": self.restarted_at, "goal": self.goal, **saved_scales(self.scales)}
        data |= {"overlaps": dataclasses.asdict(self.overlaps)}
        if self.exclusion is not None:
            data["exclusion"] = dataclasses.asdict(self.exclusion)
        if self.vector is not None:
            vectors["vector"] = self.vector
            if self.exclusion is not None and self.previous is not None:
                vectors["previous"] = self.previous
        return vectors, data

    def resume(self, vectors: Mapping[str, LazyVector], data: SavedData) -> None:
        """Continue from a `snapshot`, with a basis at least as large as it had."""
        for name in _SAVED:
            setattr(self, name, data[name])
        self.scales = resumed_scales(self.scales, data)
        # A checkpoint without these has orthogonal rows, and goes on as after a restart.
        self.restarted_at, self.goal = data.get("restarted_at", self.count), data.get("goal", 0.0)
        self.overlaps = Overlaps(**data["overlaps"]) if "overlaps" in data else self.overlaps
        self.exclusion = Exclusion(**data["exclusion"]) if "exclusion" in data else None
        saved_rows = len(data["matrix"]) - 1
        if saved_rows > self.rows:
            self.rows = saved_rows
            count = saved_rows + _beside(self.task.k, self.task.states)
            self.H.budget().require(count, "Resuming this checkpoint")
        self.locked = data["locked"]
        self.matrix = np.pad(data["matrix"], (0, self.rows - saved_rows))
        for index in range(self.count):
            self.previous = vectors[f"row{index}"]()
            if index == 0:
                self.basis = stack.empty_basis(self.rows, self.previous)
            self.basis = stack.with_row(self.basis, np.int32(index), self.previous)
        self.vector = vectors["vector"]() if "vector" in vectors else None
        if "previous" in vectors:
            self.previous = vectors["previous"]()
