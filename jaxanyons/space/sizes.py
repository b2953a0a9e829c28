"""The memory of a system, worked out before anything is built."""

import math
from typing import NamedTuple

import jax
import numpy as np

from ..arrays.threads import cores
from ..configurations.system import System
from ..fusion.paths import PATH_SCRATCH_BYTES
from ..kernels.layout import Layout
from ..runtime import memory
from ..symmetry.dimensions import exact_dimensions
from .path_rows import has_path_rows
from .setup import Setup

# A hop table multiplies its words out while they take less than this, or than a vector; and from
# this d on it does not try.
WORD_BYTES, ALWAYS_IN_STAGES = 2**27, 1000
# Measured: a hop of a list, a piece in slots with its padding, a bond's walks, the most scratch
# memory that a core leaves after building, and Python with JAX once it has compiled.
_HOP_BYTES, _PIECE_BYTES, _BOND_BYTES = 6.3, 10, 500
_SCRATCH_BYTES, _RUNTIME_BYTES = 125 * 10**6, 300 * 10**6
# Measured in rotation sectors: the images that hopping reads, for each row and each power of the
# turn; and the largest d at which their words are usually multiplied out.
_IMAGES_PER_TURN, _LARGEST_MULTIPLIED = 0.45, 20
# For each entry of a dense matrix that is split by momentum.
_DENSE_BYTES = 150
# The matvec's temporaries in vectors, before its tables say more.
_TEMPORARIES = {"cpu": 0, "tpu": 4}

# Measured: from so many amplitudes on, a search gains more by half a sector than its set-up costs.
# A GPU's search is mostly set-up and compilation, so there the reason is memory, much later.
_LARGE, _ON_ACCELERATORS = 2**19, 2**8


def is_large(layout: Layout) -> bool:
    """Whether a search should take half of a sector."""
    factor = 1 if layout.devices.local.platform == "cpu" else _ON_ACCELERATORS
    return layout.all_rows * layout.fusion_dim >= _LARGE * factor


