"""The dimension and the memory of a system, worked out before anything is built."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .. import _memory
from .._types import Momentum
from .braiding import Braiding
from .sector import Sector
from .system import System

# Above this d, a trace over the fusion space is no longer a matter of moments.
_LARGEST_TRACE = 4000
# Measured: a slot of the hop tables with its padding, a bond's walks, the most that the builder's
# scratch leaves behind, and Python with JAX once it has compiled.
_SLOT_BYTES, _BOND_BYTES, _SCRATCH_BYTES, _RUNTIME_BYTES = 8.5, 500, 450 * 10**6, 300 * 10**6


class Sizes(NamedTuple):
    """Estimates in bytes, for the whole system."""

    states: int
    rows: int  # on the host of every process
    tables: int  # of `hopping`
    vector: int

    def needed(self, vectors: int) -> int:
        """On one CPU, to build `hopping` and then hold that many vectors."""
        scratch = min(8 * self.tables, 10**8 + self.tables // 2, _SCRATCH_BYTES)
        return self.rows + scratch + self.tables + max(self.tables // 2, vectors * self.vector)

    def peak(self, vectors: int) -> int:
        """The same, for the whole process."""
        return self.needed(vectors) + _RUNTIME_BYTES


def estimate(system: System) -> Sizes:
    lattice, count, d = system.lattice, system.n_anyons, system.fusion_dim
    shifts = math.prod(system.periods)
    rows = -(-system.count_configurations() // shifts)
    anchored = rows * min(next(iter(system.counts.values())), shifts)
    index = rows * 2 * count + anchored * (6 if shifts > 1 else 4)
    index += _BOND_BYTES * math.prod(lattice.size) * len(lattice.bonds)

    free = 1 - system.hard_core * (count - 1) / max(lattice.n_sites - 1, 1)
    hops = count * free * 2 * len(lattice.bonds) / len(lattice.sites)
    # A hop needs more slots the more anyons it passes; the polynomial is a fit to Fibonacci tables.
    passed = (count - 1) / lattice.size[0] * (lattice.size[1] > 1)
    abelian = system.model.fusion_rules[list(system.counts)].sum(axis=2).max() == 1
    slots = hops * (1 if abelian else min(1 + 0.45 * passed + 0.33 * passed**2, d))
    tables = rows * round(4 + slots * (_SLOT_BYTES if d > 1 else 6))
    return Sizes(rows * d, index, tables, rows * d * system.dtype.itemsize)


def exact_dimensions(system: System, momenta: Sequence[Momentum | None]) -> list[int] | None:
    """dim = Σ_g conj(χ(g)) tr T_g / |G| of each sector, or None where that cannot be had cheaply.

    The configurations that a shift g fixes can be deformed into one another while it still does,
    so they all have the same trace and one example is enough.
    """
    if not system.hard_core or system.lattice.n_sites > 10**5:
        return None
    (px, py), lattice = system.periods, system.lattice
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
        images = np.array([np.roll(grid, (a * i, b * i), (0, 1)).ravel() for i in range(order)])
        cycles = images[:, images[0] == images.min(axis=0)].T
        taken = system.n_anyons // order
        fixed = math.perm(len(cycles), taken)
        fixed //= math.prod(math.factorial(count // order) for count in system.counts.values())
        sites = cycles[np.arange(taken) * len(cycles) // taken].reshape(-1, 1)
        words, shift = braiding.new_words(), np.array([a * py + b])
        start = braiding.start(words, braiding.lineup(sites).keys)
        trace = words.matrix(braiding.translate(words, start, sites, shift)[0]).diagonal().sum()
        traces[shift] = fixed * trace
    symmetric = (np.vdot(system.characters(k, np.arange(px * py)), traces).real for k in momenta)
    return [(total + round(part)) // (px * py) for part in symmetric]


def dimension_text(system: System, momentum: Momentum | None) -> str:
    exact = exact_dimensions(system, [momentum])
    if exact is None:
        return f"about {_memory.count_text(estimate(system).states)}"
    return _memory.count_text(exact[0])


def remedy(system: System) -> str:
    """What would make a job smaller."""
    ways = []
    if system.translations != system.lattice.periodic:
        ways.append("a momentum sector")
    if system.dtype == np.complex128:
        ways.append("dtype=complex64")
    return f"It would help to use {', '.join([*ways, 'more devices'])} or a smaller system."


def require_room(system: System, momentum: Momentum | None) -> None:
    """Raise MemoryError unless the Hamiltonian can be built and applied."""
    sizes, where, device = estimate(system), system.devices, system.devices.local
    parts, own = where.parts, len(where.own_parts)
    share = sizes._replace(tables=sizes.tables * own // parts, vector=sizes.vector * own // parts)
    needs = [(share.needed(2), None)]
    if device.platform != "cpu":
        needs = [((sizes.tables + 2 * sizes.vector) // parts, device), (share.needed(0), None)]
    for size, place in needs:
        if size > 2**24 and size > _memory.available(place):
            job = (
                f"{system.describe_anyons()} on a {system.lattice} has dimension "
                f"{dimension_text(system, momentum)}. Applying its Hamiltonian"
            )
            _memory.require(size, job, remedy(system), place)


def budget(sector: Sector, temporaries: Callable[[str], float]) -> _memory.Budget:
    """The room for working vectors, beside a matvec's `temporaries` on each platform."""
    devices, device = sector.layout.devices, sector.layout.devices.local
    # CPU devices all draw on the host's memory.
    sharing = len(devices.own_parts) if device.platform == "cpu" else 1
    return _memory.Budget(
        sector.dim,
        max(sector.layout.length * sector.dtype.itemsize * sharing, 1),
        temporaries(device.platform),
        remedy(sector.system),
        device,
        lambda count: -devices.largest([[-count]])[0],
    )
