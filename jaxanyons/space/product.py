"""States with every anyon on a given site."""

from collections.abc import Iterable, Mapping, Sequence
from typing import cast

import jax
import numpy as np

from ..arrays.numbers import host_array
from ..common.types import Charge, Numbers
from ..configurations.system import System
from ..fusion.trees import FusionSpace, label_name
from ..interface.states import from_flat
from ..runtime.transfers import LazyArray
from .rows import Rows
from .sector import Sector
from .states import assemble

Site = int | Sequence[int]
Sites = Iterable[Site] | Mapping[Charge, Iterable[Site]]
Tree = str | Sequence[Charge | Sequence[int]]
Fusion = Tree | Mapping[Tree, complex] | Numbers | None


def configuration(system: System, sites: object) -> np.ndarray:
    """A user's sites as a configuration (N, 1). A plain list follows the order of `anyons`."""
    lattice = system.lattice
    if isinstance(sites, Mapping):
        given = {system.present(charge): _listed(own) for charge, own in sites.items()}
    else:
        rest, given = _listed(sites), {}
        if len(rest) != system.n_anyons:
            raise ValueError(f"{system.n_anyons} anyons need as many sites, got {len(rest)}")
        for charge in system.listed:
            count = system.counts[charge]
            given[charge], rest = rest[:count], rest[count:]

    numbers: list[int] = []
    for (charge, count), stacks in zip(system.counts.items(), system.stacking, strict=True):
        own = sorted(lattice.site_number(site) for site in given.get(charge, []))
        if len(own) != count:
            name = system.model.charges[charge]
            raise ValueError(f"{count} anyons of charge {name} need as many sites, got {len(own)}")
        exclusive = numbers + own if system.hard_core else [] if stacks else own
        if twice := [n for n in own if exclusive.count(n) > 1]:
            site = tuple(map(int, np.unravel_index(twice[0], lattice.shape)))
            raise ValueError(f"site {site} is named twice, but these anyons cannot share a site")
        numbers += own
    return np.array(numbers)[:, None]


def _listed(sites: object) -> list[object]:
    if isinstance(sites, str) or not isinstance(sites, Iterable) or not np.iterable(sites):
        raise TypeError(f"sites must be a list like [(0, 0), (1, 0)], got {sites!r}")
    return list(sites)


def fusion_space(rows: Rows, sites: np.ndarray) -> FusionSpace:
    """That of a configuration (N, 1), with its anyons in fusion order."""
    braiding = rows.braiding
    return FusionSpace(braiding.generators.space(braiding.order(braiding.lineup(sites).keys[:, 0])))


def product_state(sector: Sector, sites: np.ndarray, fusion: object) -> jax.Array:
    """A user's state. The host holds its nonzero entries, and one device's share at a time."""
    rows, momentum = sector.rows, sector.momentum
    trees = fusion_space(rows, sites)
    if fusion is None and trees.dim > 1 and not sector.system.model.is_built_in:
        raise ValueError(
            f"these anyons have {trees.dim:,} fusion trees, whose equal superposition depends on "
            f"the gauge of the file of {sector.system.model.name}. Give `fusion` (--fusion on the "
            f"command line): amplitudes, or one of the trees {_some(trees.trees)}"
        )
    paths = trees.to_paths(_tree_amplitudes(trees, fusion))
    if paths.ndim != 1 or not paths.any():
        raise ValueError("fusion must be one vector of amplitudes, not all zero")
    paths /= np.abs(paths).max()
    runs, parts, entries = sector.order.runs(), sector.layout.devices.parts, []
    for part in range(parts):
        vector = assemble(rows, sector.number, sites, LazyArray.of(paths), part)
        for run in runs[part::parts]:
            support = np.flatnonzero(vector[run.working])
            entries.append((run.flat.start + support, vector[run.working][support]))
        del vector
    places, values = map(np.concatenate, zip(*entries, strict=True))
    norm = np.linalg.norm(values)
    if norm < 1e-6:
        reasons = [f"it has no part with momentum {momentum}"] * (momentum is not None)
        rotation = sector.symmetry.rotation(sector.number)
        reasons += [f"it has no part with rotation {rotation}"] * (rotation is not None)
        reasons += ["the anyons that share a site are not mutual bosons"] * (
            len(set(sites.flat)) < len(sites)
        )
        raise ValueError(f"that state vanishes: {' or '.join(reasons)}")

    def read(start: int, stop: int) -> np.ndarray:
        state, inside = np.zeros(stop - start, sector.dtype), (start <= places) & (places < stop)
        state[places[inside] - start] = values[inside] / norm
        return state

    return from_flat(sector, LazyArray((sector.dim,), sector.dtype, read))


def _tree_amplitudes(space: FusionSpace, fusion: object) -> Numbers:
    """A tuple is always a tree. A list is one if it holds names, and otherwise amplitudes."""
    if fusion is None:
        return np.ones(space.dim)
    named = isinstance(fusion, list) and (not fusion or any(isinstance(f, str) for f in fusion))
    if named or isinstance(fusion, str | tuple):
        return np.where(np.arange(space.dim) == _tree_number(space, fusion), 1, 0)
    if not isinstance(fusion, Mapping):
        return cast(Numbers, fusion)  # `to_paths` checks it
    amplitudes = np.zeros(space.dim, dtype=complex)
    for tree, amplitude in fusion.items():
        if (number := host_array(f"the amplitude of tree {tree!r}", amplitude)).ndim:
            raise TypeError(f"the amplitude of tree {tree!r} must be a number, got {amplitude!r}")
        amplitudes[_tree_number(space, tree)] += number
    return amplitudes


def _some(trees: Sequence[object]) -> str:
    return ", ".join(map(str, trees[:6])) + (", .." if len(trees) > 6 else "")


def _tree_number(space: FusionSpace, tree: object) -> int:
    """Vertex indices may be left out where the charges alone name one tree."""
    labels = list(tree) if isinstance(tree, tuple | list) else [tree]
    cut = sum(isinstance(label, str) for label in space.trees[0])
    found = []
    if cut <= len(labels):
        named = (*(label_name(space, label) for label in labels[:cut]), *labels[cut:])
        found = [i for i, own in enumerate(space.trees) if own[: len(named)] == named]
    if len(found) != 1:
        some = _some([space.trees[i] for i in found] or space.trees)
        raise ValueError(f"{tree!r} does not name one fusion tree here. The trees are {some}")
    return found[0]
