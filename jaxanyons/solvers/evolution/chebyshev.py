"""exp(-iHt) ψ as a Chebyshev series (Tal-Ezer and Kosloff, J. Chem. Phys. 81, 3967, 1984).

With the spectrum inside c ± R and x = (H - c) / R,

    exp(-iHt) = exp(-ict) Σ_k (2 - δ_k0) (-i)^k J_k(Rt) T_k(x).

It needs no inner products, and one recurrence for T_k serves several times, each with its own sum.
The vectors that are held are S_k = ±T_k ψ, with the signs + + - - + + ... They obey
S_k = S_(k-2) ± 2x S_(k-1), which scales no vector, and (-i)^k T_k ψ is S_k or -i S_k.

The coefficients are made with NumPy's numbers in a plain call, and otherwise in the program.
"""

import functools
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...arrays.traced import numpy_for
from ...common.types import Array, Real
from ...interface.protocols import Kernel
from ...runtime import meshes
from ..scales import epsilon
from ..spectral_range import Interval
from ..vectors import HIGHEST, norm

# Lanczos steps that bound the spectrum, and the least ‖H‖·t at which they save matvecs.
RANGE_STEPS, MEASURE_FROM = 20, 100.0
# Times that share a series. More would cost as much in sums as they save in products.
MOST_SUMS = 4
# The largest R·t of a series, and the pairs of terms that then reach rounding. Longer series would
# save under a fifth, and delay checkpoints.
_LARGEST_ANGLE, _PAIRS = 245.0, 160
# ‖T_k ψ‖ ≤ ‖ψ‖ while the interval holds the spectrum, and grows exponentially otherwise.
_LARGEST_GROWTH = 1.5

# J_k(a) is the mean over these angles θ of cos(a sin θ) cos kθ, or for odd k of the two sines.
_NODES = 2 * np.arange(_PAIRS) + 1
_ORDERS = np.arange(2 * _PAIRS)
_SINES = np.sin(np.pi * _NODES / (4 * _PAIRS))
# Reduced modulo a full turn in integers, since rounding in a large angle would show in the result.
_PHASES = np.pi * (np.outer(_ORDERS, _NODES) % (8 * _PAIRS)) / (4 * _PAIRS)
_EVEN, _ODD = np.cos(_PHASES[::2]) / _PAIRS, np.sin(_PHASES[1::2]) / _PAIRS

# The latest S_k of even and of odd k, and the sums.
Terms: TypeAlias = tuple[jax.Array, jax.Array, list[jax.Array]]


class Window(NamedTuple):
    """The energies `centre` ± `radius`, over which a series is accurate."""

    centre: Real
    radius: Real

    @classmethod
    def around(cls, spectrum: Interval, bound: Real) -> Self:
        """`bound` ≥ ‖H‖. In a window far narrower than that, H - c would be mostly rounding."""
        xp, (low, high) = numpy_for(spectrum, bound), spectrum
        radius = xp.maximum((high - low) / 2 * (1 + 1e-4), 1e-3 * bound)
        return cls(
            (high + low) / 2, xp.where(radius == 0, np.finfo(np.float32).tiny ** 0.5, radius)
        )

    def next_times(self, time: Real, targets: Array) -> tuple[Array, Array]:
        """The times of one series from `time`, and how many of the first `targets` they are.

        If none is in reach, the first time ends one of equal substeps. Unused ones equal `time`.
        """
        xp, spans = numpy_for(self, time, targets), targets - time
        pieces = xp.ceil(xp.abs(spans) * self.radius / _LARGEST_ANGLE)
        reached = (xp.cumsum(pieces > 1) == 0).sum()
        first = xp.where(reached > 0, targets[0], time + spans[0] / xp.maximum(pieces[0], 1))
        ends = xp.where(np.arange(len(targets)) < reached, targets, time)
        return xp.append(first, ends[1:]), reached

    def reaches(self, spans: jax.Array) -> jax.Array:
        """Whether one series can cover each of `spans`."""
        return jnp.abs(spans) * self.radius <= _LARGEST_ANGLE

    def angle(self, span: Real) -> Real:
        """The largest phase that a level gains, to which rounding errors are proportional."""
        xp = numpy_for(self, span)
        return (xp.abs(self.centre) + self.radius) * xp.abs(span)


def _bessel(angles: Array) -> tuple[Array, Array]:
    """J_k of even and of odd k, each (_PAIRS, angles). The first is J_0 - 1, to lose no digits."""
    xp, real = numpy_for(angles), angles.dtype
    product = functools.partial(jnp.matmul, precision=HIGHEST) if xp is jnp else np.matmul
    phases = _SINES.astype(real)[:, None] * angles[None]
    even = product(_EVEN.astype(real), -2 * xp.sin(phases / 2) ** 2)
    return even, product(_ODD.astype(real), xp.sin(phases))


