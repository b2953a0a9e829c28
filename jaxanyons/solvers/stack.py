"""Working vectors as the rows of one real array, which is updated in place.

Its shape is (rows, 2, length), for the real and imaginary parts. A TPU has no complex numbers, and
would split a whole complex array into a copy at the start of every program.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from ..common.types import Array
from ..runtime import meshes
from .vectors import HIGHEST, on_device_of

# Rows that share one pass over the vector. The number of rows is a multiple of this.
BLOCK = 4
# Columns rotated at a time, so that no second stack is needed. They fit in a CPU's cache.
_COLUMNS, _MOST_CHUNKS = 2048, 256


def whole_blocks(rows: int) -> int:
    return -(-rows // BLOCK) * BLOCK


def empty_stack(rows: int, like: jax.Array) -> jax.Array:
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


def _parts(stack: jax.Array, index: Array | np.int32) -> tuple[jax.Array, jax.Array]:
    real, imaginary = (
        lax.dynamic_slice(stack, (index, np.int32(part), np.int32(0)), (1, 1, stack.shape[2]))
        for part in (0, 1)
    )
    return real.ravel(), imaginary.ravel()


@jax.jit
def row(stack: jax.Array, index: Array | np.int32) -> jax.Array:
    """A copy of one row, as a working vector."""
    return lax.complex(*_parts(stack, index))


@functools.partial(jax.jit, donate_argnums=0)
def with_row(stack: jax.Array, index: Array | np.int32, vector: jax.Array) -> jax.Array:
    """The stack with one row replaced."""
    for part, values in enumerate((vector.real, vector.imag)):
        corner = index, np.int32(part), np.int32(0)
        stack = lax.dynamic_update_slice(stack, values[None, None], corner)
    return stack


def combined(stack: jax.Array, weights: np.ndarray) -> jax.Array:
    """Σ weights[i] × row i, as a new working vector."""
    padded = np.pad(weights, (0, len(stack) - len(weights)))
    padded = padded.astype(np.result_type(stack.dtype, np.complex64))
    return weighted_sum(stack, padded, np.int32(0), np.int32(len(weights)))


@jax.jit
def weighted_sum(
    stack: jax.Array, weights: Array, first: Array | np.int32, count: Array | np.int32
) -> jax.Array:
    """Σ weights[i] × row (first + i), for i < count. The `weights` fill whole blocks."""
    weights = jnp.where(np.arange(len(weights), dtype=np.int32) < count, weights, 0)

    def block(index: jax.Array) -> jax.Array:
        own = lax.dynamic_slice_in_dim(weights, index * BLOCK, BLOCK)
        terms = (own[i] * row(stack, first + index * BLOCK + i) for i in range(BLOCK))
        return functools.reduce(jnp.add, terms)

    blocks, start = (count + BLOCK - 1) // BLOCK, block(jnp.int32(0))
    return meshes.fori_loop(jnp.int32(1), blocks, lambda i, total: total + block(i), start)


def _product(rotation: jax.Array, part: jax.Array) -> jax.Array:
    return jnp.tensordot(rotation, part, 1, precision=HIGHEST)


def _weighted_sums(rotation: jax.Array, part: jax.Array) -> jax.Array:
    """The same. For a matrix product, a TPU would copy the whole stack into another layout."""
    return (jnp.expand_dims(rotation, range(2, part.ndim + 1)) * part[None]).sum(axis=1)


@functools.partial(jax.jit, donate_argnums=0, static_argnums=2)
def rotate(stack: jax.Array, rotation: Array, shards: int = 1) -> jax.Array:
    """Replace the first len(rotation) rows by `rotation @ stack`, for a real `rotation`."""
    rows, length = stack.shape[0], stack.shape[2] // shards
    width = min(_COLUMNS * -(-length // (_COLUMNS * _MOST_CHUNKS)), length)

    def turn(start: jax.Array | int, width: int, stack: jax.Array) -> jax.Array:
        part = lax.dynamic_slice_in_dim(stack, start, width, axis=-1)
        turned = lax.platform_dependent(rotation, part, tpu=_weighted_sums, default=_product)
        return lax.dynamic_update_slice_in_dim(stack, turned, start, axis=stack.ndim - 1)

    if shards > 1:  # on an axis of their own, so that every device works through its own columns
        stack = stack.reshape(rows, 2, shards, length)
    chunks = jnp.int32(length // width)
    start_type = np.int32 if length < 2**31 else np.int64
    stack = meshes.fori_loop(
        jnp.int32(0), chunks, lambda i, b: turn(i.astype(start_type) * width, width, b), stack
    )
    if tail := length % width:
        stack = turn(length - tail, tail, stack)
    return stack.reshape(rows, 2, shards * length)
