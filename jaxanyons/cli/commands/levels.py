"""`jaxanyons levels`: the gap ratios of whole spectra."""

import argparse
import dataclasses
import shlex
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...analysis.levels import GapRatios, gap_ratios
from ...basis.basis import system_of
from ...basis.system import System
from ...common.types import Momentum, PathLike
from ...fusion.paths import count_paths
from ...interface.protocols import linear_map
from ...models.access import topological_part
from ...operators.operator import Operator
from ...runtime.progress import progress_bar
from ...solvers.eigen.dense import all_levels
from ...storage.checkpoint import Checkpoint
from .. import building, output, paths

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def run(arguments: argparse.Namespace) -> None:
    paths.require_writable(arguments)
    H, momenta = building.hamiltonian(arguments)
    system = system_of(H.basis)
    if any(building.is_uniform(arguments, H.basis, axis) for axis in _unresolved(system)):
        warnings.warn(
            "without --momentum the sectors are mixed, which hides level repulsion", stacklevel=1
        )
    if mixed := _mixed_ends(system):
        warnings.warn(
            f"without --ends the topological sectors {' and '.join(mixed)} are mixed, which hides "
            f"level repulsion: choose one, like --ends {shlex.quote(mixed[0])}",
            stacklevel=1,
        )
    spectra = _spectra(H, momenta, arguments.checkpoint)
    sectors: list[dict[str, object]] = []
    rows, statistics = [], {}
    for momentum, energies in zip(momenta, spectra, strict=True):
        sector = {"momentum": momentum, "dim": len(energies), "energies": energies}
        sectors.append(sector | {"mean_ratio": None, "degeneracies": None, "ratios": []})
        try:
            statistics[momentum] = found = gap_ratios(energies, degenerate=arguments.degenerate)
        except ValueError as error:  # too few levels, which should not cost the other sectors
            if len(momenta) == 1:
                raise
            warnings.warn(f"in sector {momentum}, {error}", stacklevel=1)
            continue
        sectors[-1] |= {"mean_ratio": found.mean, **dataclasses.asdict(found)}
        name = output.sector_name(momentum)
        rows.append([name, len(energies), f"{found.mean:.4f}", found.degeneracies])
    text = output.table(["momentum", "dim", "mean ratio", "degeneracies"], rows)
    text += "\n\nPoisson gives 0.386, the GOE 0.531 and the GUE 0.600."
    output.report(arguments, system, {"sectors": sectors}, text)
    ratios = [statistics[k].ratios if k in statistics else np.zeros(0) for k in momenta]
    arrays = output.by_sector(momenta, list(map(len, spectra)), energies=spectra, ratios=ratios)
    output.write(arguments, H, arrays, lambda figure: _draw(figure, statistics, len(momenta)))


def _unresolved(system: System) -> list[int]:
    """The periodic directions that were given no momentum."""
    return [i for i in (0, 1) if system.lattice.periodic[i] and not system.translations[i]]


def _mixed_ends(system: System) -> list[str]:
    """The boundary charges that a ring or a ladder holds together, if there are several."""
    if system.ends is not None or system.lattice.periodic[1]:
        return []
    names = topological_part(system.model)[0].charges
    present = np.flatnonzero(count_paths(system.model, system.counts).diagonal())
    return [f"{names[a]},{names[a]}" for a in present] if len(present) > 1 else []


def _spectra(
    H: Operator, momenta: Sequence[Momentum | None], checkpoint: PathLike | None
) -> list[np.ndarray]:
    """Every level of each sector. A checkpoint keeps the sectors that are finished."""
    operator, spectra = linear_map(H), []
    # One sector stands for the system, so that a run resumes with any other list of momenta.
    whole = operator if momenta[0] is None else operator.in_sector(operator.space.momenta()[0])
    saves = Checkpoint(checkpoint, whole, {"solver": "levels"})
    with saves, progress_bar("sectors", len(momenta)) as bar:
        saves.save({}, {})
        for momentum in momenta:
            block = operator.in_sector(momentum)
            part = saves.sector(block)
            if (saved := part.restore()) is None:
                spectra.append(all_levels(block))
                part.save({}, {"energies": spectra[-1]})
            else:
                spectra.append(saved[1]["energies"])
            bar.update()
    return spectra


def _draw(figure: "Figure", statistics: Mapping[Momentum | None, GapRatios], panels: int) -> None:
    across = int(np.ceil(panels**0.5))
    down = -(-panels // across)
    figure.set_size_inches(2 + 3.5 * across, 1 + 3 * down)
    for i, (momentum, ratios) in enumerate(statistics.items(), start=1):
        ratios.plot(figure.add_subplot(down, across, i, title=output.sector_name(momentum)))
