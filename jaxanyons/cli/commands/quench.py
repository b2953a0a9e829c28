"""`jaxanyons quench`: the density in time, from anyons on given sites."""

import argparse

import numpy as np

from ...analysis import plots
from ...common.digits import decimals_within, distinct_texts
from ...runtime import memory
from ...solvers.evolution.evolve import evolve
from ...space.basis import Basis, sector_of
from .. import building, output

# What one output time takes, in bytes: in the solver's record, and for each site, each cell of the
# table and each number in JSON.
_TIME_BYTES, _SITE_BYTES, _CELL_BYTES, _JSON_BYTES = 2000, 32, 120, 80


def run(arguments: argparse.Namespace) -> None:
    output.require_writable(arguments)
    times = _output_times(arguments)
    H, keys = building.hamiltonian(arguments)
    if len(keys) > 1:
        raise ValueError("a quench runs in real space or in one sector, but got several")
    basis = H.basis
    sites = _start_sites(arguments, basis)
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
    decimals = decimals_within(float(result.error), most=4)
    rows = [
        [time, *(f"{n:.{decimals}f}" for n in row)]
        for time, row in zip(distinct_texts(times), columns, strict=True)
    ]
    text = output.table(["time", *(f"x={x}" for x in range(columns.shape[1]))], rows)
    output.report(arguments, sector_of(basis).symmetry, {"dim": basis.dim, **arrays}, text)
    output.write(arguments, H, arrays, lambda figure: plots.quench(times, density, figure.gca()))


def _start_sites(arguments: argparse.Namespace, basis: Basis) -> list[tuple[int, ...]]:
    if arguments.sites:
        return [site for group in arguments.sites for site in group]
    count, (length, width, *cell) = sum(basis.anyons.values()), basis.lattice.shape
    if count > length:
        raise ValueError(
            f"a zigzag of {count} anyons does not fit in {length} columns: give --sites"
        )
    x, y = (length - count) // 2, (width - 1) // 2
    return [(x + i, y + i % min(width, 2), *[0] * len(cell)) for i in range(count)]


def _output_times(arguments: argparse.Namespace) -> np.ndarray:
    if arguments.times is not None:
        if arguments.time is not None or arguments.steps is not None:
            raise ValueError("give either --times, or --time and --steps")
        _require_room(arguments, len(arguments.times))
        return np.array(arguments.times)
    time = 10.0 if arguments.time is None else arguments.time
    steps = 50 if arguments.steps is None else arguments.steps
    if not (np.isfinite(time) and 1 <= steps <= 10**7):
        raise ValueError(f"--time must be finite and --steps from 1 to 10^7, got {time}, {steps}")
    _require_room(arguments, steps + 1)
    return np.linspace(0, time, steps + 1)


def _require_room(arguments: argparse.Namespace, times: int) -> None:
    lattice = building.lattice(arguments)
    sites, columns = lattice.n_sites, lattice.size[0]
    each = _TIME_BYTES + _SITE_BYTES * sites + _CELL_BYTES * (columns + 1)
    each += _JSON_BYTES * (sites + columns) * arguments.json
    job = f"The density of {sites:,} sites at {times:,} times"
    memory.require(times * each, job, "Use fewer --steps: they do not change the accuracy.")
