"""`jaxanyons spectrum`: the lowest energies, or those near one."""

import argparse

import numpy as np

from ...basis.basis import sector_of, system_of
from ...common.digits import energy_texts
from ...interface.protocols import linear_map
from ...solvers.precision import epsilon
from .. import output, paths, solving


def run(arguments: argparse.Namespace) -> None:
    paths.require_writable(arguments)
    H, momenta, devices = solving.placed(arguments)
    results = solving.solved(arguments, H, momenta, devices)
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
