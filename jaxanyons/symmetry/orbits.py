"""Translation orbits of configurations: one representative of each, and the shift to it.

A configuration is *anchored* if an anyon of the first species is in the first period. An orbit has
at most N anchored members, however large the lattice, and only those are ever enumerated.
Which member represents it, and the order of the rows, are chosen for speed.
"""

import copy

import numpy as np

from ..arrays.threads import argsort, by_spans, for_each, spans, threaded
from ..configurations.system import System
from .native import twins
from .translations import Shifts

# Along a longer period the anyons are so dilute that the seam's place does not matter.
_LONGEST_CENTRED = 128
_CHUNK = 2**16


class Orbits:
    """Finds representatives, and then maps any configuration to its row.

    If it `is_native`, the loops over all configurations run in C++, with the same results.
    """

    def __init__(self, shifts: Shifts) -> None:
        self._shifts, self.ranking = shifts, shifts.ranking
        self._anchors = range(self.ranking.species[0].stop if shifts.count > 1 else 1)
        sizes = shifts.n_sites, shifts.line, shifts.cell, shifts.minor, shifts.count
        self.numbering = twins.Numbering(shifts.system.n_anyons, *sizes)
        self.is_native = twins.can_list(shifts.system, self.ranking, shifts.count)

    @property
    def by_translation(self) -> "Orbits":
        """What hops are located with. Under a larger group it also numbers *images* of the rows."""
        return self

    def representatives(self) -> tuple[np.ndarray, np.ndarray]:
        """One configuration of each orbit, (N, orbits), and whether a shift leaves it unchanged."""
        least_in = self._least_in_natively if self.is_native else self._least_in
        found = list(threaded(least_in, spans(0, self.ranking.size, _CHUNK)))
        sites, symmetric = (np.concatenate(part, axis=-1) for part in zip(*found, strict=True))
        del found
        least = self._shifts.from_ranked(sites)
        if self._shifts.count > 1:
            sites = by_spans(lambda own: centred(self._shifts, least[:, own]), len(least.T))
        return sites, symmetric

    def _least_in(self, span: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """Keep the most compact anchored member: hops seldom change which one that is."""
        sites = self.ranking.unrank(*span)
        if len(self.ranking.species) == 1:
            # The last site decides nearly every time, and finding it needs no sort.
            for anchor in self._anchors[:0:-1]:
                candidate = self._shifts.shifted_unsorted(
                    sites, sites[anchor] // self._shifts.cell
                ).max(axis=0)
                sites = sites.take(np.flatnonzero(candidate >= sites[-1]), axis=1)
        symmetric = np.zeros(sites.shape[1], dtype=bool)
        for anchor in self._anchors[:0:-1]:
            candidate, shift = self._anchored(sites, anchor)
            less, equal = np.zeros_like(symmetric), np.ones_like(symmetric)
            for theirs, ours in zip(candidate[::-1], sites[::-1], strict=True):
                less |= equal & (theirs < ours)
                equal &= theirs == ours
            kept = np.flatnonzero(~less)
            sites, symmetric = sites.take(kept, axis=1), (symmetric | equal & (shift != 0))[kept]
        return sites, symmetric

    def _least_in_natively(self, span: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        first = self.ranking.unrank(span[0], span[0] + 1)
        return twins.least_members(self.numbering, first, span[1] - span[0])

    def native_index(self) -> twins.Index:
        """What `locate` reads, for its native twin."""
        ranked = self._shifts.to_ranked(np.arange(self._shifts.n_sites, dtype=np.int16))
        last, by_site = self.ranking.table()
        return twins.Index(ranked, last, by_site.astype(np.int64), self._row, self._shift)

    def index(self, rows: np.ndarray) -> None:
        """Adopt `rows` (N, count), any one member of each orbit, as what `locate` returns."""
        narrow = rows.shape[1] < 2**31
        self.is_native &= narrow  # C++ numbers the rows in 32 bits
        self._row = np.full(self.ranking.size, -1, np.int32 if narrow else np.int64)
        self._shift = np.zeros(
            self.ranking.size if self._shifts.count > 1 else 0, self.ranking.dtype
        )

        def enter_span(span: tuple[int, int]) -> None:
            sites = self._shifts.to_ranked(rows[:, slice(*span)])
            if self.is_native:
                twins.enter(self.numbering, self.native_index(), span[0], sites)
            else:
                self._enter(span[0], sites)

        for_each(enter_span, spans(0, rows.shape[1], _CHUNK))

    def renumbered(self, numbers: np.ndarray, in_place: bool = False) -> "Orbits":
        """One whose `locate` returns numbers[row] in place of each row, or -1."""
        new, old = copy.copy(self), np.asarray(self._row)
        if numbers.max() >= 2**31:
            new._row, new.is_native = np.empty(len(old), np.int64), False
        elif not in_place:
            new._row = np.empty_like(old)
        numbers = numbers.astype(new._row.dtype)

        def renumber_span(span: tuple[int, int]) -> None:
            new._row[slice(*span)] = numbers.take(old[slice(*span)])

        for_each(renumber_span, spans(0, len(old), _CHUNK))
        return new

    def _enter(self, first_row: int, sites: np.ndarray) -> None:
        """Enter every anchored member of some consecutive rows in the index."""
        for anchor in self._anchors:
            anchored, shift = self._anchored(sites, anchor)
            ranks = self.ranking.rank(anchored)
            self._row[ranks] = np.arange(first_row, first_row + len(ranks))
            if self._shifts.count > 1:
                self._shift[ranks] = shift

    def locate(self, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row of each configuration (-1 if it has none), and the shift that takes it there."""
        anchored, shift = self._anchored(self._shifts.to_ranked(sites), 0)
        ranks = self.ranking.rank(anchored).astype(np.intp)
        if self._shifts.count > 1:
            shift = self._shifts.difference(self._shift.take(ranks), shift)
        return self._row.take(ranks), shift

    def stabilisers(self, sites: np.ndarray) -> np.ndarray:
        """(candidates, count): every shift that fixes each configuration, padded with 0."""
        first, origin = self._anchored(self._shifts.to_ranked(sites), 0)
        found = []
        for anchor in self._anchors:
            candidate, shift = self._anchored(self._shifts.to_ranked(sites), anchor)
            found.append(self._shifts.difference(shift, origin) * (candidate == first).all(axis=0))
        return np.sort(found, axis=0)

    def _anchored(self, sites: np.ndarray, anchor: int) -> tuple[np.ndarray, np.ndarray]:
        """Move one anyon to the first period. Also returns the shift that undoes this."""
        shift = sites[anchor] // self._shifts.cell
        return self._shifts.moved_back(sites, shift), shift


def centred(group: Shifts, sites: np.ndarray) -> np.ndarray:
    """Shift each configuration to its least moment of inertia about the lattice's middle.

    That keeps the anyons away from the seams, and a hop in x never calls for a shift in y, so
    the words are short and few. The middle is a little off centre, which settles most ties.
    """
    lattice = group.system.lattice
    shifts = np.zeros(sites.shape[1], dtype=sites.dtype)
    axes = zip(lattice.positions.T, group.periods, lattice.size, strict=True)
    for cells, period, length in axes:
        shifts *= period
        if 1 < period <= _LONGEST_CENTRED:
            places = (
                np.add.outer(np.arange(length), np.arange(0, length, length // period)) % length
            )
            weights = (8 * places - 4 * length + 5) ** 2
            weights = weights.astype(np.min_scalar_type(len(sites) * weights.max()))
            moments = sum(weights.take(row, axis=0) for row in cells[sites].astype(int))
            shifts += np.argmin(moments, axis=1).astype(sites.dtype)
    return group.moved(sites, shifts)


def by_columns(system: System, sites: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The `chosen` configurations, ordered by every anyon's column and only then by their heights.

    Hops in y then stay among nearby rows, and hops in x read a few other runs of rows in step,
    with the same words. This suits caches, and leaves less to exchange between devices.
    """
    keys = by_spans(lambda own: _keys(system, sites.take(chosen[own], axis=1)), len(chosen))
    order = np.lexsort(keys) if len(keys) > 1 else argsort(keys[0])
    return by_spans(lambda own: chosen.take(order[own]), len(order))


def _keys(system: System, sites: np.ndarray) -> np.ndarray:
    """(words, count), with the leading word last."""
    columns = system.lattice.size[0]
    height = system.lattice.n_sites // columns
    x = sites // height
    keys, bound = [np.zeros(sites.shape[1], dtype=np.int64)], 1
    for digits, radix in ((x, columns), (sites - x * height, height)):
        for digit in digits:
            if bound * radix >= 2**63:
                keys, bound = [np.zeros_like(keys[0]), *keys], 1
            keys[0] *= radix
            keys[0] += digit
            bound *= radix
    return np.array(keys)
