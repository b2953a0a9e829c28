"""The ground state in three vectors: one Lanczos pass finds it, and a second builds it."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from ..._interface import LinearMap
from ..precision import epsilon, least_scale
from ..updates import combine, rescale, scaled
from .eigenproblem import Task, random_vector, require_representable
from .lanczos import Recurrence

LEAST_VECTORS = 3
# The host's work per step grows with the length of a pass, so a pass ends here and restarts.
_LONGEST_PASS = 20_000
# Passes in a row that may converge on paper without halving the true residual.
_PATIENCE = 2
_SAVED = ("matvecs", "scale", "shift", "ritz_value", "residual", "estimate", "stalls", "building")


def _lowest(alphas: list[float], betas: list[float]) -> tuple[float, np.ndarray]:
    """The lowest eigenpair of the Lanczos matrix."""
    from scipy.linalg import eigh_tridiagonal

    if len(alphas) == 1:
        return alphas[0], np.ones(1)
    values, vectors = eigh_tridiagonal(alphas, betas[:-1], select="i", select_range=(0, 0))
    return float(values[0]), vectors[:, 0]


class TwoPass:
    """Each cycle runs the recurrence twice from `vector`, and replaces it by the Ritz vector.

    The first step of the next cycle measures that vector's true residual. Where the task allows
    more than three vectors, the first Lanczos vectors are kept, and need not be made again.
    """

    def __init__(self, H: LinearMap, task: Task) -> None:
        self.H, self.task, self.kernel = H, task, H.kernel()
        self.matvecs = self.stalls = 0
        self.scale, self.energy, self.residual = float(least_scale(H, task.tol)), 0.0, math.inf
        # Both passes must start from one guess of α_0, or their rounding errors would differ.
        self.shift = self.ritz_value = 0.0
        self.converged = self.exhausted = self.finished = False
        self.vector: Any = None
        self.lanczos: Any = None
        self._clear()

    def _clear(self) -> None:
        self.alphas: list[float] = []
        self.betas: list[float] = []
        self.weights, self.estimate, self.building = np.ones(1), math.inf, False
        self.kept: list[tuple[float, jax.Array]] = []
        self.after_kept: Recurrence | None = None

    @property
    def error(self) -> float:
        """The latest estimate of the residual, in the units of `tol`."""
        return min(self.estimate, self.residual) / self.scale if self.scale else math.inf

    def advance(self) -> None:
        """Do one product with H."""
        if self.vector is None:
            self.vector = random_vector(self.H, self.task.seed)
        if self.lanczos is None:
            start, zero = scaled(1, self.vector), scaled(0, self.vector)
            self.lanczos = Recurrence(self.kernel, start, zero, self.shift)
        alpha, beta = self.lanczos.advance()
        self.matvecs += 1
        if self.building:
            self._add(self.lanczos.steps - 1, self.lanczos.factor, self.lanczos.current)
            if self.lanczos.steps == len(self.weights) or beta == 0:
                self._end_cycle()
            return
        if self.matvecs == 1:
            require_representable(self.H, math.hypot(alpha, beta))
        self.scale = max(self.scale, math.hypot(alpha, beta))
        if self.lanczos.steps == 1:
            self._judge(alpha, beta)
        if not self.finished:
            self._search(alpha, beta)

    def _judge(self, energy: float, residual: float) -> None:
        """Take the true energy and residual of `vector`, and decide whether to go on."""
        self.stalls = 0 if residual < self.residual / 2 else self.stalls
        self.energy, self.residual = energy, residual
        self.converged = residual <= self.task.tol * self.scale
        self.exhausted = self._out_of_matvecs(2)
        self.finished = self.converged or self.exhausted or self.stalls > _PATIENCE
        if self.finished:
            self.vector = rescale(self.lanczos.factor, self.vector)
            self.lanczos = None

    def _out_of_matvecs(self, steps: int) -> bool:
        """Whether one more step, a second pass of `steps` and the check would be too many."""
        return self.matvecs + steps + 2 > self.task.max_matvecs

    def _search(self, alpha: float, beta: float) -> None:
        self.alphas.append(alpha)
        self.betas.append(beta)
        steps = len(self.alphas)
        room = self.task.vectors - LEAST_VECTORS - 2
        if len(self.kept) == steps - 1 < room and self.after_kept is None:
            self.kept.append((self.lanczos.factor, scaled(1, self.lanczos.current)))
            self.after_kept = self.lanczos.fork() if steps == room else None
        goal = self.task.tol * self.scale / 2
        last = steps >= _LONGEST_PASS or self._out_of_matvecs(steps + 1)
        if not last and beta > goal and steps % (1 + steps // 200):
            return
        energy, weights = _lowest(self.alphas, self.betas)
        self.scale = max(self.scale, abs(energy))
        estimate = abs(beta * float(weights[-1]))
        # Near rounding the estimate turns and rises, as a ghost of the level starts to form.
        turned = 10 * self.estimate < min(estimate, 160 * epsilon(self.H.space.dtype) * self.scale)
        if estimate < self.estimate or (last and not turned):
            self.estimate, self.weights, self.ritz_value = estimate, weights, energy
        if estimate <= goal or turned:
            self.stalls += 1
        elif not last:
            return
        self._start_building()

    def _start_building(self) -> None:
        self.building = True
        if not self.kept:
            # The start vector goes into the recurrence, and a spent vector takes the sum.
            zero, total = rescale(0, self.lanczos.ahead), rescale(0, self.lanczos.current)
            self.lanczos = Recurrence(self.kernel, self.vector, zero, self.shift)
            self.vector = total
            return
        self.vector, self.lanczos = rescale(0, self.vector), self.after_kept
        kept, self.kept = self.kept[: len(self.weights)], []
        for step, (factor, vector) in enumerate(kept):
            self._add(step, factor, vector)
        if len(kept) == len(self.weights):
            self._end_cycle()

    def _add(self, step: int, factor: float, vector: jax.Array) -> None:
        self.vector = combine(1, self.vector, self.weights[step] * factor, vector, 0, vector)

    def _end_cycle(self) -> None:
        self.vector.block_until_ready()  # so that the old vectors are freed before new ones come
        self.lanczos, self.shift = None, self.ritz_value
        self._clear()

    def levels(self) -> tuple[np.ndarray, np.ndarray, list[Callable[[], jax.Array]]]:
        """The energies, true residuals and working vectors, once `finished`."""
        return np.array([self.energy]), np.array([self.residual]), [lambda: self.vector]

    def snapshot(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The vectors and data of a checkpoint."""
        vectors = {"vector": self.vector}
        data = {name: getattr(self, name) for name in _SAVED}
        data |= {name: np.array(getattr(self, name)) for name in ("alphas", "betas", "weights")}
        if self.lanczos is not None:
            vectors |= {"ahead": self.lanczos.ahead, "current": self.lanczos.current}
            data["recurrence"] = self.lanczos.scalars()
        return vectors, data

    def resume(self, vectors: Mapping[str, Callable[[], Any]], data: Mapping[str, Any]) -> None:
        """Continue from a `snapshot`."""
        for name in _SAVED:
            setattr(self, name, data[name])
        self.alphas, self.betas = data["alphas"].tolist(), data["betas"].tolist()
        self.weights, self.vector = data["weights"], vectors["vector"]()
        if "recurrence" in data:
            self.lanczos = Recurrence(self.kernel, vectors["ahead"](), vectors["current"](), 0.0)
            self.lanczos.resume(data["recurrence"])
