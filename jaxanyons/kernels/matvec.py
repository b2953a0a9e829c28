"""A sum of terms applied to a working vector, on one device or on many, with its derivatives."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays.gathers import padded, repeated, run_sums
from ..arrays.multilinear import FILLS_A_DEVICE, Arguments, Target, gradient
from ..basis.layout import Layout
from ..basis.sector import SECTOR_SPECS, SectorArrays
from ..basis.tail import expand, reduce
from ..common.types import Array
from ..runtime.devices import AXIS, SPLIT, WHOLE
from ..runtime.x64 import require_unrounded
from .hop_list import Sums
from .pieces import Operands, gathered
from .table import OWN_FULL_ROWS, OWN_REDUCED_ROWS, Pass, Table
from .tiles import AddToTile, add_by_tiles

# A `Table` of hops, or for a diagonal term an array (k, rows).
TermTable = Table | jax.Array
# The numbers in the small buffers of a TPU program, whatever its size.
_TPU_SCRATCH = 2**21


class Action(Protocol):
    """What the matvec asks of a term. It is hashable, and linear in its couplings."""

    def adjoint(self, couplings: Array) -> Array:
        """The couplings of the adjoint."""

    def diagonal(self, couplings: Array, table: Array) -> Array:
        """The number that multiplies each row, for a term whose table is an array."""


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["couplings", "tables", "sector"],
    meta_fields=["actions", "layout"],
)
@dataclass(frozen=True)
class Matvec:
    """The `Kernel` of `interface/protocols.py`. Its tuples have an item for each term."""

    couplings: tuple[Array, ...]
    tables: tuple[TermTable, ...]
    sector: SectorArrays
    actions: tuple[Action, ...]
    layout: Layout

    @property
    def shards(self) -> int:
        return self.layout.devices.parts

    def apply(self, vector: jax.Array) -> jax.Array:
        return self.accumulate(vector, None)

    def accumulate(self, vector: jax.Array, start: jax.Array | None) -> jax.Array:
        """On one device the vectors may also be flat, which saves padding them."""
        require_unrounded(self.sector.characters.dtype, self.layout.dtype)
        shapes = tuple(np.shape(own) for own in self.couplings)
        form = _Sandwich(self.layout, self.actions, shapes)
        wanted = jax.ShapeDtypeStruct(vector.shape, vector.dtype)
        couplings = _joined(self.couplings).astype(vector.dtype)
        result = gradient(form, [wanted, vector, couplings], (self.tables, self.sector), start)
        devices = self.layout.devices
        # This tells jit which devices to use, even if none of its arguments is on them.
        return (
            lax.with_sharding_constraint(result, devices.sharding) if devices.parts > 1 else result
        )

    def scaled(self, factor: Array) -> "Matvec":
        return replace(self, couplings=tuple(factor * own for own in self.couplings))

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
        layout, d = self.layout, self.layout.fusion_dim
        passes = [own for t in self.tables if isinstance(t, Table) for own in t.passes]
        sent = [0 if p.sent is None else len(p.sent) // layout.devices.parts for p in passes]
        buffers = [
            p.hops.temporaries(layout, platform) + 2 * d * n
            for p, n in zip(passes, sent, strict=True)
        ]
        tail = (
            3 * layout.reduced_rows * d
            + max(m.values.size for m in self.sector.tail) // layout.devices.parts
        )
        tail += layout.rows * any(not isinstance(table, Table) for table in self.tables)
        if platform == "tpu":  # it splits complex numbers into two arrays, and stores each gather
            tail += _TPU_SCRATCH + 3 * layout.length + 2 * tail
        return (max(buffers, default=0) + tail) / max(layout.length, 1)


def _joined(couplings: Sequence[Array]) -> jax.Array:
    return jnp.concatenate([jnp.ravel(own) for own in couplings])


@dataclass(frozen=True, repr=False)
class _Sandwich:
    """F(bra, ket, couplings) = braᵀ H ket, with the couplings of all terms in one flat array."""

    layout: Layout
    actions: tuple[Action, ...]
    shapes: tuple[tuple[int, ...], ...]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.actions))

    def gradient(
        self,
        slot: int,
        arguments: Arguments,
        constants: tuple[tuple[TermTable, ...], SectorArrays],
        start: jax.Array | None,
        target: Target,
    ) -> jax.Array:
        bra, ket, couplings = arguments
        run = self.layout.devices.on_each_part
        if couplings is None:
            specs = (SPLIT, SECTOR_SPECS, SPLIT, SPLIT)
            result = run(partial(self._overlaps, target), specs, WHOLE)(*constants, bra, ket)
            return result if start is None else start + result
        product = run(
            partial(self._product, target), (SPLIT, SECTOR_SPECS, WHOLE, SPLIT, SPLIT), SPLIT
        )
        bounds = np.cumsum([math.prod(shape) for shape in self.shapes])[:-1]
        split = [
            c.reshape(s) for c, s in zip(jnp.split(couplings, bounds), self.shapes, strict=True)
        ]
        if bra is None:
            return product(*constants, split, ket, start)
        # Hᵀ u is the conjugate of H† u*.
        adjoint = [action.adjoint(own) for action, own in zip(self.actions, split, strict=True)]
        return product(
            *constants, adjoint, bra.conj(), None if start is None else start.conj()
        ).conj()

    def _reduced_paths(self, sector: SectorArrays, vector: jax.Array, power: int = 1) -> jax.Array:
        """The reduced rows' paths, times a power of the weight that makes them like full rows."""
        weights = repeated(sector.weights, self.layout.fusion_dim) ** power
        return expand(self.layout, sector.tail, vector) * weights

    def _product(
        self,
        target: Target,
        tables: Sequence[TermTable],
        sector: SectorArrays,
        couplings: Sequence[jax.Array],
        vector: jax.Array,
        start: jax.Array | None,
    ) -> jax.Array:
        layout, d = self.layout, self.layout.fusion_dim
        reduced = self._reduced_paths(sector, vector)
        terms = list(zip(self.actions, couplings, tables, strict=True))
        sums: Sums = start, None
        if diagonals := [(a, own, t) for a, own, t in terms if not isinstance(t, Table)]:

            def add(offset: int, source: jax.Array) -> AddToTile:
                def to_tile(first: jax.Array | int, count: int, total: jax.Array) -> jax.Array:
                    tile = partial(
                        lax.dynamic_slice_in_dim,
                        start_index=offset + first,
                        slice_size=count,
                        axis=1,
                    )
                    values = [action.diagonal(own, tile(table)) for action, own, table in diagonals]
                    diagonal = padded(jnp.repeat(sum(values[1:], values[0]), d), len(total))
                    return total + diagonal * lax.dynamic_slice_in_dim(
                        source, first * d, len(total)
                    )

                return to_tile

            full = jnp.zeros_like(vector) if start is None else start
            sums = (
                add_by_tiles(target, layout.full_rows, d, add(0, vector), full),
                add_by_tiles(
                    target, layout.reduced_rows, d, add(layout.full_rows, reduced), 0 * reduced
                ),
            )
        for _, own, table in terms:
            if isinstance(table, Table):
                coefficients = table.matrices.coefficients(own.ravel(), sector.characters)
                operands = Operands(layout, table.matrices, coefficients, vector, target)
                for step in table.passes:
                    if step.sent is not None and target in ("gpu", "tpu"):
                        sums = lax.optimization_barrier(sums)  # so that `_source` waits for all
                    source = _source(step, operands, reduced, sums[0])
                    sums = step.hops.add(operands._replace(source=source), sums, len(vector))

        out = jnp.zeros_like(vector) if sums[0] is None else sums[0]
        if sums[1] is None or len(vector) == layout.head:
            return out
        states = reduce(layout, sector.tail, sums[1] / repeated(sector.weights, d))
        states = out[layout.head :] + states[: len(vector) - layout.head]
        # Without the barrier XLA reads `out` inside the update, and so copies it first. Shorter
        # vectors may be under vmap here, where old JAX has no barrier.
        if target == "gpu" and len(vector) * layout.devices.parts >= FILLS_A_DEVICE:
            out, states = lax.optimization_barrier((out, states))
        return lax.dynamic_update_slice(out, states, (layout.head,))

    def _overlaps(
        self,
        target: Target,
        tables: Sequence[TermTable],
        sector: SectorArrays,
        bra: jax.Array,
        ket: jax.Array,
    ) -> jax.Array:
        layout = self.layout
        reduced = self._reduced_paths(sector, ket)
        bra = jnp.append(bra[: layout.head], self._reduced_paths(sector, bra.conj(), -1).conj())

        def by_term() -> Iterator[jax.Array]:
            for action, shape, table in zip(self.actions, self.shapes, tables, strict=True):
                total = jnp.zeros(shape, ket.dtype)
                if not isinstance(table, Table):
                    weights = run_sums(
                        bra * jnp.append(ket[: layout.head], reduced), layout.fusion_dim
                    )
                    diagonal = partial(action.diagonal, table=table)
                    yield jax.linear_transpose(diagonal, total)(weights)[0]
                    continue
                weights = table.matrices.weights(sector.characters)
                operands, total = (
                    Operands(layout, table.matrices, weights, ket, target),
                    total.ravel(),
                )
                for step in table.passes:
                    source = _source(step, operands, reduced, total)
                    total += step.hops.overlaps(operands._replace(source=source), bra, total.size)
                yield total

        result = _joined(list(by_term()))
        return lax.psum(result, AXIS) if layout.devices.parts > 1 else result


def _source(step: Pass, own: Operands, reduced: jax.Array, earlier: jax.Array | None) -> jax.Array:
    """The paths that a pass reads. An exchange waits until `earlier` has been computed."""
    if step.sent is None:
        return {OWN_FULL_ROWS: own.source, OWN_REDUCED_ROWS: reduced}[step.origin]
    layout, rows = own.layout, step.sent
    if earlier is not None and earlier.size:
        # A zero that XLA cannot see through, or it would hold all the buffers at once.
        rows = rows + jnp.isnan(earlier[0])
    paths = gathered(own, rows, None)
    if layout.reduced_rows:
        others = gathered(own._replace(source=reduced), rows - layout.full_rows, None)
        paths = (
            jnp.where((rows < layout.full_rows)[:, None], paths, others)
            if own.source.size
            else others
        )
    parts = layout.devices.parts
    return lax.ppermute(paths.ravel(), AXIS, [(i, (i + step.origin) % parts) for i in range(parts)])
