"""Levels and states by SciPy, from the whole matrix on the host. Nothing here is compiled."""

import contextlib

import numpy as np
from scipy import sparse

from ...arrays.threads import blas_for
from ...interface.budget import room
from ...interface.halves import MayHaveHalf, RealMatrix
from ...interface.protocols import LinearMap, linear_map
from ...interface.results import Eigenpairs
from ...interface.states import from_flat
from ...runtime import memory
from ...runtime.progress import progress_bar
from ...runtime.transfers import LazyArray
from ..scales import epsilon, require_levels_resolved, require_states_resolved, tolerance

# From this dimension on, the matrix exceeds the cache, and reducing it to a band first is faster.
# For a real matrix it is twice this.
_TWO_STAGES_FROM = 1500
# Columns of workspace beside the matrix: the band and a few panels.
_WORKSPACE = 512
# Matrices that `eigh` holds at once: LAPACK's own with its workspace, or the states and a copy.
MATRICES_WITH_STATES = 3
# Up to this share of the levels, finding only those is faster than finding all.
_SUBSET_FRACTION = 1 / 8
# From this dimension on ARPACK finds one state faster, with so many vectors.
_ARPACK_FROM, _ARPACK_VECTORS = 250, 16
# From this dimension on, a real matrix saves more time than it takes to find.
_MADE_REAL_FROM = 600


def matrix_bytes(dim: int, itemsize: int, count: int = MATRICES_WITH_STATES) -> int:
    return dim * (count * dim + _WORKSPACE) * itemsize


def require_matrices(dim: int, itemsize: int, count: int = 1) -> None:
    memory.require(
        matrix_bytes(dim, itemsize, count),
        f"The whole spectrum in dimension {memory.count_text(dim)}",
        "Use a momentum sector or dtype=complex64, or eigsh for the lowest levels.",
    )


def _real_if_possible(matrix: sparse.csr_matrix) -> sparse.csr_matrix:
    """Phases such as exp(iπ) leave imaginary parts of rounding size in a real matrix."""
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))
    hops = matrix.data[rows != matrix.indices]  # a large diagonal must not set the tolerance
    noise = 4 * epsilon(matrix.dtype) * np.abs(hops).max(initial=0)
    return matrix.real if np.abs(hops.imag).max(initial=0) <= noise else matrix


def _made_real(H: LinearMap, matrix: sparse.csr_matrix) -> RealMatrix | None:
    """By an antiunitary symmetry, unless it is small, or real as it is."""
    pays = matrix.shape[0] >= _MADE_REAL_FROM and np.iscomplexobj(_real_if_possible(matrix))
    return H.made_real(matrix) if pays and isinstance(H, MayHaveHalf) else None


def eigvalsh(H: LinearMap) -> np.ndarray:
    """Every energy E of H ψ = E ψ, ascending, as a NumPy array of shape (dim,).

    This stores one dense dim × dim matrix on the host, a real one if a symmetry allows it, and
    takes a time that grows as dim³. It raises MemoryError beforehand if the matrix would not fit.
    Each energy is right to a few roundings of the largest; ConvergenceError says if that hides the
    lowest.
    """
    linear_map(H).require_hermitian()
    dim, dtype = H.space.dim, H.space.dtype
    if dim == 0:
        return np.zeros(0, np.finfo(dtype).dtype)
    if dim * dim * dtype.itemsize // 2 > memory.available():  # too large even if it is real
        require_matrices(dim, dtype.itemsize)
    matrix = H.to_scipy()
    if made := _made_real(H, matrix):
        matrix = made.matrix
    del made
    energies = sparse_eigvalsh(matrix)
    tol, weakest = tolerance(None, dtype), H.weakest_term(significant=True)
    require_levels_resolved(H, tol, energies, weakest, energies)
    return energies


def eigh(H: LinearMap) -> Eigenpairs:
    """Every solution of H ψ = E ψ: the result of `eigsh(H, dim)`, from the dense matrix.

    It holds three dim × dim matrices on the host, and is otherwise like `eigvalsh`.

    Returns:
        `.energies` (dim,), ascending; `.states` (dim, size), in orthonormal rows; `.residuals`.
    """
    linear_map(H).require_hermitian()
    dim, dtype = H.space.dim, np.dtype(H.space.dtype)
    if dim == 0:
        return no_levels(H, states=True)
    require_matrices(dim, dtype.itemsize, MATRICES_WITH_STATES)
    room(H.space).require(dim, "Keeping every state", "eigvalsh gives the levels alone.")
    result = some_levels(H, H.to_scipy(), dim, states=True)
    tol, weakest = tolerance(None, dtype), H.weakest_term(significant=True)
    require_levels_resolved(H, tol, result.energies, weakest, result)
    require_states_resolved(H, tol, lambda: result.energies, result)
    return result


