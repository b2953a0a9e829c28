"""The ground state by thick-restart Lanczos in one loop on the device, for `jit` and `vmap`.

The steps and restarts are those of `thick_restart.py` (Wu and Simon, SIAM J. Matrix Anal. Appl. 22,
602, 2000), with full reorthogonalisation. One level needs no locking and no second start vector.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...interface.protocols import Kernel
from ...runtime import meshes
from .. import lanczos, stack
from ..batches import batched
from ..scales import Scales
from ..vectors import norm
from . import krylov_basis

# The number of basis vectors, and of Ritz vectors that are kept at a restart.
_ROWS, _RETAINED = 16, 6
# The most vectors that the search holds at once.
VECTORS = _ROWS + 6


class _State(NamedTuple):
    """Energies are in the unit of `scalars`.

    Attributes:
        matrix: the lower triangle of H among the rows and `current`.
        used: the rows in use. It stops growing once the Krylov space has closed.
    """

    basis: jax.Array
    previous: jax.Array
    current: jax.Array
    scalars: lanczos.Scalars
    matrix: jax.Array
    used: jax.Array
    scales: Scales


def _extend(kernel: Kernel, j: jax.Array, state: _State) -> _State:
    following, scalars = lanczos.step(kernel, state.previous, state.current, state.scalars)
    basis, projected, scalars = krylov_basis.extended(
        state.basis, j, state.current, following, scalars
    )
    (alpha, beta), is_open = scalars.history[-1], state.scalars.length > 0
    scales = jax.tree.map(
        lambda new, old: jnp.where(is_open, new, old),
        state.scales.with_step(alpha, beta),
        state.scales,
    )
    scalars = scalars.with_last_step(alpha, beta := jnp.where(beta > scales.goal(0) / 4, beta, 0))
    row, column = np.indices(state.matrix.shape, np.int32, sparse=True)
    entries = jnp.where(row == j, alpha, beta) * ((column == j) & (row >= j) & (row <= j + 1))
    vectors, used = (state.current, projected.vector), jnp.where(is_open, j + 1, state.used)
    return _State(basis, *vectors, scalars, state.matrix + entries, used, scales)


def _restart(state: _State, shards: int) -> tuple[_State, jax.Array]:
    """Restart from the lowest Ritz vectors. Also returns whether the lowest has converged."""
    above_spectrum = jnp.where(state.scales.norm > 0, 3 * state.scales.norm, 1)
    unused = jnp.diag(jnp.where(np.arange(_ROWS, dtype=np.int32) < state.used, 0, above_spectrum))
    lower = state.matrix[:-1, :-1]
    values, vectors = jnp.linalg.eigh(lower + jnp.tril(lower, -1).T + unused)
    values, vectors = values[:_RETAINED], vectors[:, :_RETAINED]
    couplings, scales = state.matrix[-1, -2] * vectors[-1], state.scales.with_level(values[0])
    state = state._replace(
        basis=stack.rotate(state.basis, vectors.T, shards),
        previous=0 * state.previous,
        scalars=state.scalars._replace(coupling=0 * state.scalars.coupling),
        matrix=jnp.asarray(krylov_basis.arrowhead(values, couplings, _ROWS + 1)),
        scales=scales,
    )
    return state, ~(abs(couplings[0]) > scales.goal(values[0]) / 2)


@functools.partial(jax.jit, static_argnums=5)
def search(
    kernel: Kernel,
    start: jax.Array,
    first: lanczos.Scalars,
    scales: Scales,
    max_matvecs: np.int32,
    one_by_one: bool,
) -> tuple[jax.Array, jax.Array]:
    """The energy and the working vector, both NaN if the search fails. `scales` are real arrays."""
    return batched(_search, one_by_one)(kernel, start, first, scales, max_matvecs)


def _search(
    kernel: Kernel, start: jax.Array, first: lanczos.Scalars, scales: Scales, max_matvecs: np.int32
) -> tuple[jax.Array, jax.Array]:
    Loop = tuple[_State, jax.Array, jax.Array]
    start = meshes.varying_like(start, kernel)

    def cycle(loop: Loop) -> Loop:
        state, matvecs, _ = loop
        kept = jnp.where(matvecs == 0, 0, _RETAINED).astype(jnp.int32)
        state = meshes.fori_loop(kept, jnp.int32(_ROWS), lambda j, s: _extend(kernel, j, s), state)
        state, converged = _restart(state, kernel.shards)
        return state, matvecs + _ROWS - kept, converged

    scales = scales._replace(weakest=scales.weakest / first.unit, norm=scales.norm / first.unit)
    # Made from `start`, the basis is split over devices as that is.
    basis = jnp.broadcast_to(0 * start.real, (_ROWS, 2, start.size))
    matrix, none = jnp.zeros((_ROWS + 1, _ROWS + 1), basis.dtype), jnp.int32(0)
    state = _State(basis, 0 * start, start / norm(start), first, matrix, none, scales)
    state, _, converged = meshes.while_loop(
        lambda loop: ~loop[2] & (loop[1] < max_matvecs), cycle, (state, none, jnp.bool_(False))
    )
    vector = stack.row(state.basis, np.int32(0))
    vector /= norm(vector)
    energy, residual = lanczos.step(kernel, 0 * vector, vector, first)[1].history[-1]
    accepted = converged & state.scales.accepts(energy, residual)
    one_or_nan = jnp.where(accepted, basis.dtype.type(1), np.nan)
    return one_or_nan * energy * first.unit, one_or_nan * vector
