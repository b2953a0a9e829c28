"""The projector on two neighbours fusing to a given charge."""

from ...common.types import Charge, Numbers
from ...models.access import charge_index
from ...space.basis import Basis, sector_of
from ..bonds import per_bond
from ..clusters import bond_clusters
from ..local_term import Channel, Local
from ..operator import Operator, single_term


def fusion_projector(basis: Basis, charge: Charge, weights: Numbers = 1.0) -> Operator:
    """Σ_bonds w P, where P projects two anyons at the ends of a bond on their fusing to `charge`.

    `weights` is a number, one for each bond of the cell, or (Lx, Ly, bonds per cell); (L,) for a
    chain, or (L - 1,) if it is open.
    """
    sector = sector_of(basis)
    total, values = charge_index(basis.model, charge), per_bond(sector, "weights", weights)
    name = f"fusion_projector({basis.model.charges[total]})"
    term = Local(bond_clusters(basis.lattice), (Channel(total),), name)
    return single_term(sector, term, values, weights=values)
