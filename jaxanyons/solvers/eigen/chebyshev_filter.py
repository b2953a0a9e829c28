"""A polynomial of H that is largest on the levels nearest an energy E.

With x = (H - E) / R = sin φ, where R is large enough that |x| ≤ 1, and an odd number K,

    f = [1 + 2 Σ_(j=1..(K-1)/2) (-1)^j T_2j(x)] / K = sin(K φ) / (K sin φ).

That is the Chebyshev series of δ(x) (Sierant, Lewenstein and Zakrzewski, arXiv:2005.09534). Here
it is centred on E, so f depends only on |H - E|, and falls with it from 1 to its first zero.
"""

import dataclasses
import math
from typing import NamedTuple, Self

import jax
import numpy as np

from ...common.types import Array
from ...interface.protocols import Kernel, LinearMap, Orthogonalise
from ..evolution.chebyshev import Series, Window, summed
from ..scales import epsilon
from ..spectral_range import interval_from
from ..tridiagonal import Coefficients, gauss_rule

# Beyond its central peak, f stays below this for every K.
_SIDE_PEAKS = 0.25
# The vectors that one application holds: two terms and their sum.
FILTER_VECTORS = 3
# K φ at the edge of the levels that a filter is made for. A higher degree would waste matvecs, and
# a lower one would need more Lanczos vectors.
_EDGE_ANGLE = 1.6
# Levels that need more pairs of terms than this many for each state are far narrower than H is.
_MOST_PAIRS_PER_STATE = 4


class Shape(NamedTuple):
    """E, R and (K - 1) / 2."""

    centre: float
    radius: float
    pairs: int

    @classmethod
    def of(cls, H: LinearMap, energy: float, levels: int, coefficients: Coefficients) -> Self:
        """For about so many `levels`, by the density of states of a random vector's Lanczos run."""
        bound = float(H.norm_bound())
        low, high = map(float, interval_from(np.array(coefficients)).within(bound))
        centre = min(max(energy, low), high)  # the same levels are nearest
        reach = max(centre - low, high - centre)
        # In a narrower range, H - E would have lost half its digits.
        radius = max(reach * (1 + 1e-4), epsilon(H.space.dtype) ** 0.5 * bound) or 1.0

        poles, below = _levels_below(coefficients, H.space.dim)
        distances = np.sort(np.append(0, np.abs(poles - centre)))
        upper, lower = (np.interp(centre + sign * distances, poles, below) for sign in (1, -1))
        distance = float(np.interp(levels, upper - lower, distances, right=radius))
        pairs = _EDGE_ANGLE / 2 * radius / (distance or radius)
        return cls(centre, radius, math.ceil(min(pairs, _MOST_PAIRS_PER_STATE * H.space.dim)))

    @property
    def degree(self) -> int:
        """The matvecs of one application."""
        return 2 * self.pairs

    def values(self, distances: np.ndarray) -> np.ndarray:
        """f at some values of |H - E|."""
        angle_over_pi = np.arcsin(np.minimum(distances / self.radius, 1)) / np.pi
        return np.sinc((self.degree + 1) * angle_over_pi) / np.sinc(angle_over_pi)

    def count_in_peak(self, values: np.ndarray) -> int:
        """How many values of f only its central peak reaches. f = 1 - 4x²/3 has no other."""
        return int((values > _SIDE_PEAKS).sum()) if self.pairs > 1 else len(values)


def _levels_below(coefficients: Coefficients, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Some energies, and the number of levels below each, by Gauss quadrature.

    A narrow peak of the density is cut off. It is a degenerate level, which no degree would split.
    """
    from scipy.ndimage import median_filter

    poles, weights = gauss_rule(coefficients)
    widths, counts = np.diff(poles), dim * (weights[1:] + weights[:-1]) / 2
    spacings = median_filter(widths / np.maximum(counts, 1e-30), 9)
    counts = np.minimum(counts, 1.5 * widths / np.maximum(spacings, 1e-100))
    return poles, np.append(0, np.cumsum(counts))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _FilterKernel:
    """A `Kernel` for factor × f. Its degree is a number on the device, so all share one program."""

    inner: Kernel
    series: Series
    factor: Array

    @property
    def shards(self) -> int:
        return self.inner.shards

    def apply(self, vector: jax.Array) -> jax.Array:
        *_, (total,) = summed(self.inner, self.series, vector)
        return total * self.factor

    def accumulate(self, vector: jax.Array, start: jax.Array) -> jax.Array:
        return start + self.apply(vector)

    def scaled(self, factor: Array) -> Self:
        return dataclasses.replace(self, factor=self.factor * factor)

    def native_orthogonalise(self) -> Orthogonalise | None:
        return self.inner.native_orthogonalise()

    def temporaries(self, platform: str) -> float:
        return self.inner.temporaries(platform)

    def random(self, key: jax.Array) -> jax.Array:
        return self.inner.random(key)


class Filter:
    """The `Hermitian` operator -f, whose lowest levels are those of H nearest E."""

    def __init__(self, H: LinearMap, shape: Shape) -> None:
        self.shape, self.space = shape, H.space
        dtype, real, weight = H.space.dtype, np.finfo(H.space.dtype).dtype, 1 / (shape.degree + 1)
        window = Window(np.array(shape.centre, real), np.array(shape.radius, real))
        first, pairs = np.array([weight - 1], dtype), np.array([[[0, 2 * weight]]], dtype)
        series = Series(window, first, pairs, np.array(shape.pairs, np.int32), np.zeros((), real))
        self._kernel = _FilterKernel(H.kernel(), series, np.array(-1, real))

    def kernel(self) -> Kernel:
        return self._kernel

    def norm_bound(self) -> Array:
        return np.ones(())

    def weakest_term(self, significant: bool = False) -> Array:
        return np.ones(())
