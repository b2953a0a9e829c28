"""Evolution in a Lanczos basis V: exp(-iHt) ψ ≈ V y(t), with y(t) = exp(-iTt) e_1.

This solves the Schrödinger equation but for a defect of norm β |y_m(t)|, the last component of y.
The error is at most the defect's integral, so a step lasts as long as the defect stays small.
See Park and Light, J. Chem. Phys. 85, 5870 (1986).
"""

from collections.abc import Iterator

import jax
import numpy as np

from ...interface.protocols import LinearMap
from ..lanczos import Recurrence
from ..scales import epsilon
from ..tridiagonal import ritz_pairs
from ..updates import assign, combine, length, scaled, vectors_to_use
from .propagators import Tally

_SMALLEST_BASIS, _LARGEST_BASIS = 7, 30
_STEPS_PER_TEST = 3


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
    """A propagator for constant H. `rate` is the error allowed per unit of time."""

    VECTORS = _SMALLEST_BASIS + 4

    def __init__(self, H: LinearMap, tally: Tally, rate: float, imaginary: bool) -> None:
        self.tally, self._H, self._imaginary = tally, H, imaginary
        # Imaginary time can magnify early errors, so there each step is as good as rounding allows.
        self._rate = 0.0 if imaginary else rate
        self._size = vectors_to_use(H, _SMALLEST_BASIS, _LARGEST_BASIS, extra_vectors=6)
        self._lanczos: Recurrence | None = None
        self._spare: list[jax.Array] = []

    def _start_from(self, vector: jax.Array) -> Recurrence:
        if self._lanczos is None:
            self._lanczos = Recurrence(self._H, scaled(1, vector))
        else:
            self._lanczos.start_from(assign(self._lanczos.release(), 1, vector))
        return self._lanczos

    def step(
        self, vector: jax.Array, time: float, targets: np.ndarray
    ) -> Iterator[tuple[float, jax.Array]]:
        size, eps, lanczos = length(vector), epsilon(vector.dtype), self._start_from(vector)
        distances, sign = np.abs(targets - time), float(np.sign(targets[0] - time))
        basis: list[jax.Array] = []
        coefficients: list[tuple[float, float]] = []
        span = scale = 0.0
        # In imaginary time a low level matters however slight its weight, so look for it at first.
        searching, closed = self._imaginary and self.tally.lowest is None, False
        while len(basis) < self._size and span < distances[-1] and not closed:
            for _ in range(
                min(self._size if searching else _STEPS_PER_TEST, self._size - len(basis))
            ):
                lanczos.advance()
                basis.append(lanczos.last_vector(self._spare.pop() if self._spare else None))
            for alpha, beta in lanczos.read():
                coefficients.append((alpha, beta))
                scale = max(scale, abs(alpha) + beta)
                rate = max(self._rate, 4 * eps * scale)
                if closed := beta <= (0 if searching else rate):
                    break
            projection = _Projection(coefficients, sign, self._imaginary)
            span, error = projection.longest_step(distances[-1], rate)
        self.tally.matvecs += len(basis)

        ends = [float(end) for end in targets[distances <= span]]
        if len(ends) < len(targets) and time + sign * span not in ends:
            ends.append(time + sign * span)
        amplitudes, norms = projection.amplitudes(np.abs(np.array(ends) - time))
        if ends[-1] == time:
            self.tally.error = np.inf
        elif self._imaginary:
            self._amplify_error(projection, sign, abs(time), span, float(norms[-1]), eps)
        else:
            self.tally.error += error + eps * (1 + scale * span / 2)
        for end, weights in zip(ends, amplitudes, strict=True):
            yield end, _superpose(weights if self._imaginary else size * weights, basis)
        self._spare += basis

    def _amplify_error(
        self,
        projection: _Projection,
        sign: float,
        elapsed: float,
        span: float,
        norm: float,
        eps: float,
    ) -> None:
        """Update the error: in imaginary time it may decay as slowly as the lowest level."""
        tally, energies = self.tally, projection.energies
        known = [e for e in (tally.lowest, tally.highest) if e is not None] or list(energies)
        tally.lowest, tally.highest = float(min(*known, *energies)), float(max(*known, *energies))
        rounding = eps * max(-tally.lowest, tally.highest)
        slowest = tally.lowest if sign > 0 else -tally.highest
        lag = max(projection.slowest - slowest - 16 * rounding, 0)
        # A level that is found only now has been amplifying the errors from the start.
        missed = max(min(sign * energy for energy in known) - slowest - 16 * rounding, 0)
        # Rounding shifts the levels, which changes their weights until all but one have decayed.
        gaps = sign * energies - projection.slowest
        lasting = min(span, 1 / gaps[gaps > 64 * rounding].min(initial=np.inf))
        with np.errstate(over="ignore"):
            error = tally.error * np.exp(missed * elapsed) + 4 * eps
            tally.error = float(error * np.exp(lag * span) / norm + rounding * lasting)


def _superpose(weights: np.ndarray, basis: list[jax.Array]) -> jax.Array:
    """Σ weights[j] basis[j], with two terms in each pass."""
    total, terms = scaled(weights[0], basis[0]), [*zip(weights, basis, strict=False), (0, basis[0])]
    for first, second in zip(terms[1::2], terms[2::2], strict=False):
        total = combine(1, total, *first, *second)
    return total
