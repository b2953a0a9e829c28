"""Several levels, with their multiplicities, by thick-restart Lanczos.

See Wu and Simon, SIAM J. Matrix Anal. Appl. 22, 602 (2000). The Krylov space of one vector holds
one state of each level, so the search runs in rounds:

1. Start from a new random vector, orthogonal to the states that are locked so far.
2. Add Lanczos vectors to the basis. When it is full, keep only its lowest Ritz vectors, and go on.
3. Once those among the lowest k have converged, lock them.

The search ends when the test of `missed_levels.py`, or else a whole round, finds no further state.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping

import jax
import numpy as np

from ...arrays.threads import blas_for
from ...common.types import Array
from ...interface.budget import budget
from ...interface.halves import is_real
from ...interface.protocols import Hermitian
from .. import stack
from ..lanczos import Recurrence, steps_to_convergence
from ..scales import Scales, require_representable
from ..vectors import on_device_of, random_vector
from . import krylov_basis
from .eigenproblem import LazyVector, Levels, SavedData, Snapshot, Task
from .missed_levels import Exclusion, rare_amplitude
from .reorthogonalisation import ALWAYS, Overlaps, extended_basis

# A Ritz pair with a residual below a × its distance above the k-th level rules out a missed level,
# unless its relative amplitude in the start was below a. This is the probability of that.
_CHANCE = 1e-12
# Rounding can split a degenerate level by this many ε ‖H‖.
TIE_EPS = 64
# The overlap allowed among the rows, and between the locked states and the vectors of an exclusion.
_LARGEST_OVERLAP, _LARGEST_LOCKED_OVERLAP = 1e-9, 1e-3
# The steps of a round before its first test of convergence.
_FIRST_TEST = 16


def extra_vectors(k: int, states: bool) -> int:
    """Vectors outside the basis: the recurrence's two, and at the end the flat states."""
    return max(3, k + 1) if states else 3


def vector_range(k: int, states: bool) -> tuple[int, int]:
    """The least number of vectors for k levels, and the number beyond which little is gained."""
    least, most = map(stack.whole_blocks, (k + 4, k + max(k, 24)))
    return least + extra_vectors(k, states), most + extra_vectors(k, states)


