"""`jaxanyons levels`: the gap ratios of whole spectra, or of the levels near an energy."""

import argparse
import dataclasses
import shlex
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...analysis.levels import GapRatios, gap_ratios
from ...common.types import Momentum, PathLike
from ...configurations.system import System
from ...fusion.paths import count_paths
from ...operators.operator import Operator, terms_of
from ...operators.peierls import checked_fluxes
from ...operators.stabilisers import kept_sectors
from ...operators.term_sum import TermSum
from ...operators.terms.hopping import without_phases
from ...solvers.eigen.dense import eigvalsh
from ...solvers.sweep import in_each_sector
from ...space.basis import sector_of
from ...storage.checkpoint import Checkpoint
from .. import building, output, solving

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def run(arguments: argparse.Namespace) -> None:
    output.require_writable(arguments)
    whole = arguments.near is None
    if whole and (arguments.levels, arguments.tol) != (None, None):
        raise ValueError("--levels and --tol need --near E; without it, all the levels are taken")
    if not whole and (arguments.levels or 0) < 3:
        raise ValueError("--near needs --levels K, with at least 3 levels for a gap ratio")
    H, momenta, devices = (
        (*building.hamiltonian(arguments), None) if whole else solving.placed(arguments)
    )
    system, symmetry = sector_of(H.basis).system, sector_of(H.basis).symmetry
    kept = _kept_sectors(arguments, H, momenta)
    unresolved = [i for i in (0, 1) if system.lattice.periodic[i] and not symmetry.resolved[i]]
    if any(building.is_uniform(arguments, H.basis, axis) for axis in unresolved):
        kept = dict.fromkeys(momenta, "a translation")
        lacking = "--momentum" + " in each direction" * any(symmetry.resolved)
        warnings.warn(
            f"without {lacking} the sectors are mixed, which hides level repulsion", stacklevel=1
        )
    if mixed := _mixed_ends(system):
        kept = dict.fromkeys(momenta, "a loop round the ring")
        warnings.warn(
            f"without --ends the topological sectors {' and '.join(mixed)} are mixed, which hides "
            f"level repulsion: choose one, like --ends {shlex.quote(mixed[0])}",
            stacklevel=1,
        )
    if whole:
        spectra, sources = _spectra(H, momenta, not arguments.no_symmetry, arguments.checkpoint)
        statistics = _statistics(momenta, spectra, sources, arguments.degenerate)
    else:
        results = solving.solved(arguments, H, momenta, devices)
        spectra, sources = [own.energies for own in results], [own.copied_from for own in results]
        # Degeneracies are judged beside the largest |E|, so that must be on the scale of H.
        shift = 2 * float(H.norm_bound())
        shifted = [own + shift for own in spectra]
        statistics = _statistics(momenta, shifted, sources, arguments.degenerate)
    dims = [sector_of(H.basis).dim_at(momentum) for momentum in momenta]
    sectors: list[dict[str, object]] = []
    rows, origins = [], []
    for momentum, dim, energies, source in zip(momenta, dims, spectra, sources, strict=True):
        sector = {"momentum": momentum, "dim": dim, "energies": energies}
        sectors.append(sector | {"mean_ratio": None, "degeneracies": None, "ratios": []})
        sectors[-1] |= {"copied_from": source, "kept_by": kept.get(momentum)}
        if found := statistics.get(source or momentum):
            sectors[-1] |= {"mean_ratio": found.mean, **dataclasses.asdict(found)}
            name = output.sector_name(momentum)
            mark = " *" if momentum in kept else "  " * bool(kept)
            rows.append([name, dim, f"{found.mean:.4f}{mark}", found.degeneracies])
            origins.append(source)
    text = output.sector_table(["momentum", "dim", "mean ratio", "degeneracies"], rows, origins)
    if kept:
        kinds = " or ".join(sorted(set(kept.values())))
        text += f"\n\n* Not pooled: {kinds} keeps it, and parts it into blocks that do not repel."
    pool = [own.ratios for momentum, own in statistics.items() if momentum not in kept]
    pooled = np.concatenate([np.zeros(0), *pool])
    mean = float(pooled.mean()) if len(pooled) else None
    if len(pool) > 1:
        text += (
            f"\n\nThe {len(pool)} {'other ' * bool(kept)}sectors that were solved have "
            f"{len(pooled):,} ratios, with the mean {mean:.4f}."
        )
    text += "\n\nPoisson gives 0.386, the GOE 0.531 and the GUE 0.600."
    together = {"sectors": len(pool), "ratios": len(pooled), "mean_ratio": mean}
    output.report(arguments, symmetry, {"sectors": sectors, "pooled": together}, text)
    ratios = [np.asarray(sector["ratios"]) for sector in sectors]
    arrays = output.by_sector(momenta, dims, sources, energies=spectra, ratios=ratios)
    arrays["pooled_ratios"] = pooled
    arrays["kept_by"] = np.array([kept.get(momentum, "") for momentum in momenta])
    output.write(
        arguments, H, arrays, lambda figure: _draw(figure, statistics, sources.count(None))
    )


