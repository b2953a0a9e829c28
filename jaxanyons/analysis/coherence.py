"""Correlations that take anyons away in one place and put them back in another."""

import dataclasses
import math
from collections import Counter
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ..common.types import Charge, Numbers
from ..fusion.paths import count_paths
from ..interface.budget import room
from ..interface.states import apply_kernel, checked_state
from ..kernels.matvec import Matvec
from ..operators.maps.creation import Creation, cell_wave, gauge_wave, require_ordinary, to_subgroup
from ..operators.maps.unfolding import unfolding
from ..operators.operator import single_map
from ..runtime import memory
from ..runtime.forks import require_jax
from ..solvers.vectors import HIGHEST
from ..space.basis import Basis, sector_of
from ..space.sector import Sector
from .observables import between_all_cells

# The state, its conjugate, the paths of both, and the same of a state with fewer anyons.
_VECTORS = 6


def pair_correlations(basis: Basis, psi: Numbers, charge: Charge | None = None) -> jax.Array:
    """<B_b B†_b'>, which moves a vacuum pair from bond b' to bond b, with B of `pair_creation`.

    The shape is (Lx, Ly, bonds per cell) twice. As a matrix it is Hermitian, and a condensate of
    pairs shows as one large eigenvalue. `charge` is either of the pair, where there is a choice.
    """
    sector = sector_of(basis)
    system = sector.system
    charges = system.counts if charge is None else [system.present(charge)]
    pairs = {tuple(sorted((a, system.model.antiparticle(a)))) for a in charges}
    pairs = {pair for pair in pairs if not Counter(pair) - Counter(system.order)}
    if not pairs:
        named = "" if charge is None else f" of charge {charge!r}"
        raise ValueError(f"no anyon{named} has its antiparticle among {system.describe_anyons()}")
    if len(pairs) > 1:
        raise ValueError(f"{system.describe_anyons()} form several kinds of pair: give a charge")
    return _correlations(sector, psi, pairs.pop(), len(system.lattice.bonds))


def one_body_density_matrix(basis: Basis, psi: Numbers, charge: Charge | None = None) -> jax.Array:
    """<c†_i c_j> of ordinary bosons or fermions, of shape lattice.shape + lattice.shape.

    A mixture needs the `charge`.
    """
    sector = sector_of(basis)
    system = sector.system
    if charge is None and len(system.counts) > 1:
        raise ValueError(f"{system.describe_anyons()} are a mixture: give a charge")
    own = system.order[0] if charge is None else system.present(charge)
    require_ordinary(system.model, own, "pair_correlations")
    matrix = _correlations(sector, psi, (own,), len(system.lattice.sites))
    return matrix.reshape(basis.lattice.shape * 2)


def momentum_distribution(basis: Basis, psi: Numbers, charge: Charge | None = None) -> jax.Array:
    """n(k) = <c†_k c_k> at k = 2π(nx/Lx, ny/Ly), summed over the sites of a cell: shape (Lx, Ly).

    Here c†_k = Σ_R exp(ik·R) c†_R / √(Lx Ly), so that n(k) adds up to the number of particles.
    """
    matrix, (Lx, Ly) = one_body_density_matrix(basis, psi, charge), basis.lattice.size
    within = jnp.trace(matrix.reshape((Lx, Ly, len(basis.lattice.sites)) * 2), axis1=2, axis2=5)
    x, y = (
        np.exp(2j * np.pi * np.outer(*[np.arange(n)] * 2) / n).astype(basis.dtype) for n in (Lx, Ly)
    )
    total = jnp.einsum("xyuv,kx,ku->kyv", within, x, x.conj(), precision=HIGHEST)
    return jnp.einsum("kyv,qy,qv->kq", total, y, y.conj(), precision=HIGHEST).real / (Lx * Ly)


def _correlations(sector: Sector, psi: Numbers, added: tuple[int, ...], per_cell: int) -> jax.Array:
    """<B_i B†_j>, summed over the sectors in which B† can leave the state."""
    size = sector.system.lattice.size
    count = math.prod(size) * per_cell
    memory.require(64 * count**2, f"Correlating {count:,} places", "Use a smaller lattice.")
    require_jax()
    state = checked_state(sector, psi)
    more, sources = _sectors_without(whole := sector.without_rotation(), added)
    room(more).require(_VECTORS, "A correlation function")
    vector = sector.embed(state)
    if whole is not sector:
        vector = apply_kernel(unfolding(sector).kernel(), vector)
    if more is not whole:
        vector = apply_kernel(to_subgroup(whole, more).kernel(), vector)
    total = jnp.zeros((*more.symmetry.steps, per_cell, *size, per_cell), sector.dtype)
    gauge = gauge_wave(more, added).astype(sector.dtype)
    for fewer in sources:
        wave = (cell_wave(fewer, more) * gauge).astype(sector.dtype)
        B = single_map(fewer, more, Creation(added, fewer.setup), wave)
        total += _through_sector(B.kernel(), vector, more.symmetry.periods)
    # It is the same in every period but for the phases of the gauge.
    periodic = between_all_cells(more.symmetry, total * gauge.conj()[None, None, None])
    return periodic * np.multiply.outer(gauge.conj(), gauge)


def _sectors_without(sector: Sector, removed: tuple[int, ...]) -> tuple[Sector, list[Sector]]:
    """A sector that holds the state, and all those of its group with fewer anyons.

    In a field, the power of Y that commutes with X may change with their number. Then both
    resolve X alone.
    """
    setup, system, momentum = sector.setup, sector.system, sector.momentum
    counts = dict(Counter(system.order) - Counter(removed))
    paths = count_paths(system.model, counts)
    if not (paths.trace() if system.ends is None else paths[system.ends]):
        return sector, []
    if not counts:
        return sector, [Sector.of(setup.without_anyons(), 0)]
    fewer = setup.with_anyons(counts, momentum)
    if momentum and fewer.symmetry.periods != setup.symmetry.periods:
        fewer, more = (setup.with_anyons(own, (0, None)) for own in (counts, system.counts))
        if setup.symmetry.periods[1] > 1:
            sector = Sector.if_it_fits(more, more.symmetry.sector((momentum[0], None)))
    return sector, [Sector.if_it_fits(fewer, own) for own in range(fewer.symmetry.n_sectors)]


@partial(jax.jit, static_argnums=2)
def _through_sector(kernel: Matvec, vector: jax.Array, periods: tuple[int, int]) -> jax.Array:
    """One sector's share of <B_i B†_j>, with i in the first period. The couplings are its wave."""
    wave = jnp.asarray(kernel.couplings[0])
    shape = (wave.shape[0] // periods[0], wave.shape[1] // periods[1], wave.shape[2])
    places = np.arange(math.prod(shape), dtype=np.int32)
    everywhere = np.tile(places.reshape(shape), (*periods, 1))

    # A gradient works the vectors out again, rather than keep them for every place.
    @partial(jax.checkpoint, prevent_cse=False)
    def column(place: jax.Array) -> jax.Array:
        one = dataclasses.replace(kernel, couplings=(wave * (everywhere == place),))
        overlaps = wave * kernel.by_coupling(vector, one.adjoint().apply(vector))
        return overlaps.reshape(periods[0], shape[0], periods[1], *shape[1:]).sum(axis=(0, 2))

    block = jnp.moveaxis(jax.lax.map(column, places), 0, -1).reshape(shape * 2)
    return jnp.tile(block, (*periods, 1)) * wave[None, None, None] / math.prod(periods) ** 2
