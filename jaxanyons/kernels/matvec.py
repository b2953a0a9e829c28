"""A sum of terms applied to a working vector, on one device or on many, with its derivatives."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays.gathers import padded, repeated, run_sums, take
from ..arrays.multilinear import FILLS_A_DEVICE, Arguments, Platform, contract
from ..arrays.traced import STATIC
from ..common.types import Array
from ..interface.protocols import Orthogonalise
from ..runtime.devices import AXIS, SPLIT, WHOLE
from ..runtime.meshes import varying_like
from ..runtime.x64 import require_unrounded
from .embedding import SECTOR_SPECS, SectorArrays, expand, reduce
from .hop_list import Sums
from .layout import Layout
from .native import calls
from .pieces import add_by_tiles, row_starts, whole_rows, with_products
from .slots import Slots
from .table import OWN_FULL_ORBITS, OWN_SHORT_ORBITS, Pass, Table, as_table, tables_in

# A `Table` of hops, or for a diagonal term an array (k, rows).
TermTable = Table | jax.Array
# The numbers in the small buffers of a TPU program, whatever its size. The gradient of `evolve`
# has the most, about 30 MB.
_TPU_SCRATCH = 2**22


class Action(Protocol):
    """The interface of a term, for the matvec. It is hashable, and linear in its couplings."""

    @property
    def loops(self) -> bool:
        """Whether `diagonal` is summed in a loop, which XLA cannot fuse with its use."""

    def adjoint(self, couplings: Array) -> Array:
        """The couplings of the adjoint."""

    def diagonal(self, couplings: Array, table: Array) -> Array:
        """The number that multiplies each row, for a term whose table is an array."""


class Sides(NamedTuple):
    """The layouts of the result and of the argument of a product."""

    target: Layout
    source: Layout
    # 0 within one system; 1 for a map as its table was listed, and -1 for the adjoint of that.
    direction: int

    def swapped(self) -> "Sides":
        return Sides(self.source, self.target, -self.direction)

    def tables(self, listed: Sequence[TermTable]) -> Sequence[TermTable]:
        """The tables for this direction."""
        return listed if self.direction >= 0 else [cast(Any, table).adjoint for table in listed]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Matvec:
    """The `Kernel` of a sum of terms. Its tuples have an item for each term.

    It maps to `sector` from `source`, which is None within one sector.
    """

    couplings: tuple[Array, ...]
    tables: tuple[TermTable, ...]
    sector: SectorArrays
    source: SectorArrays | None
    actions: tuple[Action, ...] = field(metadata=STATIC)
    sides: Sides = field(metadata=STATIC)

    @property
    def layout(self) -> Layout:
        return self.sides.target

    @property
    def shards(self) -> int:
        return self.layout.devices.parts

    def apply(self, vector: jax.Array) -> jax.Array:
        return self.accumulate(vector, None)

    def accumulate(self, vector: jax.Array, start: jax.Array | None) -> jax.Array:
        """Within one sector on one device, the vectors may be flat, which saves padding them."""
        require_unrounded(self.sector.characters.dtype, self.layout.dtype)
        shapes, devices = tuple(np.shape(own) for own in self.couplings), self.layout.devices
        form = _MatrixElement(self.sides, self.actions, shapes)
        length = len(vector) if self.source is None else devices.parts * self.layout.length
        wanted = jax.ShapeDtypeStruct((length,), vector.dtype)
        couplings = _joined(self.couplings).astype(vector.dtype)
        constants = _Constants(self.tables, self.sector, self.source)

        def product(
            given: list[jax.Array], tables: _Constants, start: jax.Array | None
        ) -> jax.Array:
            return contract(form, [wanted, *given], tables, start)

        return devices.giving_vectors(product)([vector, couplings], constants, start)

    def scaled(self, factor: Array) -> "Matvec":
        return replace(self, couplings=tuple(factor * own for own in self.couplings))

    def native_orthogonalise(self) -> Orthogonalise | None:
        native = any(table.passes and table.runs_natively("cpu") for table in tables_in(self))
        return calls.orthogonalised if native and self.shards == 1 else None

    def adjoint(self) -> "Matvec":
        couplings = tuple(a.adjoint(c) for a, c in zip(self.actions, self.couplings, strict=True))
        _, sector, source = _Constants(self.tables, self.sector, self.source).swapped()
        return Matvec(couplings, self.tables, sector, source, self.actions, self.sides.swapped())

    def by_coupling(self, bra: jax.Array, ket: jax.Array) -> jax.Array:
        """<bra|O|ket> for what each coupling of a single term multiplies, in one pass."""

        def image(couplings: jax.Array) -> jax.Array:
            return replace(self, couplings=(couplings,)).apply(ket)

        # Under shard_map, the transpose would add up over devices whose couplings are the same.
        couplings, bra = varying_like((self.couplings[0], bra), self, ket)
        return self.layout.devices.whole(jax.linear_transpose(image, couplings)(bra.conj())[0])

    def random(self, key: jax.Array) -> jax.Array:
        layout = self.layout

        def on_device(key: jax.Array, counts: jax.Array) -> jax.Array:
            if layout.devices.parts > 1:
                key = jax.random.fold_in(key, lax.axis_index(AXIS))
            index = jnp.arange(layout.length, dtype=layout.index_dtype)
            used = jnp.where(
                index < layout.head, index < counts[0], index - layout.head < counts[1]
            )
            return jax.random.normal(key, index.shape, self.sector.characters.dtype) * used

        return layout.devices.on_each_part(on_device, (WHOLE, SPLIT), SPLIT)(
            key, self.sector.counts
        )

    def temporaries(self, platform: str) -> float:
        """The most that a product holds beside its argument and its result, in working vectors."""
        (layout, source, _), parts = self.sides, self.shards
        hops = [t for t in self.sides.tables(self.tables) if isinstance(t, Table)]
        buffers, together = [0], sum(table.product_size(platform) for table in hops)
        for table, own in [(t, step) for t in hops for step in t.passes]:
            held = own.temporaries(table.layout, platform)
            if own.sent is not None:
                buffers.append(held + 2 * table.source_layout.fusion_dim * len(own.sent) // parts)
            elif platform == "gpu" and isinstance(own.hops, Slots):  # one kernel reads them all
                together += held
            else:
                buffers.append(held)
        tail = 3 * max(side.short_orbits * side.fusion_dim for side in (layout, source))
        sectors = [self.sector, self.source or self.sector]
        tail += max(matrix.values.size for own in sectors for matrix in own.embedding) // parts
        tail += max(layout.rows * (len(hops) < len(self.tables)), self.stored_diagonals(platform))
        if platform == "tpu":  # it splits complex numbers into two arrays, and stores each gather
            tail += _TPU_SCRATCH + 3 * max(layout.length, source.length) + 2 * tail
        return (max(buffers) + together + tail) / max(layout.length, 1)

    @property
    def is_diagonal(self) -> bool:
        return not any(isinstance(table, Table) for table in self.tables)

    def stored_diagonals(self, platform: str) -> int:
        """The numbers that its diagonal terms take in memory. They wait for no vector."""
        layout, pairs = self.layout, zip(self.actions, self.tables, strict=True)
        tables = [(action, own) for action, own in pairs if not isinstance(own, Table)]
        per_row = float(bool(tables) and layout.fusion_dim > 1)
        for action, table in tables:
            if action.loops:  # its sum, and on a CPU its indices and a copy of its table
                copies = table.nbytes / self.shards / max(layout.rows, 1) / layout.dtype.itemsize
                per_row += 1 + (platform == "cpu") * (1 + copies)
        return math.ceil(per_row * layout.rows)


def _joined(couplings: Sequence[Array]) -> jax.Array:
    return jnp.concatenate([jnp.ravel(own) for own in couplings])


class _Constants(NamedTuple):
    """The arrays of a `Matvec` that are not differentiated."""

    tables: Sequence[TermTable]
    sector: SectorArrays
    source: SectorArrays | None

    def swapped(self) -> "_Constants":
        return self if self.source is None else _Constants(self.tables, self.source, self.sector)


@dataclass(frozen=True, repr=False)
class _MatrixElement:
    """F(bra, ket, couplings) = braᵀ H ket, with the couplings of all terms in one flat array.

    H = E† W⁻¹ M W E, where E takes states to path amplitudes, W multiplies each row by its weight,
    and M has the hops. The adjoint of a map has the hops M†, and so the inverse weights.
    """

    sides: Sides
    actions: tuple[Action, ...]
    shapes: tuple[tuple[int, ...], ...]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.actions))

    def contract(
        self,
        slot: int,
        arguments: Arguments,
        constants: _Constants,
        start: jax.Array | None,
        platform: Platform,
    ) -> jax.Array:
        (bra, ket, couplings), run = arguments, self.sides.target.devices.on_each_part
        specs = _Constants._make([SPLIT, SECTOR_SPECS, constants.source and SECTOR_SPECS])
        if couplings is None:
            overlaps = run(partial(self._overlaps, platform), (specs, SPLIT, SPLIT), WHOLE)
            result = overlaps(constants, bra, ket)
            return result if start is None else start + result
        bounds = np.cumsum([math.prod(shape) for shape in self.shapes])[:-1]
        split = [
            c.reshape(s) for c, s in zip(jnp.split(couplings, bounds), self.shapes, strict=True)
        ]
        form = self if bra is None else replace(self, sides=self.sides.swapped())
        product = run(partial(form._product, platform), (specs, WHOLE, SPLIT, SPLIT), SPLIT)
        if bra is None:
            return product(constants, split, ket, start)
        # Hᵀ u is the conjugate of H† u*.
        adjoint = [action.adjoint(own) for action, own in zip(self.actions, split, strict=True)]
        start = None if start is None else start.conj()
        return product(constants.swapped(), adjoint, bra.conj(), start).conj()

    def _weights(self, layout: Layout, sector: SectorArrays, power: int) -> jax.Array:
        """A power of W, for each amplitude of the short orbits."""
        return repeated(sector.weights, layout.fusion_dim) ** (power * (self.sides.direction or 1))

    def _source_paths(self, constants: _Constants, vector: jax.Array) -> jax.Array:
        """W E vector, on the short orbits."""
        layout, sector = self.sides.source, constants.source or constants.sector
        return expand(layout, sector.embedding, vector) * self._weights(layout, sector, 1)

    def _characters(self, constants: _Constants) -> Array:
        """Those of the sector from which the hops were listed."""
        if self.sides.direction < 0:
            return constants.sector.characters.conj()
        return (constants.source or constants.sector).characters

    def _product(
        self,
        platform: Platform,
        constants: _Constants,
        couplings: Sequence[jax.Array],
        vector: jax.Array,
        start: jax.Array | None,
    ) -> jax.Array:
        layout, sector = self.sides.target, constants.sector
        length = layout.length if self.sides.direction else len(vector)
        short = self._source_paths(constants, vector)
        terms = list(zip(self.actions, couplings, self.sides.tables(constants.tables), strict=True))
        sums: Sums = start, None
        if diagonals := [(a, own, t) for a, own, t in terms if not isinstance(t, Table)]:
            full = jnp.zeros_like(vector) if start is None else start
            add = partial(_add_diagonals, platform, diagonals, layout.fusion_dim)
            sums = (
                add(range(layout.full_orbits), vector, full),
                add(range(layout.full_orbits, layout.rows), short, 0 * short),
            )
        for _, own, table in terms:
            if isinstance(table, Table):
                characters = self._characters(constants)
                coefficients = table.matrices.coefficients(own.ravel(), characters)
                operands = with_products(table.operands(coefficients, vector, platform))
                for step in table.passes:
                    if step.sent is not None and platform in ("gpu", "tpu"):
                        sums = lax.optimization_barrier(sums)  # so that the exchange waits for all
                    source = _pass_source(table, step, platform, vector, short, sums[0])
                    for hops, read in table.reads(
                        step, operands._replace(source=source), characters
                    ):
                        sums = hops.add(read, sums, length)

        out = jnp.zeros(length, vector.dtype) if sums[0] is None else sums[0]
        if sums[1] is None or length == layout.head:
            return out
        states = reduce(layout, sector.embedding, sums[1] * self._weights(layout, sector, -1))
        return added_to_tail(layout, platform, out, states[: length - layout.head])

    def _overlaps(
        self, platform: Platform, constants: _Constants, bra: jax.Array, ket: jax.Array
    ) -> jax.Array:
        layout, sector = self.sides.target, constants.sector
        short = self._source_paths(constants, ket)
        tail = expand(layout, sector.embedding, bra.conj()).conj() * self._weights(
            layout, sector, -1
        )
        bra = jnp.append(bra[: layout.head], tail)

        def of_term(action: Action, shape: tuple[int, ...], table: TermTable) -> jax.Array:
            total = jnp.zeros(shape, ket.dtype)
            if not isinstance(table, Table):
                rows = run_sums(bra * jnp.append(ket[: layout.head], short), layout.fusion_dim)
                return jax.linear_transpose(partial(action.diagonal, table=table), total)(rows)[0]
            characters, total = self._characters(constants), total.ravel()
            weights = table.matrices.weights(characters)
            for step in table.passes:
                source = _pass_source(table, step, platform, ket, short, total)
                operands = table.operands(weights, source, platform)
                for hops, read in table.reads(step, operands, characters):
                    total += hops.overlaps(read, bra, total.size)
            return total

        tables = self.sides.tables(constants.tables)
        result = _joined(list(map(of_term, self.actions, self.shapes, tables)))
        return lax.psum(result, AXIS) if layout.devices.parts > 1 else result


def added_to_tail(
    layout: Layout, platform: Platform, vector: jax.Array, states: jax.Array
) -> jax.Array:
    """One device's part of a vector, with `states` added to its tail in place."""
    first = jnp.asarray(layout.head, layout.index_dtype)
    # Given a constant offset, XLA copies all of the vector.
    # A short vector may be under vmap here, where a hidden offset would make this a scatter.
    if platform != "tpu" and len(vector) * layout.devices.parts >= FILLS_A_DEVICE:
        first = _hidden_from_xla(first, states)
    states += lax.dynamic_slice(vector, (first,), states.shape)
    return lax.dynamic_update_slice(vector, states, (first,))


