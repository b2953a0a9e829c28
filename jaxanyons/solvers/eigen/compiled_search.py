"""The ground state by thick-restart Lanczos in one loop on the device, for `jit` and `vmap`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...common.types import Array
from ...interface.protocols import Kernel
from ..scales import Scales
from ..vectors import dot, norm
from . import krylov_basis as stack

# The basis, and the Ritz vectors that it keeps at a restart.
_ROWS, _RETAINED = 16, 6
# The most that the search holds at once.
VECTORS = _ROWS + 6


class _State(NamedTuple):
    """`matrix` is the lower triangle of H among the rows and `vector`, which is the next row."""

    basis: jax.Array
    vector: jax.Array
    matrix: jax.Array
    scales: Scales


def search(
    kernel: Kernel, start: jax.Array, scales: Scales, bound: Array, max_matvecs: int
) -> tuple[jax.Array, jax.Array]:
    """The energy and the working vector, both NaN if the search fails. `bound` is at least ‖H‖."""
    real = np.finfo(start.dtype).dtype
    scales = Scales(*(jnp.asarray(value, real) for value in scales))
    return _search(kernel, start, scales, jnp.asarray(bound, real), jnp.int32(max_matvecs))


@jax.jit
def _search(
    kernel: Kernel, start: jax.Array, scales: Scales, bound: jax.Array, max_matvecs: jax.Array
) -> tuple[jax.Array, jax.Array]:
    real = start.real.dtype
    rows = np.arange(_ROWS + 1, dtype=np.int32)
    # In units of the bound, no square overflows or underflows.
    unit = jnp.where(bound > 0, bound, 1)
    scales = scales._replace(weakest=scales.weakest / unit, norm=scales.norm / unit)

    def product(vector: jax.Array) -> jax.Array:
        return kernel.apply(vector) * (1 / unit)

    def step(j: jax.Array, carry: tuple[_State, jax.Array, jax.Array]) -> tuple:
        (basis, vector, matrix, scales), alive, length = carry
        basis, image = stack.with_row(basis, j, vector), product(vector)
        # With its two large parts gone, one sweep is enough for the rest of the image.
        before = jnp.maximum(j - 1, 0)
        alpha, coupling = dot(vector, image).real, matrix[j, before]
        image -= alpha * vector + coupling * stack.row(basis, before)
        vector, (rest, beta, _) = stack.orthonormalise(basis, j + 1, image)
        alpha += rest
        # After an invariant subspace is found, the remaining rows are decoupled and ignored.
        stepped = scales.with_step(alpha, beta)
        scales = jax.tree.map(lambda new, old: jnp.where(alive, new, old), stepped, scales)
        length = jnp.where(alive, j + 1, length)
        alive &= beta > scales.goal(0) / 4
        column = jnp.where(rows == j, alpha, jnp.where(alive & (rows == j + 1), beta, 0))
        matrix += jnp.where(rows[:-1] == j, column[:, None], 0)
        return _State(basis, vector, matrix, scales), alive, length

    def cycle(carry: tuple[_State, jax.Array, jax.Array]) -> tuple:
        state, matvecs, _ = carry
        first = jnp.where(matvecs == 0, 0, _RETAINED).astype(jnp.int32)
        (basis, vector, matrix, scales), _, length = lax.fori_loop(
            first, jnp.int32(_ROWS), step, (state, jnp.bool_(True), first)
        )
        above_all = jnp.where(scales.norm > 0, 3 * scales.norm, 1)
        ignored = jnp.diag(jnp.where(rows[:-1] < length, 0, above_all))
        inner = matrix[:-1] + jnp.tril(matrix[:-1], -1).T + ignored
        values, vectors = (part[..., :_RETAINED] for part in jnp.linalg.eigh(inner))
        couplings, scales = matrix[-1, -1] * vectors[-1], scales.with_level(values[0])
        arrow = jnp.vstack([jnp.diag(values), couplings])
        matrix = jnp.pad(arrow, (0, _ROWS - _RETAINED))
        going = abs(couplings[0]) > scales.goal(values[0]) / 2
        state = _State(stack.rotate(basis, vectors.T, kernel.shards), vector, matrix, scales)
        return state, matvecs + _ROWS - first, going

    # Made from `start`, the basis is split over devices as that is.
    basis = jnp.broadcast_to(0 * start.real, (_ROWS, 2, start.size))
    state = _State(basis, start / norm(start), jnp.zeros((_ROWS + 1, _ROWS), real), scales)
    state, _, going = lax.while_loop(
        lambda carry: carry[2] & (carry[1] < max_matvecs),
        cycle,
        (state, jnp.int32(0), jnp.bool_(True)),
    )
    vector = stack.row(state.basis, np.int32(0))
    energy, residual = stack.rayleigh(vector, product(vector))
    verdict = jnp.where(~going & state.scales.accepts(energy, residual), real.type(1), np.nan)
    return verdict * energy * unit, verdict * vector
