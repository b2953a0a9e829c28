"""The density wave ρ_q = Σ_j exp(iq·r_j), which takes sector k to sector k + q."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays.gathers import lookup, repeated
from ..common.types import Momentum
from ..kernels.embedding import Embedding, expand, reduce
from ..kernels.layout import Layout
from ..lattices import Lattice
from ..runtime.devices import SPLIT, WHOLE
from ..space.basis import Basis, sector_of


def site_phases(lattice: Lattice, q: np.ndarray) -> np.ndarray:
    """exp(iq·r) for wave numbers (.., 2) in units of 2π/L: (.., n_sites)."""
    return np.exp(2j * np.pi * (q / lattice.size) @ lattice.positions.T)


def density_wave(
    basis: Basis, q: np.ndarray, vector: jax.Array
) -> tuple[Momentum | None, jax.Array]:
    """The momentum of ρ_q ψ, and its working vector there."""
    old = sector_of(basis)
    new = old.at_wave_numbers(old.wave_numbers + q)
    phases, sites = site_phases(basis.lattice, q).astype(old.dtype), old.rows.sites_on_devices
    embeddings = old.arrays.embedding, new.arrays.embedding
    return new.momentum, _multiply(old.layout, *embeddings, phases, sites, vector)


@partial(jax.jit, static_argnums=0)
def _multiply(layout: Layout, *arguments: Embedding | jax.Array) -> jax.Array:
    def on_device(
        old: Embedding, new: Embedding, phases: jax.Array, sites: jax.Array, vector: jax.Array
    ) -> jax.Array:
        wave = repeated(jnp.asarray(sum(lookup(phases, own) for own in sites)), layout.fusion_dim)
        if not layout.short_orbits:
            return wave * vector
        tail = reduce(layout, new, wave[layout.head :] * expand(layout, old, vector))
        return jnp.concatenate([wave[: layout.head] * vector[: layout.head], tail])

    specs = (SPLIT, SPLIT, WHOLE, SPLIT, SPLIT)
    return layout.devices.on_each_part(on_device, specs, SPLIT)(*arguments)


def flux_quantum(basis: Basis, axis: int) -> np.ndarray:
    """Π_j exp(2πi x_j / Lx) for each state: the gauge change that adds one.

    It adds N to the momentum along that axis, which must leave the sector as it is.
    """
    sector, phases = sector_of(basis), site_phases(basis.lattice, np.eye(2)[axis])
    return sector.rows.per_state(sector.number, phases[sector.rows.sites].prod(axis=0)).astype(
        basis.dtype
    )
