"""Braid matrices as padded tensors.

A sparse d×d matrix is a sum of *layers*, each with at most one entry per row: a column index and a
value. A hop becomes one *piece* per layer, and pieces are graded by what they cost to apply.
"""

import itertools
from enum import IntEnum

import numpy as np

from .._arrays import places_in_runs
from ..fusion.paths import ZERO
from .hops import HopLister


class Grade(IntEnum):
    """A piece fits in a slot of its own grade or a higher one."""

    SCALAR = 0
    DIAGONAL = 1
    GENERAL = 2


class Layers:
    """The pieces of every entry that a lister has met.

    Layer 0 is the identity, coefficient 0 is zero, and piece 0 is their product, for padding.

    Attributes:
        first, count: (entries,) the pieces of each entry.
        grade, layer, coefficient: (pieces,).
        coefficients: {(coupling, shift, constant factor): its number}.
    """

    def __init__(self, lister: HopLister) -> None:
        self._lister, d = lister, lister.words.dim
        self._columns = [np.arange(d, dtype=np.min_scalar_type(d - 1))[None]]
        self._values = [np.ones((1, d), dtype=complex)]
        self.n_layers = 1
        # word -> (first layer, layers, grade of the first, factor)
        self._words: dict[int, tuple[int, int, int, complex]] = {}
        self.coefficients: dict[tuple[int, int, complex], int] = {(0, 0, 0): 0}
        self.first = self.count = np.zeros(0, dtype=np.int32)
        self.grade = np.zeros(1, dtype=np.int8)
        self.layer = self.coefficient = np.zeros(1, dtype=np.int32)

    def tensors(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns and the values, (layers, d)."""
        return np.concatenate(self._columns), np.concatenate(self._values)

    def update(self) -> None:
        """Take in the lister's new entries."""
        entries = list(itertools.islice(self._lister.entries, len(self.count), None))
        if not entries:
            return
        if words := sorted({entry[0] for entry in entries} - self._words.keys()):
            self._split(words)
        rows = []
        for word, coupling, shift, crowding in entries:
            *layers, factor = self._words[word]
            key = (coupling, shift, factor * crowding**0.5)
            rows.append((*layers, self.coefficients.setdefault(key, len(self.coefficients))))
        layer, count, grade, coefficient = np.array(rows, dtype=np.int32).T
        place = places_in_runs(count)
        grades = np.where(place == 0, np.repeat(grade, count), Grade.GENERAL)
        for name, new in {
            "first": len(self.grade) + np.cumsum(count) - count,
            "count": count,
            "grade": grades,
            "layer": np.repeat(layer, count) + place,
            "coefficient": np.repeat(coefficient, count),
        }.items():
            old = getattr(self, name)
            setattr(self, name, np.concatenate([old, new.astype(old.dtype)]))

    def _split(self, words: list[int]) -> None:
        """Layer the words' adjoints. A diagonal gets its own layer where that costs none extra."""
        d, stack = self._lister.words.dim, self._lister.words.stack(words).tocoo()
        word, column = np.divmod(stack.row.astype(np.int64), d)
        line = word * d + stack.col
        on_diagonal = column == stack.col
        order = np.argsort(2 * line + ~on_diagonal, kind="stable")
        word, column, line, on_diagonal = (a[order] for a in (word, column, line, on_diagonal))
        values = stack.data[order].conj()

        per_line = np.bincount(line, minlength=len(words) * d)
        diagonal = np.zeros(len(words) * d, dtype=complex)
        diagonal[line[on_diagonal]] = values[on_diagonal]
        count = per_line.reshape(-1, d).max(axis=1)
        split = (per_line - (diagonal != 0)).reshape(-1, d).max(axis=1) < count
        depth = places_in_runs(per_line) + (split[word] & (diagonal[line] == 0))
        spread = np.abs(diagonal.reshape(-1, d) - diagonal[::d, None]).max(axis=1)
        scalar = split & (count == 1) & (spread < ZERO)

        stored = count * ~scalar
        first = np.cumsum(stored) - stored
        kept = ~scalar[word]
        where = (first[word] + depth)[kept], line[kept] % d
        self._columns.append(np.tile(self._columns[0], (stored.sum(), 1)))
        self._values.append(np.zeros((stored.sum(), d), dtype=complex))
        self._columns[-1][where], self._values[-1][where] = column[kept], values[kept]
        fields = (
            (self.n_layers + first) * ~scalar,
            count,
            Grade.GENERAL - split.astype(int) - scalar,
            np.where(scalar, diagonal[::d], 1),
        )
        self._words.update(zip(words, zip(*(f.tolist() for f in fields), strict=True), strict=True))
        self.n_layers += int(stored.sum())