class ThickRestart:
    """A search for the lowest k levels.

    Attributes:
        basis: the locked states, then the round's vectors up to row `count`, and then those of the
            steps that the host has yet to read.
        matrix: the lower triangle of H among the first `count` rows and the vector after them.
        locked: the energies of the locked states.
        goal: the residual at which a state is locked.
        in_round: whether the recurrence has the next vector of a round or an exclusion.
    """

    basis: jax.Array
    lanczos: Recurrence
    overlaps: Overlaps
    expected_matvecs = None

    def __init__(self, H: Hermitian, task: Task) -> None:
        self.H, self.task, self.k = H, task, min(task.k, H.space.dim)
        self.real = is_real(H.space)
        # These shapes depend on the task alone, so all the sectors of a sweep share their code.
        self.rows = task.vectors - extra_vectors(task.k, task.states)
        self.rows -= self.rows % stack.BLOCK
        self.matvecs = self.round = self.count = self.unread = self.next_test = 0
        self.scales, self.error, self.goal = Scales.of(H, task.tol), math.inf, 0.0
        self.locked: np.ndarray = np.zeros(0)
        self.matrix: np.ndarray = np.zeros((self.rows + 1, self.rows + 1))
        self.converged = self.exhausted = self.finished = self.in_round = False
        self.exclusion: Exclusion | None = None
        self.noise: Array | float = 1.0

    @property
    def _retained(self) -> int:
        """The rows that survive a restart."""
        beyond = self.rows - self.task.k
        return self.task.k + max(min(beyond // 2, 8), beyond // 3)

    @property
    def _out_of_matvecs(self) -> bool:
        return self.matvecs + self.k >= self.task.max_matvecs

    def advance(self) -> None:
        if not self.in_round:
            self._start_round()
        # An exclusion keeps no vector, and overwrites the row after the locked ones.
        row = self.count + self.unread * (self.exclusion is None)
        self._step(row)
        is_full = self.exclusion is None and row + 1 >= min(self.rows, self.H.space.dim)
        if self.unread >= self.next_test or is_full or self._out_of_matvecs:
            pairs, self.unread = self.lanczos.read(), 0
            if self.exclusion is None:
                self._take_steps(pairs)
            else:
                self._exclude(pairs, self.exclusion)

    def _start_round(self) -> None:
        self.count, self.error = len(self.locked), math.inf
        if self.round:
            self.lanczos.release()
            start = self._later_start()
        else:
            start = random_vector(self.H, self.task.seed)
            self.basis = stack.empty_stack(self.rows, start)
        self.matrix = krylov_basis.arrowhead(self.locked, 0 * self.locked, self.rows + 1)
        self._start_from(
            krylov_basis.orthonormalised(self.basis, np.int32(self.count), start, self.real)
        )
        # The very first step is read at once, to find the scale of H.
        self.round, self.next_test = self.round + 1, _FIRST_TEST if self.round else 1

    def _later_start(self) -> jax.Array:
        return random_vector(self.H, self.task.seed, self.round)

    def _start_from(self, vector: jax.Array) -> None:
        if hasattr(self, "lanczos"):
            self.lanczos.start_from(vector)
        else:
            self.lanczos = Recurrence(self.H, vector)
        lower = self.matrix / self.lanczos.unit
        overlaps = Overlaps.after_restart(lower, self.noise, self.basis.dtype)
        self.overlaps = on_device_of(self.basis, overlaps)
        self.in_round = True

    def _step(self, row: int) -> None:
        lanczos, norm = self.lanczos, float(self.scales.norm)
        error, allowed = float(self.scales.epsilon) * norm, 0.0
        if self.exclusion is not None:  # a locked state's residual adds to its overlap
            error, allowed = error + self.goal, _LARGEST_LOCKED_OVERLAP
        elif norm and not len(self.locked) and row + 1 < self.rows:
            # Orthogonalising discards overlap × β, and the residuals must not show that. The vector
            # after the last row outlives a restart, and is always orthogonalised.
            allowed = min(self.goal / (4 * norm), _LARGEST_OVERLAP)
        limits = np.array([norm / lanczos.unit, error / lanczos.unit, allowed], self.basis.dtype)
        lanczos.advance()
        state = lanczos.previous, lanczos.current, lanczos.scalars, self.overlaps
        self.basis, lanczos.current, lanczos.scalars, self.overlaps = extended_basis(
            self.basis, np.int32(row), *state, limits, self.real
        )
        self.matvecs = self.matvecs + 1
        self.unread = self.unread + 1
        self.noise = self.overlaps.noise

    def _take_steps(self, pairs: list[tuple[float, float]]) -> None:
        """Enter new α and β in the matrix. Then lock states, restart, or set the next test."""
        if self.matvecs == 1:
            require_representable(self.H, math.hypot(*pairs[0]))
        earlier, end = self.error, self.count + len(pairs)
        for alpha, beta in pairs:
            j, self.count = self.count, self.count + 1
            beta = beta if self.count < self.H.space.dim else 0.0
            self.matrix[j : j + 2, j] = (alpha, beta)
            self.scales = self.scales.with_step(alpha, beta)
            # After a Krylov space has closed, further steps may be meaningless.
            if self.count == end or beta <= self.task.tol * self.scales.norm:
                first = len(self.locked)
                with blas_for(j + 1 - first):
                    values, vectors = np.linalg.eigh(self.matrix[first : j + 1, first : j + 1], "L")
                couplings = self.matrix[j + 1, first : j + 1] @ vectors
                if self._lock_if_converged(values, vectors, couplings):
                    return
        goal = self.goal / float(self.scales.norm)
        self.next_test = steps_to_convergence(earlier, self.error, goal, len(pairs))
        if self.count == self.rows or self._out_of_matvecs:
            self._restart(values, vectors, couplings)
        elif self.next_test + _FIRST_TEST // 2 > self.rows - self.count:
            self.next_test = self.rows  # a restart is near, so test only then
        if self._out_of_matvecs:
            self._finish(complete=False)

    def _most_to_lock(self, values: np.ndarray) -> int:
        """How many of a round's Ritz values it may wait for."""
        return self._retained - len(self.locked) - 2

    def _lock_if_converged(
        self, values: np.ndarray, vectors: np.ndarray, couplings: np.ndarray
    ) -> bool:
        """Whether the round has ended. `couplings` are the residuals of its Ritz pairs."""
        first, self.scales = len(self.locked), self.scales.with_level(np.abs(values).max())
        lowest = np.sort(np.concatenate([self.locked, values]))[: self.k]
        norm, goal = float(self.scales.norm), float(self.scales.goal(np.abs(lowest).max()))
        # How far apart two copies of a level may be found.
        margin = min(max(goal, TIE_EPS * float(self.scales.epsilon) * norm), self.task.tol * norm)
        # The residual of each locked state adds to those of the later ones.
        self.goal = goal = goal / (2 * math.sqrt(self.k))
        # The Ritz values that belong among the lowest k. In a tie the locked level stays.
        ranks = np.searchsorted(self.locked, values + margin, "right") + np.arange(len(values))
        belong = int((ranks < self.k).sum())
        wanted = min(belong, max(self._most_to_lock(values), 1))
        if not wanted:
            goal = max(goal, rare_amplitude(_CHANCE, self.H.space) * (values[0] - self.locked[-1]))
        worst = float(np.abs(couplings[: max(wanted, 1)]).max())
        self.error = worst / norm if norm else 0.0
        if worst > goal:
            return False
        self._lock(values[:wanted], vectors[:, :wanted])
        # This round can have missed only degenerate partners of the levels that it found.
        full, below = len(self.locked) == self.k, self.locked[-1] - margin
        if full and (not wanted or first + wanted == self.H.space.dim or values[0] >= below):
            self._finish(complete=True)
        elif self._out_of_matvecs:
            self._finish(complete=False)
        elif full and wanted == belong:
            # A level that rounding puts just above the ceiling would be ruled out in the end.
            self.exclusion = Exclusion(float(values[values < below][-1]) + margin, self.matvecs)
        return True

    def _exclude(self, pairs: list[tuple[float, float]], exclusion: Exclusion) -> None:
        """Take new α and β of the search for a missed state."""
        space = self.H.space
        earlier = exclusion.missed_bound(space)
        for alpha, beta in pairs:
            exclusion.add(alpha, beta)
            if exclusion.proven(space):
                self._finish(complete=True)
                return
            if exclusion.failed:
                self.exclusion, self.in_round = None, False
                break
        self.next_test = steps_to_convergence(earlier, exclusion.missed_bound(space), 1, len(pairs))
        if self._out_of_matvecs:
            self._finish(complete=False)

    def _rotate(self, ritz_vectors: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> None:
        """Make the first rows the `chosen` among the locked states and these Ritz vectors."""
        first = len(self.locked)
        rotation = np.eye(first + ritz_vectors.shape[1], self.rows)
        rotation[first:, first : self.count] = ritz_vectors.T
        padded = np.zeros((self._retained, self.rows), self.basis.dtype)
        padded[: len(rotation[chosen])] = rotation[chosen]
        self.basis = stack.rotate(self.basis, padded, self.lanczos.kernel.shards)

    def _restart(self, values: np.ndarray, vectors: np.ndarray, couplings: np.ndarray) -> None:
        keep = min(self._retained - len(self.locked), len(values))
        self._rotate(vectors[:, :keep])
        self.count = len(self.locked) + keep
        diagonal = np.append(self.locked, values[:keep])
        last_row = np.append(0 * self.locked, couplings[:keep])
        self.matrix = krylov_basis.arrowhead(diagonal, last_row, self.rows + 1)
        self._start_from(self.lanczos.release())

    def _lock(self, values: np.ndarray, vectors: np.ndarray) -> None:
        levels, first_round = np.concatenate([self.locked, values]), not len(self.locked)
        lowest = np.argsort(levels, kind="stable")[: self.k]
        if len(values):
            self._rotate(vectors, lowest)
        self.locked, self.count, self.in_round = levels[lowest], len(lowest), False
        if first_round:  # its states are only as orthogonal as its rows were
            for index in map(np.int32, range(self.count)):
                state = stack.row(self.basis, index)
                state = krylov_basis.orthonormalised(self.basis, index, state, self.real)
                self.basis = stack.with_row(self.basis, index, state)
                del state

    def _finish(self, complete: bool) -> None:
        """Measure the energies and residuals of the best rows: α and β of one step from each."""
        values = np.diag(self.matrix)[len(self.locked) : self.count]
        self.best = np.argsort(np.concatenate([self.locked, values]), kind="stable")[: self.k]
        lanczos, free_row = self.lanczos, np.int32(self.count)
        if self.exclusion is not None:  # if it is resumed, it starts afresh
            self.exclusion = None if complete else Exclusion(self.exclusion.ceiling, self.matvecs)
            self.in_round = False
        if self.in_round:  # it has just restarted, and may be resumed
            self.basis = stack.with_row(self.basis, free_row, lanczos.current)
        for state in self._rows(self.best):
            lanczos.release()
            lanczos.start_from(state())
            lanczos.advance()
        self.energies, self.residuals = np.array(lanczos.read()).T
        if self.in_round:
            self._start_from(stack.row(self.basis, free_row))
        self.matvecs += len(self.best)
        energy, residual = np.abs(self.energies).max(), self.residuals.max()
        self.converged = complete and bool(self.scales.accepts(energy, residual))
        self.exhausted, self.finished = not complete, True
        if complete and not (self.converged or self._out_of_matvecs) and self.noise < ALWAYS / 2:
            # The lost orthogonality may be the cause, so repeat with full reorthogonalisation.
            self.locked, self.count, self.noise, self.finished = np.zeros(0), 0, ALWAYS, False

    def _rows(self, indices: Iterable[int]) -> list[LazyVector]:
        return [functools.partial(stack.row, self.basis, np.int32(i)) for i in indices]

    def levels(self) -> Levels:
        order = np.argsort(self.energies, kind="stable")
        return self.energies[order], self.residuals[order], self._rows(self.best[order])

    def snapshot(self) -> Snapshot:
        rows = self._rows(range(self.count + self.unread * (self.exclusion is None)))
        vectors: dict[str, jax.Array | LazyVector] = {f"row{i}": row for i, row in enumerate(rows)}
        data: dict[str, object] = {
            "matvecs": self.matvecs,
            "round": self.round,
            "count": self.count,
        }
        data |= {"locked": self.locked, "matrix": self.matrix, **self.scales.saved()}
        # The rest is a cache.
        data |= {"error": self.error, "goal": self.goal, "next_test": self.next_test}
        data["noise"] = float(np.asarray(self.noise))
        if self.exclusion is not None:
            data["exclusion"] = dataclasses.asdict(self.exclusion)
        if self.in_round:
            pair, data["lanczos"] = self.lanczos.snapshot()
            data["overlaps"] = [np.asarray(array).tolist() for array in self.overlaps]
            vectors |= pair
        return vectors, data

    def resume(self, vectors: Mapping[str, LazyVector], data: SavedData) -> None:
        """Continue from a `snapshot`, with a basis at least as large as it had."""
        self.matvecs, self.round, self.count = data["matvecs"], data["round"], data["count"]
        self.scales, self.locked = self.scales.resumed(data), data["locked"]
        self.error, self.goal = data.get("error", self.error), data.get("goal", self.goal)
        self.noise, self.next_test = data.get("noise", self.noise), data.get("next_test", 0)
        if (saved_rows := len(data["matrix"]) - 1) > self.rows:
            self.rows = saved_rows
            count = saved_rows + extra_vectors(self.task.k, self.task.states)
            budget(self.H).require(count, "Resuming this checkpoint")
        self.matrix = np.pad(data["matrix"], (0, self.rows - saved_rows))
        for index in range(sum(name.startswith("row") for name in vectors)):
            row = vectors[f"row{index}"]()
            if index == 0:
                self.basis = stack.empty_stack(self.rows, row)
            self.basis = stack.with_row(self.basis, np.int32(index), row)
        if not hasattr(self, "basis"):  # saved between two attempts, with nothing to keep
            self.round = 0
            return
        self.exclusion = Exclusion(**data["exclusion"]) if "exclusion" in data else None
        if "lanczos" not in data:  # a new round starts beside the locked states
            self.lanczos = Recurrence(self.H, row)
            return
        del row
        self.lanczos = Recurrence.resumed(self.H, vectors, data["lanczos"])
        self.unread, self.in_round = len(data["lanczos"]["unread"]), True
        *arrays, noise, due = (np.array(own, self.basis.dtype) for own in data["overlaps"])
        matrix, latest, before = (np.pad(own, (0, self.rows + 1 - len(own))) for own in arrays)
        self.overlaps = Overlaps(matrix, latest, before, noise, due.astype(np.int32))
