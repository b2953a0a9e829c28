"""`jaxanyons spectrum`: the lowest energies."""

import argparse

import numpy as np

from ...basis.basis import system_of
from ...common.digits import energy_texts
from ...interface.protocols import linear_map
from ...solvers.eigen.eigsh import eigsh
from ...solvers.eigen.sweep import sweep
from ...solvers.precision import epsilon
from .. import building, output, paths


def run(arguments: argparse.Namespace) -> None:
    paths.require_writable(arguments)
    if arguments.levels < 1:
        raise ValueError(f"--levels must be at least 1, got {arguments.levels}")
    H, momenta = building.hamiltonian(arguments)
    options = {"tol": arguments.tol, "states": False, "checkpoint": arguments.checkpoint}
    if len(momenta) == 1:
        results = [eigsh(H, arguments.levels, **options)]
    else:
        results = list(sweep(H, arguments.levels, momenta=momenta, **options).values())
    operator = linear_map(H)
    dims = [operator.space.in_sector(momentum).dim for momentum in momenta]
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
    for momentum, dim, found, misfits in zip(momenta, dims, energies, residuals, strict=True):
        sectors.append({"momentum": momentum, "dim": dim, "energies": found, "residuals": misfits})
        rows.append([output.sector_name(momentum), dim, *(next(texts) for _ in found)])
    heading = ["momentum", "dim", *(f"E{i}" for i in range(max(map(len, energies))))]
    output.report(arguments, system_of(H.basis), {"sectors": sectors}, output.table(heading, rows))
    arrays = output.by_sector(momenta, dims, energies=energies, residuals=residuals)
    output.write(arguments, H, arrays)
