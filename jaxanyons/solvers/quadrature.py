"""Lanczos quadrature: <v|f(H)|v> ≈ Σ weights f(poles), from two working vectors.

The recurrence is not reorthogonalised. Rounding then repeats converged poles, but the copies share
the weight of the level, so that sums over the poles stay accurate.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..common.types import Array
from ..interface.protocols import Kernel, LinearMap
from .precision import epsilon
from .random_vectors import sample_vector
from .updates import add_product, length, rescale, scaled
from .vectors import dot, norm


@functools.partial(jax.jit, donate_argnums=1)
def _orthonormalise(
    current: jax.Array, image: jax.Array, per_unit: Array
) -> tuple[jax.Array, jax.Array]:
    alpha = dot(current, image)
    image = (image - alpha * current) * per_unit
    beta = norm(image)
    return image * (1 / jnp.where(beta > 0, beta, 1)), jnp.stack([alpha.real, beta / per_unit])


def lanczos_step(
    kernel: Kernel, current: jax.Array, start: jax.Array, unit: float = 1.0
) -> tuple[jax.Array, float, float]:
    """The next Lanczos vector, α and β, in the buffer of `start` = -β × the previous vector.

    `unit` is of the order of ‖H‖, where its square could over- or underflow.
    """
    per_unit = np.array(2.0 ** -math.frexp(unit)[1], np.finfo(current.dtype).dtype)
    following, pair = _orthonormalise(current, add_product(kernel, current, start), per_unit)
    alpha, beta = np.asarray(pair).tolist()
    if not math.isfinite(beta):
        raise ValueError(f"H @ psi overflows {current.dtype}: use smaller units of energy")
    return following, alpha, beta


def lanczos_coefficients(H: LinearMap, vector: jax.Array) -> Iterator[tuple[float, float]]:
    """Yield (α, β) for each step from a nonzero vector, until the Krylov space closes."""
    kernel, bound = H.kernel(), float(H.norm_bound())
    rounding = 4 * epsilon(H.space.dtype) * bound
    current = scaled(1 / length(vector), vector)
    del vector
    start = scaled(0, current)
    while True:
        previous, (current, alpha, beta) = current, lanczos_step(kernel, current, start, bound)
        yield alpha, beta
        if beta <= rounding:
            return
        start = rescale(-beta, previous)


class ResolventBound:
    """How far a Gauss rule can be from G(z) = <v|(z - H)⁻¹|v>, for a unit vector and Im z > 0.

    All spectra with the same first n Lanczos coefficients have G(z) in one disc (Weyl's), and so
    has the rule. Its diameter is 1 / (Im z Σ_j |p_j(z)|²), over the orthonormal polynomials p_0
    to p_n. `error` is that diameter over 1 / Im z, the largest that |G(z)| can be.
    """

    def __init__(self, points: np.ndarray) -> None:
        self._points, self.error = points, np.ones(points.shape)
        # β p_(n-1) / p_n, and the last term's share of the sum: ratios, which cannot overflow.
        self._coupling, self._share = np.zeros(points.shape, complex), np.ones(points.shape)

    def add(self, alpha: float, beta: float) -> None:
        """Take the next Lanczos coefficients."""
        inverse = beta / (self._points - alpha - self._coupling)  # p_n / p_(n+1)
        before = np.abs(inverse) ** 2
        self.error = self.error * before / (before + self._share)
        self._coupling, self._share = beta * inverse, self._share / (before + self._share)


def ritz_pairs(coefficients: Sequence[tuple[float, float]]) -> tuple[np.ndarray, np.ndarray]:
    """Ascending eigenvalues, and eigenvectors in columns, of the tridiagonal matrix of (α, β)."""
    from scipy.linalg import eigh_tridiagonal

    alpha, beta = np.array(coefficients).T
    try:
        return eigh_tridiagonal(alpha, beta[:-1])
    except np.linalg.LinAlgError:  # the fast driver can fail on the clusters of repeated poles
        return eigh_tridiagonal(alpha, beta[:-1], lapack_driver="stev")


def gauss_rule(coefficients: Sequence[tuple[float, float]]) -> tuple[np.ndarray, np.ndarray]:
    """The poles, and weights that add up to 1, for a run of Lanczos coefficients."""
    poles, vectors = ritz_pairs(coefficients)
    return poles, vectors[0] ** 2


def spectral_range(H: LinearMap, steps: int) -> tuple[float, float]:
    """An interval that very probably holds the spectrum: the extreme Ritz values and a margin."""
    run = list(itertools.islice(lanczos_coefficients(H, sample_vector(H)), steps))
    values, vectors = ritz_pairs(run)
    margins = run[-1][1] * np.abs(vectors[-1]) + 0.01 * (values[-1] - values[0])
    bound = float(H.norm_bound())
    return float(max(values[0] - margins[0], -bound)), float(min(values[-1] + margins[-1], bound))
