"""From parsed flags to the library's objects."""

import argparse
import contextlib
import math
from pathlib import Path
from typing import Any

import numpy as np

from .. import lattices, models
from ..common.arguments import split_key
from ..common.types import SectorKey
from ..configurations.system import System
from ..models.names import by_name
from ..operators.algebra import in_sector
from ..operators.equal_sectors import split_by_rotation
from ..operators.operator import Operator, terms_of
from ..operators.terms.hopping import hopping
from ..operators.terms.interaction import interaction
from ..operators.terms.potential import potential
from ..operators.terms.projectors import cluster_projector, fusion_projector
from ..operators.terms.repulsion import repulsion
from ..runtime.cache import enable_cache
from ..space.basis import Basis, sector_of
from ..space.setup import Setup
from ..storage.checkpoint import holds_any
from ..symmetry.group import Symmetry
from ..symmetry.rotations import largest_turns
from .values import BOUNDARIES

# Each sector is a row of the output, and a longer list than this would itself take gigabytes.
_MOST_SECTORS = 10**6
# So that three decimals name a distance.
_SAME_DISTANCE = 1e-3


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


def splits(arguments: argparse.Namespace) -> bool:
    """Whether every momentum is to be split by its largest turn, as `levels` does by default."""
    return (arguments.rotation or ["all" if arguments.command == "levels" else "none"]) == ["all"]


def setup(arguments: argparse.Namespace) -> tuple[Setup, list[SectorKey]]:
    """The system with no turn, and the distinct sectors asked for; [None] is real space.

    Where it `splits`, these are the turns that the system allows, whatever the couplings.
    """
    grid, given = lattice(arguments), arguments.momentum or [None]
    first = given[0]
    if "all" in given:
        if len(given) > 1:
            raise ValueError("--momentum all cannot be combined with another --momentum")
        if not any(grid.periodic):
            raise ValueError("--momentum all needs a periodic direction, but a disk has none")
        count = math.prod(n for n, closed in zip(grid.size, grid.periodic, strict=True) if closed)
        if count >= _MOST_SECTORS:
            raise ValueError(
                f"--momentum all would list {count:,} sectors, which would fill the memory: "
                "name the ones you want, like --momentum 0,0"
            )
        first = tuple(0 if periodic else None for periodic in grid.periodic)
    options = arguments.ends, not arguments.shared_sites, arguments.field or 0
    built = Setup.of(
        System(model(arguments), grid, arguments.anyons, *options), first, arguments.dtype
    )
    group = built.symmetry
    sectors = range(group.n_sectors) if "all" in given else dict.fromkeys(map(group.sector, given))
    momenta, rotations = list(map(group.momentum, sectors)), arguments.rotation or ["none"]
    if len(rotations) > 1 and (words := {"all", "none"} & set(rotations)):
        raise ValueError(f"--rotation {min(words)} cannot be combined with another --rotation")
    if splits(arguments):
        return built, largest_turns(group, momenta)
    if rotations == ["none"]:
        return built, list(momenta)
    found = (built.with_sector(momentum, own) for momentum in momenta for own in rotations)
    return built, list(dict.fromkeys(own.symmetry.key(number) for own, number in found))


def hamiltonian(
    arguments: argparse.Namespace, split: bool = True
) -> tuple[Operator, list[SectorKey]]:
    """H in the first of the sectors asked for, and all of those. It is `split` over --devices."""
    if arguments.cache:
        enable_cache(arguments.cache)
    built, keys = setup(arguments)
    if not splits(arguments):
        return _built(arguments, built, keys[0], split), keys
    momenta, H = list(dict.fromkeys(split_key(key)[0] for key in keys)), None
    if keys[0] != momenta[0]:  # the whole sector may not fit, so it is built only if need be
        with contextlib.suppress(ValueError):  # a coupling breaks the turn
            H = _built(arguments, built, keys[0], split)
    if H is None or split_by_rotation(terms_of(H), momenta[:1])[0] != keys[0]:
        H = _built(arguments, built, momenta[0], split)
    keys = split_by_rotation(terms_of(H), momenta)
    turned = set(momenta) - set(keys)
    # By default, a run goes on as it began.
    if arguments.checkpoint and not arguments.rotation and holds_any(arguments.checkpoint, turned):
        return Operator(in_sector(terms_of(H), momenta[0])), momenta
    return H, keys