class Sizes(NamedTuple):
    """Estimates in bytes, for the whole system."""

    states: int
    rows: int  # on the host of every process
    tables: int  # of `hopping`, or on a full lattice of `fusion_projector`
    vector: int
    temporaries: int = 0  # of a matvec

    def share(self, own: int, parts: int) -> "Sizes":
        """For `own` of the `parts` devices."""
        return Sizes(*self[:2], *(size * own // parts for size in self[2:]))

    def on_device(self, vectors: int) -> int:
        return self.tables + self.temporaries + vectors * self.vector

    def needed(self, vectors: int) -> int:
        """On one CPU, to build the tables and then hold that many vectors."""
        scratch = min(8 * self.tables, cores() * min(3 * 10**7 + self.tables // 4, _SCRATCH_BYTES))
        return self.rows + scratch + max(self.tables * 7 // 4, self.on_device(vectors))

    def peak(self, vectors: int) -> int:
        """The same, for the whole process."""
        return self.needed(vectors) + _RUNTIME_BYTES


def estimate(setup: Setup) -> Sizes:
    system = setup.system
    lattice, count, d = system.lattice, system.n_anyons, system.fusion_dim
    elements, itemsize = setup.symmetry.size, setup.dtype.itemsize
    platform, configurations = setup.devices.local.platform, system.count_configurations()
    states, rows = -(-configurations * d // elements), -(-configurations // elements)
    index = _BOND_BYTES * math.prod(lattice.size) * len(lattice.bonds)
    bonds = count * len(lattice.bonds) / len(lattice.sites)
    temporaries = _TEMPORARIES.get(platform, 1) * states * itemsize
    item_bytes = _HOP_BYTES if platform == "cpu" else _PIECE_BYTES
    if has_path_rows(setup.symmetry):
        # In a sector, the diagonal is one hop.
        tables = states * round(item_bytes * bonds * (_new_paths_per_bond(system) + 0.7 / elements))
        return Sizes(states, index + 50 * states, tables, states * itemsize, temporaries)

    order = setup.symmetry.point_order
    anchored = rows * order * min(next(iter(system.counts.values())), elements // order)
    index += rows * 2 * count + anchored * (6 if elements > 1 else 4)
    hops = 2 * bonds * (1 - system.hard_core * (count - 1) / max(lattice.n_sites - 1, 1))
    # A hop has more layers the more anyons it passes; the polynomial is a fit to Fibonacci tables.
    is_wide = lattice.size[1] > 1 or lattice.periodic[1]
    passed = (count - 1) / lattice.size[0] * is_wide
    abelian = system.model.fusion_rules[list(system.counts)].sum(axis=2).max() == 1
    # One hop in Lx leads round an end, past every anyon, and has about d / 2 layers.
    round_the_end = system.encircles_an_end * min(d, ALWAYS_IN_STAGES) / (2 * lattice.size[0])
    layers = 1 if abelian else min(1 + 0.45 * passed + 0.33 * passed**2 + round_the_end, d)
    items = hops * (layers if platform != "cpu" and d < ALWAYS_IN_STAGES else 1)
    tables = rows * round(8 + items * item_bytes)

    orders = math.factorial(count) // math.prod(map(math.factorial, system.counts.values()))
    orders, layer = min(orders, rows * count), d * (itemsize + 4)
    index += d * (orders * (2 * count + 1) + PATH_SCRATCH_BYTES)
    # Each generator and its inverse, of two layers; in one dimension, the projectors alone.
    braids = is_wide or system.encircles_an_end
    generators = orders * count * layer * (6 if braids else 2)
    if d >= ALWAYS_IN_STAGES:
        tables += generators
        temporaries += 4 * states * itemsize * (platform != "cpu")
    else:
        # Words multiply with the anyons that a hop passes, up to the size that they are allowed.
        words = rows * math.ceil(hops) * layer * math.ceil(layers) // 50 * (not abelian)
        words = min(
            words, 2 ** math.ceil(passed) * d * generators, max(WORD_BYTES, states * itemsize)
        )
        index, tables = index + words, tables + words
    # A row that a translation fixes has path amplitudes in and out, and an isometry each way.
    temporaries += min(rows, elements) * d * 6 * itemsize * (elements > 1)
    if system.encircles_an_end and elements > 1 and configurations == 1 and not abelian:
        # On a full lattice the translations are then dense, and so are the states of each sector.
        index += d * d * (20 * elements + _DENSE_BYTES)
    if order > 1:
        # The images of the rows, which JAX takes through the stages of their words in copies.
        copies = 4 if platform != "cpu" and d > _LARGEST_MULTIPLIED else 1
        temporaries += round(_IMAGES_PER_TURN * order * copies * itemsize) * states
    if setup.symmetry.order > 1:
        # Each configuration that a turn fixes is padded to the fullest isometry.
        pairs = math.comb(lattice.n_sites // 2, min(count, lattice.n_sites) // 2)
        fixed = min(pairs // 2 + 1, rows)
        tables += fixed * d * min(d, ALWAYS_IN_STAGES) * (itemsize + 4)
    # Its states come from dense blocks, each checked when it is built. This size is typical.
    index += min(40 * d * d, 2 * 10**8) * setup.symmetry.resolved[1]
    return Sizes(states, index, tables, states * itemsize, temporaries)


def _new_paths_per_bond(system: System) -> float:
    """To how many other paths a projector on two anyons leads, on average in a long chain."""
    labels, label_of = system.model.topological_part
    step, d = labels.fusion_rules[:, label_of[system.order[0]]], labels.quantum_dimensions
    ways = step @ step
    return float(np.average(ways - 1, weights=np.outer(d, d) * ways))


def require_room(setup: Setup, sector: int) -> None:
    """Raise MemoryError unless the Hamiltonian can be built and applied."""
    sizes, where, device = estimate(setup), setup.devices, setup.devices.local
    parts, own = where.parts, len(where.own_parts)
    share = sizes.share(own, parts)
    needs: list[tuple[int, jax.Device | None]] = [(share.needed(2), None)]
    if device.platform != "cpu":
        on_host = share._replace(temporaries=0).needed(0)
        needs = [(sizes.share(1, parts).on_device(2), device), (on_host, None)]
    for size, place in needs:
        if size > 2**24 and size > memory.available(place):
            system, exact = setup.system, exact_dimensions(setup.symmetry.unitary, [sector])
            dim = "about " * (not exact) + memory.count_text(exact[0] if exact else sizes.states)
            job = (
                f"{system.describe_anyons()} on a {system.lattice} has dimension "
                f"{dim}. Applying its Hamiltonian"
            )
            memory.require(size, job, setup.advice(), place)
