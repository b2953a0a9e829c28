"""Reducing a dense Hermitian matrix to a band, with matrix-matrix products alone.

LAPACK's usual reduction to a tridiagonal matrix reads the whole matrix once per column, so a large
one is limited by memory bandwidth. This first stage of the two-stage reduction, which SciPy lacks,
reads it twice per panel of columns (Bischof, Lang and Sun, ACM Trans. Math. Softw. 26, 581, 2000).
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

# Finished rows are carried along as zeros until they are this fraction of the matrix.
_FINISHED_FRACTION = 0.03


def _drop_leading(matrix: np.ndarray, count: int) -> np.ndarray:
    """Move the lower triangle of matrix[count:, count:] to the front of the same memory.

    SciPy's BLAS works in place only on contiguous arrays.
    """
    size = len(matrix) - count
    smaller = matrix.reshape(-1, order="F")[: size * size].reshape(size, size, order="F")
    for column in range(size):
        smaller[column:, column] = matrix[count + column :, count + column]
    return smaller


def to_band(matrix: np.ndarray, width: int, report: Callable[[float], object]) -> np.ndarray:
    """The lower band form, (width + 1, n), of a matrix unitarily similar to `matrix`.

    `matrix` is Hermitian and in Fortran order. Only its lower triangle is read, and it is
    overwritten. `report` is called with each panel's share of the work.
    """
    names = ("hemm", "her2k") if np.iscomplexobj(matrix) else ("symm", "syr2k")
    # NumPy's products are avoided: it has its own BLAS, whose threads would compete with these.
    hemm, her2k, gemm = get_blas_funcs((*names, "gemm"), (matrix,))
    (geqrt,) = get_lapack_funcs(("geqrt",), (matrix,))
    n = len(matrix)
    band = np.zeros((width + 1, n), matrix.dtype, order="F")
    done = 0
    for first in range(0, n, width):
        if done > _FINISHED_FRACTION * len(matrix):
            matrix, done = _drop_leading(matrix, done), 0
        below = done + width
        rank = min(width, len(matrix) - below)
        if rank > 0:
            factored, t, _ = geqrt(rank, matrix[below:, done:below])
            matrix[below:, done:below] = factored
        for j in range(min(width, n - first)):
            column = matrix[done + j : below + j + 1, done + j]
            band[: len(column), first + j] = column
        if rank > 0:
            # With Q = 1 - V T V†, Q† A Q = A - V W† - W V†, where W = X - V T† V† X / 2, X = A V T.
            v = np.zeros((len(matrix), rank), matrix.dtype, order="F")
            v[below:] = np.tril(factored[:, :rank], -1)
            np.fill_diagonal(v[below:], 1)
            vt = gemm(1, v, np.triu(t))
            x = hemm(1, matrix, vt, lower=1)
            w = gemm(-0.5, v, gemm(1, vt, x, trans_a=2), 1, x, overwrite_c=1)
            w[:below] = 0
            matrix = her2k(-1, v, w, 1, matrix, lower=1, overwrite_c=1)
        done = below
        report(((n - first) ** 3 - max(n - first - width, 0) ** 3) / n**3)
    return band
