"""The table of a term's hops, on the devices.

A device applies its hops in *passes*, one for each array that they read: its own full orbits, its
own short orbits, and the rows that each other device sends.
"""

from dataclasses import dataclass, field

import jax

from ..arrays.multilinear import Platform
from ..arrays.traced import STATIC
from .hop_list import HopList
from .layout import Layout
from .pieces import Matrices, Operands, Products
from .slots import Slots

# Any other origin is (the target's device - the source's device) modulo the number of devices.
OWN_FULL_ORBITS, OWN_SHORT_ORBITS = 0, -1


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pass:
    hops: HopList | Slots
    sent: jax.Array | None  # the rows that a device sends for this pass
    origin: int = field(metadata=STATIC)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Table:
    """Hops from the rows of `source_layout` to those of `layout`.

    A map between two systems needs a second table for its `adjoint`.
    """

    matrices: Matrices
    passes: tuple[Pass, ...]
    layout: Layout = field(metadata=STATIC)
    source_layout: Layout = field(metadata=STATIC)
    adjoint: "Table | None" = None

    def operands(self, coefficients: jax.Array, source: jax.Array, platform: Platform) -> Operands:
        layouts = self.layout, self.source_layout
        return Operands(*layouts, self.matrices, coefficients, source, platform)

    def product_size(self, platform: str) -> int:
        """The numbers that the `Products` take on one device, with their columns."""
        pairs = len(self.matrices.pair_layer) // self.layout.devices.parts
        has_slots = any(isinstance(own.hops, Slots) for own in self.passes)
        return has_slots * Products.size(self.layout, pairs, platform) * 9 // 8

    def runs_natively(self, platform: str) -> bool:
        hops = [own.hops for own in self.passes]
        return all(isinstance(own, HopList) and own.runs_natively(platform) for own in hops)


def tables_in(tree: object) -> list[Table]:
    """The tables of a kernel or an operator."""
    nodes = jax.tree.leaves(tree, lambda node: isinstance(node, Table))
    return [node for node in nodes if isinstance(node, Table)]
