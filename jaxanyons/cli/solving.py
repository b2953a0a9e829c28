"""A few levels in each sector, for `spectrum` and for `levels --near`."""

import argparse
import gc

from ..common.errors import say
from ..common.types import SectorKey
from ..interface.results import Eigenpairs
from ..operators.algebra import on_their_rows
from ..operators.operator import Operator, terms_of
from ..runtime.devices import checked_devices
from ..solvers.eigen.eigsh import eigsh
from ..solvers.sweep import Searches, sweep
from . import building


def placed(arguments: argparse.Namespace) -> tuple[Operator, list[SectorKey], int | None]:
    """H, the sectors, and the number of devices that take whole ones, if H is not split."""
    if arguments.levels < 1:
        raise ValueError(f"--levels must be at least 1, got {arguments.levels}")
    count = arguments.devices
    if count not in (None, 1) and len(building.setup(arguments)[1]) > 1:
        try:
            if whole := _on_each_device(arguments):
                return *whole, count
        except MemoryError:
            say("note", f"a sector is too large for one device, so each is split over {count}")
        gc.collect()  # frees any tables of the attempt
    return *building.hamiltonian(arguments), None


def _on_each_device(arguments: argparse.Namespace) -> tuple[Operator, list[SectorKey]] | None:
    """None if the couplings leave just one sector. Raises MemoryError if one does not fit."""
    devices = checked_devices(arguments.devices)
    H, keys = building.hamiltonian(arguments, split=False)
    if len(keys) == 1:
        return None
    places, options = devices[: len(keys)], {"tol": arguments.tol, "near": arguments.near}
    # As whole sectors, since some may have no half.
    operators = on_their_rows(terms_of(H), keys)
    Searches(operators, places, arguments.levels, symmetry=False, states=False, **options)
    say("note", f"each of {len(places)} devices takes whole sectors")
    return H, keys


def solved(
    arguments: argparse.Namespace, H: Operator, keys: list[SectorKey], devices: int | None
) -> list[Eigenpairs]:
    options = {name: getattr(arguments, name) for name in ("near", "tol", "checkpoint")}
    if len(keys) == 1:
        return [eigsh(H, arguments.levels, states=False, **options)]
    options |= {"momenta": keys, "symmetry": not arguments.no_symmetry, "devices": devices}
    return list(sweep(H, arguments.levels, **options).values())
