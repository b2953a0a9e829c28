"""An orthonormal basis of working vectors, in one real array that is updated in place.

Its shape is (rows, 2, length), for the real and imaginary parts. A TPU has no complex numbers, and
would split a whole complex basis into a copy at the start of every program.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from ...arrays.gathers import SameArray
from ...arrays.traced import numpy_for
from ...common.types import Array
from ...runtime import meshes
from ..lanczos import Scalars, inverse
from ..vectors import HIGHEST, norm, on_device_of, sums

# Rows that share one pass over the vector. The number of rows is a multiple of this.
BLOCK = 4
# Columns rotated at a time, so that a restart needs no second basis. They fit in a CPU's cache.
_COLUMNS, _MOST_CHUNKS = 2048, 256
# Gram-Schmidt is repeated while it removes more than this share of what it leaves.
_NEGLIGIBLE_SHARE, _MOST_PASSES = 1e-4, 5
# A GPU reads a basis of up to this size in less time than it loses by waiting for the host.
_READ_WHOLE_BYTES = 2**26


def whole_blocks(rows: int) -> int:
    return -(-rows // BLOCK) * BLOCK


def empty_basis(rows: int, like: jax.Array) -> jax.Array:
    """`rows` zero vectors, each split over devices as `like` is."""
    sharding = like.sharding
    if isinstance(sharding, NamedSharding):
        sharding = NamedSharding(sharding.mesh, PartitionSpec(None, None, *sharding.spec))
    with jax.default_device(like.addressable_shards[0].device):
        return on_device_of(
            like, _zeros((rows, 2, like.size), np.finfo(like.dtype).dtype, sharding)
        )


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _zeros(shape: tuple[int, ...], dtype: np.dtype, sharding: jax.sharding.Sharding) -> jax.Array:
    zeros = jnp.zeros(shape, dtype)
    return meshes.constrained(zeros, sharding) if isinstance(sharding, NamedSharding) else zeros


def _parts(basis: jax.Array, index: Array | np.int32) -> tuple[jax.Array, jax.Array]:
    real, imaginary = (
        lax.dynamic_slice(basis, (index, np.int32(part), np.int32(0)), (1, 1, basis.shape[2]))
        for part in (0, 1)
    )
    return real.ravel(), imaginary.ravel()


@jax.jit
def row(basis: jax.Array, index: Array | np.int32) -> jax.Array:
    """A copy of one row, as a working vector."""
    return lax.complex(*_parts(basis, index))


@functools.partial(jax.jit, donate_argnums=0)
def with_row(basis: jax.Array, index: Array | np.int32, vector: jax.Array) -> jax.Array:
    """The basis with one row replaced."""
    for part, values in enumerate((vector.real, vector.imag)):
        corner = index, np.int32(part), np.int32(0)
        basis = lax.dynamic_update_slice(basis, values[None, None], corner)
    return basis


def _remove_block(
    basis: jax.Array, first: jax.Array, count: jax.Array, vector: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Project BLOCK rows out of `vector`, but none from `count` on. Also gives the overlaps."""
    rows = [lax.complex(*_parts(basis, first + i)) for i in range(BLOCK)]
    products = [row.conj() * vector for row in rows]
    parts = jnp.stack(sums(*(p.real for p in products), *(p.imag for p in products)))
    overlaps = lax.complex(parts[:BLOCK], parts[BLOCK:])
    overlaps = jnp.where(first + np.arange(BLOCK, dtype=np.int32) < count, overlaps, 0)
    for i, row in enumerate(rows):
        vector -= overlaps[i] * row
    return vector, overlaps