def _kept_sectors(
    arguments: argparse.Namespace, H: Operator, momenta: Sequence[Momentum | None]
) -> dict[Momentum | None, str]:
    terms, (t, flux) = terms_of(H), building.amplitudes_and_flux(arguments)
    assert isinstance(terms, TermSum)
    supports, fluxes = without_phases(terms, t).supports(), checked_fluxes(terms.target, flux)
    if supports is None:
        return {}
    return kept_sectors(terms.target.symmetry, [supports], np.asarray(fluxes), momenta)


def _statistics(
    momenta: Sequence[Momentum | None],
    spectra: Sequence[np.ndarray],
    sources: Sequence[Momentum | None],
    degenerate: str,
) -> dict[Momentum | None, GapRatios]:
    """Of each sector that has enough levels. A copy is no new data, and is left out."""
    statistics = {}
    for momentum, energies, source in zip(momenta, spectra, sources, strict=True):
        if source is not None:
            continue
        try:
            statistics[momentum] = gap_ratios(energies, degenerate=degenerate)
        except ValueError as error:  # too few levels, which should not cost the other sectors
            if len(momenta) == 1:
                raise
            warnings.warn(f"in sector {momentum}, {error}", stacklevel=1)
    return statistics


def _mixed_ends(system: System) -> list[str]:
    """The boundary charges that a ring or a ladder holds together, if there are several."""
    if system.ends is not None or system.lattice.periodic[1]:
        return []
    names = system.model.topological_part[0].charges
    present = np.flatnonzero(count_paths(system.model, system.counts).diagonal())
    return [f"{names[a]},{names[a]}" for a in present] if len(present) > 1 else []


def _spectra(
    H: Operator, momenta: Sequence[Momentum | None], symmetry: bool, checkpoint: PathLike | None
) -> tuple[list[np.ndarray], list[Momentum | None]]:
    """Every level of each sector, and the sector that it is copied from, if any.

    A checkpoint keeps the sectors that are finished.
    """

    def levels(block: Operator, saves: Checkpoint, _: object) -> np.ndarray:
        with saves.reading() as saved:
            if saved is not None:
                return saved[1]["energies"]
        saves.save({}, {"energies": (energies := eigvalsh(block))})
        return energies

    job = {"solver": "levels"}
    spectra, copies = in_each_sector(terms_of(H), momenta, levels, symmetry, checkpoint, job)
    sources = [momentum and copies.get(momentum) for momentum in momenta]
    return [spectra[source or k] for k, source in zip(momenta, sources, strict=True)], sources


def _draw(figure: "Figure", statistics: Mapping[Momentum | None, GapRatios], panels: int) -> None:
    across = int(np.ceil(panels**0.5))
    down = -(-panels // across)
    figure.set_size_inches(2 + 3.5 * across, 1 + 3 * down)
    for i, (momentum, ratios) in enumerate(statistics.items(), start=1):
        ratios.plot(figure.add_subplot(down, across, i, title=output.sector_name(momentum)))
