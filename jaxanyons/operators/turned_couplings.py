"""The couplings of a rotation sector: the same wherever the turn takes an operator.

Each is checked against the mean over its turns, and replaced by that mean. That gives it its share
of a gradient, since the rows show only one of every n configurations.
"""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays.gathers import bin_sums, lookup
from ..arrays.traced import check_or_nan, is_traced, nearly_equal, numpy_for
from ..common.types import Array
from ..lattices.rotations import FULL_TURN, turns_of
from ..symmetry.group import Symmetry
from .clusters import ClusterTerm
from .supports import by_kind, numbered_with_images
from .term import Term

Couplings = Mapping[Term, Array]
_Shapes = tuple[tuple[Term, tuple[int, ...]], ...]


class _Orbits(NamedTuple):
    """The couplings of some terms, flattened and joined, multiply *operators* that form orbits."""

    operator: np.ndarray  # of each coupling
    orbit: np.ndarray  # of each operator, also of those that the terms lack
    closed: bool  # whether they lack none


def for_one_term(symmetry: Symmetry, term: Term, couplings: Array) -> Array:
    """A term's couplings, checked. A cluster whose turns are other terms waits for the sum."""
    given = {term: couplings}
    if symmetry.order == 1 or term.keeps_turns or not _orbits(symmetry, _shapes(given)).closed:
        return couplings
    return symmetrised(symmetry, given)[term]


def waiting_terms(symmetry: Symmetry, couplings: Couplings) -> list[Term]:
    """Those of a sum that can be checked only together."""
    if symmetry.order == 1:
        return []
    clusters: Couplings = {t: own for t, own in couplings.items() if isinstance(t, ClusterTerm)}
    closed = all(_orbits(symmetry, (pair,)).closed for pair in _shapes(clusters))
    return [] if closed else list(clusters)


def symmetrised(symmetry: Symmetry, couplings: Couplings) -> dict[Term, Array]:
    """The `averaged` couplings. If they differ from those given, an error or NaN.

    A cluster that lacks a turn is always an error: it may have no hop to carry a NaN.
    """
    if not (couplings := {term: own for term, own in couplings.items() if not term.keeps_turns}):
        return {}
    error = (
        f"{' + '.join(term.label(symmetry.system) for term in couplings)} breaks the rotation by "
        f"2π/{symmetry.order}, which this sector needs. Give all the turns of a site, bond or "
        "cluster the same coupling, or use a smaller n or no rotation."
    )
    if not _orbits(symmetry, _shapes(couplings)).closed:
        raise ValueError(error)
    means, xp = averaged(symmetry, couplings), numpy_for(*couplings.values())
    same = xp.stack([nearly_equal(own, means[term]) for term, own in couplings.items()]).all()
    return {term: check_or_nan(same, mean, error) for term, mean in means.items()}


def averaged(symmetry: Symmetry, couplings: Couplings) -> dict[Term, Array]:
    """With the same total on all the operators of an orbit: their mean."""
    operator, orbit, _ = _orbits(symmetry, _shapes(couplings))
    xp = numpy_for(*couplings.values())
    flat = xp.concatenate([xp.ravel(own) for own in couplings.values()])
    real = np.finfo(flat.dtype).dtype
    counts, lengths = np.bincount(operator).astype(real), np.bincount(orbit).astype(real)
    means = _sums(flat, orbit[operator], len(lengths)) / lengths
    change = lookup(means, orbit) - _sums(flat, operator, len(orbit))
    flat = flat + lookup(change, operator) / counts[operator]
    parts = xp.split(flat, np.cumsum([np.size(own) for own in couplings.values()])[:-1])
    return {
        t: part.reshape(np.shape(couplings[t])) for t, part in zip(couplings, parts, strict=True)
    }


def _sums(values: Array, bins: np.ndarray, count: int) -> Array:
    if is_traced(values):
        return bin_sums(values, bins, count)  # type: ignore[arg-type]
    sums = np.zeros(count, values.dtype)
    np.add.at(sums, bins, values)
    return sums


def _shapes(couplings: Couplings) -> _Shapes:
    return tuple((term, np.shape(own)) for term, own in couplings.items())


@functools.lru_cache(64)
def _orbits(symmetry: Symmetry, shapes: _Shapes) -> _Orbits:
    """From the supports that the terms have if each coupling is its own number, from 1."""
    supports, count = [], 0
    for term, shape in shapes:
        numbers = np.arange(count + 1.0, (count := count + math.prod(shape)) + 1).reshape(shape)
        own = term.supports(symmetry, numbers)
        if own is None or not all(part.rotates for part in own):
            shared = " with shared sites" * (not symmetry.system.hard_core)
            raise ValueError(
                f"{term.label(symmetry.system)}{shared} is not supported in a rotation sector"
            )
        supports += own
    # A graph of the couplings and the supports, whose edges say "is on" and "turns into".
    turn, nodes = turns_of(symmetry.lattice).motion(FULL_TURN // symmetry.order), count
    is_on, turns_into = [np.zeros((2, 0), int)], []
    for kind in by_kind(symmetry, supports):
        places = nodes + numbered_with_images(symmetry, kind, turn).reshape(2, -1)
        is_on.append(np.array([kind.couplings.real.astype(int) - 1, places[0]]))
        turns_into.append(places)
        nodes = places.max() + 1
    operator, orbits = (_components(own, nodes) for own in (is_on, is_on + turns_into))
    orbit = np.zeros(operator.max() + 1, int)
    orbit[operator] = orbits
    return _Orbits(operator[:count], orbit, len(np.unique(operator[:count])) == len(orbit))


def _components(edges: list[np.ndarray], nodes: int) -> np.ndarray:
    from scipy.sparse.csgraph import connected_components

    pairs = np.hstack(edges)
    graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (nodes, nodes))
    return connected_components(graph, directed=False)[1]
