"""Sorting the configurations that carry fewer than d states into kinds."""

from typing import NamedTuple

import numpy as np

from ..arrays.host import distinct
from .braiding import Braiding
from .magnetic import Gauge
from .orbits import Orbits
from .subspaces import Subspace, sharing_penalty, split_by_character


class Reduction(NamedTuple):
    """What reduced rows of one kind have in common."""

    stabiliser: int  # its order
    subspaces: list[Subspace]  # one for each character of the stabiliser
    character: np.ndarray  # which of them each momentum takes


def shared_sites(braiding: Braiding, keys: np.ndarray) -> np.ndarray:
    """(N - 1, count): whether neighbours in the fusion order are on one site."""
    ranks = keys // braiding.n_species
    return ranks[1:] == ranks[:-1]


def classify(
    orbits: Orbits, braiding: Braiding, gauge: Gauge, sites: np.ndarray
) -> tuple[list[Reduction], np.ndarray]:
    """The kinds among configurations (N, count), and the kind of each."""
    if not sites.size:
        return [], np.zeros(0, dtype=int)
    system, words = braiding.system, braiding.new_words()
    keys = braiding.lineup(sites).keys
    sharing = shared_sites(braiding, keys) & (not words.trivial)
    shifts = orbits.stabilisers(sites)
    start = braiding.start(words, keys)
    cells = map(system.cells, shifts)
    moves = np.array(
        [start if words.trivial else braiding.translate(words, start, sites, own) for own in cells]
    )
    phases = np.array([gauge.of_shifts(sites, own) for own in shifts])
    examples, kinds = distinct([*sharing, *shifts, *moves, *phases])
    momenta = system.momenta()
    reductions = []
    for i in examples:
        group, first = np.unique(shifts[:, i], return_index=True)
        characters = np.array([system.characters(k, group) for k in momenta])
        grid = np.rint(np.hstack([characters.real, characters.imag]) * 1e6 + 0.123).astype(int)
        _, chosen, character = np.unique(grid, axis=0, return_index=True, return_inverse=True)
        subspaces = split_by_character(
            sharing_penalty(braiding.generators, braiding.order(keys[:, i]), sharing[:, i]),
            [words.matrix(moves[j, i]) * gauge.factors(phases[j, i]) for j in first],
            characters[chosen],
        )
        reductions.append(Reduction(len(group), subspaces, character.ravel()))
    return reductions, kinds
