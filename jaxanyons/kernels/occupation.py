"""Moments of the site occupations, computed where the state lives."""

import math
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays.gathers import bin_sums, run_sums
from ..common.types import Array
from ..runtime.devices import AXIS, SPLIT, WHOLE
from ..runtime.meshes import varying_like
from .embedding import Embedding, expand
from .layout import Layout


def place_in_period(
    shape: tuple[int, ...], periods: tuple[int, int], first: Array, *others: Array
) -> Any:
    """Where sites count in a flat array, once all are moved so that the first is in the first
    period. That array has the shape (cells of a period, S) + (Lx, Ly, S) for each of the others."""
    (Lx, Ly, cell), (px, py) = shape, periods
    column, sites = np.int32(Ly * cell), [own.astype(np.int32) for own in (first, *others)]
    across, up = Lx // px * column, column // py  # a step in x and in y, in site numbers
    if py > 1:
        down = sites[0] % column // up * up
        sites = [own - down + (own % column < down) * column for own in sites]
    if px > 1:
        back = sites[0] // across * across
        sites = [own - back + (own < back) * (Lx * column) for own in sites]
    place = sites[0] // column * up + sites[0] % column
    return reduce(lambda place, site: place * (Lx * column) + site, sites[1:], place)


@partial(jax.jit, static_argnames=("layout", "shape", "periods", "anyons"))
def occupation_moment(
    layout: Layout,
    shape: tuple[int, int, int],
    periods: tuple[int, int],
    anyons: tuple[tuple[int, ...], ...],
    embedding: Embedding,
    sites: jax.Array,
    vector: jax.Array,
) -> jax.Array:
    """<ψ|n_i n_j ..|ψ>, with one factor for each entry of `anyons`, which lists those it counts.

    The first site runs over one period only, since translations repeat it: the result has shape
    (Lx / periods[0], Ly / periods[1], S) + (Lx, Ly, S) · (factors - 1).
    """
    period = (shape[0] // periods[0], shape[1] // periods[1], shape[2])
    result_shape = period + shape * (len(anyons) - 1)
    size = math.prod(result_shape)
    choices = np.stack(np.meshgrid(*anyons), axis=-1).reshape(-1, len(anyons)).astype(np.int32)

    def on_device(embedding: Embedding, sites: jax.Array, vector: jax.Array) -> jax.Array:
        paths = [vector[: layout.head]]
        if layout.short_orbits:
            paths.append(expand(layout, embedding, vector))
        weights = jnp.concatenate(
            [run_sums(p.real**2 + p.imag**2, layout.fusion_dim) for p in paths]
        )

        # A gradient works the places out again, rather than keep them for every choice.
        @partial(jax.checkpoint, prevent_cse=False)
        def add(total: jax.Array, choice: jax.Array) -> tuple[jax.Array, None]:
            own = [jax.lax.dynamic_index_in_dim(sites, i, keepdims=False) for i in choice]
            return total + bin_sums(weights, place_in_period(shape, periods, *own), size), None

        zeros = varying_like(jnp.zeros(size, weights.dtype), weights)
        total = jax.lax.scan(add, zeros, choices)[0]
        return total if layout.devices.parts == 1 else jax.lax.psum(total, AXIS)

    total = layout.devices.on_each_part(on_device, (SPLIT,) * 3, WHOLE)(embedding, sites, vector)
    return total.reshape(result_shape) / (periods[0] * periods[1])
