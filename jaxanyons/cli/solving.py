"""A few levels in each sector, for `spectrum` and for `levels --near`."""

import argparse
import gc

from ..common.errors import say
from ..common.types import Momentum
from ..interface.results import Eigenpairs
from ..operators.operator import Operator, terms_of
from ..runtime.devices import checked_devices
from ..solvers.eigen.eigsh import eigsh
from ..solvers.sweep import plan_sectors, sweep
from . import building


def placed(arguments: argparse.Namespace) -> tuple[Operator, list[Momentum | None], int | None]:
    """H, the sectors, and the number of devices that take whole ones, if H is not split."""
    if arguments.levels < 1:
        raise ValueError(f"--levels must be at least 1, got {arguments.levels}")
    count, near = arguments.devices, arguments.near
    momenta = [] if count in (None, 1) else building.setup(arguments)[1]
    sectors = [momentum for momentum in momenta if momentum is not None]
    if len(sectors) < 2:
        return *building.hamiltonian(arguments), None
    places = checked_devices(count)[: len(sectors)]
    try:
        H = building.hamiltonian(arguments, split=False)[0]
        options = {"tol": arguments.tol, "near": near, "states": False}
        plan_sectors(terms_of(H), sectors, places, arguments.levels, **options)
    except MemoryError:
        H = None
    if H is not None:
        say("note", f"each of {len(places)} devices takes whole sectors")
        return H, momenta, count
    gc.collect()  # frees any tables of the attempt
    say("note", f"a sector is too large for one device, so each is split over {count}")
    return *building.hamiltonian(arguments), None


def solved(
    arguments: argparse.Namespace, H: Operator, momenta: list[Momentum | None], devices: int | None
) -> list[Eigenpairs]:
    options = {name: getattr(arguments, name) for name in ("near", "tol", "checkpoint")}
    if len(momenta) == 1:
        return [eigsh(H, arguments.levels, states=False, **options)]
    options |= {"momenta": momenta, "symmetry": not arguments.no_symmetry, "devices": devices}
    return list(sweep(H, arguments.levels, **options).values())
