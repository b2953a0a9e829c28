"""Hops along the bonds, which braid the anyons that they pass."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays.threads import spans, threaded
from ...arrays.traced import numpy_for, product
from ...common.types import Array, Charge, Numbers
from ...configurations.system import System
from ...fusion.words import Words
from ...space.basis import Basis, sector_of
from ...space.path_rows import has_path_rows
from ...space.rows import Rows
from ...space.sector import Sector
from ...symmetry.group import Symmetry
from ...symmetry.native import twins
from ...symmetry.orbits import Orbits
from ...tables.hops import HopLister, Hops
from ..algebra import add, subtract
from ..bonds import most_neighbours, per_bond, per_charge, stacked, walk_classes
from ..operator import Operator, single_term, terms_of
from ..peierls import hopping_fields, peierls_phases
from ..supports import Supports, on_bonds
from ..term import HopTerm
from ..term_sum import TermSum


def hopping(
    basis: Basis,
    t: Numbers | Mapping[Charge, Numbers] = 1.0,
    *,
    flux: Numbers | Mapping[Charge, Numbers] = (0, 0),
    field: Numbers | Mapping[Charge, Numbers] | None = None,
) -> Operator:
    """H = -Σ_bonds (t e^(iφ) hop + h.c.), where each hop braids the anyons that it passes.

    Each of `t`, `flux` and `field` may be {charge: value}. A charge left out has the default.

    Args:
        t: a number, one for each bond of the cell, or (Lx, Ly, bonds per cell); (L,) for a
            chain. A complex value is the amplitude along the bond's own direction.
        flux: (Φx, Φy) in flux quanta, spread evenly over the bonds. One particle on the square
            lattice has E = -2t Σ cos(2π(n - Φ)/L).
        field: a uniform magnetic field of field / (Lx Ly) flux quanta per cell, so that a
            counter-clockwise loop round a cell gains exp(2πi field / (Lx Ly)). On a torus it must
            be an integer. The default is the `field` of the basis, and a momentum sector of a
            torus takes no other.

    Example:
        >>> import jaxanyons as ja
        >>> basis = ja.Basis(ja.models.semion(), ja.lattices.square(4, 3), 2)
        >>> ja.hopping(basis, t=(1, 0.5), flux=(0.25, 0)).shape
        (132, 132)
    """
    sector = sector_of(basis)
    amplitudes = _amplitudes(sector, t)
    phases = peierls_phases(sector, flux, hopping_fields(sector.symmetry, field))
    return single_term(sector, Hopping(), _both_ways(-product(sector.dtype, amplitudes, phases)))


def _amplitudes(sector: Sector, t: object) -> Array:
    given = per_charge(sector.system, "t", t, 1.0).values()
    return stacked(sector.dtype, [per_bond(sector, "t", own) for own in given])


def without_phases(H: TermSum, t: object) -> TermSum:
    """H, whose hopping has the amplitudes `t`, with neither its flux nor its field."""
    return H.with_couplings(H.couplings | {Hopping(): _both_ways(-_amplitudes(H.target, t))})


def hopping_part(H: object) -> TermSum:
    """The hopping of H alone. Nothing else in H may move anyons."""
    whole = terms_of(H)
    terms = whole if isinstance(whole, TermSum) else whole.terms
    products = [] if isinstance(whole, TermSum) else whole.beside_terms
    for inner in (inner for own in products for factor in own.factors for inner in factor.sums()):
        if Hopping() in inner.parts or inner.direction:
            raise ValueError(
                "H moves anyons inside a product, where neither a flux nor the current on a bond "
                f"is defined: {whole.formula()}"
            )
    if terms is None or Hopping() not in terms.parts:
        raise ValueError("H has no hopping, so nothing flows, and a flux does not change it")
    return terms.with_couplings({Hopping(): terms.couplings[Hopping()]})


def with_flux(H: object, flux: Numbers) -> Operator:
    """H with a further flux through the torus."""
    old = hopping_part(H)
    phases = peierls_phases(old.target, flux, [np.zeros(())])
    couplings = old.couplings[Hopping()] * _both_ways(phases)
    # The old couplings cancel exactly.
    return Operator(add(subtract(terms_of(H), old), old.with_couplings({Hopping(): couplings})))


def _both_ways(forward: Array) -> Array:
    return numpy_for(forward).stack([forward, forward.conj()], axis=-1)


@dataclass(frozen=True)
class Hopping(HopTerm):
    """Couplings (species, cells of a period in x, in y, bonds per cell, direction).

    The species are in order of (count, charge), and direction 0 is the bond's own. In a magnetic
    sector, the table has the phases by which the bonds of other periods differ.
    """

    def label(self, system: System) -> str:
        return "hopping"

    def norm_bound(self, rows: Rows) -> float:
        return rows.system.n_anyons * most_neighbours(rows)

    def adjoint(self, couplings: Array) -> Array:
        return couplings.conj()[..., ::-1]

    def supports(self, symmetry: Symmetry, couplings: np.ndarray) -> list[Supports]:
        found = []
        for species, own in enumerate(couplings):
            forward, back = (on_bonds(symmetry, (self, species), own[..., way]) for way in (0, 1))
            found += [forward, back._replace(sites=back.sites[:, ::-1])]
        return found

    def lister(self, rows: Rows, words: Words) -> HopLister:
        index = rows.hop_index()
        is_native = not has_path_rows(rows.symmetry) and index.is_native
        return (_NativeLister if is_native else _Lister)(rows, words, index)


class _Moves(NamedTuple):
    """Every anyon of some rows along every bond. Arrays are (N, neighbours, rows), flattened."""

    rows: np.ndarray
    allowed: np.ndarray
    sites: np.ndarray  # (N, ..) after the move
    elements: np.ndarray
    chosen: np.ndarray  # the places of the allowed moves, row by row; and for each of those:
    targets: np.ndarray
    sources: np.ndarray
    fields: list[np.ndarray]  # all those of its `Entry` but the word


class _Lister(HopLister):
    words: Words

    def __init__(self, rows: Rows, words: Words, index: Orbits) -> None:
        super().__init__(rows, words)
        self._braiding, self._walks, self._index = rows.braiding, rows.braiding.walks, index
        classes, charges = walk_classes(rows.symmetry), list(rows.system.counts)
        # A hop's coupling is that of its reverse, after those of the species before.
        kind = np.min_scalar_type(len(charges) * (int(classes.max()) + 1))
        self._backwards = (classes.take(self._walks.outgoing, mode="clip") ^ 1).astype(kind)
        species = np.array([charges.index(a) for a in rows.system.order])
        self._species = (species * (classes.max() + 1)).astype(kind)
        self._neighbours = self._walks.neighbours.astype(rows.sites.dtype)
        # {charge: the phase of each move}, like `_backwards`; empty if there are none.
        self._move_phases = {
            a: rows.symmetry.gauge.of_walks(a).take(self._walks.outgoing)
            for a in rows.symmetry.gauge.heights
        }

    def chunks(self, targets: Iterable[np.ndarray]) -> Iterator[Hops]:
        # Words are made in one thread, so that every run numbers them alike.
        return map(self._hops, threaded(self._moves, targets))

    def _moves(self, rows: np.ndarray) -> _Moves:
        system = self.rows.system
        sites = self.rows.sites.take(rows, axis=1)
        goals = np.ascontiguousarray(self._neighbours.take(sites, axis=1).swapaxes(0, 1))
        allowed, crowding = goals >= 0, None
        if system.hard_core:
            for site in sites:
                allowed &= goals != site
        else:
            crowding = np.ones(goals.shape, dtype=np.int32)
            for part, stacks in zip(self._index.ranking.species, system.stacking, strict=True):
                own = sites[part]
                there = (goals[part, None] == own[:, None]).sum(axis=1)
                crowding[part] = (own[:, None] == own).sum(axis=1)[:, None] * (there + 1)
                allowed[part] &= (there == 0) | stacks
                # Identical bosons on one site give one hop, with the factor √(n (n' + 1)).
                allowed[part][1:] &= (own[1:] != own[:-1])[:, None]
        moved = np.empty((len(sites), *goals.shape), dtype=sites.dtype)
        moved[:] = sites[:, None, None]
        for i, site in enumerate(sites):
            moved[i, i] += (goals[i] - site) * allowed[i]
        moved = moved.reshape(len(sites), -1)
        sources, elements = self._index.locate(moved)
        allowed &= sources.reshape(goals.shape) >= 0

        width = len(rows)
        by_row = np.arange(allowed.size, dtype=np.int32).reshape(-1, width).T
        chosen = by_row[allowed.reshape(-1, width).T].astype(np.intp)
        targets = np.repeat(rows, allowed.reshape(-1, width).sum(axis=0, dtype=np.int32))
        couplings = (
            self._backwards.take(sites, axis=1).swapaxes(0, 1) + self._species[:, None, None]
        )
        fields = [own.take(chosen) for own in (couplings, elements)]
        fields.append(
            np.broadcast_to(np.int8(1), chosen.shape) if crowding is None else crowding.take(chosen)
        )
        if self._move_phases:
            anyons = zip(system.order, sites, strict=True)
            phases = np.take([self._move_phases[a].take(own, axis=1) for a, own in anyons], chosen)
            phases += self.rows.symmetry.phases(moved, elements).take(chosen)
            fields.append(phases % self.rows.symmetry.gauge.denominator)
        return _Moves(rows, allowed, moved, elements, chosen, targets, sources.take(chosen), fields)

    def _hops(self, moves: _Moves) -> Hops:
        words = np.broadcast_to(np.int8(0), moves.chosen.shape)
        if not self.words.trivial:
            words = self._hop_words(moves).take(moves.chosen)
        return Hops(moves.targets, moves.sources, self.number([words, *moves.fields]))

    def _hop_words(self, moves: _Moves) -> np.ndarray:
        shape = moves.allowed.shape
        sites = self.rows.sites.take(moves.rows, axis=1)
        walks = np.ascontiguousarray(self._walks.outgoing.take(sites, axis=1).swapaxes(0, 1))
        lineup = self._braiding.lineup(sites)
        arrival = self._braiding.keys(np.einsum("iizr->izr", moves.sites.reshape(-1, *shape)))
        goal = np.zeros(shape, dtype=lineup.places.dtype)
        for key in lineup.keys:
            goal += key < arrival
        goal -= self._braiding.keys(sites)[:, None] < arrival

        words = np.tile(self._braiding.start(self.words, lineup.keys), shape[0] * shape[1])
        seam = self._walks.seam[0].take(walks, mode="clip") != 0
        braided = np.flatnonzero(moves.allowed & (seam | (goal != lineup.places[:, None])))
        anyon_bond = braided // shape[2]
        rows = braided - anyon_bond * shape[2]
        home = lineup.places.take(anyon_bond // shape[1] * shape[2] + rows)
        words[braided] = self._braiding.walk(
            self.words, lineup.keys, rows, walks.take(braided), home, goal.take(braided)
        )
        braided = np.flatnonzero(moves.allowed.ravel() & (moves.elements != 0))
        moved, elements = moves.sites.take(braided, axis=1), moves.elements[braided]
        words[braided] = self.rows.symmetry.words(
            self._braiding, self.words, words[braided], moved, elements
        )
        return words


class _NativeLister(_Lister):
    """The same hops, faster. C++ finds their sources, and sorts them into classes of equal entries.

    It knows no matrix: the entry of a class is what `_Lister` finds for one of its hops.
    """

    def __init__(self, rows: Rows, words: Words, index: Orbits) -> None:
        super().__init__(rows, words, index)
        self._example_rows, self.rows_per_chunk = self.rows_per_chunk, 4 * self.rows_per_chunk
        self._of_class: dict[bytes, int] = {}

    def chunks(self, targets: Iterable[np.ndarray]) -> Iterator[Hops]:
        rows, braids = self.rows, not self.words.trivial
        moves = twins.Moves.of(self._walks, self._backwards, rows.symmetry.shifts, braids)
        for charge, phases in self._move_phases.items():  # there is at most one
            heights = rows.symmetry.gauge.heights[charge]
            denominator = rows.symmetry.gauge.denominator
            moves = moves._replace(denominator=denominator, phases=phases, heights=heights)
        index, numbering = self._index.native_index(), self._index.numbering

        def classified(own: np.ndarray) -> twins.Classified:
            return twins.classified_hops(numbering, index, moves, own, rows.sites.take(own, axis=1))

        def as_hops(pair: tuple[twins.Classified, np.ndarray]) -> Hops:
            found, entries = pair
            return Hops(found.targets, found.sources, entries.take(found.classes))

        return threaded(as_hops, map(self._with_entries, threaded(classified, targets)))

    def _with_entries(self, found: twins.Classified) -> tuple[twins.Classified, np.ndarray]:
        """With the entry of each class."""
        new = [i for i, key in enumerate(found.keys) if key not in self._of_class]
        if new:
            entries = self._entries_of(found, found.examples[new]).tolist()
            self._of_class.update(zip((found.keys[i] for i in new), entries, strict=True))
        narrow = np.min_scalar_type(len(self.entries))
        return found, np.array([self._of_class[key] for key in found.keys], narrow)

    def _entries_of(self, found: twins.Classified, chosen: np.ndarray) -> np.ndarray:
        """List the whole rows of some hops in NumPy, and pick those hops out."""
        targets = found.targets[chosen]
        rows = np.unique(targets)
        parts = (rows[slice(*span)] for span in spans(0, len(rows), self._example_rows))
        pieces = [self._hops(self._moves(part)) for part in parts]
        listed = Hops(*map(np.concatenate, zip(*pieces, strict=True)))
        places = chosen - found.targets.searchsorted(targets) + listed.targets.searchsorted(targets)
        assert np.array_equal(listed.sources[places], found.sources[chosen])
        return listed.entries[places]
