"""The matrices of a term's hops as padded tensors, and the one operation of the JAX kernel on them.

A sparse matrix is a sum of *layers*, each with at most one number in every row: a value, and the
column that it multiplies. A multiple of the identity has no layer, only a coefficient.
A *pair* is one layer of an entry, or the identity, together with that entry's coefficient.
A *piece* is one layer of one hop, gathered into its row.
A TPU fuses no gather, and pads what it reshapes, so there the rows are taken in *tiles*.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays.gathers import SameArray, take
from ..arrays.multilinear import Platform
from ..common.types import Array
from .layout import Layout

# A layer starts on a cache line, unless it is so short that the kernel copies it anyway.
_LINE_BYTES = 64
# The numbers in a tile. The time to compile grows with this.
_TILE = 2**11
# (first row, rows, their part of a vector) -> that part, with something added
AddToTile = Callable[[jax.Array | int, int, jax.Array], jax.Array]
# Pairs are multiplied out if they take at most this many numbers and two vectors; or ¼ vector.
_FEW_NUMBERS = 2**22


class Entries(NamedTuple, Generic[SameArray]):
    """What the kernels know of some entries. The native one reads the fields in this order."""

    coefficient: SameArray
    first_layer: SameArray
    layers: SameArray
    is_diagonal: SameArray  # whether the first layer is
    following: SameArray  # for a word in stages, the entry to apply next; or 0, as in padding
    conjugates: SameArray  # whether the matrix's result is conjugated, before the coefficient


FIELDS = len(Entries._fields)


class Matrices(NamedTuple):
    """Coefficient i is couplings[coupling[i]] · characters[element[i]] · factor[i].

    Coefficient 0 is zero and layer 0 is the identity, so that pair 0 serves as padding.
    The hops of an antiunitary element conjugate. A table with any has no derivative and no adjoint.
    """

    coupling: jax.Array
    element: jax.Array
    factor: jax.Array
    pair_coefficient: jax.Array
    pair_layer: jax.Array
    pair_conjugates: jax.Array | None  # None if the group has no antiunitary element
    entries: jax.Array  # (entries · FIELDS,): the `Entries`, one after another
    # These two are flat and real, since a TPU would copy them to reshape or to split them.
    offsets: jax.Array  # (layers · stride,): the columns, in bytes
    values: jax.Array  # (layers · stride · 2,): real and imaginary parts

    def entry(self, numbers: jax.Array) -> Entries[jax.Array]:
        return Entries(*(take(self.entries, FIELDS * numbers + i) for i in range(FIELDS)))

    def weights(self, characters: Array) -> jax.Array:
        """The coefficients if every coupling were 1."""
        return take(characters, self.element) * self.factor

    def coefficients(self, couplings: jax.Array, characters: Array) -> jax.Array:
        return take(couplings, self.coupling) * self.weights(characters)


def layer_stride(d: int, dtype: np.dtype) -> int:
    """The numbers from the start of one layer to the next."""
    line = _LINE_BYTES // dtype.itemsize if d > 2 else 1
    return -(-d // line) * line


class Operands(NamedTuple):
    """What the hops of one pass act on."""

    layout: Layout
    source_layout: Layout
    matrices: Matrices
    coefficients: jax.Array
    source: jax.Array  # the amplitudes of each source row, and maybe more that is not read
    platform: Platform
    products: "Products | None" = None


class Products(NamedTuple):
    """Each pair's layer times its coefficient, as (pairs, d). That saves a load in every piece."""

    columns: jax.Array
    values: jax.Array

    @staticmethod
    def size(layout: Layout, pairs: int, platform: str) -> int:
        """How many values there are, or 0 where they would not pay for their memory."""
        size = pairs * layout.fusion_dim
        room = max(min(_FEW_NUMBERS, 2 * layout.length), layout.length // 4)
        return size * (size <= room and platform != "tpu")


def with_products(operands: Operands) -> Operands:
    """The same, with `products` if they are to be made."""
    matrices = operands.matrices
    if not Products.size(operands.layout, len(matrices.pair_layer), operands.platform):
        return operands
    columns, values = _layers(operands, matrices.pair_layer[:, None])
    columns = columns.astype(np.min_scalar_type(operands.source_layout.fusion_dim))
    values = conjugated_if(matrices.pair_conjugates, values)
    values *= take(operands.coefficients, matrices.pair_coefficient)[:, None]
    return operands._replace(products=lax.optimization_barrier(Products(columns, values)))


def conjugated_if(flags: jax.Array | None, rows: jax.Array) -> jax.Array:
    """Rows (.., d), with a flag for each row or for each number."""
    if flags is None:
        return rows
    flags = flags.reshape(flags.shape + (1,) * (rows.ndim - flags.ndim))
    return lax.complex(rows.real, jnp.where(flags, -rows.imag, rows.imag))


def row_starts(layout: Layout, rows: Array) -> jax.Array:
    """Where some rows begin in a vector."""
    return jnp.asarray(rows, layout.index_dtype) * layout.fusion_dim


def whole_rows(layout: Layout, paths: jax.Array, starts: jax.Array) -> jax.Array:
    """The amplitudes of the rows that begin at `starts`, of any shape (..), as (.., d)."""
    return take(paths, starts[..., None] + lax.iota(starts.dtype, layout.fusion_dim))


def _layers(operands: Operands, layers: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The columns and the values (.., d) of `layers` (.., 1) or (.., d)."""
    *_, offsets, values = operands.matrices
    d, dtype = operands.layout.fusion_dim, operands.source.dtype
    kind = jnp.int32 if values.size < 2**31 else jnp.int64
    places = layers.astype(kind) * layer_stride(d, dtype) + lax.iota(kind, d)
    columns = take(offsets, places) >> (dtype.itemsize.bit_length() - 1)
    return columns, lax.complex(take(values, 2 * places), take(values, 2 * places + 1))


def gathered(operands: Operands, starts: jax.Array, layers: jax.Array | None) -> jax.Array:
    """layer @ (the source's row at start) as (.., d), for starts (..) and layers (.., 1 or d).

    Without `layers`, each is the identity. Every gather takes single numbers from a flat array,
    which the TPU compiler does not turn into a loop.
    """
    if layers is None:
        return whole_rows(operands.source_layout, operands.source, starts)
    columns, values = _layers(operands, layers)
    return values * take(operands.source, starts[..., None] + columns)


def pieces(operands: Operands, starts: jax.Array, pairs: jax.Array, layered: bool) -> jax.Array:
    """`gathered` times the coefficients. Unless they are `layered`, all pairs have the identity."""
    matrices, products, d = operands.matrices, operands.products, operands.layout.fusion_dim
    pairs = pairs.astype(np.int32)

    def conjugated(rows: jax.Array) -> jax.Array:
        flags = matrices.pair_conjugates
        return rows if flags is None else conjugated_if(take(flags, pairs), rows)

    if products is not None:
        columns = take(products.columns, pairs) if layered else lax.iota(np.int32, d)
        sources = take(operands.source, starts[..., None] + columns.astype(starts.dtype))
        return take(products.values, pairs) * conjugated(sources)
    pairs = pairs[..., None]
    if operands.platform != "tpu":  # or XLA would first write what is looked up to memory
        pairs = jnp.broadcast_to(pairs, (*starts.shape, d))
    found = gathered(operands, starts, take(matrices.pair_layer, pairs) if layered else None)
    return conjugated(found) * take(operands.coefficients, take(matrices.pair_coefficient, pairs))


def tiling(platform: Platform, rows: int, d: int) -> tuple[int, int]:
    """How many tiles, and the rows of each. The last one overlaps the one before."""
    count = -(-rows // -(-_TILE // d)) if platform == "tpu" else 1
    return count, -(-rows // count)


def add_by_tiles(
    platform: Platform, rows: int, d: int, add: AddToTile, total: jax.Array
) -> jax.Array:
    """Where one tile is enough, `add` gets all of `total`, which may be longer than the rows."""
    if not rows:
        return total
    n_tiles, count = tiling(platform, rows, d)
    if n_tiles == 1:
        return add(0, count, total)

    def step(tile: jax.Array, total: jax.Array) -> jax.Array:
        first = jnp.minimum(tile * count, rows - count)
        new = add(first, count, jnp.zeros(count * d, total.dtype))
        new = jnp.where(lax.iota(np.int32, count * d) >= (tile * count - first) * d, new, 0)
        old = lax.dynamic_slice_in_dim(total, first * d, count * d)
        return lax.dynamic_update_slice_in_dim(total, old + new, first * d, 0)

    return lax.fori_loop(np.int32(0), np.int32(n_tiles), step, total)