def _pairs_needed(angle: Array, tail: Real) -> tuple[Array, Array]:
    """The fewest pairs of terms after J_0 for which the rest is below `tail`, and that rest.

    By Watson's inequality, |J_k(kz)| ≤ (z e^s / (1 + s))^k / √(2πks), with s = √(1 - z²).
    """
    xp, orders = numpy_for(angle, tail), _ORDERS[1:].astype(angle.dtype)
    z = xp.minimum(angle / orders, 0.999)
    s = xp.sqrt(1 - z**2)
    bounds = (z * xp.exp(s) / (1 + s)) ** orders / xp.sqrt(2 * np.pi * orders * s)
    # From there on they fall faster than a geometric series of this ratio.
    rests = xp.where(angle < 0.999 * orders, 2 * bounds / (1 - z / (1 + s)), np.inf)[::2]
    count = xp.minimum((rests > tail).sum(), _PAIRS - 1)
    return count, xp.where(np.arange(_PAIRS) == count, rests, 0).sum()


class Series(NamedTuple):
    """The coefficients for several spans of time, in pairs of an odd and an even order.

    Attributes:
        first: (spans,), that of S_0, less 1.
        pairs: (_PAIRS - 1, spans, 2).
        error: relative to the state, from the terms that are left out and from rounding.
    """

    window: Window
    first: Array
    pairs: Array
    pair_count: Array
    error: Array

    @classmethod
    def of(cls, window: Window, spans: Array, rate: Real, dtype: np.dtype) -> Self:
        """The terms left out add up to `rate` × the longest span, or to rounding in `dtype`."""
        xp, eps = numpy_for(window, spans, rate), epsilon(dtype)
        real = np.finfo(dtype).dtype if xp is jnp else float  # a TPU has no higher precision
        longest, angles = xp.abs(spans).max(), (window.radius * spans).astype(real)
        tail = xp.maximum(rate * longest / _LARGEST_GROWTH, eps / 8)
        count, rest = _pairs_needed(xp.abs(angles).max(), tail)
        (even, odd), phases = _bessel(angles), (window.centre * spans).astype(real)
        turn = -2 * xp.sin(phases / 2) ** 2 - 1j * xp.sin(phases)  # exp(-ict) - 1
        pairs = 2 * (1 + turn)[None, :, None] * xp.stack([-1j * odd[:-1], even[1:]], axis=-1)
        first = turn + (1 + turn) * even[0]
        error = _LARGEST_GROWTH * rest + eps * (1 + window.angle(longest) / 2)
        return cls(window, first.astype(dtype), pairs.astype(dtype), count, error)

    def for_derivative(self, spans: Array) -> Self:
        """With one more pair, since the derivative of a polynomial has a lower degree."""
        return self._replace(pair_count=jnp.minimum(self.pair_count + spans.any(), _PAIRS - 1))


def next_term(
    kernel: Kernel, older: jax.Array, newer: jax.Array, factor: Array, centre: Array | None
) -> jax.Array:
    """older + factor (H - centre) newer, in the buffer of `older`."""
    start = older if centre is None else older - (factor * centre) * newer
    return kernel.scaled(factor).accumulate(newer, start)


def first_terms(series: Series, vector: jax.Array) -> Terms:
    return vector, jnp.zeros_like(vector), [vector + weight * vector for weight in series.first]


def with_pairs(
    kernel: Kernel, series: Series, terms: Terms, first: Array, stop: Array, shifted: bool = True
) -> Terms:
    """With the pairs from `first` to `stop`. The last of `series.pairs` stands for any beyond it.

    If the centre is 0, H need not be `shifted`, which saves a pass over the vectors.
    """
    real, (centre, radius) = np.finfo(terms[0].dtype).dtype, series.window
    shift = jnp.asarray(centre, real) if shifted else None

    def add_pair(i: jax.Array, terms: Terms) -> Terms:
        even, odd, sums = terms
        factor = jnp.where(i == 0, 1, 2) / radius  # T_1 is x, and not 2x
        odd = next_term(kernel, odd, even, jnp.asarray(factor, real), shift)
        even = next_term(kernel, even, odd, jnp.asarray(-2 / radius, real), shift)
        weights = zip(sums, lax.dynamic_index_in_dim(series.pairs, i, 0, False), strict=True)
        return even, odd, [total + (own[0] * odd + own[1] * even) for total, own in weights]

    return meshes.fori_loop(first, stop, add_pair, terms)


def summed(kernel: Kernel, series: Series, vector: jax.Array) -> Terms:
    """The whole series, in traced code."""
    count = jnp.asarray(series.pair_count)
    return with_pairs(kernel, series, first_terms(series, vector), 0 * count, count)


def has_grown(last_term: jax.Array, start: jax.Array) -> jax.Array:
    """Whether the state has a level outside the window, or the products are not finite."""
    return ~(norm(last_term) <= _LARGEST_GROWTH * norm(start))
