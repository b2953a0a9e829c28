"""A map B between the states of two systems, applied with gathers alone.

A map acts once for many products with H, so one JAX kernel serves every device. It has a table for
each direction, so that B†, and with it every derivative, is a gather too.
"""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays.gathers import SHORTEST_TABLE, bin_sums, padded, repeated, take
from ..arrays.multilinear import Arguments, Target, gradient
from ..basis.layout import Layout
from ..basis.tail import Tail, from_path_amplitudes, path_amplitudes
from ..common.types import Array
from ..runtime.devices import AXIS, SPLIT, WHOLE
from ..runtime.x64 import require_unrounded
from .tiles import add_by_tiles, tiling
from .transfer_table import Gathers


class Side(NamedTuple):
    """The reduced rows of the source or of the target, as in `SectorArrays`."""

    weights: jax.Array
    tail: Tail


class Tables(NamedTuple):
    forward: Gathers
    backward: Gathers
    source: Side | None  # None where there is no reduced row
    target: Side | None


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["couplings", "characters", "tables"],
    meta_fields=["source", "target"],
)
@dataclasses.dataclass(frozen=True)
class Transfer:
    """B on working vectors. The characters are those of the source's sector."""

    couplings: Array
    characters: Array
    tables: Tables
    source: Layout
    target: Layout

    def _gradient(self, bra: jax.Array | None, ket: jax.Array | None) -> jax.Array:
        dtype, parts = self.target.dtype, self.target.devices.parts
        require_unrounded(self.characters.dtype, dtype)
        shapes = [(parts * self.target.length,), (parts * self.source.length,)]
        arguments = [
            jax.ShapeDtypeStruct(shape, dtype) if vector is None else vector
            for vector, shape in zip((bra, ket), shapes, strict=True)
        ]
        couplings = jnp.ravel(self.couplings).astype(dtype)
        known = bra is None or ket is None
        arguments.append(couplings if known else jax.ShapeDtypeStruct(couplings.shape, dtype))
        form = _Sandwich(self.source, self.target, len(couplings))
        result = gradient(form, arguments, (self.tables, self.characters))
        if parts == 1 or not known:
            return result
        # This tells jit which devices to use, even if none of its arguments is on them.
        return lax.with_sharding_constraint(result, self.target.devices.sharding)

    def apply(self, vector: jax.Array) -> jax.Array:
        return self._gradient(None, vector)

    def apply_adjoint(self, vector: jax.Array) -> jax.Array:
        return self._gradient(vector.conj(), None).conj()

    def by_coupling(self, bra: jax.Array, ket: jax.Array) -> jax.Array:
        """The derivative of <bra|B|ket> by each coupling."""
        return self._gradient(bra.conj(), ket).reshape(np.shape(self.couplings))


@dataclasses.dataclass(frozen=True)
class _Sandwich:
    """F(bra, ket, couplings) = braᵀ B ket."""

    source: Layout
    target: Layout
    count: int

    def gradient(
        self,
        slot: int,
        arguments: Arguments,
        tables: tuple[Tables, jax.Array],
        start: object,
        target: Target,
    ) -> jax.Array:
        run = self.target.devices.on_each_part
        bra, ket, couplings = arguments
        if couplings is None:
            specs = SPLIT, WHOLE, SPLIT, SPLIT
            return run(partial(self._overlaps, target), specs, WHOLE)(*tables, bra, ket)
        product = partial(self._forward if bra is None else self._backward, target)
        vector = ket if bra is None else bra
        return run(product, (SPLIT, WHOLE, WHOLE, SPLIT), SPLIT)(*tables, couplings, vector)

    def _forward(
        self, chip: Target, tables: Tables, phases: jax.Array, couplings: jax.Array, ket: jax.Array
    ) -> jax.Array:
        reader = _Reader(chip, tables.forward, self.target, self.source, phases)
        paths = reader.product(couplings, _paths(self.source, tables.source, ket, 1))
        return _states(self.target, tables.target, paths, -1)

    def _backward(
        self, chip: Target, tables: Tables, phases: jax.Array, couplings: jax.Array, bra: jax.Array
    ) -> jax.Array:
        """Bᵀ u is the conjugate of B† u*."""
        reader = _Reader(chip, tables.backward, self.source, self.target, phases.conj())
        paths = reader.product(couplings.conj(), _paths(self.target, tables.target, bra.conj(), -1))
        return _states(self.source, tables.source, paths, 1).conj()

    def _overlaps(
        self, chip: Target, tables: Tables, phases: jax.Array, bra: jax.Array, ket: jax.Array
    ) -> jax.Array:
        reader = _Reader(chip, tables.forward, self.target, self.source, phases)
        bra = _paths(self.target, tables.target, bra.conj(), -1).conj()
        sums = reader.overlaps(bra, _paths(self.source, tables.source, ket, 1), self.count)
        return lax.psum(sums, AXIS) if self.target.devices.parts > 1 else sums


