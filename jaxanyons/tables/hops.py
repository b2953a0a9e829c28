"""The *hops* of a term: the nonzero blocks of its matrix, each from one row to another."""

import abc
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays.host import distinct
from ..fusion.words import Words
from ..space.rows import Rows

_HOPS_PER_CHUNK = 2**18


class Hops(NamedTuple):
    """out[target] += entry · in[source], in the order of the targets."""

    targets: np.ndarray
    sources: np.ndarray
    entries: np.ndarray

    def only(self, chosen: np.ndarray) -> "Hops":
        """Those that a mask or some indices pick."""
        places = np.flatnonzero(chosen) if chosen.dtype == bool else chosen  # a mask is slower
        return Hops(*(array.take(places) for array in self))


class Entry(NamedTuple):
    """The matrix couplings[coupling] · character(element) · √crowding · (phase · word)†.

    `word` is a braid word, `crowding` the bosonic factor n (n' + 1), and `phase` one of `Gauge`.
    The adjoint appears because a row gathers along the reverse of the hops that leave it.
    With an antiunitary element, the result of the word is conjugated.
    """

    word: int
    coupling: int
    element: int
    crowding: int
    phase: int = 0


class Stack:
    """Matrices of one `height`, one above the other, which are read as `Words` are."""

    def __init__(self, matrices: sparse.csr_array, height: int) -> None:
        self.matrices, self.height = matrices, height

    def last_stage(self, word: int) -> tuple[int, int | None]:
        return word, None

    def stack(self, words: Sequence[int] | np.ndarray) -> sparse.csr_array:
        lines = np.asarray(words, np.int64)[:, None] * self.height + np.arange(self.height)
        return self.matrices[lines.ravel()]

    factors = stack

    def nonzeros(self, words: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For each nonzero number of some words: the word's place, its row, column and value."""
        found = self.stack(words).tocoo()
        return *np.divmod(found.row.astype(np.int64), self.height), found.col, found.data

    def adjoints(self) -> "Stack":
        count, width = self.matrices.shape[0] // self.height, self.matrices.shape[1]
        word, row, column, values = self.nonzeros(np.arange(count))
        places, shape = (word * width + column, row), (count * width, self.height)
        return Stack(sparse.csr_array((values.conj(), places), shape), width)


# What a table reads its matrices from. Each has the shape (source row's length, target row's).
Factors = Words | Stack


class HopLister(abc.ABC):
    """Lists a term's hops, chunk by chunk, from the rows of `source_layout` to those of `layout`.

    Within one system, every hop's reverse must be among them too.
    """

    def __init__(self, rows: Rows, words: Factors) -> None:
        self.rows, self.words = rows, words
        self.layout = self.source_layout = rows.layout
        self.entries: dict[Entry, int] = {}
        moves = rows.system.n_anyons * len(rows.braiding.walks.neighbours)
        self.rows_per_chunk = max(_HOPS_PER_CHUNK // max(moves, 1), 1)

    @abc.abstractmethod
    def chunks(self, targets: Iterable[np.ndarray]) -> Iterator[Hops]:
        """The hops into each ascending array of rows. Every run must give the same."""

    def number(self, fields: Sequence[np.ndarray]) -> np.ndarray:
        """The number of each hop's entry, from an array for each field of `Entry`."""
        examples, groups = distinct(fields)
        found = map(Entry, *(field[examples].tolist() for field in fields))
        numbers = [self.entries.setdefault(entry, len(self.entries)) for entry in found]
        return np.array(numbers, dtype=np.int32).take(groups)

    def listed_entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The word, coupling and group element of each entry so far, and its further factor."""
        fields = np.array(list(self.entries), np.int64).reshape(-1, len(Entry._fields))
        word, coupling, element, crowding, phase = fields.T
        return word, coupling, element, np.sqrt(crowding) * self.rows.symmetry.gauge.factors(-phase)


ListerFor = Callable[[Rows, Words], HopLister]
