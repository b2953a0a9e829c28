"""Words in the generators: the d×d matrices of hops and translations, each known by a number.

`Words` keeps a table of (word, generator) → word, so that extending many words at once is one
look-up. A word is a product of *stages*. `multiplied.py` has words of one stage, and `SpelledWords`
a stage for every generator.
"""

import abc
import functools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..arrays.host import distinct
from ..runtime import memory
from .generators import Generators, Letter, Move, Order
from .paths import ZERO


class Words(abc.ABC):
    """A growing list of words."""

    def __init__(self, generators: Generators, order: Order) -> None:
        self.generators, self.n_anyons = generators, len(order)
        self.dim = generators.space(order).dim
        signs = generators.model.exchange_signs[np.ix_(order, order)]
        # Ordinary bosons: every word is the number 1.
        self.trivial = len(generators.labels.charges) == 1 and bool((signs == 1).all())
        self.orders: list[Order] = []  # the order of the charges after each word
        self._products = np.full((64, len(Move) * self.n_anyons), -1, dtype=np.int32)
        self._whole_products: dict[Letter, dict[int, int]] = {}
        self._empty: dict[Order, int] = {}
        self.empty(order)

    def empty(self, order: Order) -> int:
        """The word with no move, on anyons in that order."""
        if order not in self._empty:
            self._empty[order] = self._new_empty(order)
        return self._empty[order]

    def then(
        self, words: np.ndarray, moves: np.ndarray | int, positions: np.ndarray | int
    ) -> np.ndarray:
        """Each word followed by a `Move` at a position."""
        while len(self.orders) > len(self._products):
            self._products = np.vstack([self._products, np.full_like(self._products, -1)])
        pairs = np.multiply(moves, self.n_anyons, dtype=np.int64) + positions
        pairs = words.astype(np.int64) * self._products.shape[1] + pairs
        products = self._products.take(pairs)
        if products.min(initial=0) >= 0:
            return products
        old, codes = np.divmod(np.unique(pairs[products < 0]), self._products.shape[1])
        letters = [
            Letter(self.orders[word], Move(code // self.n_anyons), code % self.n_anyons)
            for word, code in zip(old.tolist(), codes.tolist(), strict=True)
        ]
        self._products[old, codes] = self._extended(old.tolist(), letters)
        return self._products.take(pairs)

    def then_whole(self, words: np.ndarray, letter: Letter) -> np.ndarray:
        """Each word followed by a letter that is no `Move`, on whichever order it has left."""
        examples, groups = distinct([words])
        known, old = self._whole_products.setdefault(letter, {}), words[examples].tolist()
        if new := [word for word in old if word not in known]:
            letters = [letter._replace(order=self.orders[word]) for word in new]
            known.update(zip(new, self._extended(new, letters).tolist(), strict=True))
        return np.array([known[word] for word in old], np.int32)[groups]

    def sandwiched(
        self, returns: np.ndarray, letter: Letter, words: np.ndarray, positions: np.ndarray
    ) -> np.ndarray:
        """V† L W for each V of `returns` and W of `words`, with L the `letter` at a position."""
        examples, groups = distinct([returns, words, positions])
        results = [
            self._sandwiched(back, letter._replace(order=self.orders[word], position=place), word)
            for back, word, place in np.array([returns, words, positions]).T[examples].tolist()
        ]
        return np.array(results, dtype=np.int32)[groups]

    def matrix(self, word: int) -> sparse.csr_array:
        return self.stack([word])

    def apply(self, word: int | None, columns: np.ndarray) -> np.ndarray:
        """matrix(word) @ columns, stage by stage."""
        factors = []
        while word is not None:
            factor, word = self.last_stage(word)
            factors.append(factor)
        for factor in reversed(factors):
            columns = self.factors([factor]) @ columns
        return columns

    def undo(self, word: int | None, columns: np.ndarray) -> np.ndarray:
        """matrix(word)† @ columns, stage by stage."""
        while word is not None:
            factor, word = self.last_stage(word)
            columns = self.factors([factor]).conj().T @ columns
        return columns

    @abc.abstractmethod
    def last_stage(self, word: int) -> tuple[int, int | None]:
        """The number of the factor that acts last, and the word before it, if there is one."""

    @abc.abstractmethod
    def factors(self, numbers: Sequence[int] | np.ndarray) -> sparse.csr_array:
        """The matrices of some factors, one above the other: (len(numbers) · d, d)."""

    def stack(self, words: Sequence[int] | np.ndarray) -> sparse.csr_array:
        """The same for whole words, which by default are single factors."""
        return self.factors(words)

    @abc.abstractmethod
    def _new_empty(self, order: Order) -> int: ...

    @abc.abstractmethod
    def _extended(self, words: list[int], letters: list[Letter]) -> np.ndarray:
        """Each word followed by its letter."""

    @abc.abstractmethod
    def _sandwiched(self, back: int, letter: Letter, word: int) -> int:
        """back† · letter · word."""


class SpelledWords(Words):
    """Words that stay strings of letters, whose matrices are made only on request.

    Products of generators fill in, so for a large d it is cheaper to apply them one by one.
    """

    def __init__(self, generators: Generators, order: Order) -> None:
        self._letters: dict[Letter | None, int] = {None: 0}  # None is the identity
        self._stages: list[tuple[int, int | None]] = []
        super().__init__(generators, order)

    def last_stage(self, word: int) -> tuple[int, int | None]:
        return self._stages[word]

    def spelling(self, word: int | None) -> list[Letter]:
        """Its letters, from the one that acts first."""
        known, letters = list(self._letters), []
        while word is not None:
            factor, word = self._stages[word]
            letters.append(known[factor])
        return [letter for letter in reversed(letters) if letter is not None]

    def factors(self, numbers: Sequence[int] | np.ndarray) -> sparse.csr_array:
        known = list(self._letters)
        return self._products_of([[x for x in [known[n]] if x is not None] for n in numbers])

    def stack(self, words: Sequence[int] | np.ndarray) -> sparse.csr_array:
        return self._products_of([self.spelling(word) for word in words])

    def _products_of(self, spellings: list[list[Letter]]) -> sparse.csr_array:
        # A translation repeats one letter, whose matrix may be too large for `generators` to keep.
        products, matrix_of = [], functools.lru_cache(1)(self.generators.matrix)
        for letters in spellings:
            matrices = map(matrix_of, letters)
            product = next(matrices) if letters else sparse.identity(self.dim, complex, "csr")
            for matrix in matrices:
                memory.require(
                    50 * product.nnz * int(np.diff(matrix.indptr).max()),
                    f"multiplying out a braid on {self.dim:,} fusion states",
                    "Use fewer anyons per column, no momentum in y, or a ring without `ends`.",
                )
                product = matrix @ product
                product.data[np.abs(product.data) < ZERO] = 0
                product.eliminate_zeros()
            products.append(product)
        return sparse.csr_array(
            products[0] if len(products) == 1 else sparse.vstack(products, "csr")
        )

    def _new(self, before: int | None, letter: Letter | None, order: Order) -> int:
        if before is not None and self._stages[before] == (0, None):
            before = None
        self._stages.append((self._letters.setdefault(letter, len(self._letters)), before))
        self.orders.append(order)
        return len(self.orders) - 1

    def _new_empty(self, order: Order) -> int:
        return self._new(None, None, order)

    def _extended(self, words: list[int], letters: list[Letter]) -> np.ndarray:
        spellings = map(self.generators.spelled, letters)
        return np.array([self._followed(*pair) for pair in zip(words, spellings, strict=True)])

    def _sandwiched(self, back: int, letter: Letter, word: int) -> int:
        undoing = [step.adjoint() for step in reversed(self.spelling(back))]
        return self._followed(word, [letter, *undoing])

    def _followed(self, word: int, letters: list[Letter]) -> int:
        for letter in letters:
            word = self._new(word, letter, letter.after)
        return word