def no_levels(H: LinearMap, states: bool) -> Eigenpairs:
    """The result for an empty sector."""
    nothing = np.zeros(0, np.finfo(H.space.dtype).dtype)
    return Eigenpairs(nothing, np.zeros((0, 0), H.space.dtype) if states else None, nothing, 0)


def _lapack_states(matrix: sparse.csr_matrix, k: int, near: float | None) -> np.ndarray:
    import scipy.linalg

    few = near is None and k <= _SUBSET_FRACTION * matrix.shape[0]
    driver = {"subset_by_index": (0, k - 1)} if few else {"driver": "evd"}
    dense = _real_if_possible(matrix).toarray(order="F")
    values, columns = scipy.linalg.eigh(dense, overwrite_a=True, check_finite=False, **driver)
    first = 0 if near is None else int((values[:-k] + values[k:] < 2 * near).sum())
    if len(rows := columns.T[first : first + k]) == k:
        return rows
    del dense, columns  # LAPACK's search for a few levels can lose some of a large multiplet
    return np.linalg.eigh(matrix.toarray())[1].T[:k]


def _arpack_ground_state(matrix: sparse.csr_matrix, seed: int) -> np.ndarray | None:
    """(1, dim), converged to rounding; or None if that would take longer than LAPACK."""
    from scipy.sparse import linalg

    dim, bound = matrix.shape[0], linalg.norm(matrix, np.inf) or 1
    # ARPACK's tolerance is relative to the level, and it would miss one at 0.
    shifted = _real_if_possible(matrix) / bound - 2 * sparse.identity(dim)
    start = np.random.default_rng(seed).normal(size=dim)
    with blas_for(_ARPACK_VECTORS), contextlib.suppress(linalg.ArpackError):
        options = {"ncv": _ARPACK_VECTORS, "maxiter": dim // 16, "v0": start}
        return linalg.eigsh(shifted, 1, **options)[1].T
    return None


def some_levels(
    H: LinearMap,
    matrix: sparse.csr_matrix,
    k: int,
    states: bool,
    near: float | None = None,
    seed: int | None = None,
    symmetry: bool = True,
) -> Eigenpairs:
    """The k lowest levels of H, which `matrix` holds, or those `near` an energy; with residuals.

    Given a `seed`, a ground state may come from ARPACK. For more levels it could miss a copy.
    """
    real, rows = np.finfo(matrix.dtype).dtype, None
    if seed is not None and k == 1 and near is None and matrix.shape[0] >= _ARPACK_FROM:
        rows = _arpack_ground_state(matrix, seed)
    if rows is None and symmetry and (made := _made_real(H, matrix)):
        rows = (made.states.astype(matrix.dtype) @ _lapack_states(made.matrix, k, near).T).T
    elif rows is None:
        rows = _lapack_states(matrix, k, near)
    # With a large penalty, <ψ|H|ψ> has more right digits than LAPACK's eigenvalue.
    energies, residuals, unit = np.zeros(k), np.zeros(k), np.abs(matrix.data).max(initial=0) or 1
    for start in range(0, k, _WORKSPACE // 4):
        part = slice(start, start + _WORKSPACE // 4)
        columns = rows[part].T.astype(complex, order="C")
        images = matrix @ columns
        energies[part] = (columns.conj() * images).real.sum(0) / (abs(columns) ** 2).sum(0)
        residuals[part] = unit * np.linalg.norm((images - energies[part] * columns) / unit, axis=0)
    order = np.argsort(energies, kind="stable")
    found = None
    if states:
        found = from_flat(H.space, LazyArray.of(rows[order].astype(H.space.dtype, copy=False)))
    return Eigenpairs(energies[order].astype(real), found, residuals[order].astype(real), k)


def sparse_eigvalsh(hermitian: sparse.spmatrix | sparse.sparray) -> np.ndarray:
    """Every eigenvalue of a Hermitian SciPy sparse matrix."""
    import scipy.linalg

    from .band import to_band

    dim, hermitian = hermitian.shape[0], _real_if_possible(hermitian.tocsr())
    require_matrices(dim, hermitian.dtype.itemsize)
    # The transpose has the same spectrum, and is in the order that LAPACK overwrites in place.
    matrix = hermitian.toarray(order="C").T
    del hermitian
    if dim < _TWO_STAGES_FROM * (1 if np.iscomplexobj(matrix) else 2):
        return scipy.linalg.eigvalsh(matrix, overwrite_a=True, check_finite=False, driver="evd")
    with progress_bar("spectrum", 1.0, bar_format="{l_bar}{bar}| {elapsed}<{remaining}") as bar:
        # A wider band speeds up the first stage, of cost dim³, and slows the second, of cost dim².
        band = to_band(matrix, 32 if dim < 8000 else 64, lambda share: bar.update(0.99 * share))
        del matrix
        return scipy.linalg.eigvals_banded(band, lower=True, overwrite_a_band=True)
