"""A term's couplings, with the tables that they need."""

from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple, cast

import jax
import numpy as np

from ..arrays.threads import by_spans
from ..arrays.traced import is_traced, numpy_for
from ..common.types import Array
from ..kernels.matvec import TermTable
from ..space.rows import Rows, kept_with_rows
from ..space.sizes import is_large
from .clusters import ClusterTerm
from .term import Constant, Deferred, DiagonalTerm, HopTerm, Term


def checked_couplings(couplings: Array, dtype: np.dtype) -> Array:
    """In `dtype`, if they fit."""
    with np.errstate(over="ignore"):
        cast = numpy_for(couplings).asarray(couplings).astype(dtype)
    if not (is_traced(cast) or np.isfinite(cast).all()):
        raise ValueError(f"a coupling is too large for {dtype}")
    return cast


class Stored(NamedTuple):
    """A diagonal term with its present couplings is `factor` × the real `values` (1, rows)."""

    factor: Array
    values: jax.Array


class Part(NamedTuple):
    """One term of a sum. It has one table for all its hops, or one for each of a few `places`.

    Gates on different bonds share one compiled program, since `places` is an array.
    A table whose place is -1 repeats an earlier one, and does not count.
    A diagonal term that is slow to work out may have it `stored` as well.
    The hops of a large system are deferred, since a search may need only those of half a sector.
    """

    couplings: Array
    tables: tuple[TermTable | Deferred, ...]
    places: Array | None = None
    stored: Stored | None = None

    @classmethod
    def of(cls, term: Term, rows: Rows, couplings: Array, weights: Array | None = None) -> "Part":
        """With a table for each nonzero weight, if they are few and not traced."""
        if isinstance(term, ClusterTerm) and weights is not None and not is_traced(weights):
            # A gate that is switched off has any one table, so that it stacks with the others.
            places = np.flatnonzero(weights).tolist() or [0]
            if len(places) <= term.most_single_tables(rows):
                tables = tuple(term.table_of(rows, place) for place in places)
                return cls(couplings, tables, np.array(places, np.int32))
        if isinstance(term, HopTerm) and is_large(rows.layout):
            return cls(couplings, (term.deferred_table(rows),))
        return cls(couplings, (term.table(rows),), stored=_stored(term, rows, couplings))

    def on_rows(self, term: Term, rows: Rows) -> "Part":
        """The same couplings, with the tables of other rows."""
        places = self.places
        if places is None or is_traced(places) or places.ndim > 1:  # or stacked
            return Part.of(term, rows, self.couplings)
        return Part.of(term, rows, self.couplings, np.bincount(places[places >= 0]))

    def built(self) -> "Part":
        first = self.tables[0]
        return self._replace(tables=(first.build(),)) if isinstance(first, Deferred) else self

    def mapped(self, function: Callable[[Array], Array]) -> "Part":
        """With a multiple or the adjoint of its couplings."""
        stored = self.stored and self.stored._replace(factor=function(self.stored.factor))
        return self._replace(couplings=function(self.couplings), stored=stored)

    def plus(self, other: "Part", term: Term, rows: Rows) -> "Part":
        """The sum of two parts of one term."""
        dtype, stored = rows.layout.dtype, None
        couplings = checked_couplings(self.couplings + other.couplings, dtype)
        if self.stored and other.stored:
            (a, first), (b, second) = self.stored, other.stored
            if first is second:
                stored = Stored(checked_couplings(a + b, dtype), first)
            elif not np.ndim(a + b):  # nor stacked
                stored = _stored(term, rows, couplings)
        return self._covering(other, term, rows)._replace(couplings=couplings, stored=stored)

    def _covering(self, other: "Part", term: Term, rows: Rows) -> "Part":
        """With tables for the hops of both."""
        if self.places is None or self.places is other.places:
            return self
        if other.places is None:
            return self._replace(tables=other.tables, places=None)
        if self.places.ndim == 1 and not is_traced(self.places, other.places):  # nor stacked
            both = np.append(self.places, other.places)
            return Part.of(term, rows, self.couplings, np.bincount(both[both >= 0]))
        xp = numpy_for(self.places, other.places)
        repeats = (other.places[..., None] == self.places[..., None, :]).any(axis=-1)
        places = xp.append(self.places, xp.where(repeats, -1, other.places), axis=-1)
        return Part(self.couplings, self.tables + other.tables, places)

    def by_table(self, term: Term) -> Iterator[tuple[Term, Array, TermTable]]:
        """Each table with its action and its couplings. The first is never a repeat."""
        if self.stored:
            yield Constant(), *self.stored
            return
        first, *others = cast(tuple[TermTable, ...], self.built().tables)
        yield term, self.couplings, first
        for i, table in enumerate(others, 1):
            assert self.places is not None
            yield term, self.couplings * (self.places[i] >= 0), table

    def on_device(self, term: Term, rows: Rows, device: jax.Device) -> "Part":
        """With copies of the tables, which are kept."""
        places = [None] if self.places is None else self.places.tolist()
        kept, tables = _copies(rows, term, device), self.built().tables
        keys = list(zip(places, map(jax.tree.structure, tables), strict=True))
        for key, table in zip(keys, tables, strict=True):
            if key not in kept:
                kept[key] = jax.device_put(table, device)
        stored = self.stored and Stored(self.stored[0], jax.device_put(self.stored[1], device))
        return self._replace(tables=tuple(kept[key] for key in keys), stored=stored)


def _stored(term: Term, rows: Rows, couplings: Array) -> Stored | None:
    if not (isinstance(term, DiagonalTerm) and term.loops) or is_traced(couplings):
        return None
    if (known := np.asarray(couplings)).imag.any():
        return None
    real = np.ascontiguousarray(known.real)

    def values(sites: np.ndarray) -> np.ndarray:
        def some(span: slice) -> np.ndarray:
            return np.asarray(term.diagonal(real, term.row_data(rows, sites[:, span])))

        return by_spans(some, sites.shape[1])[None]

    return Stored(np.ones((), known.dtype), rows.on_devices(values))


@kept_with_rows
def _copies(rows: Rows, term: Term, device: jax.Device) -> dict[Hashable, TermTable]:
    return {}