def _hidden_from_xla(indices: jax.Array, vector: jax.Array) -> jax.Array:
    """`indices`, which XLA can neither fold into a constant nor use before `vector` is ready.

    Beside a NaN they are off by one, which is harmless, since XLA clamps them.
    """
    return indices + jnp.isnan(vector[0])


def _add_diagonals(
    platform: Platform,
    terms: Sequence[tuple[Action, jax.Array, jax.Array]],
    d: int,
    rows: range,
    source: jax.Array,
    total: jax.Array,
) -> jax.Array:
    """total + (the diagonal terms) × source, where both have the amplitudes of `rows`."""

    def add(first: jax.Array | int, count: int, total: jax.Array) -> jax.Array:
        values = [
            action.diagonal(
                couplings, lax.dynamic_slice_in_dim(table, rows.start + first, count, 1)
            )
            for action, couplings, table in terms
        ]
        by_row = sum(values[1:], values[0])
        if d > 1 and platform.endswith("cpu"):  # XLA then stores the sum, and not each summand
            by_row = take(by_row, lax.iota(np.int32 if count < 2**31 else np.int64, count))
        diagonal = padded(jnp.repeat(by_row, d), len(total))
        return total + diagonal * lax.dynamic_slice_in_dim(source, first * d, len(total))

    return add_by_tiles(platform, len(rows), d, add, total)


def _pass_source(
    table: Table,
    step: Pass,
    platform: Platform,
    vector: jax.Array,
    short: jax.Array,
    earlier: jax.Array | None,
) -> jax.Array:
    """The paths that a pass reads. An exchange waits until `earlier` has been computed."""
    if step.sent is None:
        return as_table({OWN_FULL_ORBITS: vector, OWN_SHORT_ORBITS: short}[step.origin], platform)
    layout, rows = table.source_layout, step.sent
    if earlier is not None and earlier.size:
        rows = _hidden_from_xla(rows, earlier)  # or it would hold all the buffers at once
    paths = whole_rows(layout, vector, row_starts(layout, rows))
    if layout.short_orbits:
        others = whole_rows(layout, short, row_starts(layout, rows - layout.full_orbits))
        is_full = (rows < layout.full_orbits)[:, None]
        paths = jnp.where(is_full, paths, others) if vector.size else others
    parts = layout.devices.parts
    return lax.ppermute(paths.ravel(), AXIS, [(i, (i + step.origin) % parts) for i in range(parts)])
