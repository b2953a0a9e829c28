"""`jaxanyons spectrum`: the lowest energies."""

import argparse
import gc

import numpy as np

from ...basis.basis import sector_of, system_of
from ...common.digits import energy_texts
from ...common.types import Momentum
from ...interface.protocols import linear_map
from ...operators.operator import Operator
from ...runtime.devices import checked_devices
from ...solvers.eigen.eigsh import eigsh
from ...solvers.eigen.sweep import plan_sectors, sweep
from ...solvers.precision import epsilon
from .. import building, output, paths
from ..messages import say


def _placed(arguments: argparse.Namespace) -> tuple[Operator, list[Momentum | None], int | None]:
    """H, the sectors, and the number of devices that take whole ones, if H is not split."""
    count = arguments.devices
    momenta = [] if count in (None, 1) else building.system(arguments)[1]
    sectors = [momentum for momentum in momenta if momentum is not None]
    if len(sectors) < 2:
        return *building.hamiltonian(arguments), None
    places = checked_devices(count)[: len(sectors)]
    try:
        H = building.hamiltonian(arguments, split=False)[0]
        plan_sectors(linear_map(H), sectors, places, arguments.levels, arguments.tol)
    except MemoryError:
        H = None
    if H is not None:
        say("note", f"each of {len(places)} devices takes whole sectors")
        return H, momenta, count
    gc.collect()  # frees any tables of the attempt
    say("note", f"a sector is too large for one device, so each is split over {count}")
    return *building.hamiltonian(arguments), None


def run(arguments: argparse.Namespace) -> None:
    paths.require_writable(arguments)
    if arguments.levels < 1:
        raise ValueError(f"--levels must be at least 1, got {arguments.levels}")
    H, momenta, devices = _placed(arguments)
    options = {"tol": arguments.tol, "states": False, "checkpoint": arguments.checkpoint}
    if len(momenta) == 1:
        results = [eigsh(H, arguments.levels, **options)]
    else:
        options |= {"momenta": momenta, "symmetry": not arguments.no_symmetry, "devices": devices}
        results = list(sweep(H, arguments.levels, **options).values())
    operator, sources = linear_map(H), [r.copied_from for r in results]
    dims = [sector_of(H.basis).rows.dim(momentum) for momentum in momenta]
    energies, residuals = [r.energies for r in results], [r.residuals for r in results]
    texts = iter(
        energy_texts(
            np.concatenate(energies),
            max(found.max(initial=0) for found in residuals),
            unit=float(operator.weakest_term()),
            rounding=epsilon(operator.space.dtype) * float(operator.norm_bound()),
        )
    )
    sectors, rows = [], []
    for momentum, dim, result in zip(momenta, dims, results, strict=True):
        fields = {name: getattr(result, name) for name in ("energies", "residuals", "copied_from")}
        sectors.append({"momentum": momentum, "dim": dim, **fields})
        rows.append([output.sector_name(momentum), dim, *(next(texts) for _ in result.energies)])
    heading = ["momentum", "dim", *(f"E{i}" for i in range(max(map(len, energies))))]
    text = output.sector_table(heading, rows, sources)
    output.report(arguments, system_of(H.basis), {"sectors": sectors}, text)
    arrays = output.by_sector(momenta, dims, sources, energies=energies, residuals=residuals)
    output.write(arguments, H, arrays)