@jax.jit
def overlaps(basis: jax.Array, count: np.int32, vector: jax.Array) -> jax.Array:
    """<row i|vector> for the first `count` rows, which are orthonormal, and zeros for the rest."""
    State = tuple[jax.Array, jax.Array]

    def block(index: jax.Array, state: State) -> State:
        rest, own = _remove_block(basis, index * BLOCK, jnp.asarray(count), state[0])
        return rest, lax.dynamic_update_slice_in_dim(state[1], own, index * BLOCK, 0)

    start = vector, jnp.zeros(len(basis), vector.dtype)
    return meshes.fori_loop(jnp.int32(0), (count + BLOCK - 1) // BLOCK, block, start)[1]


def combined(basis: jax.Array, weights: np.ndarray) -> jax.Array:
    """Σ weights[i] × row i, as a new working vector."""
    padded = np.pad(weights, (0, len(basis) - len(weights)))
    blocks = np.int32(whole_blocks(len(weights)) // BLOCK)
    return _combined(basis, blocks, padded.astype(np.result_type(basis.dtype, np.complex64)))


@jax.jit
def _combined(basis: jax.Array, blocks: np.int32, weights: jax.Array) -> jax.Array:
    def block(index: jax.Array, total: jax.Array) -> jax.Array:
        own = lax.dynamic_slice_in_dim(weights, index * BLOCK, BLOCK)
        for i in range(BLOCK):
            total += own[i] * lax.complex(*_parts(basis, index * BLOCK + i))
        return total

    return meshes.fori_loop(jnp.int32(0), blocks, block, 0 * row(basis, np.int32(0)))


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
) -> Projected:
    """Gram-Schmidt against the first `count` rows, repeated until it removes next to nothing.

    If it is not `wanted`, nothing is read, and the vector keeps its `length`.
    """
    rows, zero = jnp.asarray(count, jnp.int32), jnp.zeros((), basis.dtype)
    Sums = tuple[jax.Array, jax.Array, jax.Array]
    State = tuple[jax.Array, jax.Array, Projected]

    def block(index: jax.Array, sums: Sums) -> Sums:
        vector, along_last, square = sums
        vector, overlaps = _remove_block(basis, index * BLOCK, rows, vector)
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


def project_out_twice(basis: jax.Array, count: Array | np.int32, vector: jax.Array) -> Projected:
    """The same in two passes over all the rows, with no loop whose length depends on the data."""
    rows = np.arange(len(basis), dtype=np.int32)
    along_last = jnp.zeros((), basis.dtype)
    removed = []
    whole = lax.complex(basis[:, 0], basis[:, 1])
    for _ in range(2):
        overlaps = jnp.where(rows < count, (whole.conj() * vector[None]).sum(axis=1), 0)
        vector -= (overlaps[:, None] * whole).sum(axis=0)
        along_last += jnp.where(rows == count - 1, overlaps.real, 0).sum()
        removed.append(jnp.linalg.norm(overlaps))
    length = norm(vector)
    length = jnp.where(removed[1] > _NEGLIGIBLE_SHARE * length, 0, length)
    return Projected(vector, length, along_last, removed[0])


@functools.partial(jax.jit, donate_argnums=2)
def orthonormalised(basis: jax.Array, count: Array | np.int32, vector: jax.Array) -> jax.Array:
    """`vector`, in its buffer, with length 1 and orthogonal to the first `count` rows."""
    projected = project_out(basis, count, vector)
    return projected.vector * inverse(projected.length)


def extended(
    basis: jax.Array,
    index: Array | np.int32,
    previous: jax.Array,
    current: jax.Array,
    scalars: Scalars,
    reorthogonalise: jax.Array | bool = True,
) -> tuple[jax.Array, Projected, Scalars]:
    """Store the step's vector as row `index`, reorthogonalise the next one, and correct α and β."""
    basis = with_row(basis, index, previous * inverse(scalars.previous_length))
    as_needed = functools.partial(project_out, length=scalars.length, wanted=reorthogonalise)
    # On a GPU, XLA's runtime waits for the device at every test of a loop of unknown length.
    on_gpu = project_out_twice if basis.nbytes <= _READ_WHOLE_BYTES else as_needed
    following = lax.platform_dependent(basis, index + 1, current, cuda=on_gpu, default=as_needed)
    alpha = scalars.history[-1, 0] + following.along_last
    return basis, following, scalars.with_last_step(alpha, following.length)


def arrowhead(values: SameArray, couplings: SameArray, size: int) -> SameArray:
    """The lower triangle of H among some Ritz vectors and the next Lanczos vector, padded."""
    xp, count = numpy_for(values), len(values)
    return xp.pad(
        xp.vstack([xp.diag(values), couplings]), ((0, size - count - 1), (0, size - count))
    )


def _product(rotation: jax.Array, part: jax.Array) -> jax.Array:
    return jnp.tensordot(rotation, part, 1, precision=HIGHEST)


def _weighted_sums(rotation: jax.Array, part: jax.Array) -> jax.Array:
    """The same. For a matrix product, a TPU would copy the whole basis into another layout."""
    return (jnp.expand_dims(rotation, range(2, part.ndim + 1)) * part[None]).sum(axis=1)


@functools.partial(jax.jit, donate_argnums=0, static_argnums=2)
def rotate(basis: jax.Array, rotation: Array, shards: int = 1) -> jax.Array:
    """Replace the first len(rotation) rows by `rotation @ basis`, for a real `rotation`."""
    rows, length = basis.shape[0], basis.shape[2] // shards
    width = min(_COLUMNS * -(-length // (_COLUMNS * _MOST_CHUNKS)), length)

    def turn(start: jax.Array | int, width: int, basis: jax.Array) -> jax.Array:
        part = lax.dynamic_slice_in_dim(basis, start, width, axis=-1)
        turned = lax.platform_dependent(rotation, part, tpu=_weighted_sums, default=_product)
        return lax.dynamic_update_slice_in_dim(basis, turned, start, axis=basis.ndim - 1)

    if shards > 1:  # on an axis of their own, so that every device works through its own columns
        basis = basis.reshape(rows, 2, shards, length)
    chunks = jnp.int32(length // width)
    start_type = np.int32 if length < 2**31 else np.int64
    basis = meshes.fori_loop(
        jnp.int32(0), chunks, lambda i, b: turn(i.astype(start_type) * width, width, b), basis
    )
    if tail := length % width:
        basis = turn(length - tail, tail, basis)
    return basis.reshape(rows, 2, shards * length)
