"""Hops as a plain list, about six bytes each: the table of the native kernel.

JAX can apply it too: for words in stages, and so that an operator built on a CPU can be exported or
moved to an accelerator. That is slower than `slots.py`, since all rows are padded to the longest.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays.gathers import bin_sums, padded, take
from ..arrays.traced import STATIC
from .layout import Layout
from .native import calls, library
from .pieces import FIELDS, Operands, conjugated_if, gathered, row_starts

# JAX applies this many layers in each step, or one on a TPU, which fuses no gathers.
_LAYERS_PER_STEP = 30
Sums = tuple[jax.Array | None, jax.Array | None]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HopList:
    """Row r has the hops from starts[r] to starts[r + 1]."""

    starts: jax.Array
    sources: jax.Array
    entries: jax.Array
    most_hops: int = field(metadata=STATIC)  # of a row
    most_layers: int = field(metadata=STATIC)  # of a stage
    source_rows: int = field(metadata=STATIC)  # how many it may read
    staged: bool = field(metadata=STATIC)
    native: bool = field(metadata=STATIC)  # whether a CPU may take the native kernel

    def temporaries(self, layout: Layout, platform: str) -> int:
        """The numbers that `add` holds beside its arguments, on one device."""
        copies = 4 + 2 * self.most_layers * self.staged
        if platform == "gpu" and self.most_hops == 1:  # as for images: there is no sum to keep
            copies = 3
        native = platform == "cpu" and self.native and library.might_work()
        return 0 if native else copies * layout.rows * layout.fusion_dim

    def add(self, operands: Operands, sums: Sums, length: int) -> tuple[jax.Array, jax.Array]:
        """`sums` plus the hops: a vector of `length`, and the paths of the short orbits."""
        layout = operands.layout
        if self.runs_natively(operands.platform):
            table = self._native_table(operands)
            return calls.product(
                layout, table, operands.coefficients, operands.source, sums, length
            )

        def step(total: jax.Array, coefficient: jax.Array, piece: jax.Array) -> jax.Array:
            return total + take(operands.coefficients, coefficient)[:, None] * piece

        zeros = jnp.zeros((layout.rows, layout.fusion_dim), operands.source.dtype)
        paths = self._for_each_hop(operands, step, zeros).ravel()
        parts = padded(paths[: layout.head], length), paths[layout.head :]
        full, short = (
            new if old is None else old + new for old, new in zip(sums, parts, strict=True)
        )
        return full, short

    def overlaps(self, operands: Operands, bra: jax.Array, count: int) -> jax.Array:
        """Σ bra[target] · hop for the hops of each of `count` couplings."""
        layout, matrices, weights = operands.layout, operands.matrices, operands.coefficients

        def by_coupling(coefficient: jax.Array, sums: jax.Array) -> jax.Array:
            coupling = take(matrices.coupling, coefficient)
            return bin_sums(sums * take(weights, coefficient), coupling, count)

        if self.runs_natively(operands.platform):
            sums = calls.overlaps(layout, self._native_table(operands), bra, operands.source)
            return by_coupling(matrices.entries[::FIELDS], sums)

        def step(total: jax.Array, coefficient: jax.Array, piece: jax.Array) -> jax.Array:
            return total + by_coupling(coefficient, (bra.reshape(piece.shape) * piece).sum(axis=1))

        return self._for_each_hop(operands, step, jnp.zeros(count, bra.dtype))

    def runs_natively(self, platform: str) -> bool:
        return platform == "cpu" and self.native and library.obstacle() is None

    def _native_table(self, operands: Operands) -> calls.Buffers:
        *_, entries, offsets, values = operands.matrices
        arrays = self.starts, self.sources, self.entries, entries, offsets, values
        return calls.Buffers(arrays, self.source_rows, operands.source_layout.fusion_dim)

    def _for_each_hop(
        self,
        operands: Operands,
        step: Callable[[jax.Array, jax.Array, jax.Array], jax.Array],
        total: jax.Array,
    ) -> jax.Array:
        """total = step(total, coefficient numbers, matrix @ source), for each hop of a row."""
        matrices, own = operands.matrices, lax.iota(np.int32, operands.layout.rows)

        def following(entry: jax.Array) -> jax.Array:
            after = matrices.entry(entry).following
            return jnp.where((entry >= 0) & (after > 0), after, -1)

        def next_stage(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            entry, paths = carry
            return following(entry), self._stage(
                operands._replace(source=paths.ravel()), own, entry
            )

        def slot(index: jax.Array, total: jax.Array) -> jax.Array:
            hop = self.starts[:-1] + index
            used = hop < self.starts[1:]
            entry = jnp.where(used, take(self.entries, hop).astype(np.int32), -1)
            paths = self._stage(operands, take(self.sources, hop) * used, entry)
            if self.staged:
                carry = following(entry), paths
                paths = lax.while_loop(lambda carry: (carry[0] >= 0).any(), next_stage, carry)[1]
            if matrices.pair_conjugates is not None:
                paths = conjugated_if(matrices.entry(entry).conjugates, paths)
            return step(total, matrices.entry(entry).coefficient * used, paths)

        return lax.fori_loop(np.int32(0), np.int32(self.most_hops), slot, total)

    def _stage(self, operands: Operands, sources: jax.Array, entry: jax.Array) -> jax.Array:
        """Each row's matrix times a source row: (rows, d). Entry -1 is the identity."""
        fields = operands.matrices.entry(entry)
        first, count = fields.first_layer * (entry >= 0), fields.layers * (entry >= 0)
        width = 1 if operands.platform == "tpu" else min(self.most_layers, _LAYERS_PER_STEP)

        def add(group: jax.Array, total: jax.Array) -> jax.Array:
            layer = group * width + lax.iota(np.int32, width)[:, None]
            used = layer < jnp.maximum(count, 1)
            starts = row_starts(operands.source_layout, sources) * used
            pieces = gathered(operands, starts, ((first + layer) * used)[..., None])
            return total + jnp.where(used[..., None], pieces, 0).sum(axis=0)

        zeros = jnp.zeros((len(sources), operands.layout.fusion_dim), operands.source.dtype)
        return lax.fori_loop(np.int32(0), np.int32(-(-self.most_layers // width)), add, zeros)
