"""Real-time evolution by a Chebyshev series, which needs no inner products and few vectors.

With the spectrum inside c ± R,  exp(-iHt) = exp(-ict) Σ_k (2 - δ_k0) (-i)^k J_k(Rt) T_k((H - c)/R).
One recurrence for T_k serves several output times, each with its own sum.
"""

from collections.abc import Iterator

import jax
import numpy as np

from ...interface.protocols import LinearMap
from ..precision import epsilon
from ..quadrature import spectral_range
from ..updates import add_product, assign, combine, length, rescale, scaled, vectors_to_use
from .propagator import Tally, energy_unit

# The largest R·t of a step. Longer series would save under a fifth, and delay checkpoints.
_REACH = 250.0
# Output times that share a series. More would cost as much in sums as they save in products.
_SUMS = 4
# Lanczos steps that locate the spectrum, and the least ‖H‖·t that repays them.
_PROBE_STEPS, PROBE_FROM = 20, 100.0
# ‖T_k ψ‖ ≤ ‖ψ‖ while the interval holds the spectrum, and grows exponentially otherwise.
_GROWTH = 1.5


def series(angle: float, tail: float) -> tuple[np.ndarray, float]:
    """The coefficients of T_k(x) in exp(-i angle x), and the size of those dropped (≤ `tail`)."""
    from scipy.special import jv

    orders = np.arange(int(abs(angle) + 14 * abs(angle) ** (1 / 3)) + 20)
    bessel = np.where(orders > 0, 2, 1) * jv(orders, angle)
    dropped = np.append(np.cumsum(np.abs(bessel[::-1]))[::-1], 0)
    count = max(int(np.argmax(dropped <= tail)), 2)
    powers = np.array([1, -1j, -1, 1j])[orders % 4]
    return (powers * bessel)[:count], float(dropped[count])


class Chebyshev:
    """A `Propagator` for constant H in real time. `rate` is the error allowed per unit of time."""

    VECTORS = 4

    def __init__(self, H: LinearMap, tally: Tally, rate: float, duration: float) -> None:
        self.tally, self._H, self._rate = tally, H, rate
        self._bound = float(H.norm_bound())
        self._sums = vectors_to_use(H, 1, _SUMS, beside=self.VECTORS + 2)
        if tally.lowest is None or tally.highest is None:
            low, high = -self._bound, self._bound
            if self._bound * duration > PROBE_FROM:
                unit = energy_unit(H)
                low, high = (unit * end for end in spectral_range(1 / unit * H, _PROBE_STEPS))
                tally.matvecs += _PROBE_STEPS
        else:
            low, high = tally.lowest, tally.highest
        self._enclose(low, high)

    def _enclose(self, low: float, high: float) -> None:
        self.tally.lowest, self.tally.highest = low, high
        self._centre, self._radius = (high + low) / 2, (high - low) / 2
        if abs(self._centre) < 0.1 * self._radius:  # the shift would cost a pass over the vectors
            self._centre, self._radius = 0.0, max(-low, high)
        # H - c is mostly rounding where the spectrum is very narrow.
        self._radius = max(self._radius * (1 + 1e-4), 1e-3 * self._bound) or 1.0
        self._kernels = [(sign * 2 / self._radius * self._H).kernel() for sign in (1, -1)]
        self._spare: list[jax.Array | None] = [None, None]

    def step(
        self, vector: jax.Array, time: float, targets: np.ndarray
    ) -> Iterator[tuple[float, jax.Array]]:
        reach = _REACH / self._radius
        ends = [float(end) for end in targets[: self._sums] if abs(end - time) <= reach]
        if not ends:
            distance = float(targets[0]) - time
            ends = [time + distance / float(np.ceil(abs(distance) / reach))]
        span, eps = abs(ends[-1] - time), epsilon(vector.dtype)
        tail = max(self._rate * span / _GROWTH, eps / 8)
        expansions = [series(self._radius * (end - time), tail) for end in ends]
        sums, growth = self._sum_series(
            vector,
            [
                np.exp(-1j * self._centre * (end - time)) * coefficients
                for end, (coefficients, _) in zip(ends, expansions, strict=True)
            ],
        )
        if not growth <= _GROWTH:
            if (self.tally.lowest, self.tally.highest) == (-self._bound, self._bound):
                raise ValueError("H is not Hermitian, or its products overflow")
            del sums
            self._enclose(-self._bound, self._bound)
            yield from self.step(vector, time, targets)
            return
        rounding = eps * (1 + (abs(self._centre) + self._radius) * span / 2)
        self.tally.error += _GROWTH * max(dropped for _, dropped in expansions) + rounding
        for end in ends:
            yield end, sums.pop(0)

    def _sum_series(
        self, vector: jax.Array, expansions: list[np.ndarray]
    ) -> tuple[list[jax.Array], float]:
        """Σ_k c_k T_k vector for each list of c_k, and ‖T_k vector‖ / ‖vector‖ at the last k.

        The vectors held are S_k = ±T_k with the signs + + - - + + ..; for them the recurrence is
        S_k = S_(k-2) ± 2 (H - c) S_(k-1) / R, a single `accumulate` that scales no vector.
        """
        shift = 2 * self._centre / self._radius
        pairs = [np.pad(c, (0, len(c) % 2)).reshape(-1, 2) for c in expansions]
        sums = [scaled(pair[0, 0], vector) for pair in pairs]
        even, odd = assign(self._spare[0], 1, vector), assign(self._spare[1], -shift, vector)
        odd = rescale(0.5, add_product(self._kernels[0], even, odd))
        sums = [combine(1, s, p[0, 1], odd, 0, odd) for s, p in zip(sums, pairs, strict=True)]

        def recur(parity: int, older: jax.Array, newer: jax.Array) -> jax.Array:
            if shift:
                older = combine(1, older, -shift if parity else shift, newer, 0, newer)
            return add_product(self._kernels[1 - parity], newer, older)

        count = max(map(len, pairs))
        for index in range(1, count):
            even = recur(0, even, odd)
            # A long queue of collectives can deadlock XLA's CPU devices; one product is in flight.
            odd.block_until_ready()
            odd = recur(1, odd, even)
            for which, pair in enumerate(pairs):
                if index < len(pair):  # two terms in one pass
                    a, b = (-1) ** index * pair[index]
                    sums[which] = combine(1, sums[which], a, even, b, odd)
        self.tally.matvecs += 2 * count - 1
        self._spare = [even, odd]
        return sums, length(odd) / length(vector)
