"""From parsed flags to the library's objects."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from .. import lattices, models
from .._cache import enable_cache
from ..basis.basis import Basis
from ..basis.system import System
from ..models.names import by_name
from ..operators import terms
from ..operators.operator import Operator
from .values import BOUNDARIES


def model(arguments: argparse.Namespace) -> models.AnyonModel:
    """A built-in name wins over a file of that name, which ./name reaches."""
    path = Path(arguments.model).expanduser()
    if arguments.r_file is None:
        try:
            return by_name(arguments.model)
        except ValueError:
            if not (path.exists() or path.suffix or "/" in arguments.model):
                raise
    return models.load(path, arguments.r_file)


def lattice(arguments: argparse.Namespace) -> lattices.Lattice:
    cell, size = arguments.lattice
    periodic = BOUNDARIES[arguments.boundary or "torus"]
    if arguments.cell_site or arguments.cell_bond:
        if cell != "square" or not arguments.cell_bond:
            raise ValueError("your own cell takes --cell-bond and a plain size like --lattice 4x3")
        sites = arguments.cell_site or [(0, 0)]
        return lattices.Lattice(size[0], size[1], sites, arguments.cell_bond, periodic)
    if cell in ("chain", "ladder"):
        if arguments.boundary and periodic[1]:
            raise ValueError(
                f"a {cell} is open in y; for a {arguments.boundary} give a size like --lattice 8x2"
            )
        return getattr(lattices, cell)(*size, periodic=periodic[0])
    return getattr(lattices, cell)(*size, periodic)


def system(arguments: argparse.Namespace) -> tuple[System, list[Any]]:
    """The system, and the distinct sectors asked for; [None] is real space."""
    grid, given = lattice(arguments), arguments.momentum or [None]
    first = given[0]
    if "all" in given:
        if len(given) > 1:
            raise ValueError("--momentum all cannot be combined with another --momentum")
        if not any(grid.periodic):
            raise ValueError("--momentum all needs a periodic direction, but a disk has none")
        first = tuple(0 if periodic else None for periodic in grid.periodic)
    hard_core = not arguments.shared_sites
    built = System(model(arguments), grid, arguments.anyons, first, arguments.ends, hard_core)
    sectors = built.momenta() if "all" in given else dict.fromkeys(map(built.sector, given))
    return built, list(sectors)


def hamiltonian(arguments: argparse.Namespace) -> tuple[Operator, list[Any]]:
    """H in the first of the sectors asked for, and all of those."""
    if getattr(arguments, "cache", None):
        enable_cache(arguments.cache)
    built, sectors = system(arguments)
    basis = Basis(
        built.model,
        built.lattice,
        arguments.anyons,
        momentum=sectors[0],
        ends=arguments.ends,
        hard_core=built.hard_core,
        dtype=arguments.dtype,
        devices=arguments.devices,
    )
    fluxes: Any = dict(arguments.flux)
    if len(fluxes) < len(arguments.flux) or (None in fluxes and len(fluxes) > 1):
        raise ValueError("give --flux once for all anyons, or once for each charge")
    t = 1.0 if arguments.t is None else arguments.t
    H = terms.hopping(basis, t, flux=fluxes.get(None, fluxes), field=arguments.field or 0)
    if arguments.repulsion is not None:
        H += arguments.repulsion * terms.repulsion(basis)
    for charge, coupling in arguments.channel:
        H += coupling * terms.fusion_projector(basis, charge)
    if arguments.potential:
        energies = np.zeros(basis.lattice.n_sites)
        numbers = [basis.lattice._number(site) for site, _ in arguments.potential]
        if len(set(numbers)) < len(numbers):
            raise ValueError("--potential names a site twice")
        energies[numbers] = [energy for _, energy in arguments.potential]
        H += terms.potential(basis, energies.reshape(basis.lattice.shape))
    return H, sectors


def start_sites(arguments: argparse.Namespace, basis: Basis) -> list[tuple[int, ...]]:
    if arguments.sites:
        return [site for group in arguments.sites for site in group]
    count, (length, width, *cell) = sum(basis.anyons.values()), basis.lattice.shape
    if count > length:
        raise ValueError(
            f"a zigzag of {count} anyons does not fit in {length} columns: give --sites"
        )
    x, y = (length - count) // 2, (width - 1) // 2
    return [(x + i, y + i % min(width, 2), *[0] * len(cell)) for i in range(count)]


def output_times(arguments: argparse.Namespace) -> np.ndarray:
    if arguments.times is not None:
        if arguments.time is not None or arguments.steps is not None:
            raise ValueError("give either --times, or --time and --steps")
        return np.array(arguments.times)
    time = 10.0 if arguments.time is None else arguments.time
    steps = 50 if arguments.steps is None else arguments.steps
    if not (np.isfinite(time) and 1 <= steps <= 10**7):
        raise ValueError(f"--time must be finite and --steps from 1 to 10^7, got {time}, {steps}")
    return np.linspace(0, time, steps + 1)
