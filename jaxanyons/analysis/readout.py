"""Reading a state on the host: its amplitudes, its positions, and its boundaries' charges."""

import numpy as np

from ..arrays.host import groups_of
from ..arrays.threads import spans
from ..common.arguments import integer
from ..common.types import Charge, Numbers
from ..fusion.loops import loop_expectation
from ..fusion.paths import count_paths
from ..fusion.trees import Label
from ..runtime import memory
from ..space.basis import Basis, sector_of
from ..space.product import Sites, configuration, fusion_space
from ..space.real_space import RealSpaceState

_AMPLITUDES_PER_CHUNK = 2**21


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


def boundary_probabilities(basis: Basis, psi: Numbers) -> dict[tuple[str, str], float]:
    """{ends: the probability that the boundaries hold those charges}.

    A ring or a ladder without `ends` holds every sector (a, a), and p_a = S_0a Σ_b conj(S_ab) <Y_b>
    with Y_b a loop of charge b round it. Any other basis has one pair of ends. `psi` is normalised
    first, and the work is done on the host.

    Example:
        >>> import jaxanyons as ja
        >>> ring = ja.Basis(ja.models.fibonacci(), ja.lattices.chain(8), 8, momentum=0)
        >>> ground = ja.eigsh(-ja.fusion_projector(ring, "1")).states[0]
        >>> round(ja.boundary_probabilities(ring, ground)["1", "1"], 9)
        1.0
    """
    sector = sector_of(basis)
    system, labels = sector.system, basis.model.topological_part[0]
    if all(system.lattice.periodic):
        raise ValueError(f"a {system.lattice} has no boundary, so it has no boundary charges")
    state, names = RealSpaceState(sector, psi, "boundary_probabilities"), labels.charges
    if system.ends is not None:
        return {(names[system.ends[0]], names[system.ends[1]]): 1.0}
    labels.require_braiding("Measuring the charges inside a ring's boundaries")
    if not labels.is_modular:
        raise ValueError(
            f"{basis.model.name} is not modular, so no loop can tell all its boundary charges "
            "apart. Give the Basis `ends` to fix them."
        )
    loops = [1, *(_loop(state, charge) for charge in range(1, len(names)))]
    probabilities = (labels.s_matrix[0] * (labels.s_matrix.conj() @ loops)).real.clip(0, 1)
    present = np.flatnonzero(count_paths(system.model, system.counts).diagonal())
    return {(names[a], names[a]): float(probabilities[a]) for a in present}


def _loop(state: RealSpaceState, loop: int) -> complex:
    """<Y>. It commutes with translations, so one configuration of each orbit will do."""
    (labels, label_of), d = state.system.model.topological_part, state.system.fusion_dim
    keys, chunk = state.braiding.lineup(state.sites).keys, max(_AMPLITUDES_PER_CHUNK // d, 1)
    total = 0j
    for members in groups_of(list(keys % state.braiding.n_species)):
        charges = tuple(int(label_of[a]) for a in state.braiding.order(keys[:, members[0]]))
        for start, stop in spans(0, len(members), chunk):
            columns = state.paths[members[start:stop]].T / state.norm
            total += loop_expectation(labels, loop, charges, columns)
    return total
