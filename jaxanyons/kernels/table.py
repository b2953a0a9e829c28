"""The table of a term's hops, on the devices.

A device applies its hops in *passes*, one for each array that they read: its own full orbits, its
own short orbits, and the rows that each other device sends. Under a turn or a conjugation, some
hops of a pass may read *images* of those rows, which the pass makes first.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import jax
from jax import lax

from ..arrays.gathers import SHORTEST_TABLE, padded
from ..arrays.multilinear import Platform
from ..arrays.traced import STATIC
from ..common.types import Array
from .hop_list import HopList
from .layout import Layout
from .pieces import Matrices, Operands, Products, with_products
from .slots import Slots

# Any other origin is (the target's device - the source's device) modulo the number of devices.
OWN_FULL_ORBITS, OWN_SHORT_ORBITS = 0, -1


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Images:
    """`making` has one hop into each row of `layout`, and `hops` read those rows."""

    making: HopList | Slots
    hops: HopList | Slots
    layout: Layout = field(metadata=STATIC)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pass:
    hops: HopList | Slots
    sent: jax.Array | None  # the rows that a device sends for this pass
    origin: int = field(metadata=STATIC)
    images: Images | None = None

    def temporaries(self, layout: Layout, platform: str) -> int:
        """The numbers that it holds beside its source and its sums, on one device."""
        held = self.hops.temporaries(layout, platform)
        if own := self.images:
            held += own.layout.length + own.hops.temporaries(layout, platform)
            held += own.making.temporaries(own.layout, platform)
        return held


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Table:
    """Hops from the rows of `source_layout` to those of `layout`.

    A map between two systems needs a second table for its `adjoint`. `turns` are the matrices
    that make images.
    """

    matrices: Matrices
    passes: tuple[Pass, ...]
    layout: Layout = field(metadata=STATIC)
    source_layout: Layout = field(metadata=STATIC)
    adjoint: "Table | None" = None
    turns: Matrices | None = None

    def operands(self, coefficients: jax.Array, source: jax.Array, platform: Platform) -> Operands:
        layouts = self.layout, self.source_layout
        return Operands(*layouts, self.matrices, coefficients, source, platform)

    def reads(
        self, step: Pass, operands: Operands, characters: Array
    ) -> Iterator[tuple[HopList | Slots, Operands]]:
        """The hops of a pass, each with what they act on. `operands` has the pass's rows."""
        yield step.hops, operands
        if step.images and self.turns:
            layout, weights = step.images.layout, self.turns.weights(characters)
            turning = Operands(layout, self.source_layout, self.turns, weights, *operands[4:6])
            paths = step.images.making.add(with_products(turning), (None, None), layout.length)[0]
            if operands.platform != "cpu":  # or XLA may make an image again for each hop
                paths = lax.optimization_barrier(paths)
            source = as_table(paths, operands.platform)
            yield step.images.hops, operands._replace(source_layout=layout, source=source)

    def product_size(self, platform: str) -> int:
        """The numbers that the `Products` take on one device, with their columns."""
        pairs = len(self.matrices.pair_layer) // self.layout.devices.parts
        has_slots = any(isinstance(own.hops, Slots) for own in self.passes)
        size = has_slots * Products.size(self.layout, pairs, platform)
        for images in (own.images for own in self.passes if own.images):
            if self.turns and isinstance(images.making, Slots):
                pairs = len(self.turns.pair_layer) // self.layout.devices.parts
                size += Products.size(images.layout, pairs, platform)
        return size * 9 // 8

    def runs_natively(self, platform: str) -> bool:
        hops = [own.hops for own in self.passes]
        return all(isinstance(own, HopList) and own.runs_natively(platform) for own in hops)


def as_table(paths: jax.Array, platform: str) -> jax.Array:
    """Padded as far as look-ups in it need."""
    return padded(paths, max(len(paths), SHORTEST_TABLE * (platform == "tpu")))


def tables_in(tree: object) -> list[Table]:
    """The tables of a kernel or an operator."""
    nodes = jax.tree.leaves(tree, lambda node: isinstance(node, Table))
    return [node for node in nodes if isinstance(node, Table)]
