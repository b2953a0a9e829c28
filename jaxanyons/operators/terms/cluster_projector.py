"""The projector on the total charge of the anyons along a chain of bonds."""

from collections.abc import Sequence

from ...common.types import Charge, Numbers
from ...models.access import charge_index
from ...space.basis import Basis, sector_of
from ..bonds import per_cell
from ..clusters import checked_cluster, cluster_text
from ..local_term import Channel, Local
from ..operator import Operator, single_term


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
    cluster, total = checked_cluster(sector.system, sites), charge_index(basis.model, charge)
    name = f"cluster_projector({cluster_text(cluster)}: {basis.model.charges[total]})"
    values = per_cell(sector, "weights", weights)
    return single_term(sector, Local((cluster,), (Channel(total),), name), values, weights=values)
