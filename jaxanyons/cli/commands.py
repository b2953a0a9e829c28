"""One function for each command."""

import argparse
import dataclasses
import warnings
from fractions import Fraction
from typing import Any

import numpy as np

from .. import _memory
from .._progress import progress_bar
from ..analysis import plots
from ..analysis.levels import gap_ratios
from ..basis import sizes
from ..basis.basis import checked_dtype
from ..basis.placement import Placement
from ..models.names import BUILT_IN
from ..solvers.eigen.dense import eigvalsh
from ..solvers.eigen.eigsh import eigsh
from ..solvers.eigen.sweep import sweep
from ..solvers.evolution.evolve import evolve
from ..storage.archive import to_json
from . import building, output


def spectrum(arguments: argparse.Namespace) -> None:
    output.require_writable(arguments)
    if arguments.levels < 1:
        raise ValueError(f"--levels must be at least 1, got {arguments.levels}")
    H, momenta = building.hamiltonian(arguments)
    options = {"tol": arguments.tol, "states": False, "checkpoint": arguments.checkpoint}
    if len(momenta) == 1:
        results = {momenta[0]: eigsh(H, arguments.levels, **options)}
    else:
        results = sweep(H, arguments.levels, momenta=momenta, **options)
    sectors = [
        {"momentum": k, "dim": H._space.dim(k), "energies": r.energies, "residuals": r.residuals}
        for k, r in results.items()
    ]
    digits = 10 if H.dtype == np.complex128 else 5
    rows = [
        [output.sector_name(k), H._space.dim(k), *(f"{e:z.{digits}f}" for e in r.energies)]
        for k, r in results.items()
    ]
    heading = ["momentum", "dim", *(f"E{i}" for i in range(max(map(len, rows)) - 2))]
    output.report(arguments, H._space.system, {"sectors": sectors}, output.table(heading, rows))
    output.write(arguments, H, _by_sector(sectors, "energies", "residuals"))


def _by_sector(sectors: list[dict[str, Any]], *names: str) -> dict[str, Any]:
    """Arrays with a row for each sector, padded with NaN. A momentum of None is -1."""
    momenta = [[-1 if n is None else n for n in s["momentum"] or (None, None)] for s in sectors]
    arrays = {"momenta": np.array(momenta), "dims": np.array([s["dim"] for s in sectors])}
    for name in names:
        arrays[name] = np.full((len(sectors), max(len(s[name]) for s in sectors)), np.nan)
        for row, sector in zip(arrays[name], sectors, strict=True):
            row[: len(sector[name])] = sector[name]
    return arrays


def quench(arguments: argparse.Namespace) -> None:
    output.require_writable(arguments)
    times = building.output_times(arguments)
    H, momenta = building.hamiltonian(arguments)
    if len(momenta) > 1:
        raise ValueError("a quench runs in real space or in one sector, but got several momenta")
    basis = H.basis
    sites = building.start_sites(arguments, basis)
    result = evolve(
        H,
        basis.product_state(sites, arguments.fusion),
        times,
        observe=basis.density,
        tol=arguments.tol,
        imaginary=arguments.imaginary,
        checkpoint=arguments.checkpoint,
    )
    density = np.asarray(result.observed)
    columns = density.reshape(*density.shape[:2], -1).sum(axis=2)
    arrays = {
        "times": times,
        "sites": np.array(sites),
        "density": density,
        "column_density": columns,
    }
    rows = [[f"{t:g}", *(f"{n:.4f}" for n in row)] for t, row in zip(times, columns, strict=True)]
    text = output.table(["time", *(f"x={x}" for x in range(columns.shape[1]))], rows)
    output.report(arguments, H._space.system, {"dim": basis.dim, **arrays}, text)
    output.write(arguments, H, arrays, lambda figure: plots.quench(times, density, figure.gca()))


