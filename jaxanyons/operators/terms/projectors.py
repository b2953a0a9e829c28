"""Projectors on the total charge of the anyons on a bond, or along a chain of bonds."""

from collections.abc import Sequence

from ...common.types import Charge, Numbers
from ...space.basis import Basis, sector_of
from ..bonds import per_bond, per_cell
from ..clusters import bond_clusters, checked_cluster, cluster_text
from ..local_term import Channel, Local
from ..operator import Operator, single_term


def fusion_projector(basis: Basis, charge: Charge, weights: Numbers = 1.0) -> Operator:
    """Σ_bonds w P, where P projects two anyons at the ends of a bond on their fusing to `charge`.

    `weights` is a number, one for each bond of the cell, or (Lx, Ly, bonds per cell); (L,) for a
    chain, or (L - 1,) if it is open.
    """
    sector = sector_of(basis)
    total, values = basis.model.charge_index(charge), per_bond(sector, "weights", weights)
    name = f"fusion_projector({basis.model.charges[total]})"
    term = Local(bond_clusters(basis.lattice), (Channel(total),), name)
    return single_term(sector, term, values, weights=values)


def cluster_projector(
    basis: Basis, sites: Sequence[Sequence[int] | int], charge: Charge, weights: Numbers = 1.0
) -> Operator:
    """Σ_cells w P, where P projects on `sites` all holding an anyon, with the total `charge`.

    The total is that inside a loop drawn tightly round the bonds from each site to the next, so
    it includes no other anyon. The sum has every translate that no open edge cuts.

    Args:
        sites: those of the cluster of cell (0, 0), each bonded to the next. They are not wrapped:
            the site before (0, 0) is (-1, 0).
        weights: a number, or (Lx, Ly) with one for each translation; (L,) for a chain.

    Example:
        >>> import jaxanyons as ja
        >>> basis = ja.Basis(ja.models.fibonacci(), ja.lattices.chain(8), 8)
        >>> H = -ja.cluster_projector(basis, [0, 1, 2], "tau")
    """
    sector = sector_of(basis)
    cluster, total = checked_cluster(sector.system, sites), basis.model.charge_index(charge)
    name = f"cluster_projector({cluster_text(cluster)}: {basis.model.charges[total]})"
    values = per_cell(sector, "weights", weights)
    return single_term(sector, Local((cluster,), (Channel(total),), name), values, weights=values)
