"""The dimensions of the sectors, with nothing built."""

import math
from collections.abc import Sequence

import numpy as np

from ..configurations.braiding import Braiding
from .group import Symmetry

# Above this d, a trace over the fusion space takes too long.
_LARGEST_TRACE = 4000


def exact_dimensions(symmetry: Symmetry, sectors: Sequence[int]) -> list[int] | None:
    """dim = Σ_g conj(χ(g)) tr T_g / |G| of each sector, or None where that is slow to compute.

    The configurations that g fixes can be deformed into one another while it still does,
    so they all have the same trace and one example is enough.
    """
    system, lattice, (px, py) = symmetry.system, symmetry.lattice, symmetry.periods
    if not system.hard_core or lattice.n_sites > 10**5 or symmetry.size > px * py:
        return None
    total, braiding = system.count_configurations() * system.fusion_dim, None
    traces = np.zeros(px * py, dtype=complex)
    for a, b in np.ndindex(px, py):
        order = math.lcm(px // math.gcd(a, px), py // math.gcd(b, py))
        if order == 1 or any(count % order for count in system.counts.values()):
            continue
        if system.fusion_dim > _LARGEST_TRACE or total > 10**20:
            return None
        braiding = braiding or Braiding(system)
        grid = np.arange(lattice.n_sites).reshape(*lattice.size, -1)
        cells = np.multiply((a, b), symmetry.steps)
        images = np.array([np.roll(grid, i * cells, (0, 1)).ravel() for i in range(order)])
        cycles = images[:, images[0] == images.min(axis=0)].T
        taken = system.n_anyons // order
        fixed = math.perm(len(cycles), taken)
        fixed //= math.prod(math.factorial(count // order) for count in system.counts.values())
        sites = cycles[np.arange(taken) * len(cycles) // taken].reshape(-1, 1)
        words, shift = braiding.new_words(), np.array([a * py + b])
        start = braiding.start(words, braiding.lineup(sites).keys)
        (word,) = symmetry.words(braiding, words, start, sites, shift)
        phase = symmetry.gauge.factors(symmetry.phases(sites, shift))
        traces[shift] = fixed * words.matrix(word).diagonal().sum() * phase
    symmetric = (np.vdot(symmetry.characters(k, np.arange(px * py)), traces).real for k in sectors)
    return [(total + round(part)) // (px * py) for part in symmetric]
