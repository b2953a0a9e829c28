"""Taking the rows in tiles, as a TPU must: it fuses no gather, and pads what it reshapes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays.multilinear import Platform

# The numbers in a tile. The time to compile grows with this.
_TILE = 2**11
# (first row, rows, their part of a vector) -> that part, with something added
AddToTile = Callable[[jax.Array | int, int, jax.Array], jax.Array]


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
