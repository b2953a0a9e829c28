"""The native kernel's two functions, as JAX operations."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ...basis.layout import Layout
from ..matrices import FIELDS, layer_stride

# Overlaps are summed in this many shares, each by one thread, within this many numbers in all.
_SHARES, _MOST_SUMS = 64, 2**18


def product(
    layout: Layout,
    table: Sequence[jax.Array],
    coefficients: jax.Array,
    source: jax.Array,
    starts: tuple[jax.Array | None, jax.Array | None],
    length: int,
) -> tuple[jax.Array, jax.Array]:
    """`starts` plus the hops from `source`: (a vector of `length`, the reduced rows' paths).

    A start of None is zero. `table` is the starts, sources and entry numbers of a hop list, and
    then the entries, offsets and values of its `Matrices`.
    """
    sizes = length, layout.reduced_rows * layout.fusion_dim
    results = [jax.ShapeDtypeStruct((size,), source.dtype) for size in sizes]
    reused = {len(table) + 2 + i: i for i in range(2) if starts[i] is not None and sizes[i]}
    call = jax.ffi.ffi_call(
        "jaxanyons_product", results, vmap_method="sequential", input_output_aliases=reused
    )
    full, reduced = call(
        *table,
        coefficients,
        source,
        *(jnp.zeros(0, source.dtype) if start is None else start for start in starts),
        **_row_sizes(layout, source),
        full_rows=np.int64(layout.full_rows),
    )
    return full, reduced


def overlaps(
    layout: Layout, table: Sequence[jax.Array], bra: jax.Array, source: jax.Array
) -> jax.Array:
    """Σ bra[target] · matrix · source[row] over the hops of each entry."""
    entries = len(table[3]) // FIELDS
    shares = max(min(_SHARES, _MOST_SUMS // entries, len(bra) // 2**12), 1)
    result = jax.ShapeDtypeStruct((shares, entries), source.dtype)
    call = jax.ffi.ffi_call("jaxanyons_overlaps", result, vmap_method="sequential")
    return call(*table, bra, source, **_row_sizes(layout, source)).sum(axis=0)


def _row_sizes(layout: Layout, source: jax.Array) -> dict[str, np.int64]:
    d = layout.fusion_dim
    return {"d": np.int64(d), "stride": np.int64(layer_stride(d, source.dtype))}
