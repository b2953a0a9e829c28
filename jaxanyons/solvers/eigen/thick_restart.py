"""Several levels by thick-restart Lanczos (Wu and Simon), with their multiplicities.

The Krylov space of one vector holds one state of each level. So the search runs in rounds: each
starts from a new random vector, orthogonal to the states locked so far, and locks what it finds
among the lowest k. The last round is one that finds nothing below the k-th level.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from ..._interface import LinearMap
from ..precision import least_scale
from ..updates import scaled
from . import krylov_basis as stack
from .eigenproblem import Task, random_vector, require_representable

# A Ritz pair with a residual below this part of its height over the k-th level rules out a missed
# level, unless the start vector held this much less of it: a chance of the square of this number.
_CLEARANCE = 1e-6
_SAVED = ("matvecs", "scale", "round", "count", "error")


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

    `matrix` is H among those vectors and `vector`, which is to be the next row. Its entries for
    the locked rows are unused.
    """

    def __init__(self, H: LinearMap, task: Task) -> None:
        self.H, self.task, self.kernel = H, task, H.kernel()
        self.k = min(task.k, H.space.dim)
        # These shapes depend on the task alone, so all the sectors of a sweep share their code.
        self.rows = (task.vectors - _beside(task.k, task.states)) // stack.BLOCK * stack.BLOCK
        self.matvecs = self.round = self.count = 0
        self.scale, self.error = float(least_scale(H, task.tol)), math.inf
        self.locked, self.residuals = np.zeros(0), np.zeros(0)
        self.matrix = np.zeros((self.rows + 1, self.rows + 1))
        self.converged = self.exhausted = self.finished = False
        self.basis: Any = None
        self.vector: Any = None
        self.spare: Any = None

    @property
    def _retained(self) -> int:
        """The rows that survive a restart."""
        return (self.rows + self.task.k) // 2

    def advance(self) -> None:
        """Do one product with H, and any restart or locking that follows."""
        if self.vector is None:
            self._start_round()
        j = self.count
        self.count, self.matvecs = j + 1, self.matvecs + 1
        self.basis = stack.with_row(self.basis, np.int32(j), self.vector)
        if self.spare is None:
            self.spare = scaled(0, self.vector)
        image, self.spare = stack.product(self.kernel, self.vector, self.spare), self.vector
        alpha, beta = self._take(image)
        if self.matvecs == 1:
            require_representable(self.H, math.hypot(alpha, beta))
        beta = beta if self.count < self.H.space.dim else 0.0
        self.scale = max(self.scale, math.hypot(alpha, beta))
        self.matrix[j, j], self.matrix[j + 1, j] = alpha, beta
        # Each locked state leaks its residual into the later ones.
        goal = self.task.tol * self.scale / (2 * math.sqrt(self.k))
        last = self.matvecs + self.k >= self.task.max_matvecs
        if last or beta <= goal or self.count == self.rows or self.count % stack.BLOCK == 0:
            self._examine(goal, last)

    def _take(self, new: jax.Array) -> tuple[float, float]:
        """Make `new`, orthonormal to the rows, the next vector. Returns (α, β)."""
        self.vector, alpha, beta = stack.orthonormalise_in_place(
            self.basis, np.int32(self.count), new
        )
        return float(alpha), float(beta)

    def _start_round(self) -> None:
        start = random_vector(self.H, self.task.seed, self.round)
        if self.basis is None:
            self.basis = stack.empty_basis(self.rows, start)
        self.count, self.round = len(self.locked), self.round + 1
        self.matrix[:] = 0
        self._take(start)

    def _examine(self, goal: float, last: bool) -> None:
        first, count = len(self.locked), self.count
        values, vectors = np.linalg.eigh(self.matrix[first:count, first:count], UPLO="L")
        couplings = self.matrix[count, first:count] @ vectors
        self.scale = max(self.scale, float(np.abs(values).max()))
        margin = self.task.tol * self.scale
        # The Ritz values that belong among the lowest k. In a tie the locked level stays.
        ranks = np.searchsorted(self.locked, values + margin, "right") + np.arange(len(values))
        belong = int((ranks < self.k).sum())
        wanted = min(belong, max(self._retained - first - 2, 1))
        if not wanted:
            goal = max(goal, _CLEARANCE * (values[0] - self.locked[-1]))
        worst = float(np.abs(couplings[: max(wanted, 1)]).max())
        self.error = worst / self.scale if self.scale else 0.0
        if worst <= goal:
            self._lock(values[:wanted], vectors[:, :wanted])
            # What this round could not see are further copies of the levels that it found.
            full = len(self.locked) == self.k
            whole_space = first + wanted == self.H.space.dim
            if full and (not wanted or whole_space or values[0] >= self.locked[-1] - margin):
                self._finish(complete=True)
            elif last:
                self._finish(complete=False)
        elif last:
            self._restart(values, vectors, couplings)
            self._finish(complete=False)
        elif count == self.rows:
            self._restart(values, vectors, couplings)

    def _rotate(self, rotation: np.ndarray) -> None:
        padded = np.zeros((self._retained, self.rows), np.finfo(self.H.space.dtype).dtype)
        padded[: len(rotation), : rotation.shape[1]] = rotation
        shards = self.basis.shape[1] // self.basis.sharding.shard_shape(self.basis.shape)[1]
        self.basis = stack.rotate(self.basis, padded, shards)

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
        self.count = first + keep
        kept = np.arange(first, self.count)
        self.matrix[:] = 0
        self.matrix[kept, kept], self.matrix[self.count, kept] = values[:keep], couplings[:keep]

    def _lock(self, values: np.ndarray, vectors: np.ndarray) -> None:
        levels = np.concatenate([self.locked, values])
        lowest = np.argsort(levels, kind="stable")[: self.k]
        if len(values):
            self._rotate(self._with_locked(vectors)[lowest])
        self.locked, self.count, self.vector = levels[lowest], len(lowest), None

    def _finish(self, complete: bool) -> None:
        """Measure the true energies and residuals of the best rows."""
        values = np.diag(self.matrix)[len(self.locked) : self.count]
        self.best = np.argsort(np.concatenate([self.locked, values]), kind="stable")[: self.k]
        found = []
        for index in self.best:
            vector = stack.row(self.basis, np.int32(index))
            self.spare = stack.product(self.kernel, vector, self.spare)
            found.append(np.asarray(stack.rayleigh(vector, self.spare)))
            del vector
        self.spare = None
        self.energies, self.residuals = np.array(found, float).T
        self.matvecs += len(found)
        self.converged = complete and bool((self.residuals <= self.task.tol * self.scale).all())
        self.exhausted, self.finished = not complete, True

    def _rows(self, indices: Any) -> list[Callable[[], jax.Array]]:
        return [functools.partial(stack.row, self.basis, np.int32(i)) for i in indices]

    def levels(self) -> tuple[np.ndarray, np.ndarray, list[Callable[[], jax.Array]]]:
        """The energies, true residuals and working vectors, once `finished`."""
        order = np.argsort(self.energies, kind="stable")
        return self.energies[order], self.residuals[order], self._rows(self.best[order])

    def snapshot(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The vectors and data of a checkpoint."""
        vectors = {f"row{i}": row for i, row in enumerate(self._rows(range(self.count)))}
        if self.vector is not None:
            vectors["vector"] = self.vector
        data = {name: getattr(self, name) for name in _SAVED}
        return vectors, data | {"locked": self.locked, "matrix": self.matrix}

    def resume(self, vectors: Mapping[str, Callable[[], Any]], data: Mapping[str, Any]) -> None:
        """Continue from a `snapshot`, with a basis at least as large as it had."""
        for name in _SAVED:
            setattr(self, name, data[name])
        saved_rows = len(data["matrix"]) - 1
        if saved_rows > self.rows:
            self.rows = saved_rows
            count = saved_rows + _beside(self.task.k, self.task.states)
            self.H.budget().require(count, "Resuming this checkpoint")
        self.locked, self.matrix = (
            data["locked"],
            np.pad(data["matrix"], (0, self.rows - saved_rows)),
        )
        for index in range(self.count):
            vector = vectors[f"row{index}"]()
            if self.basis is None:
                self.basis = stack.empty_basis(self.rows, vector)
            self.basis = stack.with_row(self.basis, np.int32(index), vector)
        if "vector" in vectors:
            self.vector = vectors["vector"]()