def levels(arguments: argparse.Namespace) -> None:
    output.require_writable(arguments)
    H, momenta = building.hamiltonian(arguments)
    system = H._space.system
    if system.translations != system.lattice.periodic and not (
        arguments.potential or arguments.field
    ):
        warnings.warn(
            "without --momentum the sectors are mixed, which hides level repulsion", stacklevel=1
        )
    sectors, statistics = [], {}
    with progress_bar("sectors", len(momenta)) as bar:
        for momentum in momenta:
            energies = eigvalsh(H._in_sector(momentum))
            sector = {"momentum": momentum, "dim": len(energies), "energies": energies}
            sector |= {"mean_ratio": None, "degeneracies": None, "ratios": []}
            try:
                statistics[momentum] = found = gap_ratios(energies, degenerate=arguments.degenerate)
                sector |= {"mean_ratio": found.mean, **dataclasses.asdict(found)}
            except ValueError as error:  # too few levels, which should not cost the other sectors
                if len(momenta) == 1:
                    raise
                warnings.warn(f"in sector {momentum}, {error}", stacklevel=1)
            sectors.append(sector)
            bar.update()
    rows = [
        [output.sector_name(k), H._space.dim(k), f"{found.mean:.4f}", found.degeneracies]
        for k, found in statistics.items()
    ]
    text = output.table(["momentum", "dim", "mean ratio", "degeneracies"], rows)
    text += "\n\nPoisson gives 0.386, the GOE 0.531 and the GUE 0.600."
    output.report(arguments, H._space.system, {"sectors": sectors}, text)

    def draw(figure: Any) -> None:
        across = int(np.ceil(len(momenta) ** 0.5))
        down = -(-len(momenta) // across)
        figure.set_size_inches(2 + 3.5 * across, 1 + 3 * down)
        for i, (momentum, ratios) in enumerate(statistics.items(), start=1):
            ratios.plot(figure.add_subplot(down, across, i, title=output.sector_name(momentum)))

    output.write(arguments, H, _by_sector(sectors, "energies", "ratios"), draw)


def info(arguments: argparse.Namespace) -> None:
    system, momenta = building.system(arguments)
    size = sizes.estimate(system, checked_dtype(arguments.dtype))
    if size.vector > 10**300:
        raise ValueError(f"the dimension, {_memory.count_text(size.states)}, is beyond any machine")
    exact = sizes.exact_dimensions(system, momenta)
    dims, parts = exact or [size.states] * len(momenta), arguments.devices
    if parts is not None and parts < 1:
        raise ValueError(f"--devices must be at least 1, got {parts}")
    share = size._replace(tables=size.tables // (parts or 1), vector=size.vector // (parts or 1))
    memory = {
        "vector": share.vector,
        "tables": share.tables,
        "ground_state": share.peak(3),
        "free": _memory.available(Placement().device),
    }
    labels = ("one vector", "hop tables", "a ground state, at least", "free on this device")
    about = "" if exact else "about "
    rows = [["fusion states", _memory.count_text(system.fusion_dim)]]
    rows += [
        [f"dimension, {output.sector_name(k)}", about + _memory.count_text(dim)]
        for k, dim in zip(momenta, dims, strict=True)
    ]
    each = " per device" * bool(parts)
    rows += [[a, _memory.size_text(b) + each] for a, b in zip(labels, memory.values(), strict=True)]
    data = {
        "sectors": [{"momentum": k, "dim": dim} for k, dim in zip(momenta, dims, strict=True)],
        "exact": exact is not None,
        "fusion_states": system.fusion_dim,
        "bytes": memory,
    }
    output.report(arguments, system, data, output.table(rows[0], rows[1:], "<"))


def models(arguments: argparse.Namespace) -> None:
    if arguments.model is None:
        rows: list[Any] = [(form, description) for form, _, description in BUILT_IN]
        data: dict[str, Any] = {"models": [{"name": a, "description": b} for a, b in rows]}
        text = output.table(["model", "description"], rows, "<")
    else:
        model = building.model(arguments)
        spins = np.round(np.angle(model.spins) / (2 * np.pi), 12) % 1
        data = {"name": model.name, "charges": model.charges, "modular": bool(model.is_modular)}
        data |= {"quantum_dimensions": model.quantum_dimensions, "spins": spins}
        rows = [
            (charge, f"{dimension:.10g}", Fraction(spin).limit_denominator(10**4))
            for charge, dimension, spin in zip(
                model.charges, model.quantum_dimensions, spins, strict=True
            )
        ]
        text = f"{model.name}: {'modular' if model.is_modular else 'not modular'}\n\n"
        text += output.table(["charge", "dimension", "spin h"], rows)
    print(to_json(data) if arguments.json else text)
