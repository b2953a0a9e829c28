"""The half turn that swaps what is on the two ends of a bond."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays.traced import is_traced, numpy_for
from ...common.types import Array
from ...configurations.gathering import gather
from ...configurations.system import System
from ...fusion.generators import Letter, Move
from ...fusion.words import Words
from ...lattices import Lattice
from ...runtime import memory
from ...space.basis import Basis, sector_of
from ...space.rows import Rows
from ...tables.hops import HopLister, Hops
from ..clusters import (
    ClusterTerm,
    Site,
    Translates,
    bond_between,
    bond_clusters,
    checked_site,
    require_single_anyons,
)
from ..operator import Operator, single_term

# A hop while it is listed, and then in its table.
_HOP_BYTES = 16


def exchange(basis: Basis, a: Sequence[int] | int, b: Sequence[int] | int) -> Operator:
    """The unitary that swaps what is on two bonded sites, by a counter-clockwise half turn.

    The turn stays in a thin strip round the bond, and has no phase from a flux or a field. An
    empty site is the vacuum. `.adjoint()` is clockwise. The exchanges of all the bonds of a basis
    are pytrees of one structure, so they share compiled code, and can be stacked for `lax.scan`.

    Args:
        basis: with no momentum, and with at most one anyon on a site.
        a, b: sites, in either order. Across a boundary they may count on, as 7 and 8 on a ring of
            8, or be wrapped, as 7 and 0, where that names one bond.

    Example:
        >>> import jaxanyons as ja
        >>> pair = ja.Basis(ja.models.semion(), ja.lattices.chain(2, periodic=False), 2)
        >>> ja.exchange(pair, 0, 1).to_scipy().toarray().round(12).imag
        array([[1.]])
    """
    sector = sector_of(basis)
    system, lattice = sector.system, sector.system.lattice
    system.model.require_braiding("An exchange")
    require_single_anyons(system, "an exchange")
    if sector.symmetry.order > 1:
        raise ValueError("an exchange on one bond breaks the rotation. Build the Basis without it.")
    if sector.symmetry.size > 1:
        raise ValueError(
            "an exchange on one bond breaks the translation symmetry, which the sector "
            f"{sector.momentum} needs. Build the Basis with no momentum."
        )
    if is_traced(a, b):
        raise TypeError(
            "the sites of an exchange cannot be traced. Make the gates first, and pass one as an "
            "argument; or for lax.scan stack them: jax.tree.map(lambda *x: jnp.stack(x), *gates)"
        )
    weights = np.zeros((*lattice.size, len(lattice.bonds)))
    weights[_named_bond(lattice, checked_site(lattice, a), checked_site(lattice, b))] = 1
    # Where the two senses are one operator, this shows that it is Hermitian.
    senses = (0.5, 0.5) if _squares_to_one(system) else (1, 0)
    term = Exchange(bond_clusters(lattice))
    return single_term(sector, term, np.kron(weights, senses), weights=weights)


def _named_bond(lattice: Lattice, a: Site, b: Site) -> tuple[int, int, int]:
    """The cell of the bond between two sites, and its number in the cell."""
    size, periodic = np.array(lattice.size), np.array(lattice.periodic)
    in_cell = range(len(lattice.sites))
    names = [site[: len(lattice.shape)] for site in (a, b)]
    for site, name in zip((a, b), names, strict=True):
        if not (periodic | (site[:2] == site[:2] % size)).all() or site[2] not in in_cell:
            raise ValueError(
                f"site {name} lies outside the lattice, whose shape is {lattice.shape}"
            )

    def same(first: np.ndarray, second: Sequence[int]) -> bool:
        return not np.where(periodic, (first - second) % size, first - second).any()

    found = [
        (bond, back)
        for bond, (start, end, *step) in enumerate(lattice.bonds)
        for back, (first, last) in enumerate([(a, b), (b, a)])
        if (start, end) == (first[2], last[2]) and same(np.add(first[:2], step), last[:2])
    ]
    if unwrapped := bond_between(lattice, a, b):
        found = [unwrapped]
    if not found:
        raise ValueError(f"an exchange needs a bond, but {names[0]} and {names[1]} have none")
    if len(found) > 1:
        raise ValueError(
            f"{len(found)} bonds join the sites {names[0]} and {names[1]} of a {lattice}. Name one "
            "by not wrapping them: across a boundary, count on to L or back to -1."
        )
    bond, back = found[0]
    x, y = ((a, b)[back][:2] % size).tolist()
    return x, y, bond


def _squares_to_one(system: System) -> bool:
    """Whether a full turn of any two of the anyons round each other leaves no trace."""
    model = system.model
    turns = (
        model.r_move(a, b, c) @ model.r_move(b, a, c)
        for a, b in set(itertools.combinations(system.order, 2))
        for c in np.flatnonzero(model.fusion_rules[a, b]).tolist()
    )
    return all(np.abs(turn - np.eye(len(turn))).max() < 1e-13 for turn in turns)


@dataclass(frozen=True)
class Exchange(ClusterTerm):
    """Each bond has two couplings: counter-clockwise, and clockwise."""

    def label(self, system: System) -> str:
        return "exchange"

    def norm_bound(self, rows: Rows) -> float:
        return 2 * self.n_places(rows.symmetry)

    def norm_bound_with(self, rows: Rows, couplings: Array) -> Array:
        return numpy_for(couplings).abs(couplings).sum()

    def adjoint(self, couplings: Array) -> Array:
        return self.by_place(couplings)[..., ::-1].conj().reshape(couplings.shape)

    def share_of_rows(self, system: System) -> float:
        return 1  # on two empty sites it is the identity

    def lister(self, rows: Rows, words: Words, places: Sequence[int] | None = None) -> HopLister:
        return _Lister(rows, words, Translates(rows.symmetry, self.clusters, places))


class _Lister(HopLister):
    words: Words

    def __init__(self, rows: Rows, words: Words, bonds: Translates) -> None:
        super().__init__(rows, words)
        count = max(len(bonds.places), 1)
        self._bonds, self.rows_per_chunk = bonds, max(2**16 // count, 1)
        job = f"The table of exchanges on {count:,} bonds"
        memory.require(2 * _HOP_BYTES * count * rows.count, job, "Use a smaller system.")

    def chunks(self, targets: Iterable[np.ndarray]) -> Iterator[Hops]:
        return map(self._hops, targets)

    def _hops(self, targets: np.ndarray) -> Hops:
        """Two for each row and bond."""
        bonds, count = self._bonds, len(self._bonds.places)
        rows, bond = np.repeat(targets, count), np.tile(np.arange(count), len(targets))
        sites = self.rows.sites.take(rows, axis=1)
        start, end = bonds.stops[:, bond].astype(sites.dtype)
        swapped = np.where(sites == start, end, np.where(sites == end, start, sites))
        moved = np.flatnonzero((swapped != sites).any(axis=0))
        # Word 0 is the identity.
        sources, words = rows.copy(), np.zeros((len(rows), 2), np.int32)
        if len(moved):
            sites, swapped = sites.take(moved, axis=1), swapped.take(moved, axis=1)
            sources[moved] = self.rows.orbits.locate(swapped)[0]
            if not self.words.trivial:
                words[moved] = self._words(sites, swapped, bond[moved])
        couplings = (2 * bonds.places[bond, None] + (0, 1)).ravel()
        entries = self.number([words.ravel(), couplings, 0 * couplings, 0 * couplings + 1])
        return Hops(np.repeat(rows, 2), np.repeat(sources, 2), entries)

    def _words(self, sites: np.ndarray, swapped: np.ndarray, bond: np.ndarray) -> np.ndarray:
        """(count, 2): from `sites` to `swapped`, the inverses of the two senses of exchange."""
        braiding, walks = self.rows.braiding, self._bonds.walks[0, bond]
        there = sites == self._bonds.stops[:, None, bond]
        anyons, taken = there.argmax(axis=1), there.any(axis=1)
        words = np.empty((len(bond), 2), np.int32)

        # An anyon that is alone hops to the other end.
        alone = np.flatnonzero(~taken.all(axis=0))
        mover, lineup = anyons[taken[1, alone] * 1, alone], braiding.lineup(sites)
        home, goal = lineup.places[mover, alone], braiding.lineup(swapped).places[mover, alone]
        walk = walks[alone] + taken[1, alone]
        words[alone] = braiding.walk(self.words, lineup.keys, alone, walk, home, goal)[:, None]

        # Of two, one goes up to the other, they change places, and the other returns the same way.
        both = np.flatnonzero(taken.all(axis=0))
        pair, walk = anyons[:, both], walks[None, both]
        forth, places = gather(braiding, self.words, sites[:, both], pair, walk)
        back, _ = gather(braiding, self.words, swapped[:, both], pair[::-1], walk)
        for sense, move in enumerate((Move.CLOCKWISE, Move.COUNTERCLOCKWISE)):
            words[both, sense] = self.words.sandwiched(back, Letter((), move, 0), forth, places)
        return words