def _built(arguments: argparse.Namespace, built: Setup, key: SectorKey, split: bool) -> Operator:
    momentum, rotation = split_key(key)
    basis = Basis(
        built.system.model,
        built.system.lattice,
        arguments.anyons,
        momentum=momentum,
        rotation=rotation,
        field=arguments.field or 0,
        ends=arguments.ends,
        hard_core=built.system.hard_core,
        dtype=arguments.dtype,
        devices=arguments.devices if split else None,
        sharded=True,
    )
    t, flux = amplitudes_and_flux(arguments)
    H = hopping(basis, t, flux=flux)
    if arguments.repulsion is not None:
        H += repulsion(basis, arguments.repulsion)
    for charge, coupling in arguments.channel:
        H += fusion_projector(basis, charge, coupling)
    for sites, charge, coupling in arguments.cluster:
        H += cluster_projector(basis, sites, charge, coupling)
    if arguments.power_law:
        strength, power = arguments.power_law
        H += interaction(basis, lambda r: strength * r**-power if r else 0.0)
    if arguments.interaction:
        H += _shells(basis, arguments.interaction)
    for named, energies in _site_energies(basis, arguments.potential).items():
        H += potential(basis, {str(named[0]): energies} if named else energies)
    return H


def amplitudes_and_flux(arguments: argparse.Namespace) -> tuple[Any, Any]:
    """The arguments `t` and `flux` of `hopping`."""
    fluxes = dict(arguments.flux)
    if len(fluxes) < len(arguments.flux) or (None in fluxes and len(fluxes) > 1):
        raise ValueError("give --flux once for all anyons, or once for each charge")
    return 1.0 if arguments.t is None else arguments.t, fluxes.get(None, fluxes)


def _shells(basis: Basis, shells: list[tuple[float, float]]) -> Operator:
    """Energies at given distances, each of which some two anyons must be able to have."""
    met: set[float] = set()

    def energy(distance: float) -> float:
        met.add(distance)
        found = [value for r, value in shells if abs(r - distance) < _SAME_DISTANCE]
        if len(found) > 1:
            raise ValueError(f"--interaction names the distance {distance:.4g} twice")
        return sum(found)

    term = interaction(basis, energy)
    for r, _ in shells:
        if not any(abs(r - distance) < _SAME_DISTANCE for distance in met):
            nearest = sorted({round(distance, 4) for distance in met}, key=lambda d: abs(d - r))[:3]
            hint = "; 0 needs --shared-sites and mutual bosons" if r == 0 else ""
            raise ValueError(
                f"--interaction: no two anyons can be {r:g} apart. The nearest distances are "
                f"{', '.join(f'{distance:g}' for distance in sorted(nearest))}{hint}"
            )
    return term


def _site_energies(
    basis: Basis, given: list[tuple[object, ...]]
) -> dict[tuple[object, ...], np.ndarray]:
    """{(): the energies for all anyons, (charge,): those for a charge that is named}."""
    found = {}
    for charge in dict.fromkeys(entry[2:] for entry in given):
        own = [entry for entry in given if entry[2:] == charge]
        numbers = [basis.lattice.site_number(entry[0]) for entry in own]
        if len(set(numbers)) < len(numbers):
            raise ValueError("--potential names a site twice")
        found[charge] = np.zeros(basis.lattice.shape)
        found[charge].flat[numbers] = np.array([entry[1] for entry in own])
    return found


def is_uniform(arguments: argparse.Namespace, basis: Basis, axis: int) -> bool:
    """Whether the couplings would allow a momentum along a periodic axis."""
    resolved = Symmetry.of(sector_of(basis).system, (None, 0) if axis else (0, None))
    if resolved.periods[axis] == 1:
        return False
    on_bonds = list(arguments.t.values()) if isinstance(arguments.t, dict) else [arguments.t]
    on_bonds += [arguments.repulsion, *(weights for _, weights in arguments.channel)]
    # A list runs over the bonds of one cell, unless that has just one: then it runs along a chain.
    arrays = [
        np.array(w) for w in on_bonds if isinstance(w, list) and len(basis.lattice.bonds) == 1
    ]
    arrays += _site_energies(basis, arguments.potential).values()
    return all(np.array_equal(own, np.roll(own, resolved.steps[axis], axis)) for own in arrays)
