"""Reading a state: its amplitudes on one configuration, and snapshots of the positions."""

import numpy as np

from ..common.arguments import integer
from ..common.types import Charge, Numbers
from ..fusion.trees import Label
from ..runtime import memory
from ..space.basis import Basis, sector_of
from ..space.product import Sites, configuration, fusion_space
from ..space.real_space import RealSpaceState


def amplitudes(basis: Basis, psi: Numbers, sites: Sites) -> dict[Label, complex]:
    """{tree: <sites, tree|ψ>}, for every tree of `basis.fusion_space(sites)`.

    In a sector these are the amplitudes of the same state written in real space, so that their
    squares sum to ‖ψ‖² over all configurations. `sites` is as for `product_state`, which also
    takes the result as its `fusion`. The work is done on the host.

    Example:
        >>> import jaxanyons as ja
        >>> basis = ja.Basis(ja.models.fibonacci(), ja.lattices.chain(4), 2)
        >>> psi = basis.product_state([0, 2], ("1", "tau"))
        >>> round(abs(ja.amplitudes(basis, psi, [0, 2])["1", "tau"]), 9)
        1.0
    """
    sector = sector_of(basis)
    chosen = configuration(sector.system, sites)
    state = RealSpaceState(sector, psi, "amplitudes", may_vanish=True)
    space = fusion_space(sector.rows, chosen)
    return dict(zip(space.trees, space.to_trees(state.on(chosen)[0]).tolist(), strict=True))


def snapshots(
    basis: Basis, psi: Numbers, count: int, *, charge: Charge | None = None, seed: int = 0
) -> np.ndarray:
    """The anyons on each site in `count` measurements of all positions: (count, *lattice.shape).

    Each configuration is drawn with the probability Σ_trees |<sites, tree|ψ>|² / ‖ψ‖², on the host.

    Args:
        charge: count only the anyons of this charge. One seed gives the same draws for every
            charge, so that the pictures of a mixture's species belong together.
        seed: seeds the draws.

    Example:
        >>> import jaxanyons as ja
        >>> basis = ja.Basis(ja.models.semion(), ja.lattices.chain(4), 2)
        >>> ja.snapshots(basis, basis.product_state([0, 2]), 1)[0, :, 0].tolist()
        [1, 0, 1, 0]
    """
    sector, lattice = sector_of(basis), basis.lattice
    count, random = integer("count", count, 1), np.random.default_rng(integer("seed", seed, 0))
    order = sector.system.order
    seen = [i for i, a in enumerate(order) if charge is None or a == sector.system.present(charge)]
    size = count * (4 * lattice.n_sites + 16 * len(order) + 40)
    memory.require(size, f"Taking {memory.count_text(count)} snapshots", "Take fewer at a time.")
    state = RealSpaceState(sector, psi, "snapshots")
    weights = np.square(np.abs(state.paths) / state.norm).sum(axis=1)
    rows = random.choice(len(weights), count, p=weights / weights.sum())
    # In a sector, all the members of an orbit are equally likely.
    drawn = state.moved(state.sites[:, rows], random.integers(state.n_elements, size=count))
    pictures = np.zeros((count, lattice.n_sites), np.int32)
    for sites in drawn[seen]:
        pictures[np.arange(count), sites] += 1
    return pictures.reshape(count, *lattice.shape)
