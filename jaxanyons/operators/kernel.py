"""The matvec, as pure JAX functions of the tables.

Each tile of rows is one unrolled sum of gathers, which XLA fuses into a loop with no temporary.
Scanning over the tiles keeps the program small, and leaves XLA no loop-invariant gather that it
could hoist out of a solver's loop and so store the matrix after all.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..basis.layout import Layout, Sector, expand, reduce
from ..basis.occupation import SECTOR_SPECS
from ..basis.placement import AXIS, SPLIT, WHOLE
from ..basis.space import padded

# XLA clamps a gather's indices anyway; "clip" would do it a second time.
_CLAMPED = lax.GatherScatterMode.PROMISE_IN_BOUNDS


def _pytree(*static: str) -> Any:
    def register(cls: Any) -> Any:
        data = [name for name in cls.__annotations__ if name not in static]
        return jax.tree_util.register_dataclass(cls, data_fields=data, meta_fields=list(static))

    return register


@_pytree("shape")
@dataclass(frozen=True)
class Tiles:
    """Each item adds Σ_slots coefficient · layer @ in[source] to a row of the output."""

    targets: jax.Array  # (tiles, rows): distinct in each tile
    owners: jax.Array | None  # (tiles, items): which target each item has; None if one each
    sources: jax.Array  # (tiles, items, slots): offsets, or rows where the layout is wide
    coefficients: jax.Array  # (tiles, items, slots)
    layers: jax.Array  # (tiles, items, slots that are not scalar)
    shape: tuple[int, int, int]  # scalar, diagonal and general slots


@_pytree("distance")
@dataclass(frozen=True)
class Exchange:
    """Hops that go through buffers: those of reduced rows, and those from another device.

    Each device copies its rows `reads` and passes them `distance` places round the ring. The
    tiles take what arrives to a second buffer, which is added to the rows `writes`.
    """

    reads: jax.Array
    writes: jax.Array
    groups: tuple[Tiles, ...]
    distance: int


class Table(NamedTuple):
    """A term. Coefficient i is couplings[coupling[i]] · characters[shift[i]] · factor[i]."""

    coupling: jax.Array
    shift: jax.Array
    factor: jax.Array
    columns: jax.Array  # (layers, d)
    values: jax.Array  # (layers, d)
    groups: tuple[Tiles, ...]
    exchanges: tuple[Exchange, ...]


@_pytree("layout")
@dataclass(frozen=True)
class Kernel:
    """An operator on working vectors; see `_interface`.

    The table of "potential" is the sites of each row, and that of "repulsion" its count of bonds.
    """

    couplings: dict[str, Any]
    tables: dict[str, Any]
    sector: Sector
    layout: Layout

    def apply(self, vector: jax.Array) -> jax.Array:
        return self.accumulate(vector, jnp.zeros_like(vector))

    def accumulate(self, vector: jax.Array, start: jax.Array) -> jax.Array:
        """On one device the vectors may also be flat, which saves padding them."""
        specs = (WHOLE, SPLIT, SECTOR_SPECS, SPLIT, SPLIT)
        run = self.layout.placement.on_each_part(partial(_accumulate, self.layout), specs, SPLIT)
        return run(self.couplings, self.tables, self.sector, vector, start)

    def random(self, key: jax.Array) -> jax.Array:
        layout = self.layout

        def on_device(key: jax.Array, counts: jax.Array) -> jax.Array:
            if layout.placement.parts > 1:
                key = jax.random.fold_in(key, lax.axis_index(AXIS))
            index = jnp.arange(layout.length, dtype=layout.index_dtype)
            used = jnp.where(
                index < layout.head, index < counts[0], index - layout.head < counts[1]
            )
            return jax.random.normal(key, index.shape, self.sector.characters.dtype) * used

        return layout.placement.on_each_part(on_device, (WHOLE, SPLIT), SPLIT)(
            key, self.sector.counts
        )


def _accumulate(
    layout: Layout,
    couplings: dict[str, Any],
    tables: dict[str, Any],
    sector: Sector,
    vector: jax.Array,
    out: jax.Array,
) -> jax.Array:
    d, tail = layout.fusion_dim, len(vector) - layout.head
    reduced = jnp.zeros((0, d), vector.dtype)
    if layout.reduced_rows:
        reduced = expand(layout, sector, padded(vector[layout.head :], layout.tail))
        reduced *= sector.weights[:, None]
    reduced_out = jnp.zeros_like(reduced)

    diagonal = _diagonal(couplings, tables)
    if diagonal is not None:
        reduced_out = diagonal[layout.full_rows :, None] * reduced
        spread = jnp.broadcast_to(diagonal[: layout.full_rows, None], (layout.full_rows, d))
        out += padded(spread.ravel(), len(vector)) * vector

    for name, table in tables.items():
        if not isinstance(table, Table):
            continue
        coefficients = couplings[name].ravel()[table.coupling] * sector.characters[table.shift]
        add_tiles = partial(_add_tiles, layout, table, coefficients * table.factor)
        for tiles in table.groups:
            out = add_tiles(tiles, vector, out)
        for exchange in table.exchanges:
            # Zeros that wait for the step before, or XLA would hold all the buffers at once.
            zero = jnp.isnan(out[0] + reduced_out[:1, :1].sum()) if exchange.distance else False
            buffer = _read(layout, exchange, vector, reduced, zero).ravel()
            zero = jnp.isnan(buffer[0]) if exchange.distance else False
            result = jnp.full(len(exchange.writes) * d, zero, vector.dtype)
            for tiles in exchange.groups:
                result = add_tiles(tiles, buffer, result)
            out, reduced_out = _write(layout, exchange, result.reshape(-1, d), out, reduced_out)

    if layout.reduced_rows and tail:
        states = out[layout.head :] + reduce(sector, reduced_out / sector.weights[:, None], tail)
        out = lax.dynamic_update_slice(out, states, (layout.head,))
    return out


def _diagonal(couplings: dict[str, Any], tables: dict[str, Any]) -> Any:
    terms = []
    if "repulsion" in tables:
        terms.append(couplings["repulsion"] * tables["repulsion"])
    if "potential" in tables:
        sites = tables["potential"]
        terms += [_entries(couplings["potential"], sites[:, i]) for i in range(sites.shape[1])]
    return sum(terms) if terms else None


def _add_tiles(
    layout: Layout,
    table: Table,
    coefficients: jax.Array,
    tiles: Tiles,
    vector: jax.Array,
    out: jax.Array,
) -> jax.Array:
    d, (scalars, diagonals, _) = layout.fusion_dim, tiles.shape

    def column(array: jax.Array, tile: jax.Array, slot: int) -> jax.Array:
        # Slot by slot, since XLA would copy a slice that several gathers share.
        corner = (tile, jnp.zeros_like(tile), jnp.full_like(tile, slot))
        return lax.dynamic_slice(array, corner, (1, array.shape[1], 1)).ravel()

    # A gradient recomputes the gathers rather than keep one for every hop.
    @partial(jax.checkpoint, prevent_cse=False)
    def gathered(vector: jax.Array, coefficients: jax.Array, tile: jax.Array) -> jax.Array:
        terms = []
        for slot in range(sum(tiles.shape)):
            starts = column(tiles.sources, tile, slot)
            if layout.wide:
                starts = starts.astype(layout.index_dtype) * d
            if slot >= scalars:
                layers = column(tiles.layers, tile, slot - scalars)
            if slot < scalars + diagonals:
                term = _windows(vector, starts, d)
            else:
                columns = _entries(table.columns, layers).astype(starts.dtype)
                term = _entries(vector, starts[:, None] + columns)
            if slot >= scalars:
                term *= _entries(table.values, layers)
            # Looked up for every entry, or XLA would first write the factors to memory.
            which = jnp.broadcast_to(column(tiles.coefficients, tile, slot)[:, None], term.shape)
            terms.append(term * _entries(coefficients, which))
        return sum(terms[1:], terms[0])

    def step(out: jax.Array, tile: jax.Array) -> tuple[jax.Array, None]:
        starts = tiles.targets[tile].astype(layout.index_dtype) * d
        owners = None if tiles.owners is None else tiles.owners[tile]
        return _add_windows(out, starts, gathered(vector, coefficients, tile), owners), None

    return lax.scan(step, out, jnp.arange(len(tiles.targets), dtype=jnp.uint32))[0]


def _read(
    layout: Layout, exchange: Exchange, vector: jax.Array, reduced: jax.Array, zero: Any
) -> jax.Array:
    rows, parts = exchange.reads.astype(layout.index_dtype) + zero, layout.placement.parts
    buffer: Any = _entries(reduced, rows - layout.full_rows) if layout.reduced_rows else 0
    if layout.full_rows:
        full = _windows(vector, rows * layout.fusion_dim, layout.fusion_dim)
        buffer = jnp.where((rows < layout.full_rows)[:, None], full, buffer)
    ring = [(i, (i + exchange.distance) % parts) for i in range(parts)]
    return lax.ppermute(buffer, AXIS, ring) if exchange.distance else buffer


def _write(
    layout: Layout, exchange: Exchange, result: jax.Array, out: jax.Array, reduced: jax.Array
) -> tuple[jax.Array, jax.Array]:
    rows, d = exchange.writes.astype(layout.index_dtype), layout.fusion_dim
    full = rows < layout.full_rows
    if layout.full_rows:
        out = _add_windows(out, jnp.where(full, rows * d, len(out)), result)
    if layout.reduced_rows:
        starts = jnp.where(full, layout.reduced_rows, rows - layout.full_rows) * d
        reduced = _add_windows(reduced.ravel(), starts, result).reshape(-1, d)
    return out, reduced


def _entries(array: jax.Array, indices: jax.Array) -> jax.Array:
    """array[indices], without the index arithmetic that keeps XLA from fusing."""
    offsets = tuple(range(indices.ndim, indices.ndim + array.ndim - 1))
    numbers = lax.GatherDimensionNumbers(offsets, (0,), (0,))
    return lax.gather(array, indices[..., None], numbers, (1, *array.shape[1:]), mode=_CLAMPED)


def _windows(vector: jax.Array, starts: jax.Array, length: int) -> jax.Array:
    """vector[start : start + length] for each start."""
    numbers = lax.GatherDimensionNumbers((1,), (), (0,))
    return lax.gather(vector, starts[:, None], numbers, (length,), mode=_CLAMPED)


def _add_windows(
    out: jax.Array, starts: jax.Array, values: jax.Array, owners: jax.Array | None = None
) -> jax.Array:
    """Add values[i] to window owners[i]. Windows are distinct; those past the end are padding.

    The windows are read, summed and written back. A scatter-add straight into `out` would make JAX
    copy all of it on a GPU, which has no atomic sum of complex128.
    """
    windows = _windows(out, starts, values.shape[1])
    if owners is None:
        windows += values
    else:
        numbers = lax.ScatterDimensionNumbers((1,), (0,), (0,))
        windows = lax.scatter_add(
            windows, owners[:, None], values, numbers, indices_are_sorted=True, mode="drop"
        )
    numbers = lax.ScatterDimensionNumbers((1,), (), (0,))
    return lax.scatter(out, starts[:, None], windows, numbers, unique_indices=True, mode="drop")
