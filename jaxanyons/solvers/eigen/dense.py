"""The whole spectrum, from the dense matrix."""

from typing import Any

import numpy as np

from ... import _memory
from ..._interface import LinearMap, linear_map
from ..._progress import progress_bar
from ..precision import epsilon

# From this dimension on, the matrix has left the cache and two stages are faster than one.
_TWO_STAGES_FROM = 1500
# Columns of workspace beside the matrix: the band and a few panels.
_WORKSPACE = 512


def _require_matrix(dim: int, itemsize: int) -> None:
    _memory.require(
        dim * (dim + _WORKSPACE) * itemsize,
        f"The whole spectrum in dimension {_memory.count_text(dim)}",
        "Use a momentum sector or dtype=complex64, or eigsh for the lowest levels.",
    )


def _real_if_possible(matrix: Any) -> Any:
    """Phases such as exp(iπ) leave imaginary parts of rounding size in a real matrix."""
    noise = 4 * epsilon(matrix.dtype) * np.abs(matrix.data).max(initial=0)
    return matrix.real if np.abs(matrix.data.imag).max(initial=0) <= noise else matrix


def eigvalsh(H: LinearMap) -> np.ndarray:
    """Every energy E of H ψ = E ψ, ascending, as a NumPy array of shape (dim,).

    This stores one dense dim × dim matrix on the host, a real one if H is real, and takes a time
    that grows as dim³. It raises MemoryError beforehand if the matrix would not fit.
    """
    H = linear_map(H)
    H.require_hermitian()
    dim, dtype = H.space.dim, np.dtype(H.space.dtype)
    if dim == 0:
        return np.zeros(0, np.finfo(dtype).dtype)
    if dim * dim * dtype.itemsize // 2 > _memory.available():  # too large even if it is real
        _require_matrix(dim, dtype.itemsize)
    return sparse_eigvalsh(H.to_scipy())


def sparse_eigvalsh(sparse: Any) -> np.ndarray:
    """Every eigenvalue of a Hermitian SciPy sparse matrix."""
    import scipy.linalg

    from .band import to_band

    dim, sparse = sparse.shape[0], _real_if_possible(sparse.tocsr())
    _require_matrix(dim, sparse.dtype.itemsize)
    # The transpose has the same spectrum, and is in the order that LAPACK overwrites in place.
    matrix = sparse.toarray(order="C").T
    del sparse
    if dim < _TWO_STAGES_FROM:
        return scipy.linalg.eigvalsh(matrix, overwrite_a=True, check_finite=False, driver="evd")
    with progress_bar("spectrum", 1.0, bar_format="{l_bar}{bar}| {elapsed}<{remaining}") as bar:
        # A wider band speeds up the first stage, of cost dim³, and slows the second, of cost dim².
        band = to_band(matrix, 32 if dim < 8000 else 64, lambda share: bar.update(0.99 * share))
        del matrix
        return scipy.linalg.eigvals_banded(band, lower=True, overwrite_a_band=True)
