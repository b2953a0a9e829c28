"""Moments of the site occupations, computed where the state lives."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .layout import Layout, Sector, expand
from .placement import AXIS, SPLIT, WHOLE

SECTOR_SPECS = Sector(WHOLE, WHOLE, SPLIT, SPLIT, SPLIT, SPLIT, SPLIT)
# Sums run over this many rows at a time, which keeps single precision accurate.
_BLOCK = 2**14


@partial(jax.jit, static_argnames=("layout", "shape", "periods", "anyons"))
def occupation_moment(
    layout: Layout,
    shape: tuple[int, int, int],
    periods: tuple[int, int],
    anyons: tuple[tuple[int, ...], ...],
    sector: Sector,
    sites: jax.Array,
    vector: jax.Array,
) -> jax.Array:
    """<ψ|n_i n_j ..|ψ>, with one factor for each entry of `anyons`, which lists those it counts.

    The first site runs over one period only, since translations repeat it: the result has shape
    (Lx / periods[0], Ly / periods[1], S) + (Lx, Ly, S) · (factors - 1).
    """
    reduced = (shape[0] // periods[0], shape[1] // periods[1], shape[2])
    result_shape = reduced + shape * (len(anyons) - 1)
    size = int(np.prod(result_shape))

    def in_block(total: jax.Array, block: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        weights, sites = block
        x, y, s = jnp.unravel_index(sites.astype(jnp.int32), shape)
        first = np.array(anyons[0])
        dx, dy = x[:, first] // reduced[0] * reduced[0], y[:, first] // reduced[1] * reduced[1]
        index = ((x[:, first] - dx) * reduced[1] + y[:, first] - dy) * shape[2] + s[:, first]
        for others in map(np.array, anyons[1:]):
            across = (x[:, None, others] - dx[..., None]) % shape[0] * shape[1]
            across = (across + (y[:, None, others] - dy[..., None]) % shape[1]) * shape[2]
            index = index[..., None] * int(np.prod(shape)) + across + s[:, None, others]
        index = index.reshape(len(weights), -1)
        spread = jnp.broadcast_to(weights[:, None], index.shape)
        return total + jax.ops.segment_sum(spread.ravel(), index.ravel(), size), None

    def on_device(sector: Sector, sites: jax.Array, vector: jax.Array) -> jax.Array:
        rows = [vector[: layout.head].reshape(-1, layout.fusion_dim)]
        if layout.reduced_rows:
            rows.append(expand(layout, sector, vector[layout.head :]))
        weights = jnp.concatenate([(r.real**2 + r.imag**2).sum(axis=1) for r in rows])
        block = min(_BLOCK, len(weights))
        extra = -len(weights) % block
        weights = jnp.pad(weights, (0, extra)).reshape(-1, block)
        sites = jnp.pad(sites, ((0, extra), (0, 0))).reshape(len(weights), block, -1)
        total = jax.lax.scan(in_block, jnp.zeros(size, weights.dtype), (weights, sites))[0]
        return total if layout.placement.parts == 1 else jax.lax.psum(total, AXIS)

    specs = (SECTOR_SPECS, SPLIT, SPLIT)
    total = layout.placement.on_each_part(on_device, specs, WHOLE)(sector, sites, vector)
    return total.reshape(result_shape) / (periods[0] * periods[1])
