"""Evolution in a Lanczos basis V: exp(-iHt) ψ ≈ V y(t), with y(t) = exp(-iTt) e_1.

This solves the Schrödinger equation but for a defect of norm β |y_m(t)|, the last component of y.
The error is at most the defect's integral, so a step lasts as long as the defect stays small.
"""

from collections.abc import Iterator

import jax
import numpy as np

from ..._interface import LinearMap
from ..precision import epsilon
from ..quadrature import lanczos_step, ritz_pairs
from ..updates import assign, combine, length, scaled, vectors_to_use
from .stepping import Tally

_SMALLEST_BASIS, _LARGEST_BASIS = 8, 30


class _Projection:
    """The evolution within a Lanczos basis, forward (`sign` = 1) or backward in time."""

    def __init__(self, coefficients: list[tuple[float, float]], sign: float, imaginary: bool):
        self.energies, self._vectors = ritz_pairs(coefficients)
        self._beta, self._imaginary = coefficients[-1][1], imaginary
        self._rates = sign * self.energies if imaginary else 1j * sign * self.energies
        # Decay is measured from the slowest Ritz value, so that nothing overflows.
        self.slowest = float(self._rates.real.min())

    def amplitudes(self, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """y after each span, normalised, in rows; and its norms with the slowest decay removed."""
        modes = np.exp(-np.outer(spans, self._rates - self.slowest)) * self._vectors[0]
        norms = np.maximum(np.linalg.norm(modes, axis=1), np.finfo(float).tiny)
        return modes @ self._vectors.T / norms[:, None], norms

    def longest_step(self, limit: float, rate: float) -> tuple[float, float]:
        """The longest span up to `limit` with a defect below `rate`, and the defect's integral."""
        width = self.energies[-1] - self.energies[0]
        if self._beta <= rate:  # the basis spans an invariant subspace
            return limit, self._beta * limit
        if width == 0:
            return 0.0, 0.0
        if not self._imaginary:  # the grid below resolves the oscillations this far
            limit = min(limit, 4 * len(self.energies) / width)
        first = min(limit, 1e-3 / width)
        spans = np.geomspace(first, limit, 2 + int(60 * np.log(limit / first)))
        defects = self._beta * np.abs(self.amplitudes(spans)[0][:, -1])
        count = int(np.argmax(np.append(defects, np.inf) > rate))
        if count == 0:
            return 0.0, 0.0
        return float(spans[count - 1]), float(defects[:count] @ np.diff(spans[:count], prepend=0))


class Krylov:
    """A `Propagator` for constant H. `rate` is the error allowed per unit of time."""

    VECTORS = _SMALLEST_BASIS + 3

    def __init__(self, H: LinearMap, tally: Tally, rate: float, imaginary: bool) -> None:
        self.tally, self._kernel, self._imaginary = tally, H.kernel(), imaginary
        # Imaginary time can magnify early errors, so there each step is as good as rounding allows.
        self._rate = 0.0 if imaginary else rate
        self._size = vectors_to_use(H, _SMALLEST_BASIS, _LARGEST_BASIS, beside=5)
        self._spare: list[jax.Array] = []

    def _assign(self, factor: float, vector: jax.Array) -> jax.Array:
        return assign(self._spare.pop() if self._spare else None, factor, vector)

    def step(
        self, vector: jax.Array, time: float, targets: np.ndarray
    ) -> Iterator[tuple[float, jax.Array]]:
        size, eps = length(vector), epsilon(vector.dtype)
        distances, sign = np.abs(targets - time), float(np.sign(targets[0] - time))
        basis = [self._assign(1 / size, vector)]
        coefficients: list[tuple[float, float]] = []
        beta = scale = 0.0
        for count in range(1, self._size + 1):
            start = self._assign(-beta, basis[max(count - 2, 0)])
            following, alpha, beta = lanczos_step(self._kernel, basis[-1], start)
            basis.append(following)
            coefficients.append((alpha, beta))
            scale = max(scale, abs(alpha) + beta)
            rate = max(self._rate, 4 * eps * scale)
            if beta <= rate or count % 3 == 0 or count == self._size:
                projection = _Projection(coefficients, sign, self._imaginary)
                span, error = projection.longest_step(distances[-1], rate)
                if span == distances[-1]:
                    break
        self.tally.matvecs += len(coefficients)

        ends = [float(end) for end in targets[distances <= span]]
        if len(ends) < len(targets) and time + sign * span not in ends:
            ends.append(time + sign * span)
        amplitudes, norms = projection.amplitudes(np.abs(np.array(ends) - time))
        if ends[-1] == time:
            self.tally.error = np.inf
        elif self._imaginary:
            self._magnify(projection, sign, span, float(norms[-1]), eps)
        else:
            self.tally.error += error + eps * (1 + scale * span / 2)
        for end, weights in zip(ends, amplitudes, strict=True):
            yield end, _superpose(weights if self._imaginary else size * weights, basis)
        self._spare += basis

    def _magnify(
        self, projection: _Projection, sign: float, span: float, norm: float, eps: float
    ) -> None:
        """Count a step of imaginary time, in which errors decay no faster than the lowest level."""
        tally, energies = self.tally, projection.energies
        tally.lowest = float(min(energies[0], np.inf if tally.lowest is None else tally.lowest))
        tally.highest = float(
            max(energies[-1], -np.inf if tally.highest is None else tally.highest)
        )
        lag = projection.slowest - (tally.lowest if sign > 0 else -tally.highest)
        lag = max(lag - 16 * eps * max(-tally.lowest, tally.highest), 0)
        with np.errstate(over="ignore"):
            tally.error = float((tally.error + 4 * eps) * np.exp(lag * span) / norm)


def _superpose(weights: np.ndarray, basis: list[jax.Array]) -> jax.Array:
    """Σ weights[j] basis[j], where the basis has one vector to spare."""
    total = scaled(weights[0], basis[0])
    weights = np.append(weights, 0)
    for j in range(1, len(weights) - 1, 2):
        total = combine(1, total, weights[j], basis[j], weights[j + 1], basis[j + 1])
    return total