def _weighted(layout: Layout, side: Side, paths: jax.Array, power: int) -> jax.Array:
    weights = repeated(side.weights, layout.fusion_dim) ** power
    return jnp.concatenate([paths[: layout.head], paths[layout.head :] * weights])


def _paths(layout: Layout, side: Side | None, vector: jax.Array, power: int) -> jax.Array:
    """d amplitudes for every row, times a power of √(order of its stabiliser)."""
    if side is None:
        return vector
    return _weighted(layout, side, path_amplitudes(layout, side.tail, vector), power)


def _states(layout: Layout, side: Side | None, paths: jax.Array, power: int) -> jax.Array:
    """The adjoint of `_paths`."""
    if side is None:
        return paths
    return from_path_amplitudes(layout, side.tail, _weighted(layout, side, paths, power))


def _long(table: jax.Array) -> jax.Array:
    return padded(table, max(len(table), SHORTEST_TABLE))


@dataclasses.dataclass(frozen=True)
class _Reader:
    """One device's loops over a table. Each step takes one number of each row of a matrix."""

    chip: Target
    table: Gathers
    into: Layout
    out_of: Layout
    characters: jax.Array

    def _in_turn(self, paths: jax.Array) -> Iterator[tuple[jax.Array | int, jax.Array]]:
        """The first row and the paths of each device, passed round a ring."""
        parts = self.into.devices.parts
        for step in range(parts):
            if step:
                paths = lax.ppermute(paths, AXIS, [(i, (i + 1) % parts) for i in range(parts)])
            owner = (lax.axis_index(AXIS) + parts - step) % parts if parts > 1 else 0
            yield owner * self.out_of.rows, paths

    def _terms(
        self, held: jax.Array | int, paths: jax.Array, step: jax.Array, entries: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """What a step adds to some entries if its coupling is 1, and that coupling's number."""
        table, d = self.table, self.into.fusion_dim
        place = (step // table.depth * self.into.rows + entries // d).astype(np.int32)
        row, coupling, shift, matrix = (
            take(field, place).astype(np.int32)
            for field in (table.rows, table.couplings, table.shifts, table.matrices)
        )
        number = (matrix * table.depth + step % table.depth) * d + (entries % d).astype(np.int32)
        factor = lax.complex(take(table.values, 2 * number), take(table.values, 2 * number + 1))
        here = (held <= row) & (row < held + self.out_of.rows) & (matrix > 0)
        first = ((row - held) * here).astype(self.out_of.index_dtype) * self.out_of.fusion_dim
        amplitude = take(_long(paths), first + take(table.columns, number))
        return jnp.where(
            here, take(_long(self.characters), shift) * factor * amplitude, 0
        ), coupling

    def _loop(
        self, add: Callable[[jax.Array, jax.Array], jax.Array], total: jax.Array, tiles: int = 1
    ) -> jax.Array:
        steps = np.int32(self.table.slots * self.table.depth * tiles)
        return lax.fori_loop(np.int32(0), steps, add, total)

    def _entries(self, first: jax.Array | int, rows: int) -> jax.Array:
        kind, d = self.into.index_dtype, self.into.fusion_dim
        return jnp.asarray(first, kind) * d + lax.iota(kind, rows * d)

    def product(self, couplings: jax.Array, source: jax.Array) -> jax.Array:
        def add_tile(
            held: jax.Array | int, paths: jax.Array, first: jax.Array | int, n: int, own: jax.Array
        ) -> jax.Array:
            def add(step: jax.Array, total: jax.Array) -> jax.Array:
                terms, coupling = self._terms(held, paths, step, self._entries(first, n))
                return total + take(_long(couplings), coupling) * terms

            return self._loop(add, own)

        rows, d = self.into.rows, self.into.fusion_dim
        total = jnp.zeros(rows * d, source.dtype)
        for held, paths in self._in_turn(source):
            total = add_by_tiles(self.chip, rows, d, partial(add_tile, held, paths), total)
        return total

    def overlaps(self, bra: jax.Array, source: jax.Array, count: int) -> jax.Array:
        rows, d = self.into.rows, self.into.fusion_dim
        tiles, size = tiling(self.chip, rows, d)

        def add(
            held: jax.Array | int, paths: jax.Array, index: jax.Array, total: jax.Array
        ) -> jax.Array:
            start = index % tiles * size
            entries = self._entries(jnp.minimum(start, rows - size), size)
            terms, coupling = self._terms(held, paths, index // tiles, entries)
            # The last tile overlaps the one before.
            terms = jnp.where(entries // d >= start, terms * take(bra, entries), 0)
            return total + bin_sums(terms, coupling, count)

        total = jnp.zeros(count, source.dtype)
        for held, paths in self._in_turn(source):
            total = self._loop(partial(add, held, paths), total, tiles)
        return total
