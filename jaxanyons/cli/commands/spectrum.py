"""`jaxanyons spectrum`: the lowest energies, or those near one."""

import argparse

import numpy as np

from ...common.digits import energy_texts
from ...solvers.scales import epsilon
from ...space.basis import sector_of
from .. import output, solving


def run(arguments: argparse.Namespace) -> None:
    output.require_writable(arguments)
    H, keys, devices = solving.placed(arguments)
    results = solving.solved(arguments, H, keys, devices)
    sources = [r.copied_from for r in results]
    dims = H.space.dims_at(keys)
    energies, residuals = [r.energies for r in results], [r.residuals for r in results]
    texts = iter(
        energy_texts(
            np.concatenate(energies),
            max(found.max(initial=0) for found in residuals),
            unit=float(H.weakest_term()),
            rounding=epsilon(H.space.dtype) * float(H.norm_bound()),
        )
    )
    sectors, rows = [], []
    for key, label, dim, result in zip(
        keys, output.sector_labels(keys), dims, results, strict=True
    ):
        fields = {name: getattr(result, name) for name in ("energies", "residuals", "copied_from")}
        sectors.append({**label, "dim": dim, **fields})
        rows.append([output.sector_name(key), dim, *(next(texts) for _ in result.energies)])
    heading = ["momentum", "dim", *(f"E{i}" for i in range(max(map(len, energies))))]
    text = output.sector_table(heading, rows, sources)
    output.report(arguments, sector_of(H.basis).symmetry, {"sectors": sectors}, text)
    arrays = output.by_sector(keys, dims, sources, energies=energies, residuals=residuals)
    output.write(arguments, H, arrays)
