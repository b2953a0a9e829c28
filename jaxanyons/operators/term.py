"""What every term of a Hamiltonian provides. The terms themselves are in `terms/`.

A term is Σ_i couplings[i] · O_i. It holds no array, so it can be a static argument of `jit`.
"""

import abc
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import ClassVar

import jax
import numpy as np
from scipy import sparse

from ..arrays.traced import numpy_for
from ..common.types import Array
from ..configurations.system import System
from ..fusion.words import Words
from ..kernels.matvec import TermTable
from ..kernels.table import Table
from ..space.rows import Rows, kept_with_rows
from ..space.sector import Sector
from ..symmetry.group import Symmetry
from ..tables.building import TableForm, build_table, table_form
from ..tables.export import Blocks, ListedBlock, hop_blocks, listed_blocks
from ..tables.hops import HopLister, ListerFor
from ..tables.path_hops import new_lister
from .supports import Supports, on_sites

# Systems this small are solved from their matrices, so they keep the hops that `to_scipy` lists.
_KEPT_AMPLITUDES = 2**12


@dataclass(frozen=True)
class Deferred:
    """A table that is built when it is first needed, and then kept with its rows."""

    build: Callable[[], Table]

    def __reduce__(self) -> tuple[object, ...]:
        """It is pickled as the table."""
        return operator.getitem, ([self.build()], 0)


@dataclass(frozen=True)
class Term(abc.ABC):
    loops: ClassVar[bool] = False  # see `Action`
    keeps_turns: ClassVar[bool] = False  # whatever its couplings; otherwise `supports` tells

    @abc.abstractmethod
    def label(self, system: System) -> str:
        """Its name in messages and in stored files. It must never change."""

    @abc.abstractmethod
    def norm_bound(self, rows: Rows) -> float:
        """A bound on its norm when no coupling is larger than 1."""

    def norm_bound_with(self, rows: Rows, couplings: Array) -> Array:
        """A bound on its norm with those couplings."""
        return self.norm_bound(rows) * numpy_for(couplings).abs(couplings).max(initial=0)

    def sizes(self, couplings: Array) -> Array:
        """For each coupling, the size of the operator that it belongs to: usually its modulus."""
        return numpy_for(couplings).abs(couplings)

    @abc.abstractmethod
    def table(self, rows: Rows) -> TermTable:
        """What the kernels read. It is built once, and serves all couplings and sectors."""

    @abc.abstractmethod
    def blocks(self, rows: Rows, characters: np.ndarray, couplings: np.ndarray) -> Blocks:
        """Its matrix, for `to_scipy`. The `characters` are those of the sector that it acts on."""

    def adjoint(self, couplings: Array) -> Array:
        """The couplings of the adjoint. This is right where every O_i is Hermitian."""
        return couplings.conj()

    def summands(self, couplings: Array) -> dict["Term", Array]:
        """Itself as a sum of terms, if it can have some of those in common with another term."""
        return {self: couplings}

    def supports(self, symmetry: Symmetry, couplings: np.ndarray) -> list[Supports] | None:
        """Where it acts, to find its symmetries. With None it is taken to have none."""
        return None

    def require_kept(self, sector: Sector) -> None:  # noqa: B027 (most terms keep them all)
        """Raise ValueError if it leads out of that sector, whatever its couplings."""

    def diagonal(self, couplings: Array, table: Array) -> Array:
        raise NotImplementedError(f"{self} is not diagonal")


@dataclass(frozen=True)
class HopTerm(Term):
    """A term that moves anyons, or acts on their fusion space."""

    @abc.abstractmethod
    def lister(self, rows: Rows, words: Words) -> HopLister:
        """Lists its hops. An entry's `coupling` counts through the flattened couplings."""

    def lister_for(self, couplings: np.ndarray) -> ListerFor:
        """`lister`, or one that leaves out hops whose couplings are 0."""
        return self.lister

    def table(self, rows: Rows) -> Table:
        return self.deferred_table(rows).build()

    def deferred_table(self, rows: Rows) -> "Deferred":
        return Deferred(partial(_hop_table, rows, self, table_form(rows.layout)))

    def blocks(self, rows: Rows, characters: np.ndarray, couplings: np.ndarray) -> Blocks:
        @cache
        def lister() -> HopLister:
            return new_lister(rows, self.lister_for(couplings), rows.braiding.new_words)

        def listing(chunks: Iterator[np.ndarray]) -> Iterator[ListedBlock]:
            if rows.count * rows.layout.fusion_dim > _KEPT_AMPLITUDES:
                yield from listed_blocks(lister(), chunks)
                return
            kept, acting = _listings(rows, self), (couplings != 0).tobytes()
            for chunk in chunks:
                known = kept.get(key := chunk.tobytes())
                if known is None or known[0] != acting:
                    known = kept[key] = acting, next(listed_blocks(lister(), iter([chunk])))
                yield known[1]

        return partial(hop_blocks, listing, characters, couplings.ravel())


@dataclass(frozen=True)
class DiagonalTerm(Term):
    """A term that only counts anyons, and so is one number for each row."""

    def row_data(self, rows: Rows, sites: np.ndarray) -> np.ndarray:
        """What `diagonal` needs to know of configurations (N, count): small integers (k, count).

        By default that is the sites, whose table all such terms and the observables share.
        """
        return sites

    def diagonal(self, couplings: Array, table: Array) -> Array:
        """Its value on each row, (count,), from `row_data`, in NumPy and in JAX alike.

        Index the couplings with `arrays.gathers.lookup`, whose derivative needs no scatter.
        """
        return couplings * table[0]

    def table(self, rows: Rows) -> jax.Array:
        is_default = type(self).row_data is DiagonalTerm.row_data
        return rows.sites_on_devices if is_default else _diagonal_table(rows, self)

    def blocks(self, rows: Rows, characters: np.ndarray, couplings: np.ndarray) -> Blocks:
        def block(targets: np.ndarray) -> sparse.csr_array:
            values = self.diagonal(couplings, self.row_data(rows, rows.sites[:, targets]))
            d, size = rows.layout.fusion_dim, len(targets) * rows.layout.fusion_dim
            places = np.arange(size), (targets[:, None] * d + np.arange(d)).ravel()
            return sparse.csr_array((np.repeat(values, d), places), (size, rows.count * d))

        return lambda chunks: (partial(block, targets) for targets in chunks)


@dataclass(frozen=True)
class Constant(DiagonalTerm):
    """What a number stands for in `H + 2`: one coupling, times the identity."""

    keeps_turns = True

    def label(self, system: System) -> str:
        return "constant"

    def norm_bound(self, rows: Rows) -> float:
        return 1

    def supports(self, symmetry: Symmetry, couplings: np.ndarray) -> list[Supports]:
        return [on_sites(symmetry, self, couplings)]

    def row_data(self, rows: Rows, sites: np.ndarray) -> np.ndarray:
        return np.ones((1, sites.shape[1]), np.int8)


@kept_with_rows
def _hop_table(rows: Rows, term: HopTerm, form: TableForm) -> Table:
    return build_table(rows, term.lister, form)


@kept_with_rows
def _listings(rows: Rows, term: HopTerm) -> dict[bytes, tuple[bytes, ListedBlock]]:
    """By the rows of a block: which couplings were not 0 when it was last listed, and its hops."""
    return {}


@kept_with_rows
def _diagonal_table(rows: Rows, term: DiagonalTerm) -> jax.Array:
    return rows.on_devices(partial(term.row_data, rows))
