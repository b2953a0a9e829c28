"""The charges inside the boundaries of a lattice, measured in a state."""

import numpy as np

from ..arrays.host import groups_of
from ..arrays.threads import spans
from ..common.types import Numbers
from ..fusion.loops import loop_expectation
from ..fusion.paths import count_paths
from ..space.basis import Basis, sector_of
from ..space.real_space import RealSpaceState

_AMPLITUDES_PER_CHUNK = 2**21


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
