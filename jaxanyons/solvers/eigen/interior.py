"""The levels nearest an energy E, by Lanczos on the polynomial f of `chebyshev_filter`.

1. A short Lanczos run on H gives its range and its density of states, and so the degree of f.
2. Thick restart finds the k highest states of f, with all their copies. If its central peak
   holds fewer, the degree was too high, and the search starts again with a lower one.
3. H is diagonalised among those states, and the residuals of H are measured.

f cannot tell E + d from E - d. Where the k states end inside such a pair, the last are mixtures of
the two. H takes those to their missing partners, which a further round each then adds.
Near E it cannot tell close levels apart either, so further rounds may be needed for their copies.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping

import jax
import numpy as np

from ...interface.protocols import LinearMap
from ...interface.states import apply_kernel
from .. import stack
from ..lanczos import Recurrence, lanczos_coefficients
from ..scales import ROUNDING_UNITS, Scales, require_representable
from ..tridiagonal import Coefficients
from ..updates import combine, length
from ..vectors import random_vector
from . import krylov_basis, thick_restart
from .chebyshev_filter import FILTER_VECTORS, Filter, Shape
from .eigenproblem import LazyVector, Levels, SavedData, Snapshot, Task
from .reorthogonalisation import ALWAYS
from .thick_restart import ThickRestart

# The Lanczos steps on H. They would amplify a level 1% outside their range by cosh(200 × 0.2), so
# there is none.
_DENSITY_STEPS = 200
# The Lanczos steps on f for each level that it is made for.
_STEPS_PER_LEVEL = 3
# A residual of f leaves one of H that is up to this × R as large.
_AMPLIFICATION = 8
# After so many steps of a round, a level in the central peak would have shown.
_STEPS_TO_PEAK = 16
# The rows for missing partners, beyond one for each level.
_SPARE_ROWS = 8
# A search gives up after so many restarts at which all that it keeps lies this near the top of f.
_CROWDED_RESTARTS, _CROWDED_WIDTH = 2, 1e-4


def vector_range(k: int, states: bool) -> tuple[int, int]:
    """The least number of vectors for k levels, and the number beyond which little is gained."""
    extra = thick_restart.extra_vectors(k, states) + FILTER_VECTORS
    least, most = 2 * k + 3 * _SPARE_ROWS, max(3 * k - 8, 2 * k + 5 * _SPARE_ROWS)
    return stack.whole_blocks(least) + extra, stack.whole_blocks(most) + extra


class _Rounds(ThickRestart):
    """Thick restart on -f, which leaves the measuring to `Interior`, and can be asked for more.

    Attributes:
        missing: the partners that are still to be added.
        in_peak: how many levels lie in the central peak of f, if that is known to be too few.
        crowded: the restarts at which more levels tied in f than it can hold.
    """

    def __init__(self, H: LinearMap, shape: Shape, task: Task) -> None:
        super().__init__(Filter(H, shape), task)
        self.unfiltered, self.shape, self.missing, self.crowded = H, shape, 0, 0
        self.in_peak: int | None = None
        self._wanted = self.k  # without the partners
        # Beside an application of f, full reorthogonalisation costs little.
        self.scales, self.noise = self.scales.with_level(1.0), ALWAYS

    @property
    def most_locked(self) -> int:
        return 2 * self.task.k + _SPARE_ROWS

    @property
    def _retained(self) -> int:
        return self.most_locked + 2

    @property
    def _out_of_matvecs(self) -> bool:
        return self.matvecs >= self.task.max_matvecs

    def go_on(self, partners: int) -> None:
        """Add so many partners, or with 0 the next state of f."""
        self.missing, self.k, self.finished = partners, self.k + 1, False

    def _later_start(self) -> jax.Array:
        noise = super()._later_start()
        if not self.missing:
            return noise
        weights = np.random.default_rng([self.task.seed, self.round]).normal(size=self.count)
        image = apply_kernel(self.unfiltered.kernel(), stack.combined(self.basis, weights))
        # The noise is no more than rounding, but something is left if no partner is missing.
        share = float(self.scales.epsilon) * self.shape.radius / length(noise)
        return combine(share, noise, 1, image, 0, image)

    def _most_to_lock(self, values: np.ndarray) -> int:
        return min(super()._most_to_lock(values), self.shape.count_in_peak(-values))

    def _lock_if_converged(
        self, values: np.ndarray, vectors: np.ndarray, couplings: np.ndarray
    ) -> bool:
        found = len(self.locked)
        if self.missing:
            # Rounding brings in further copies of the level. The partner is the one in the start.
            tied = values <= values[0] + thick_restart.TIE_EPS * self.scales.epsilon
            turn = np.linalg.qr(vectors[0, tied, None], "complete")[0]
            vectors[:, tied], couplings[tied] = vectors[:, tied] @ turn, couplings[tied] @ turn
        ended = super()._lock_if_converged(values, vectors, couplings)
        can_tell, too_few = ended or len(values) >= _STEPS_TO_PEAK, found < self._wanted
        if can_tell and too_few and not self.shape.count_in_peak(-values):
            self.in_peak = found
        return ended

    def _restart(self, values: np.ndarray, vectors: np.ndarray, couplings: np.ndarray) -> None:
        super()._restart(values, vectors, couplings)
        kept = values[: self.count - len(self.locked)]
        # Levels that tie but for rounding are copies, of which any will do.
        blur = self.shape.degree * (1 + abs(self.shape.centre) / self.shape.radius)
        split = np.ptp(kept) > thick_restart.TIE_EPS * self.scales.epsilon * blur
        self.crowded += bool(len(kept) > self._wanted and split and np.ptp(kept) < _CROWDED_WIDTH)
        self.finished = self.crowded >= _CROWDED_RESTARTS

    def _finish(self, complete: bool) -> None:
        self.finished, self.exhausted = True, not complete
        if complete:
            self.exclusion, self.in_round, self.missing = None, False, max(self.missing - 1, 0)
            if self.missing:
                self.go_on(self.missing)


class Interior:
    """A search for the k levels nearest `task.near`.

    Attributes:
        spent: the matvecs outside the present `rounds`.
        edge: the |H - E| within which they have found every state, but for ties in f; or None
            while they are moving it.
    """

    rounds: _Rounds

    def __init__(self, H: LinearMap, task: Task, near: float) -> None:
        self.H, self.task, self.near, self.k = H, task, near, min(task.k, H.space.dim)
        self.scales, self.spent = Scales.of(H, task.tol), 0
        self.converged = self.exhausted = self.finished = False
        self.edge: float | None = None
        rows = task.vectors - thick_restart.extra_vectors(task.k, task.states) - FILTER_VECTORS
        self._levels = max(task.k, rows // _STEPS_PER_LEVEL)

    @property
    def matvecs(self) -> int:
        started = hasattr(self, "rounds")
        return self.spent + (self.rounds.matvecs * self.rounds.shape.degree if started else 0)

    @property
    def expected_matvecs(self) -> int:
        """Past the first estimate, it is raised by a quarter at a time."""
        first = _STEPS_PER_LEVEL * self._levels
        steps = first * 1.25 ** math.ceil(math.log(max(self.rounds.matvecs / first, 1), 1.25))
        return self.spent + math.ceil(steps) * self.rounds.shape.degree

    @property
    def error(self) -> float:
        return self.rounds.error * _AMPLIFICATION

    def advance(self) -> None:
        """Queue one application of f."""
        if not hasattr(self, "rounds"):
            self._begin(Shape.of(self.H, self.near, self._levels, self._density_of_states()))
        self.rounds.advance()
        if self.rounds.in_peak is not None and not self.rounds.exhausted:
            shape, share = self.rounds.shape, self.rounds.in_peak / self._levels
            self.spent = self.matvecs
            del self.rounds  # its basis is freed first
            self._begin(shape._replace(pairs=math.ceil(shape.pairs * max(share / 2, 1 / 4))))
        elif self.rounds.finished:
            self._measure()
            self._conclude()

    def _density_of_states(self) -> Coefficients:
        start = random_vector(self.H, self.task.seed)
        pairs = list(lanczos_coefficients(self.H, start, [_DENSITY_STEPS]))
        require_representable(self.H, math.hypot(*pairs[0]))
        self.spent = len(pairs)
        for alpha, beta in pairs:
            self.scales = self.scales.with_step(alpha, beta)
        return pairs

    def _begin(self, shape: Shape) -> None:
        goal = self.scales.goal(abs(shape.centre) + shape.radius)
        tol = max(goal / (_AMPLIFICATION * shape.radius), ROUNDING_UNITS * self.scales.epsilon)
        task = dataclasses.replace(
            self.task,
            tol=float(tol),
            vectors=self.task.vectors - FILTER_VECTORS,
            max_matvecs=(self.task.max_matvecs - self.spent - 2 * self.k) // shape.degree,
        )
        self.rounds = _Rounds(self.H, shape, task)

    def _measure(self) -> None:
        """Diagonalise H among the rows, and take α and β of one step from each of its states."""
        basis, count, kernel = self.rounds.basis, self.rounds.count, self.H.kernel()
        images = (apply_kernel(kernel, stack.row(basis, np.int32(i))) for i in range(count))
        real = self.rounds.real
        columns = [
            np.asarray(krylov_basis.overlaps(basis, np.int32(count), v, real)) for v in images
        ]
        matrix = np.array(columns, complex).T[:count] - self.rounds.shape.centre * np.eye(count)
        matrix = matrix.real if real else matrix
        self.states = [
            functools.partial(stack.combined, basis, weights)
            for weights in np.linalg.eigh((matrix + matrix.conj().T) / 2)[1].T
        ]
        lanczos = Recurrence(self.H, self.states[0]())
        for state in self.states:
            lanczos.release()
            lanczos.start_from(state())
            lanczos.advance()
        self.energies, self.residuals = np.array(lanczos.read()).T
        self.spent += 2 * count

    def _conclude(self) -> None:
        """Choose the k states with the least ‖(H - E) ψ‖. Finish, unless more rounds may help."""
        rounds, scales = self.rounds, self.scales
        distances = np.hypot(self.energies - rounds.shape.centre, self.residuals)
        self.best = np.sort(np.argsort(distances, kind="stable")[: self.k])
        self.edge = float(distances.max()) if self.edge is None else self.edge
        energy, residual = np.abs(self.energies[self.best]).max(), self.residuals[self.best].max()
        floor = float(thick_restart.TIE_EPS * scales.epsilon * scales.norm)
        noise = max(min(floor, 4 * np.median(self.residuals)), scales.goal(energy))
        room = min(rounds.most_locked, self.H.space.dim) - rounds.k
        accurate = bool(scales.accepts(energy, residual))
        self.exhausted = rounds.exhausted
        stopped = self.exhausted or rounds.crowded >= _CROWDED_RESTARTS
        self.converged = accurate and not (stopped or self._may_lack_copies(self.edge, floor))
        if self.converged or stopped or not room or not (accurate or residual > noise):
            self.finished = True
            self.edge = None if self.exhausted and not rounds.missing else self.edge
        elif accurate:
            self.edge = None
            rounds.go_on(0)
        else:
            rounds.go_on(min(int((self.residuals > noise).sum()), room))

    def _may_lack_copies(self, edge: float, floor: float) -> bool:
        """Whether a level is nearer than the k-th, and yet ties in f with the edge."""
        shape, scales, energies = self.rounds.shape, self.scales, self.energies[self.best]
        distances = np.abs(energies - shape.centre)
        slack = min(max(scales.goal(np.abs(energies).max()), floor), scales.tol * scales.norm)
        nearer = distances[distances < distances.max() - slack]
        ties = shape.values(nearer) <= shape.values(np.array(edge)) + 2 * self.rounds.task.tol
        return bool(ties.any()) and self.rounds.k < self.H.space.dim

    def levels(self) -> Levels:
        order = self.best[np.argsort(self.energies[self.best], kind="stable")]
        return self.energies[order], self.residuals[order], [self.states[i] for i in order]

    def snapshot(self) -> Snapshot:
        rounds = self.rounds
        vectors, data = rounds.snapshot()
        own = {"shape": list(rounds.shape), "spent": self.spent, "edge": self.edge}
        own |= {"sought": rounds.k, "missing": rounds.missing, **self.scales.saved()}
        return vectors, {**data, "interior": own}

    def resume(self, vectors: Mapping[str, LazyVector], data: SavedData) -> None:
        own = data["interior"]
        self.scales, self.spent = self.scales.resumed(own), own["spent"]
        self.edge = own["edge"]
        self._begin(Shape(*own["shape"]))
        self.rounds.k, self.rounds.missing = own["sought"], own["missing"]
        self.rounds.resume(vectors, data)
