"""Keeping the rows of a `stack` orthonormal, as Lanczos vectors are added to it.

In a `real` space the inner product is Re <x|y>.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...arrays.gathers import SameArray
from ...arrays.traced import numpy_for
from ...common.types import Array
from ...runtime import meshes
from ..lanczos import Scalars, inverse
from ..stack import BLOCK, row, with_row
from ..vectors import norm, sums

# Gram-Schmidt is repeated while it removes more than this share of what it leaves.
_NEGLIGIBLE_SHARE, _MOST_PASSES = 1e-4, 5
# A GPU reads a basis of up to this size in less time than it loses by waiting for the host.
_READ_WHOLE_BYTES = 2**26


def _remove_block(
    basis: jax.Array, first: jax.Array, count: jax.Array, vector: jax.Array, real: bool
) -> tuple[jax.Array, jax.Array]:
    """Project BLOCK rows out of `vector`, but none from `count` on. Also gives the overlaps."""
    rows = [row(basis, first + i) for i in range(BLOCK)]
    products = [own.conj() * vector for own in rows]
    parts = jnp.stack(sums(*(p.real for p in products), *(p.imag for p in products if not real)))
    overlaps = parts.astype(vector.dtype) if real else lax.complex(parts[:BLOCK], parts[BLOCK:])
    overlaps = jnp.where(first + np.arange(BLOCK, dtype=np.int32) < count, overlaps, 0)
    for i, own in enumerate(rows):
        vector -= overlaps[i] * own
    return vector, overlaps


@functools.partial(jax.jit, static_argnums=3)
def overlaps(basis: jax.Array, count: np.int32, vector: jax.Array, real: bool = False) -> jax.Array:
    """<row i|vector> for the first `count` rows, which are orthonormal, and zeros for the rest."""
    State = tuple[jax.Array, jax.Array]

    def block(index: jax.Array, state: State) -> State:
        rest, own = _remove_block(basis, index * BLOCK, jnp.asarray(count), state[0], real)
        return rest, lax.dynamic_update_slice_in_dim(state[1], own, index * BLOCK, 0)

    start = vector, jnp.zeros(len(basis), vector.dtype)
    return meshes.fori_loop(jnp.int32(0), (count + BLOCK - 1) // BLOCK, block, start)[1]


class Projected(NamedTuple):
    """A vector from which the rows of a basis were projected out.

    Attributes:
        length: the norm of what is left; 0 if that is only rounding error.
        along_last: its overlap with the last of the rows.
        removed: the length of its part in all of them.
    """

    vector: jax.Array
    length: jax.Array
    along_last: jax.Array
    removed: jax.Array


def project_out(
    basis: jax.Array,
    count: Array | np.int32,
    vector: jax.Array,
    length: Array | None = None,
    wanted: jax.Array | bool = True,
    real: bool = False,
) -> Projected:
    """Gram-Schmidt against the first `count` rows, repeated until it removes next to nothing.

    If it is not `wanted`, nothing is read, and the vector keeps its `length`.
    """
    rows, zero = jnp.asarray(count, jnp.int32), jnp.zeros((), basis.dtype)
    Sums = tuple[jax.Array, jax.Array, jax.Array]
    State = tuple[jax.Array, jax.Array, Projected]

    def block(index: jax.Array, sums: Sums) -> Sums:
        vector, along_last, square = sums
        vector, overlaps = _remove_block(basis, index * BLOCK, rows, vector, real)
        last = index * BLOCK + np.arange(BLOCK, dtype=np.int32) == rows - 1
        along_last += jnp.where(last, overlaps.real, 0).sum()
        return vector, along_last, square + (abs(overlaps) ** 2).sum()

    def one_pass(state: State) -> State:
        number, _, old = state
        vector, along_last, square = meshes.fori_loop(
            jnp.int32(0), (rows + BLOCK - 1) // BLOCK, block, (old.vector, old.along_last, zero)
        )
        length, removed = norm(vector), jnp.sqrt(square)
        new = Projected(vector, length, along_last, jnp.maximum(old.removed, removed))
        return number + 1, removed <= _NEGLIGIBLE_SHARE * length, new

    given = Projected(vector, zero if length is None else jnp.asarray(length), zero, zero)
    _, done, result = meshes.while_loop(
        lambda state: (state[0] < _MOST_PASSES) & ~state[1],
        one_pass,
        (jnp.int32(0), jnp.logical_not(wanted), given),
    )
    return result._replace(length=jnp.where(done | jnp.isnan(result.length), result.length, 0))


def project_out_twice(
    basis: jax.Array, count: Array | np.int32, vector: jax.Array, real: bool = False
) -> Projected:
    """The same in two passes over all the rows, with no loop whose length depends on the data."""
    rows = np.arange(len(basis), dtype=np.int32)
    along_last = jnp.zeros((), basis.dtype)
    removed = []
    whole = lax.complex(basis[:, 0], basis[:, 1])
    for _ in range(2):
        overlaps = jnp.where(rows < count, (whole.conj() * vector[None]).sum(axis=1), 0)
        overlaps = overlaps.real if real else overlaps
        vector -= (overlaps[:, None] * whole).sum(axis=0)
        along_last += jnp.where(rows == count - 1, overlaps.real, 0).sum()
        removed.append(jnp.linalg.norm(overlaps))
    length = norm(vector)
    length = jnp.where(removed[1] > _NEGLIGIBLE_SHARE * length, 0, length)
    return Projected(vector, length, along_last, removed[0])


@functools.partial(jax.jit, donate_argnums=2, static_argnums=3)
def orthonormalised(
    basis: jax.Array, count: Array | np.int32, vector: jax.Array, real: bool = False
) -> jax.Array:
    """`vector`, in its buffer, with length 1 and orthogonal to the first `count` rows."""
    projected = project_out(basis, count, vector, real=real)
    return projected.vector * inverse(projected.length)


def extended(
    basis: jax.Array,
    index: Array | np.int32,
    previous: jax.Array,
    current: jax.Array,
    scalars: Scalars,
    reorthogonalise: jax.Array | bool = True,
    real: bool = False,
) -> tuple[jax.Array, Projected, Scalars]:
    """Store the step's vector as row `index`, reorthogonalise the next one, and correct α and β."""
    basis = with_row(basis, index, previous * inverse(scalars.previous_length))
    as_needed = functools.partial(
        project_out, length=scalars.length, wanted=reorthogonalise, real=real
    )
    # On a GPU, XLA's runtime waits for the device at every test of a loop of unknown length.
    twice = functools.partial(project_out_twice, real=real)
    on_gpu = twice if basis.nbytes <= _READ_WHOLE_BYTES else as_needed
    following = lax.platform_dependent(basis, index + 1, current, cuda=on_gpu, default=as_needed)
    alpha = scalars.history[-1, 0] + following.along_last
    return basis, following, scalars.with_last_step(alpha, following.length)


def arrowhead(values: SameArray, couplings: SameArray, size: int) -> SameArray:
    """The lower triangle of H among some Ritz vectors and the next Lanczos vector, padded."""
    xp, count = numpy_for(values), len(values)
    return xp.pad(
        xp.vstack([xp.diag(values), couplings]), ((0, size - count - 1), (0, size - count))
    )
