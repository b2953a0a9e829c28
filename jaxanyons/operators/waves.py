"""The density wave ρ_q = Σ_j exp(iq·r_j), which takes sector k to sector k + q."""

from functools import partial

import jax
import numpy as np

from ..basis.basis import Basis
from ..basis.layout import Layout, Sector, from_path_amplitudes, path_amplitudes
from ..basis.occupation import SECTOR_SPECS
from ..basis.placement import SPLIT, WHOLE
from ..basis.system import Momentum
from ..lattices import Lattice


def site_phases(lattice: Lattice, q: np.ndarray) -> np.ndarray:
    """exp(iq·r) for wave numbers (.., 2) in units of 2π/L: (.., n_sites)."""
    return np.exp(2j * np.pi * (q / lattice.size) @ lattice._positions.T)


def density_wave(
    basis: Basis, q: np.ndarray, vector: jax.Array
) -> tuple[Momentum | None, jax.Array]:
    """The momentum of ρ_q ψ, and its working vector there."""
    space, momentum = basis._space, basis.momentum
    if momentum is not None:
        moved = [None if n is None else n + int(m) for n, m in zip(momentum, q, strict=True)]
        momentum = space.system.sector(moved)
    phases = site_phases(basis.lattice, q).astype(space.dtype)
    sectors = space.sector(basis.momentum), space.sector(momentum)
    return momentum, _multiply(space.layout, *sectors, phases, space.sites, vector)


@partial(jax.jit, static_argnums=0)
def _multiply(layout: Layout, *arguments: Sector | jax.Array) -> jax.Array:
    def on_device(
        old: Sector, new: Sector, phases: jax.Array, sites: jax.Array, vector: jax.Array
    ) -> jax.Array:
        wave = sum(phases[sites[:, i, None]] for i in range(sites.shape[1]))
        return from_path_amplitudes(layout, new, wave * path_amplitudes(layout, old, vector))

    specs = (SECTOR_SPECS, SECTOR_SPECS, WHOLE, SPLIT, SPLIT)
    return layout.placement.on_each_part(on_device, specs, SPLIT)(*arguments)
