"""What a term tells the kernels: the hops that each row gathers."""

import abc
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ..arrays.host import distinct
from ..basis.rows import Rows
from ..fusion.words import Words

_HOPS_PER_CHUNK = 2**18


class Hops(NamedTuple):
    """out[target] += entry · in[source], in the order of the targets."""

    targets: np.ndarray
    sources: np.ndarray
    entries: np.ndarray


class Entry(NamedTuple):
    """The d×d matrix couplings[coupling] · character(shift) · √crowding · word†.

    The adjoint appears because a row gathers along the reverse of the hops that leave it.
    """

    word: int
    coupling: int
    shift: int
    crowding: int


class Factors(Protocol):
    """What a table reads of `Words`."""

    dim: int

    def last_stage(self, word: int) -> tuple[int, int | None]: ...

    def factors(self, numbers: Sequence[int] | np.ndarray) -> sparse.csr_array: ...

    def stack(self, words: Sequence[int] | np.ndarray) -> sparse.csr_array: ...


class HopLister(abc.ABC):
    """Lists a term's hops, chunk by chunk. Every hop's reverse must be among them too."""

    def __init__(self, rows: Rows, words: Factors) -> None:
        self.rows, self.words = rows, words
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


ListerFor = Callable[[Rows, Words], HopLister]
