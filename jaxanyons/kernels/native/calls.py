"""The native kernel's functions, as JAX operations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..layout import Layout
from ..pieces import FIELDS, layer_stride

# Overlaps are summed in this many shares, each by one thread, within this many numbers in all.
_SHARES, _MOST_SUMS = 64, 2**18


class Buffers(NamedTuple):
    """The starts, sources and entry numbers of a hop list, and the entries, offsets and values of
    its `Matrices`. The sources are all below `source_rows`, of `source_d` amplitudes each."""

    arrays: tuple[jax.Array, ...]
    source_rows: int
    source_d: int


def product(
    layout: Layout,
    table: Buffers,
    coefficients: jax.Array,
    source: jax.Array,
    starts: tuple[jax.Array | None, jax.Array | None],
    length: int,
) -> tuple[jax.Array, jax.Array]:
    """`starts` plus the hops from `source`: (a vector of `length`, the short orbits' paths).

    A start of None is zero.
    """
    sizes = length, layout.short_orbits * layout.fusion_dim
    results = [jax.ShapeDtypeStruct((size,), source.dtype) for size in sizes]
    reused = {len(table.arrays) + 2 + i: i for i in range(2) if starts[i] is not None and sizes[i]}
    call = jax.ffi.ffi_call(
        "jaxanyons_product", results, vmap_method="sequential", input_output_aliases=reused
    )
    full, short = call(
        *table.arrays,
        coefficients,
        source,
        *(jnp.zeros(0, source.dtype) if start is None else start for start in starts),
        **_sizes(layout, table),
        full_orbits=np.int64(layout.full_orbits),
    )
    return full, short


def overlaps(layout: Layout, table: Buffers, bra: jax.Array, source: jax.Array) -> jax.Array:
    """Σ bra[target] · matrix · source[row] over the hops of each entry."""
    entries = len(table.arrays[3]) // FIELDS
    shares = max(min(_SHARES, _MOST_SUMS // entries, len(bra) // 2**12), 1)
    result = jax.ShapeDtypeStruct((shares, entries), source.dtype)
    call = jax.ffi.ffi_call("jaxanyons_overlaps", result, vmap_method="sequential")
    return call(*table.arrays, bra, source, **_sizes(layout, table)).sum(axis=0)


def orthogonalised(
    vector: jax.Array, direction: jax.Array, factors: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The `Orthogonalise` of a Lanczos step, in two passes and in the buffer of `vector`."""
    number, (a, b) = jax.ShapeDtypeStruct((), factors.dtype), factors
    # As one call this would be the only reader of `vector`, which XLA then copies.
    alpha = jax.ffi.ffi_call("jaxanyons_dot", number)(direction, vector) * b * a
    results = jax.ShapeDtypeStruct(vector.shape, vector.dtype), number
    update = jax.ffi.ffi_call("jaxanyons_update", results, input_output_aliases={0: 0})
    result, beta = update(vector, direction, jnp.stack([a, -alpha * b]))
    return result, alpha, beta


def _sizes(layout: Layout, table: Buffers) -> dict[str, np.int64]:
    d = layout.fusion_dim
    sizes = {"d": d, "stride": layer_stride(d, layout.dtype), "source_rows": table.source_rows}
    sizes["source_d"] = table.source_d
    return {name: np.int64(size) for name, size in sizes.items()}
