"""Sorting the configurations that carry fewer than d states into kinds."""

import numpy as np

from ..arrays.host import distinct
from ..configurations.braiding import Braiding
from .rows import Rows
from .subspaces import OrbitKind, sharing_penalty, split_by_character


def shared_sites(braiding: Braiding, keys: np.ndarray) -> np.ndarray:
    """(N - 1, count): whether neighbours in the fusion order are on one site."""
    ranks = keys // braiding.n_species
    return ranks[1:] == ranks[:-1]


def classify(rows: Rows, sites: np.ndarray) -> tuple[list[OrbitKind], np.ndarray]:
    """The kinds among configurations (N, count), and the kind of each."""
    if not sites.size:
        return [], np.zeros(0, dtype=int)
    symmetry, braiding, words = rows.symmetry, rows.braiding, rows.braiding.new_words()
    keys = braiding.lineup(sites).keys
    sharing = shared_sites(braiding, keys) & (not words.trivial)
    elements = rows.orbits.stabilisers(sites)
    moves = np.array([rows.words_of(words, sites, own) for own in elements])
    phases = np.array([symmetry.phases(sites, own) for own in elements])
    examples, kinds = distinct([*sharing, *elements, *moves, *phases])
    found = []
    for i in examples:
        group, first = np.unique(elements[:, i], return_index=True)
        characters = np.array([symmetry.characters(k, group) for k in range(symmetry.n_sectors)])
        grid = np.rint(np.hstack([characters.real, characters.imag]) * 1e6 + 0.123).astype(int)
        _, chosen, character = np.unique(grid, axis=0, return_index=True, return_inverse=True)
        subspaces = split_by_character(
            sharing_penalty(braiding.generators, braiding.order(keys[:, i]), sharing[:, i]),
            [words.matrix(moves[j, i]) * symmetry.gauge.factors(phases[j, i]) for j in first],
            characters[chosen],
        )
        found.append(OrbitKind(len(group), subspaces, character.ravel()))
    return found, kinds
