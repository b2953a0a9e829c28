"""`jaxanyons spectrum`: the lowest energies."""

import argparse

import numpy as np

from ...basis.basis import sector_of, system_of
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
        options |= {"momenta": momenta, "symmetry": not arguments.no_symmetry}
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
