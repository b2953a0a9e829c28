"""An orthonormal basis of working vectors, in one real array that is updated in place.

Its shape is (rows, 2, length), for the real and imaginary parts. A TPU has no complex numbers, and
would split a whole complex basis into a copy at the start of every program.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from ...common.types import Array
from ..vectors import HIGHEST, dot, norm, sums

# Rows that share one pass over the vector. The number of rows is a multiple of this.
BLOCK = 4
# Columns rotated at a time, so that a restart needs no second basis. A CPU wants them in its cache.
_COLUMNS, _MOST_TURNS = 2048, 256
# A sweep that removes more than this share of what it leaves is repeated, at most _SWEEPS times.
_NEGLIGIBLE_SHARE, _SWEEPS = 1e-4, 5


def empty_basis(rows: int, like: jax.Array) -> jax.Array:
    """`rows` zero vectors, each split over devices as `like` is."""
    sharding = like.sharding
    if isinstance(sharding, NamedSharding):
        sharding = NamedSharding(sharding.mesh, PartitionSpec(None, None, *sharding.spec))
    return _zeros((rows, 2, like.size), np.finfo(like.dtype).dtype, sharding)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _zeros(shape: tuple[int, ...], dtype: np.dtype, sharding: jax.sharding.Sharding) -> jax.Array:
    zeros = jnp.zeros(shape, dtype)
    split = isinstance(sharding, NamedSharding)
    return lax.with_sharding_constraint(zeros, sharding) if split else zeros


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


def orthonormalise(
    basis: jax.Array, count: Array | np.int32, vector: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Make `vector` orthonormal to the first `count` rows. Returns it and [α, β, removed].

    α is its overlap with the last of them, `removed` the length of its part in all of them, and β
    the length that was left: 0 if only rounding errors were.
    """
    rows, zero = jnp.asarray(count, jnp.int32), jnp.zeros((), basis.dtype)

    def block(index: jax.Array, carry: tuple) -> tuple:
        vector, alpha, square = carry
        vector, overlaps = _remove_block(basis, index * BLOCK, rows, vector)
        last = index * BLOCK + np.arange(BLOCK, dtype=np.int32) == rows - 1
        alpha += jnp.where(last, overlaps.real, 0).sum()
        return vector, alpha, square + (abs(overlaps) ** 2).sum()

    def sweep(state: tuple) -> tuple:
        number, _, vector, alpha, _, removed = state
        blocks = (rows + BLOCK - 1) // BLOCK
        vector, alpha, square = lax.fori_loop(jnp.int32(0), blocks, block, (vector, alpha, zero))
        length, taken = norm(vector), jnp.sqrt(square)
        settled = taken <= _NEGLIGIBLE_SHARE * length
        return number + 1, settled, vector, alpha, length, jnp.maximum(removed, taken)

    state = (jnp.int32(0), jnp.bool_(False), vector, zero, zero, zero)
    state = lax.while_loop(lambda s: (s[0] < _SWEEPS) & ~s[1], sweep, state)
    _, settled, vector, alpha, beta, removed = state
    beta = jnp.where(settled | jnp.isnan(beta), beta, 0)
    return vector * jnp.where(beta > 0, 1 / beta, 0), jnp.stack([alpha, beta, removed])


orthonormalise_in_place = jax.jit(orthonormalise, donate_argnums=2)


def _product(rotation: jax.Array, part: jax.Array) -> jax.Array:
    return jnp.tensordot(rotation, part, 1, precision=HIGHEST)


def _weighted_sums(rotation: jax.Array, part: jax.Array) -> jax.Array:
    """The same. For a matrix product, a TPU would copy the whole basis into another layout."""
    return (jnp.expand_dims(rotation, range(2, part.ndim + 1)) * part).sum(axis=1)


@functools.partial(jax.jit, donate_argnums=0, static_argnums=2)
def rotate(basis: jax.Array, rotation: Array, shards: int = 1) -> jax.Array:
    """Replace the first len(rotation) rows by `rotation @ basis`, for a real `rotation`."""
    rows, length = basis.shape[0], basis.shape[2] // shards
    width = min(_COLUMNS * -(-length // (_COLUMNS * _MOST_TURNS)), length)

    def turn(start: jax.Array | int, width: int, basis: jax.Array) -> jax.Array:
        part = lax.dynamic_slice_in_dim(basis, start, width, axis=-1)
        turned = lax.platform_dependent(rotation, part, tpu=_weighted_sums, default=_product)
        return lax.dynamic_update_slice_in_dim(basis, turned, start, axis=basis.ndim - 1)

    if shards > 1:  # on an axis of their own, so that every device works through its own columns
        basis = basis.reshape(rows, 2, shards, length)
    turns = jnp.int32(length // width)
    start_type = np.int32 if length < 2**31 else np.int64
    basis = lax.fori_loop(
        jnp.int32(0), turns, lambda i, b: turn(i.astype(start_type) * width, width, b), basis
    )
    if tail := length % width:
        basis = turn(length - tail, tail, basis)
    return basis.reshape(rows, 2, shards * length)


@jax.jit
def rayleigh(vector: jax.Array, image: jax.Array) -> jax.Array:
    """[E, ‖Hv - Ev‖ / ‖v‖] from v and its image Hv, with E = <v|H|v> / <v|v>."""
    length = norm(vector)
    energy = dot(vector, image).real / length**2
    return jnp.stack([energy, norm(image - energy * vector) / length])
