"""The part of the ground state that lies in the later Lanczos vectors, summed as they are made.

The ground state is Σ y_j v_j, where y is the lowest eigenvector of the Lanczos matrix T, which is
known only at the end. But from any step m on, y is proportional to (T' - E)⁻¹ e₁, with T' the
block of T from m on. Conjugate gradients (Hestenes and Stiefel, J. Res. NBS 49, 409, 1952) sum that
in two vectors. They need the energy E, and an estimate σ suffices: the error is (σ - E) × the norm
of the sum, and both are small after half the steps. A second pass then remakes only m vectors.
"""

import math
from collections.abc import Sequence

import jax
import numpy as np

from ..lanczos import Recurrence, Scalars
from ..tridiagonal import Coefficients, next_pivot
from ..updates import add_scaled, rescale, scaled
from ..vectors import on_device_of

# How far the estimated error may exceed the allowed one when the sum starts. Measured on anyon
# systems, whose best values scatter upwards from this.
_ALLOWED_EXCESS = 10.0


def energy_guess(ritz_values: Sequence[float], gap: float, allowed: float) -> float | None:
    """σ, or None if it is too early for a residual within `allowed`.

    It extrapolates the last three of the lowest `ritz_values`, which are at equal distances.
    """
    if len(ritz_values) < 3 or not gap > 0:
        return None
    earlier, later = np.maximum(-np.diff(ritz_values[-3:]), 0)
    rate = min(later / earlier, 0.8) if earlier else 0.0
    further_fall = later * rate / (1 - rate)
    if further_fall * math.sqrt(further_fall / gap) > _ALLOWED_EXCESS * allowed:
        return None
    return ritz_values[-1] - further_fall


@jax.jit
def _conjugate_gradient_step(
    scalars: Scalars, shift: jax.Array, pivot: jax.Array, residual: jax.Array
) -> tuple[jax.Array, ...]:
    """The new pivot and residual, the factor on the old direction, and the length of the step."""
    (_, beta), (alpha, _) = scalars.history[-2:]
    ratio, following = -beta / pivot, next_pivot(pivot, alpha - shift, beta)
    return following, residual * ratio, ratio, residual * ratio / following


class RunningSum:
    """Σ_j [(T' - σ)⁻¹ e₁]_j v_j, from the vector of the last step, whose α is `alpha`, on."""

    def __init__(self, lanczos: Recurrence, alpha: float, shift: float) -> None:
        self.first, self._unit, self._shift = lanczos.steps - 1, lanczos.unit, shift
        real = np.finfo(lanczos.current.dtype).dtype
        numbers = np.array([shift, alpha - shift, self._unit]) / self._unit
        self._shift_in_units, pivot, residual = numbers.astype(real)
        self._direction = lanczos.last_vector()
        self._pivot, self._residual = on_device_of(self._direction, (pivot, residual))
        self._total = scaled(1 / pivot, self._direction)

    def add(self, lanczos: Recurrence) -> None:
        """Take the vector of the last step. This waits for nothing."""
        self._pivot, self._residual, ratio, length = _conjugate_gradient_step(
            lanczos.scalars, self._shift_in_units, self._pivot, self._residual
        )
        norm = lanczos.scalars.previous_length
        self._direction = add_scaled(ratio, self._direction, 1, lanczos.previous, norm)
        self._total = add_scaled(1, self._total, length, self._direction, 1)

    def fit(
        self, coefficients: Coefficients, energy: float, weights: np.ndarray, rounding: float
    ) -> tuple[float, float]:
        """The multiple of the sum that best continues `weights[:first]`, and the residual it adds.

        `rounding` is the residual that rounding leaves in a sum of norm 1.
        """
        from scipy import linalg, sparse

        alpha, beta = np.array(coefficients).T
        band = np.array([alpha - self._shift, beta])[:, self.first :] / self._unit
        try:
            factors = linalg.cholesky_banded(band, lower=True)
        except np.linalg.LinAlgError:  # a level lies below σ, which was no guess of the lowest
            return 0.0, math.inf
        later = linalg.cho_solve_banded((factors, True), np.eye(1, band.shape[1])[0])
        matrix = sparse.diags([beta[:-1], alpha - energy, beta[:-1]], [-1, 0, 1])
        head = np.append(matrix @ np.pad(weights[: self.first], (0, len(later))), 0)
        rest = np.append(matrix @ np.pad(later, (self.first, 0)), rounding * np.linalg.norm(later))
        multiple = -float(head @ rest / (rest @ rest))
        return multiple, float(np.linalg.norm(head + multiple * rest))

    def times(self, multiple: float) -> jax.Array:
        """A multiple of the sum, in its buffer."""
        return rescale(multiple, self._total)
