"""Words that are multiplied out, once each: the right form while d is small.

Millions of hops share a few thousand matrices, and different spellings often give the same one.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..arrays.threads import spans
from .generators import Generators, Letter, Order
from .paths import ZERO
from .words import Words

# A d×d matrix as the (entries per row, columns, values) of its CSR form.
Rows = tuple[np.ndarray, np.ndarray, np.ndarray]
# Matrices count as equal if two random projections of them agree on this grid.
_GRID = 1e-10
_BATCH_ROWS = 2**18


class TooManyWords(MemoryError):
    """The matrices have passed the size that they were allowed."""


class MultipliedWords(Words):
    """Each word is one stage, whose factor has the word's own number."""

    def __init__(self, generators: Generators, order: Order, most_bytes: float = np.inf) -> None:
        self._matrices: list[Rows] = []
        self._known: dict[tuple[Order, bytes], int] = {}
        dim = generators.space(order).dim
        self._probes = np.exp(2j * np.pi * np.random.default_rng(0).random((2, dim, 2)))
        self._bytes = 0
        self._most_bytes = most_bytes
        super().__init__(generators, order)

    def last_stage(self, word: int) -> tuple[int, int | None]:
        return word, None

    def factors(self, numbers: Sequence[int] | np.ndarray) -> sparse.csr_array:
        return _stacked([self._matrices[word] for word in numbers], self.dim, diagonal=False)

    def followed_by(
        self, words: np.ndarray, conjugates: np.ndarray, others: "MultipliedWords", then: np.ndarray
    ) -> np.ndarray:
        """Each word, conjugated if so marked, and `then` one of the `others`. That ends it."""
        products, self._most_bytes = [], np.inf
        for own in (slice(*span) for span in spans(0, len(words), _BATCH_ROWS // self.dim)):
            first = self.stack(words[own].tolist())
            marked = np.repeat(conjugates[own], np.diff(first.indptr[:: self.dim]))
            first.data = np.where(marked, first.data.conj(), first.data)
            second = _stacked(
                [others._matrices[word] for word in then[own]], self.dim, diagonal=True
            )
            products.append(self._add(second @ first, [()] * len(words[own])))
        return np.concatenate(products)

    def _new_empty(self, order: Order) -> int:
        return int(
            self._add(sparse.csr_array(sparse.identity(self.dim, dtype=complex)), [order])[0]
        )

    def _extended(self, words: list[int], letters: list[Letter]) -> np.ndarray:
        products = []
        for start, stop in spans(0, len(words), max(_BATCH_ROWS // self.dim, 1)):
            matrices = map(self.generators.matrix, letters[start:stop])
            left = [(m.indptr[1:] - m.indptr[:-1], m.indices, m.data) for m in matrices]
            stack = _stacked(left, self.dim, diagonal=True) @ self.stack(words[start:stop])
            products.append(self._add(stack, [letter.after for letter in letters[start:stop]]))
        return np.concatenate(products)

    def _sandwiched(self, back: int, letter: Letter, word: int) -> int:
        product = self.matrix(back).conj().T @ self.generators.matrix(letter) @ self.matrix(word)
        # No move ever follows, so the order is not needed.
        return int(self._add(product.tocsr(), [()])[0])

    def _add(self, stack: sparse.csr_array, orders: Sequence[Order]) -> np.ndarray:
        """Number the stacked matrices, reusing the number of any that is known."""
        stack.data[np.abs(stack.data) < ZERO] = 0
        stack.eliminate_zeros()
        images = (stack @ self._probes[0]).reshape(-1, self.dim, 2)
        prints = np.ascontiguousarray((images * self._probes[1]).sum(axis=1)).view(float)
        prints = np.rint(prints / _GRID).astype(np.int64)
        counts = np.diff(stack.indptr).astype(np.int32).reshape(-1, self.dim)
        bounds = stack.indptr[:: self.dim].tolist()
        words = np.empty(len(orders), dtype=np.int32)
        for i, order in enumerate(orders):
            words[i] = self._known.setdefault((order, prints[i].tobytes()), len(self.orders))
            if words[i] == len(self.orders):
                part = slice(bounds[i], bounds[i + 1])
                rows = counts[i].copy(), stack.indices[part].copy(), stack.data[part].copy()
                self._matrices.append(rows)
                self.orders.append(order)
                self._bytes += sum(array.nbytes for array in rows)
        if self._bytes > self._most_bytes:
            raise TooManyWords
        return words


def _stacked(matrices: Sequence[Rows], dim: int, diagonal: bool) -> sparse.csr_array:
    """The matrices one above the other, or along the diagonal."""
    counts, columns, values = (np.concatenate(part) for part in zip(*matrices, strict=True))
    starts = np.concatenate([[0], np.cumsum(counts)])
    if diagonal:
        columns = columns + np.repeat(np.arange(len(matrices)) * dim, np.diff(starts[::dim]))
    index = np.int32 if max(len(counts), len(values)) < 2**31 else np.int64
    shape = (len(counts), len(counts) if diagonal else dim)
    return sparse.csr_array((values, columns.astype(index), starts.astype(index)), shape=shape)
