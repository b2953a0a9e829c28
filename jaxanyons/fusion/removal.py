"""Taking away anyons whose total charge leaves no mark on a path."""

import numpy as np
from scipy import sparse

from ..arrays.host import distinct
from ..models.access import exchange_signs, f_move
from .generators import Generators, Order
from .paths import two_step_labels


def remove_particle(generators: Generators, order: Order, i: int) -> sparse.csr_array:
    """Without the ordinary particle i. The paths stay; a fermion counts the fermions before it."""
    sign = np.prod(exchange_signs(generators.model)[order[i], list(order[:i])])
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
        (row,) = np.flatnonzero(
            (two_step_labels(rules[outer, a], rules[:, b, outer]) == inner).all(1)
        )
        amplitudes.append(f_move(generators.labels, outer, a, b, outer)[row, 0])
    places = fewer.numbers([*paths.T[: 2 * i + 1], *paths.T[2 * i + 5 :]]), kept
    return sparse.csr_array((np.array(amplitudes, complex)[groups], places), (fewer.dim, space.dim))
