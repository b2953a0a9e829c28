"""The braid word of moving all the anyons by some cells."""

from collections.abc import Sequence

import numpy as np

from ..arrays.host import sort_columns
from ..configurations.braiding import Braiding
from ..fusion.generators import Move
from ..fusion.words import Words


def translation_words(
    braiding: Braiding,
    words: Words,
    start: np.ndarray,
    sites: np.ndarray,
    cells: Sequence[np.ndarray],
) -> np.ndarray:
    """The words `start`, followed by moving the configurations `sites` by `cells` (x, y)."""
    keys = braiding.keys(sites)
    sort_columns(keys)
    result = start.copy()
    along_x, along_y = cells
    up = np.flatnonzero(along_y)
    result[up] = _along_y(braiding, words, result[up], keys.take(up, axis=1), along_y[up])

    active = np.flatnonzero(along_x)
    limit = braiding.system.lattice.size[0] - along_x[active]
    crossings = (braiding.x_of_key.take(keys.take(active, axis=1)) >= limit).sum(axis=0)
    if braiding.system.encircles_an_end:
        most = 2 * crossings > len(keys)
        result[active[most]] = _full_turn(words, result[active[most]], crossings[most])
        crossings[most] = 0
    # On closed paths, all N crossing is the identity.
    crossings[crossings == len(keys)] = 0
    for done in range(crossings.max(initial=0)):
        active, crossings = active[crossings > done], crossings[crossings > done]
        result[active] = words.then(result[active], Move.RIGHT, len(keys) - 1)
    return result


def _full_turn(words: Words, result: np.ndarray, crossings: np.ndarray) -> np.ndarray:
    """If m > N/2 anyons cross the boundary, apply a full turn's phase and move N - m back."""
    count = words.n_anyons
    for place in range(count):
        result = words.then(result, Move.DOWN, place)
    for done in range(count - crossings.min(initial=count)):
        back = np.flatnonzero(count - crossings > done)
        result[back] = words.then(result[back], Move.LEFT, 0)
    return result


def _along_y(
    braiding: Braiding, words: Words, result: np.ndarray, keys: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """An anyon crosses the y seam from the top of its column, then passes below the rest."""
    columns = braiding.column_of_key.take(keys)
    crosses = braiding.y_of_key.take(keys) >= braiding.system.lattice.size[1] - cells
    for column, crossing in zip(columns, crosses, strict=True):
        active = np.flatnonzero(crossing)
        others, own = columns.take(active, axis=1), column[active]
        bottom = (others < own).sum(axis=0, dtype=np.int16)
        place = (others <= own).sum(axis=0, dtype=np.int16) - 1
        result[active] = words.then(result[active], Move.UP, place)
        while (above := place > bottom).any():
            active, bottom, place = active[above], bottom[above], place[above] - 1
            result[active] = words.then(result[active], Move.CLOCKWISE, place)
    return result
