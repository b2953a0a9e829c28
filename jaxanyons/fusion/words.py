"""Words in the generators, multiplied out once each.

Millions of hops share a few thousand matrices. `Words` numbers the matrices it has met and keeps
a table of (matrix, generator) → product, so that extending many words at once is one look-up.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .. import _memory
from .._arrays import distinct
from ..models.access import exchange_signs
from .generators import Generators, Move, Order
from .paths import ZERO

# A d×d matrix as the (entries per row, columns, values) of its CSR form.
Rows = tuple[np.ndarray, np.ndarray, np.ndarray]
# Matrices count as equal if two random projections of them agree on this grid.
_GRID = 1e-10
_BATCH_ROWS = 2**18


class Words:
    """A growing list of d×d matrices. A word is an index into it."""

    def __init__(self, generators: Generators, order: Order) -> None:
        self.generators, self.n_anyons = generators, len(order)
        self.dim = generators.space(order).dim
        signs = exchange_signs(generators.model)[np.ix_(order, order)]
        # Ordinary bosons: every word is the number 1.
        self.trivial = len(generators.labels.charges) == 1 and bool((signs == 1).all())
        self.orders: list[Order] = []  # the order of the charges after each word
        self._matrices: list[Rows] = []
        self._known: dict[tuple[Order, bytes], int] = {}
        self._products = np.full((64, len(Move) * self.n_anyons), -1, dtype=np.int32)
        self._probes = np.exp(2j * np.pi * np.random.default_rng(0).random((2, self.dim, 2)))
        self._bytes = self._checked_bytes = 0
        self._empty: dict[Order, int] = {}
        self.empty(order)

    def empty(self, order: Order) -> int:
        """The word with no move, on anyons in that order."""
        if order not in self._empty:
            identity = sparse.csr_array(sparse.identity(self.dim, dtype=complex))
            self._empty[order] = int(self.add(identity, [order])[0])
        return self._empty[order]

    def then(
        self, words: np.ndarray, moves: np.ndarray | int, positions: np.ndarray | int
    ) -> np.ndarray:
        """Each word followed by a `Move` at a position."""
        letters = np.multiply(moves, self.n_anyons, dtype=np.int64) + positions
        pairs = words.astype(np.int64) * self._products.shape[1] + letters
        products = self._products.take(pairs)
        if products.min(initial=0) >= 0:
            return products
        missing = np.unique(pairs[self._products.take(pairs) < 0])
        batch = max(_BATCH_ROWS // self.dim, 1)
        for start in range(0, len(missing), batch):
            self._multiply(missing[start : start + batch])
        return self._products.take(pairs)

    def projected(self, words: np.ndarray, positions: np.ndarray, channel: int) -> np.ndarray:
        """W† P W, where P projects the pair at a position, after W, on a fusion channel."""
        examples, groups = distinct([words, positions])
        results = np.empty(len(examples), dtype=np.int32)
        for group, i in enumerate(examples):
            walk = self.matrix(words[i])
            projector = self.generators.projector(self.orders[words[i]], positions[i], channel)
            # No move ever follows a projector, so its order is not needed.
            results[group] = self.add((walk.conj().T @ projector @ walk).tocsr(), [()])[0]
        return results[groups]

    def matrix(self, word: int) -> sparse.csr_array:
        return self.stack([word])

    def stack(self, words: Sequence[int] | np.ndarray) -> sparse.csr_array:
        """The words' matrices one above the other: (len(words) · d, d)."""
        return _stacked([self._matrices[word] for word in words], self.dim, diagonal=False)

    def add(self, stack: sparse.csr_array, orders: Sequence[Order]) -> np.ndarray:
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
        while len(self.orders) > len(self._products):
            self._products = np.vstack([self._products, np.full_like(self._products, -1)])
        self._check_memory()
        return words

    def _check_memory(self) -> None:
        """The number of distinct words is not known in advance, so watch it grow."""
        if self._bytes > 1.2 * self._checked_bytes:
            self._checked_bytes = self._bytes
            _memory.require(
                self._bytes,
                f"storing the braid matrices of {self.n_anyons} anyons (d = {self.dim:,})",
                "Use fewer anyons per column, or no momentum in y.",
            )

    def _multiply(self, pairs: np.ndarray) -> None:
        words, letters = np.divmod(pairs, self._products.shape[1])
        orders, factors = [], []
        for word, letter in zip(words.tolist(), letters.tolist(), strict=True):
            move, position = divmod(letter, self.n_anyons)
            order, matrix = self.generators.move(self.orders[word], Move(move), position)
            orders.append(order)
            factors.append((matrix.indptr[1:] - matrix.indptr[:-1], matrix.indices, matrix.data))
        products = self.add(_stacked(factors, self.dim, diagonal=True) @ self.stack(words), orders)
        self._products[words, letters] = products


def _stacked(matrices: Sequence[Rows], dim: int, diagonal: bool) -> sparse.csr_array:
    """The matrices one above the other, or along the diagonal."""
    counts, columns, values = (np.concatenate(part) for part in zip(*matrices, strict=True))
    starts = np.concatenate([[0], np.cumsum(counts)])
    if diagonal:
        columns = columns + np.repeat(np.arange(len(matrices)) * dim, np.diff(starts[::dim]))
    index = np.int32 if max(len(counts), len(values)) < 2**31 else np.int64
    shape = (len(counts), len(counts) if diagonal else dim)
    return sparse.csr_array((values, columns.astype(index), starts.astype(index)), shape=shape)
