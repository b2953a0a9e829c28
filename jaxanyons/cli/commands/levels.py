"""`jaxanyons levels`: the gap ratios of whole spectra, or of the levels near an energy.

The levels that repel are those of one *block*: a momentum, or one of its rotation sectors.
"""

import argparse
import dataclasses
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...analysis.levels import GapRatios, gap_ratios
from ...common.arguments import split_key
from ...common.types import PathLike, SectorKey
from ...operators.algebra import on_their_rows
from ...operators.operator import Operator, terms_of
from ...solvers.eigen.dense import eigvalsh
from ...solvers.sweep import in_each_sector
from ...storage.checkpoint import Checkpoint
from .. import building, output, solving
from ..unresolved import kept_by

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Row(NamedTuple):
    """A block, or all those of a momentum. A copy has the `ratios` of its `source`."""

    key: SectorKey
    dim: int
    energies: np.ndarray
    source: SectorKey
    kept_by: str | None
    ratios: GapRatios | None = None


def run(arguments: argparse.Namespace) -> None:
    output.require_writable(arguments)
    whole = arguments.near is None
    if whole and (arguments.levels, arguments.tol) != (None, None):
        raise ValueError("--levels and --tol need --near E; without it, all the levels are taken")
    if not whole and (arguments.levels or 0) < 3:
        raise ValueError("--near needs --levels K, with at least 3 levels for a gap ratio")
    asked = list(map(split_key, building.setup(arguments)[1]))
    if len({(k, turn and turn[1]) for k, turn in asked}) > len({k for k, _ in asked}):
        raise ValueError("the sectors of different turns overlap: give each --rotation the same n")
    H, keys, devices = (
        (*building.hamiltonian(arguments), None) if whole else solving.placed(arguments)
    )
    kept, shift = kept_by(arguments, H, keys), 0.0
    if whole:
        spectra, sources = _spectra(H, keys, not arguments.no_symmetry, arguments.checkpoint)
    else:
        results = solving.solved(arguments, H, keys, devices)
        spectra, sources = [own.energies for own in results], [own.copied_from for own in results]
        # Degeneracies are judged beside the largest |E|, so that must be on the scale of H.
        shift = 2 * float(H.norm_bound())
    blocks = list(map(_Row, keys, H.space.dims_at(keys), spectra, sources, map(kept.get, keys)))
    blocks = _with_ratios(blocks, shift, arguments.degenerate)
    by_momentum: dict[SectorKey, list[_Row]] = {}
    for block in blocks:
        by_momentum.setdefault(split_key(block.key)[0], []).append(block)
    rows = [_joined(arguments, *pair) for pair in by_momentum.items()]
    split = [block for block in blocks if block.key not in by_momentum]
    pool = [own.ratios.ratios for own in blocks if own.ratios and not (own.source or own.kept_by)]
    pooled = np.concatenate([np.zeros(0), *pool])
    mean = float(pooled.mean()) if len(pooled) else None

    text = _table("momentum", rows)
    if any(block.ratios for block in split):
        text += f"\n\n{_table('block', split)}"
    if kept:
        kinds = " or ".join(sorted(set(kept.values())))
        text += f"\n\n* Not pooled: {kinds} keeps it, and parts it into blocks that do not repel."
    if len(pool) > 1:
        text += (
            f"\n\nThe {len(pool)} {'other ' * bool(kept)}sectors that were solved have "
            f"{len(pooled):,} ratios, with the mean {mean:.4f}."
        )
    text += "\n\nPoisson gives 0.386, the GOE 0.531 and the GUE 0.600."
    sectors = [
        {"momentum": row.key, **_fields(row), "blocks": list(map(_block, by_momentum[row.key]))}
        for row in rows
    ]
    together = {"sectors": len(pool), "ratios": len(pooled), "mean_ratio": mean}
    output.report(arguments, H.space.symmetry, {"sectors": sectors, "pooled": together}, text)
    arrays = _arrays(rows) | {"pooled_ratios": pooled}
    if split:
        arrays |= {f"block_{name}": array for name, array in _arrays(blocks).items()}
    output.write(arguments, H, arrays, lambda figure: _draw(figure, rows))


