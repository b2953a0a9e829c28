"""(1 + A) / 2 on the rows that an antiunitary A fixes. The other rows need no projection."""

import dataclasses
from functools import partial

import jax

from ..arrays.gathers import repeated
from ..arrays.multilinear import Arguments, Platform, contract
from ..arrays.traced import STATIC
from ..runtime.devices import SPLIT
from .embedding import SECTOR_SPECS, SectorArrays, expand, reduce
from .layout import Layout
from .matvec import added_to_tail
from .pieces import with_products
from .table import Table, as_table


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Projection:
    """`table` acts on the short orbits of `layout`: it is A, with one hop in each row that A
    fixes. `shares` (short orbits,) is ½ in those rows, and otherwise 0."""

    table: Table
    shares: jax.Array
    layout: Layout = dataclasses.field(metadata=STATIC)


@dataclasses.dataclass(frozen=True)
class _OnEachPlatform:
    """A `Form` in name only, which learns the platform. It has no derivative."""

    def contract(
        self,
        slot: int,
        arguments: Arguments,
        tables: tuple[Projection, SectorArrays],
        start: object,
        platform: Platform,
    ) -> jax.Array:
        run = tables[0].layout.devices.on_each_part
        on_device = run(partial(_on_device, platform), (SPLIT, SECTOR_SPECS, SPLIT), SPLIT)
        return on_device(*tables, arguments[1])


def _on_device(
    platform: Platform, projection: Projection, sector: SectorArrays, vector: jax.Array
) -> jax.Array:
    layout, table = projection.layout, projection.table
    paths, weights = expand(layout, sector.embedding, vector), table.matrices.weights
    operands = table.operands(weights(sector.characters), as_table(paths, platform), platform)
    images = table.passes[0].hops.add(with_products(operands), (None, None), len(paths))[0]
    change = repeated(projection.shares, layout.fusion_dim) * (images - paths)
    return added_to_tail(layout, platform, vector, reduce(layout, sector.embedding, change))


@partial(jax.jit, donate_argnums=2)
def projected(projection: Projection, sector: SectorArrays, vector: jax.Array) -> jax.Array:
    """In the buffer of `vector`."""

    def run(vector: jax.Array, tables: tuple[Projection, SectorArrays]) -> jax.Array:
        wanted = jax.ShapeDtypeStruct(vector.shape, vector.dtype)
        return contract(_OnEachPlatform(), [wanted, vector], tables)

    return projection.layout.devices.giving_vectors(run)(vector, (projection, sector))
