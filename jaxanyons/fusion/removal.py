"""Taking away anyons whose total charge leaves no mark on a path."""

import numpy as np
from scipy import sparse

from ..arrays.host import distinct
from ..models.rules import left_trees
from .generators import Generators, Order


def remove_particle(generators: Generators, order: Order, i: int) -> sparse.csr_array:
    """Without the ordinary particle i. The paths stay; a fermion counts the fermions before it."""
    sign = np.prod(generators.model.exchange_signs[order[i], list(order[:i])])
    return sparse.csr_array(sign * sparse.identity(generators.space(order).dim, complex))


def remove_pair(generators: Generators, order: Order, i: int) -> sparse.csr_array:
    """<path without anyons i and i + 1; those two in the vacuum channel|path>."""
    space, fewer = generators.space(order), generators.space(order[:i] + order[i + 2 :])
    rules, (a, b) = generators.labels.fusion_rules, space.charges[i : i + 2]
    kept = np.flatnonzero(space.label(i) == space.label(i + 2))
    paths = space.paths[kept]
    steps = [space.label(i)[kept], *(paths[:, 2 * i + column] for column in (1, 2, 4))]
    examples, groups = distinct(steps)
    amplitudes = []
    for outer, *inner in np.array(steps)[:, examples].T.tolist():
        row = left_trees(rules, outer, a, b, outer).index(tuple(inner))
        amplitudes.append(generators.labels.f_move(outer, a, b, outer)[row, 0])
    places = fewer.numbers([*paths.T[: 2 * i + 1], *paths.T[2 * i + 5 :]]), kept
    return sparse.csr_array((np.array(amplitudes, complex)[groups], places), (fewer.dim, space.dim))
