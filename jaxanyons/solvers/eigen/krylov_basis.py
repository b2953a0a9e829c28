"""An orthonormal basis of working vectors, as the rows of one array that is updated in place."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from ..._interface import Kernel
from ..vectors import HIGHEST, dot, norm, sums

# Rows that share one pass over the vector. The number of rows is a multiple of this.
BLOCK = 4
# Columns rotated at a time, so that a restart needs no second basis.
_COLUMNS = 2048


def empty_basis(rows: int, like: jax.Array) -> jax.Array:
    """`rows` zero vectors, each split over devices as `like` is."""
    sharding = like.sharding
    if isinstance(sharding, NamedSharding):
        sharding = NamedSharding(sharding.mesh, PartitionSpec(None, *sharding.spec))
    return _zeros((rows, like.size), like.dtype, sharding)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _zeros(shape: tuple[int, int], dtype: jnp.dtype, sharding: jax.sharding.Sharding) -> jax.Array:
    zeros = jnp.zeros(shape, dtype)
    split = isinstance(sharding, NamedSharding)
    return lax.with_sharding_constraint(zeros, sharding) if split else zeros


def _remove_block(
    basis: jax.Array, first: jax.Array, count: jax.Array, vector: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Project BLOCK rows out of `vector`, but none from `count` on. Also gives the overlaps."""
    rows = [lax.dynamic_index_in_dim(basis, first + i, keepdims=False) for i in range(BLOCK)]
    products = [row.conj() * vector for row in rows]
    parts = jnp.stack(sums(*(p.real for p in products), *(p.imag for p in products)))
    overlaps = lax.complex(parts[:BLOCK], parts[BLOCK:])
    overlaps = jnp.where(first + jnp.arange(BLOCK) < count, overlaps, 0)
    for i, row in enumerate(rows):
        vector -= overlaps[i] * row
    return vector, overlaps


def orthonormalise(
    basis: jax.Array, count: jax.Array, vector: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Make `vector` orthonormal to the first `count` rows. Returns (vector, α, β).

    α is its overlap with the last of them, and β the length that was left: 0 if only rounding
    errors were. The first sweep takes the last rows alone, which hold nearly all of a Lanczos
    vector. Whole sweeps then repeat until one leaves most of the vector.
    """
    count = jnp.asarray(count, jnp.int32)
    zero = jnp.zeros((), vector.real.dtype)

    def sweep(state: tuple) -> tuple:
        number, vector, alpha, _, before = state
        start = jnp.where(number == 0, jnp.maximum(count - BLOCK, 0), 0)

        def block(index: jax.Array, carry: tuple) -> tuple:
            first = start + index * BLOCK
            vector, overlaps = _remove_block(basis, first, count, carry[0])
            last = first + jnp.arange(BLOCK) == count - 1
            return vector, carry[1] + jnp.where(last, overlaps.real, 0).sum()

        blocks = (count - start + BLOCK - 1) // BLOCK
        vector, alpha = lax.fori_loop(0, blocks, block, (vector, alpha))
        length = norm(vector)
        return number + 1, vector, alpha, (number > 0) & (length >= 0.7 * before), length

    state = (jnp.int32(0), vector, zero, jnp.bool_(False), zero)
    _, vector, alpha, settled, beta = lax.while_loop(lambda s: (s[0] < 5) & ~s[3], sweep, state)
    beta = jnp.where(settled | jnp.isnan(beta), beta, 0)
    return vector * jnp.where(beta > 0, 1 / beta, 0), alpha, beta


orthonormalise_in_place = jax.jit(orthonormalise, donate_argnums=2)


@functools.partial(jax.jit, donate_argnums=2)
def product(kernel: Kernel, vector: jax.Array, spare: jax.Array) -> jax.Array:
    """H @ vector, in the buffer of `spare`, which must be finite."""
    return kernel.accumulate(vector, 0 * spare)


@functools.partial(jax.jit, donate_argnums=0, static_argnums=2)
def rotate(basis: jax.Array, rotation: jax.Array, shards: int = 1) -> jax.Array:
    """Replace the first len(rotation) rows by `rotation @ basis`, for a real `rotation`."""
    rows, length = basis.shape[0], basis.shape[1] // shards
    width = min(_COLUMNS, length)

    def turn(start: jax.Array | int, width: int, basis: jax.Array) -> jax.Array:
        part = lax.dynamic_slice_in_dim(basis, start, width, axis=2)
        real, imaginary = (
            jnp.tensordot(rotation, half, 1, precision=HIGHEST) for half in (part.real, part.imag)
        )
        return lax.dynamic_update_slice_in_dim(basis, lax.complex(real, imaginary), start, axis=2)

    # With the shards on an axis of their own, every device works through its own columns.
    basis = basis.reshape(rows, shards, length)
    basis = lax.fori_loop(0, length // width, lambda i, b: turn(i * width, width, b), basis)
    if tail := length % width:
        basis = turn(length - tail, tail, basis)
    return basis.reshape(rows, shards * length)


@jax.jit
def row(basis: jax.Array, index: jax.Array) -> jax.Array:
    """A copy of one row."""
    return lax.dynamic_index_in_dim(basis, index, keepdims=False)


@functools.partial(jax.jit, donate_argnums=0)
def with_row(basis: jax.Array, index: jax.Array, vector: jax.Array) -> jax.Array:
    """The basis with one row replaced."""
    return lax.dynamic_update_index_in_dim(basis, vector, index, 0)


@jax.jit
def rayleigh(vector: jax.Array, image: jax.Array) -> jax.Array:
    """[E, ‖Hv - Ev‖ / ‖v‖] from v and its image Hv, with E = <v|H|v> / <v|v>."""
    length = norm(vector)
    energy = dot(vector, image).real / length**2
    return jnp.stack([energy, norm(image - energy * vector) / length])
