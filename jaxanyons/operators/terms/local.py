"""Any operator on the fusion space of the anyons along a chain of bonds."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ...arrays.numbers import coupling_array
from ...arrays.traced import numpy_for, product
from ...common.arguments import by_charge, has_length
from ...common.types import Array, Charge, Numbers
from ...configurations.system import System
from ...fusion.generators import Order
from ...fusion.paths import PathSpace, arrangements
from ...fusion.trees import FusionSpace
from ...runtime import memory
from ...space.basis import Basis, sector_of
from ...space.sector import Sector
from ..bonds import per_cell
from ..clusters import Cluster, checked_cluster
from ..local_term import Channel, Local
from ..operator import Operator, single_term

# An error lists at most this many trees.
_MOST_LISTED = 64


def local(
    basis: Basis,
    sites: Sequence[Sequence[int] | int],
    blocks: Mapping[Charge, Numbers | Mapping[tuple[Charge, ...], Numbers]],
    weights: Numbers = 1.0,
) -> Operator:
    """Σ_cells w O, where O acts on the fusion space of the anyons on `sites`, and moves none.

    O is zero unless all the sites are occupied. It need not be Hermitian, so it can be a gate.
    A bent or reversed cluster is first straightened onto +x, by turning and never by mirroring.

    Args:
        sites, weights: as in `cluster_projector`.
        blocks: {total charge c: a number or a matrix}; a charge left out gives 0. Entry [i, j] is
            <tree i|O|tree j>, over the trees of an open chain of these anyons, in the order of
            `sites`, with ends=(vacuum, c). It depends on the gauge of the model's vertices. A
            number stands for that multiple of the identity. In a mixture a block acts on whichever
            anyons are there, unless it is given as {the charge on each site: number or matrix}.

    Example:
        >>> import jaxanyons as ja
        >>> ring = ja.Basis(ja.models.fibonacci(), ja.lattices.chain(8), 8)
        >>> chirality = ja.local(ring, [0, 1, 2], {"tau": [[0, 1j], [-1j, 0]]})
        >>> gate = ja.local(ring, [0, 1], {"1": 1j, "tau": 1}, weights=[1, 0, 0, 0, 0, 0, 0, 0])
    """
    sector = sector_of(basis)
    cluster, values = checked_cluster(sector.system, sites), per_cell(sector, "weights", weights)
    given = _checked_blocks(sector, cluster, blocks)
    # Starting from cell (0, 0) makes the translates of a cluster one term, with one table.
    x, y, _ = cluster[0]
    cluster = tuple((a - x, b - y, s) for a, b, s in cluster)
    values = numpy_for(values).roll(values, (x, y), (0, 1))
    xp = numpy_for(*given.values())
    entries = xp.hstack(
        [b.ravel() if xp is np else b.astype(basis.dtype).ravel() for b in given.values()]
    )
    couplings = product(sector.dtype, values, entries)
    return single_term(sector, Local((cluster,), tuple(given)), couplings, weights=values)


def _checked_blocks(sector: Sector, cluster: Cluster, blocks: object) -> dict[Channel, Array]:
    """In the order of the channels, so that the order of a user's keys does not matter."""
    system = sector.system
    if not isinstance(blocks, Mapping):
        raise TypeError(f"blocks must be {{total charge: number or matrix}}, got {blocks!r:.200}")
    checked = {}
    for total, block in by_charge("blocks", blocks, system.model.charge_index).items():
        name = f"the block of the total charge {system.model.charges[total]}"
        for charges, own in _by_charges(system, len(cluster), name, block).items():
            values = coupling_array(name, own, sector.dtype)
            channel = Channel(total, charges, len(values) if values.ndim else 1)
            if values.ndim:
                _require_fit(system, cluster, channel, name, values.shape)
            checked[channel] = values
    if not checked:
        raise ValueError("blocks is empty: give a number or a matrix for at least one total charge")
    return {channel: checked[channel] for channel in sorted(checked)}


def _by_charges(system: System, width: int, name: str, block: object) -> dict[Order, object]:
    if not isinstance(block, Mapping):
        return {(): block}
    for key in block:
        if not has_length(key, width):
            raise ValueError(f"a key in {name} must name the {width} sites' charges, got {key!r}")
    return by_charge(name, block, lambda key: tuple(map(system.present, key)))


def _tree_counts(system: System, width: int, channel: Channel) -> Iterator[tuple[Order, int]]:
    """Anyons that a block is for, and the number of their trees."""
    if channel.charges:
        trees = system.model.fusion_rules[0, 0].astype(object)
        for charge in channel.charges:
            trees = trees @ system.model.fusion_rules[:, charge]
        yield channel.charges, trees[channel.total]
        return
    # A cluster with more sites than there are anyons is never full, but its blocks are checked.
    counts = system.counts if width <= system.n_anyons else dict.fromkeys(system.counts, width)
    for charges, trees in arrangements(system.model, counts, width).items():
        yield charges, trees[channel.total]


def _require_fit(
    system: System, cluster: Cluster, channel: Channel, name: str, shape: tuple[int, ...]
) -> None:
    """Raise ValueError unless a matrix of that shape covers the trees of its channel."""
    model = system.model
    start, end = (np.add(site[:2], system.lattice.sites[site[2]]).tolist() for site in cluster[:2])
    if end < start:
        model.require_braiding("A matrix on sites from right to left, which must be turned round,")
    possible = [pair for pair in _tree_counts(system, len(cluster), channel) if pair[1]]
    if not possible:
        raise ValueError(f"{name} has no trees: the anyons on the sites cannot have that total")
    for charges, count in possible:
        if shape == (count, count):
            continue
        anyons = tuple(model.charges[a] for a in charges)
        trees = f"{memory.count_text(count)} trees"
        if count <= _MOST_LISTED:
            ends = 0, int(model.topological_part[1][channel.total])
            trees += ", ".join(["", *map(str, FusionSpace(PathSpace(model, charges, ends)).trees)])
        differ = len({count for _, count in possible}) > 1
        raise ValueError(
            f"{name} has the shape {shape}, but must be a number or a square matrix over the trees "
            f"of the anyons {anyons}. They have {trees}."
            + differ
            * f" Other anyons have another number, so write {{{anyons}: matrix, ..}}."
        )