def _spectra(
    H: Operator, keys: Sequence[SectorKey], symmetry: bool, checkpoint: PathLike | None
) -> tuple[list[np.ndarray], list[SectorKey]]:
    """Every level of each sector, and the sector that it is copied from, if any.

    A checkpoint keeps the sectors that are finished.
    """

    def levels(block: Operator, saves: Checkpoint, *_: object) -> np.ndarray:
        with saves.reading() as saved:
            if saved is not None:
                return saved[1]["energies"]
        saves.save({}, {"energies": (energies := eigvalsh(block))})
        return energies

    operators, job = on_their_rows(terms_of(H), keys), {"solver": "levels"}
    spectra, copies = in_each_sector(operators, levels, symmetry, checkpoint, job)
    return [spectra[copies.get(key, key)] for key in keys], list(map(copies.get, keys))


def _with_ratios(blocks: Sequence[_Row], shift: float, degenerate: str) -> list[_Row]:
    """Too few levels in one block should not cost the others."""
    found, failures = dict[SectorKey, GapRatios](), dict[SectorKey, ValueError]()
    for block in (own for own in blocks if own.source is None):
        try:
            found[block.key] = gap_ratios(block.energies + shift, degenerate=degenerate)
        except ValueError as error:
            failures[block.key] = error
    if not found and len({split_key(block.key)[0] for block in blocks}) == 1:
        largest = max((own for own in blocks if own.key in failures), key=lambda own: own.dim).key
        advice = f", in {output.sector_name(largest)}. --rotation none takes the whole momentum"
        raise ValueError(f"{failures[largest]}{advice * (len(blocks) > 1)}")
    for block in blocks:
        if block.key in failures and (block.dim or not split_key(block.key)[1]):
            warnings.warn(f"in sector {block.key}, {failures[block.key]}", stacklevel=1)
    return [own._replace(ratios=found.get(own.source or own.key)) for own in blocks]


def _joined(arguments: argparse.Namespace, momentum: SectorKey, blocks: Sequence[_Row]) -> _Row:
    """A momentum has the levels of all its blocks, and the ratios of those that differ."""
    energies = np.concatenate([own.energies for own in blocks])
    if arguments.near is not None:
        energies = energies[np.argsort(abs(energies - arguments.near))[: arguments.levels]]
    distinct = {own.source or own.key: own.ratios for own in blocks if own.ratios}.values()
    ratios = None
    if distinct:
        degeneracies = sum(own.degeneracies for own in distinct)
        ratios = GapRatios(np.concatenate([own.ratios for own in distinct]), degeneracies)
    origins = {split_key(own.source or own.key)[0] for own in blocks}
    source = origins.pop() if len(origins) == 1 and momentum not in origins else None
    kept = max(own.kept_by or "" for own in blocks) or None
    return _Row(momentum, sum(own.dim for own in blocks), np.sort(energies), source, kept, ratios)


def _fields(row: _Row) -> dict[str, object]:
    found: dict[str, object] = {"mean_ratio": None, "degeneracies": None, "ratios": []}
    if row.ratios:
        found = {"mean_ratio": row.ratios.mean, **dataclasses.asdict(row.ratios)}
    origin = {"copied_from": row.source, "kept_by": row.kept_by}
    return {"dim": row.dim, "energies": row.energies, **found, **origin}


def _block(block: _Row) -> dict[str, object]:
    return {"rotation": split_key(block.key)[1] or (0, 1), **_fields(block)}


def _table(first: str, rows: Sequence[_Row]) -> str:
    unmarked, lines, sources = "  " * any(row.kept_by for row in rows), [], []
    for key, dim, _, source, kept, ratios in rows:
        if ratios:
            mean = f"{ratios.mean:.4f}{' *' if kept else unmarked}"
            lines.append([output.sector_name(key), dim, mean, ratios.degeneracies])
            sources.append(source)
    return output.sector_table([first, "dim", "mean ratio", "degeneracies"], lines, sources)


def _arrays(rows: Sequence[_Row]) -> dict[str, np.ndarray]:
    keys, dims, energies, sources, kept, statistics = zip(*rows, strict=True)
    ratios = [own.ratios if own else np.zeros(0) for own in statistics]
    arrays = output.by_sector(keys, dims, sources, energies=energies, ratios=ratios)
    return arrays | {"kept_by": np.array([own or "" for own in kept])}


def _draw(figure: "Figure", rows: Sequence[_Row]) -> None:
    solved = [row for row in rows if row.source is None]
    across = int(np.ceil(len(solved) ** 0.5))
    down = -(-len(solved) // across)
    figure.set_size_inches(2 + 3.5 * across, 1 + 3 * down)
    for i, row in enumerate((own for own in solved if own.ratios), start=1):
        assert row.ratios
        row.ratios.plot(figure.add_subplot(down, across, i, title=output.sector_name(row.key)))
