"""Ritz pairs, Gauss quadrature and the resolvent, from the (α, β) of a Lanczos matrix T."""

from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import jax
import numpy as np

Coefficients: TypeAlias = Sequence[tuple[float, float]]
Number = TypeVar("Number", float, np.ndarray, jax.Array)


def next_pivot(pivot: Number, diagonal: Number, coupling: Number | float) -> Number:
    """The next D_j in T - z = L D Lᵀ, from the last one, α_j - z and β_(j-1).

    It is -β_j p_(j+1)(z) / p_j(z), for the orthonormal polynomials with v_j = p_j(H) v_0.
    """
    return diagonal - coupling * (coupling / pivot)  # type: ignore[return-value]


def ritz_pairs(
    coefficients: Coefficients, count: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of T, ascending, and its eigenvectors in columns: all, or the lowest few."""
    from scipy.linalg import eigh_tridiagonal

    alpha, beta = np.array(coefficients).T
    if count is not None and count < len(alpha):
        return eigh_tridiagonal(alpha, beta[:-1], select="i", select_range=(0, count - 1))
    try:
        return eigh_tridiagonal(alpha, beta[:-1])
    except np.linalg.LinAlgError:  # the fast driver can fail on the clusters of repeated poles
        return eigh_tridiagonal(alpha, beta[:-1], lapack_driver="stev")


def gauss_rule(coefficients: Coefficients) -> tuple[np.ndarray, np.ndarray]:
    """Poles, and weights that add up to 1, with <v_0|f(H)|v_0> ≈ Σ weights f(poles)."""
    poles, vectors = ritz_pairs(coefficients)
    return poles, vectors[0] ** 2


class Resolvent:
    """G(z) = <v_0|(z - H)⁻¹|v_0> as a continued fraction, for Im z > 0, with a bound on its error.

    All spectra with the same first n Lanczos coefficients have G(z) in one Weyl disc, as has
    the fraction. Its diameter is 1 / (Im z Σ_j |p_j(z)|²), over p_0 to p_n.

    Attributes:
        value: G at each point.
        error: that diameter over 1 / Im z, the largest that |G(z)| can be.
    """

    def __init__(self, points: np.ndarray) -> None:
        self._points, self.value, self.error = points, 0 * points, np.ones(points.shape)
        self._pivot, self._beta = np.ones_like(points), 0.0
        # 1 / p_n², and the last term's share of Σ |p_j|². Unlike p_n, neither can overflow.
        self._numerator, self._share = np.ones_like(points), np.ones(points.shape)

    def add(self, alpha: float, beta: float) -> None:
        """Take the next Lanczos coefficients."""
        self._pivot, self._beta = next_pivot(self._pivot, alpha - self._points, self._beta), beta
        self.value = self.value - self._numerator / self._pivot
        ratio = (beta / self._pivot) ** 2  # p_n² / p_(n+1)²
        self._numerator, total = self._numerator * ratio, np.abs(ratio) + self._share
        self.error, self._share = self.error * np.abs(ratio) / total, self._share / total
