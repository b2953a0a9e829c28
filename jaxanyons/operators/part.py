"""A term's couplings, with the tables that they need."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from ..arrays.traced import is_traced, numpy_for
from ..common.types import Array
from ..kernels.matvec import TermTable
from ..space.rows import Rows, kept_with_rows
from .clusters import ClusterTerm
from .term import Term


class Part(NamedTuple):
    """One term of a sum. It has one table for all its hops, or one for each of a few `places`.

    Gates on different bonds share one compiled program, since `places` is an array.
    A table whose place is -1 repeats an earlier one, and does not count.
    """

    couplings: Array
    tables: tuple[TermTable, ...]
    places: Array | None = None

    @classmethod
    def of(cls, term: Term, rows: Rows, couplings: Array, weights: Array | None = None) -> "Part":
        """With a table for each nonzero weight, if they are few and not traced."""
        if isinstance(term, ClusterTerm) and weights is not None and not is_traced(weights):
            # A gate that is switched off has any one table, so that it stacks with the others.
            places = np.flatnonzero(weights).tolist() or [0]
            if len(places) <= term.most_single_tables(rows):
                tables = tuple(term.table_of(rows, place) for place in places)
                return cls(couplings, tables, np.array(places, np.int32))
        return cls(couplings, (term.table(rows),))

    def covering(self, other: "Part", term: Term, rows: Rows) -> "Part":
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

    def by_table(self) -> Iterator[tuple[Array, TermTable]]:
        """Each table with its couplings. The first is never a repeat."""
        yield self.couplings, self.tables[0]
        for i, table in enumerate(self.tables[1:], 1):
            assert self.places is not None
            yield self.couplings * (self.places[i] >= 0), table

    def on_device(self, term: Term, rows: Rows, device: jax.Device) -> "Part":
        """With copies of the tables, which are kept."""
        places = [None] if self.places is None else self.places.tolist()
        kept = _copies(rows, term, device)
        keys = list(zip(places, map(jax.tree.structure, self.tables), strict=True))
        for key, table in zip(keys, self.tables, strict=True):
            if key not in kept:
                kept[key] = jax.device_put(table, device)
        return self._replace(tables=tuple(kept[key] for key in keys))


@kept_with_rows
def _copies(rows: Rows, term: Term, device: jax.Device) -> dict[Hashable, TermTable]:
    return {}
