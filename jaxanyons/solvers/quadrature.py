"""Lanczos quadrature: <v|f(H)|v> ≈ Σ weights f(poles), from two working vectors.

The recurrence is not reorthogonalised. Rounding then repeats converged poles, but the copies share
the weight of the level, so that sums over the poles stay accurate.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._interface import Kernel, LinearMap
from .precision import epsilon
from .updates import add_product, length, rescale, scaled
from .vectors import dot, norm


@functools.partial(jax.jit, donate_argnums=1)
def _orthonormalise(current: jax.Array, image: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    alpha = dot(current, image)
    image = image - alpha * current
    beta = norm(image)
    return image * (1 / jnp.where(beta > 0, beta, 1)), alpha.real, beta


def lanczos_step(
    kernel: Kernel, current: jax.Array, start: jax.Array
) -> tuple[jax.Array, float, float]:
    """The next Lanczos vector, α and β, in the buffer of `start` = -β × the previous vector."""
    following, alpha, beta = _orthonormalise(current, add_product(kernel, current, start))
    if not np.isfinite(float(beta)):
        raise ValueError(f"H @ psi overflows {current.dtype}: use smaller units of energy")
    return following, float(alpha), float(beta)


def lanczos_coefficients(H: LinearMap, vector: jax.Array) -> Iterator[tuple[float, float]]:
    """Yield (α, β) for each step from a nonzero vector, until the Krylov space closes."""
    kernel = H.kernel()
    rounding = 4 * epsilon(H.space.dtype) * float(H.norm_bound())
    current = scaled(1 / length(vector), vector)
    del vector
    start = scaled(0, current)
    while True:
        previous, (current, alpha, beta) = current, lanczos_step(kernel, current, start)
        yield alpha, beta
        if beta <= rounding:
            return
        start = rescale(-beta, previous)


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


@jax.jit
def _random(kernel: Kernel, seed: Any, sample: Any) -> jax.Array:
    return kernel.random(jax.random.fold_in(jax.random.key(seed), sample))


def random_vector(H: LinearMap, seed: int = 0, sample: int = 0) -> jax.Array:
    """A Gaussian working vector; each `sample` of a `seed` is independent of the others."""
    return _random(H.kernel(), np.uint32(seed), np.uint32(sample))


def spectral_range(H: LinearMap, steps: int) -> tuple[float, float]:
    """An interval that very probably holds the spectrum: the extreme Ritz values and a margin."""
    run = list(itertools.islice(lanczos_coefficients(H, random_vector(H)), steps))
    values, vectors = ritz_pairs(run)
    margins = run[-1][1] * np.abs(vectors[-1]) + 0.01 * (values[-1] - values[0])
    bound = float(H.norm_bound())
    return float(max(values[0] - margins[0], -bound)), float(min(values[-1] + margins[-1], bound))
