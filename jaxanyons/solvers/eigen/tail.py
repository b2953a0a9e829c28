"""The later Lanczos vectors' share of the ground state, summed while they go by.

The ground state is Σ y_j v_j, where y is the lowest eigenvector of the Lanczos matrix T, which is
known only at the end. But from any step m on, y is proportional to (T' - E)⁻¹ e₁, with T' the
block of T from m on, and conjugate gradients sum that in two vectors without looking back. They
need the energy E, and a near guess σ does: the error is (σ - E) × the norm of the tail, and both
are small after half the steps. With two guesses it is of second order, and a third of the steps do.
A second pass then has to remake only the first m vectors.
"""

import jax
import numpy as np

from ..updates import assign, combine

# For one shift and for two: how far the estimated error may exceed the allowed one when a tail
# starts. Measured on anyon systems, whose best values scatter upwards from these.
_OPTIMISM = {1: 3.0, 2: 10.0}
# Where the shifts lie below the Ritz value, in units of the fall that is still expected of it.
_PLACES = {1: (1.0,), 2: (0.7, 1.3)}


def shifts_for(count: int, ritz_values: list[float], gap: float, allowed: float) -> list[float]:
    """`count` guesses of E, or none if it is too early for a residual within `allowed`.

    `ritz_values` holds the lowest one after each of the last five steps.
    """
    falls = np.maximum(-np.diff(ritz_values), 0)
    rate = min((falls[-1] / falls[0]) ** (1 / 3), 0.95) if falls[0] else 0.0
    to_come = falls[-1] * rate / (1 - rate)
    if not gap > 0 or to_come * (to_come / gap) ** (count - 0.5) > _OPTIMISM[count] * allowed:
        return []
    return [ritz_values[-1] - place * to_come for place in _PLACES[count]]


class _ShiftedSum:
    """Σ_j [(T' - shift)⁻¹ e₁]_j v_j, by the LDLᵀ factors of T' - shift.

    `weights` and `direction_weights` are the coefficients of `total` and `direction` in the v_j.
    """

    def __init__(
        self, shift: float, alpha: float, factor: float, vector: jax.Array, spare: list[jax.Array]
    ) -> None:
        self.shift, self.pivot, self.forward = shift, alpha - shift, 1.0
        self.direction_weights, self.weights = np.ones(1), np.array([1 / self.pivot])
        self.direction = assign(spare.pop() if spare else None, factor, vector)
        self.total = assign(spare.pop() if spare else None, factor / self.pivot, vector)

    def next_pivot(self, alpha: float, beta: float) -> float:
        return alpha - self.shift - beta**2 / self.pivot

    def add(self, alpha: float, beta: float, factor: float, vector: jax.Array) -> None:
        ratio, self.pivot = -beta / self.pivot, self.next_pivot(alpha, beta)
        self.forward *= ratio
        step = self.forward / self.pivot
        self.direction = combine(ratio, self.direction, factor, vector, 0, vector)
        self.total = combine(1, self.total, step, self.direction, 0, self.direction)
        self.direction_weights = np.append(ratio * self.direction_weights, 1)
        self.weights = np.append(self.weights, 0) + step * self.direction_weights


class Tail:
    """Sums over the Lanczos vectors from step `first` on, in two vectors for each shift."""

    def __init__(self) -> None:
        self.first = 0
        self._sums: list[_ShiftedSum] = []
        self._spare: list[jax.Array] = []

    @property
    def running(self) -> bool:
        return bool(self._sums)

    def start(
        self, step: int, shifts: list[float], alpha: float, factor: float, vector: jax.Array
    ) -> None:
        """Begin with the Lanczos vector `factor * vector`, whose diagonal element is `alpha`."""
        if shifts and alpha > max(shifts):
            self.first = step
            self._sums = [_ShiftedSum(s, alpha, factor, vector, self._spare) for s in shifts]

    def add(self, alpha: float, beta: float, factor: float, vector: jax.Array) -> None:
        """Take the next Lanczos vector, which `beta` couples to the one before."""
        # A level below a shift shows that the shift was no guess of the lowest one.
        if any(part.next_pivot(alpha, beta) <= 0 for part in self._sums):
            self.abandon()
        for part in self._sums:
            part.add(alpha, beta, factor, vector)

    def abandon(self) -> None:
        """Forget the sums, and keep their buffers for a later start."""
        self._spare += [vector for part in self._sums for vector in (part.direction, part.total)]
        self._sums = []

    def fit(
        self, diagonal: np.ndarray, betas: np.ndarray, weights: np.ndarray, rounding: float
    ) -> tuple[np.ndarray, float]:
        """The mixture of the sums that best continues `weights[:first]`, and the residual it adds.

        `diagonal` and `betas` are those of T - E. `rounding` is the residual per unit norm that
        rounding leaves in a sum, which keeps large coefficients from cancelling.
        """
        columns = np.zeros((len(weights), 1 + len(self._sums)))
        columns[: self.first, 0] = weights[: self.first]
        columns[self.first :, 1:] = np.transpose([part.weights for part in self._sums])
        images = diagonal[:, None] * columns
        images[1:] += betas[:-1, None] * columns[:-1]
        images[:-1] += betas[:-1, None] * columns[1:]
        noise = rounding * np.diag(np.linalg.norm(columns, axis=0))[1:]
        images = np.vstack([images, noise])
        mixture = np.linalg.lstsq(images[:, 1:], -images[:, 0], rcond=None)[0]
        return mixture, float(np.linalg.norm(images[:, 0] + images[:, 1:] @ mixture))

    def total(self, mixture: np.ndarray) -> jax.Array:
        """The sums, mixed, in the buffer of the first."""
        first, last = self._sums[0], self._sums[-1]
        weight, other = (0, first.direction) if last is first else (mixture[1], last.total)
        return combine(mixture[0], first.total, weight, other, 0, other)
