"""Listing what each row gathers: its hops, or the fusion projectors on its bonds."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._arrays import distinct, threaded
from ..basis.rows import Rows

_HOPS_PER_CHUNK = 2**18


class Hops(NamedTuple):
    """out[target] += entry · in[source], in the order of the targets."""

    targets: np.ndarray
    sources: np.ndarray
    entries: np.ndarray


class _Moves(NamedTuple):
    """Every anyon of some rows along every bond. Arrays are (N, neighbours, rows), flattened."""

    rows: np.ndarray
    allowed: np.ndarray
    walks: np.ndarray
    sites: np.ndarray  # (N, ..) after the move
    sources: np.ndarray
    shifts: np.ndarray
    crowding: np.ndarray | None


def bond_classes(rows: Rows) -> np.ndarray:
    """For each walk, its number once walks that the sector's translations relate are merged."""
    system = rows.system
    shape = (*system.lattice.size, len(system.lattice.bonds), 2)
    merged = (*(n // p for n, p in zip(shape[:2], system.periods, strict=True)), *shape[2:])
    return np.broadcast_to(
        np.arange(math.prod(merged), dtype=np.int32).reshape(merged), shape
    ).ravel()


class HopLister:
    """Lists hops (`channel` None) or projectors, chunk by chunk.

    An entry is (word, coupling, shift, crowding), and stands for the d×d matrix
    couplings[coupling] · character(shift) · √crowding · word†. The adjoint appears because a row
    gathers along the reverse of the hops that leave it.
    """

    def __init__(self, rows: Rows, channel: int | None) -> None:
        self._rows, self._channel = rows, channel
        self._braiding, self._walks = rows.braiding, rows.braiding.walks
        self.words = rows.braiding.new_words()
        self.entries: dict[tuple[int, ...], int] = {}
        self._classes = bond_classes(rows)
        charges = list(rows.system.counts)
        self._species = np.array([charges.index(a) for a in rows.system.order], dtype=np.int32)
        self._neighbours = self._walks.neighbours.astype(rows.sites.dtype)
        self.rows_per_chunk = max(
            _HOPS_PER_CHUNK // (len(self._species) * len(self._neighbours)), 1
        )

    def chunks(self, targets: Iterable[np.ndarray]) -> Iterator[Hops]:
        """The hops of each array of rows. Words are made in order, so every run gives the same."""
        if self._channel is None:
            return map(self._hops, threaded(self._moves, targets))
        return map(self._projectors, targets)

    def _moves(self, rows: np.ndarray) -> _Moves:
        system = self._rows.system
        sites = self._rows.sites.take(rows, axis=1)
        goals = np.ascontiguousarray(self._neighbours.take(sites, axis=1).swapaxes(0, 1))
        walks = np.ascontiguousarray(self._walks.outgoing.take(sites, axis=1).swapaxes(0, 1))
        allowed, crowding = goals >= 0, None
        if system.hard_core:
            for site in sites:
                allowed &= goals != site
        else:
            crowding = np.ones(goals.shape, dtype=np.int32)
            for part, stacks in zip(
                self._rows.orbits.ranking.species, system.stacking, strict=True
            ):
                own = sites[part]
                there = (goals[part, None] == own[:, None]).sum(axis=1)
                crowding[part] = (own[:, None] == own).sum(axis=1)[:, None] * (there + 1)
                allowed[part] &= (there == 0) | stacks
                # Like bosons on one site hop as one, with the factor √(n (n' + 1)).
                allowed[part][1:] &= (own[1:] != own[:-1])[:, None]
        moved = np.empty((len(sites), *goals.shape), dtype=sites.dtype)
        moved[:] = sites[:, None, None]
        for i, site in enumerate(sites):
            moved[i, i] += (goals[i] - site) * allowed[i]
        moved = moved.reshape(len(sites), -1)
        sources, shifts = self._rows.orbits.locate(moved)
        allowed &= sources.reshape(goals.shape) >= 0
        return _Moves(rows, allowed, walks, moved, sources, shifts, crowding)

    def _hops(self, moves: _Moves) -> Hops:
        width = len(moves.rows)
        by_row = np.arange(moves.allowed.size, dtype=np.int32).reshape(-1, width).T
        chosen = by_row[moves.allowed.reshape(-1, width).T].astype(np.intp)
        per_row = moves.allowed.reshape(-1, width).sum(axis=0, dtype=np.int32)
        couplings = self._classes.take(moves.walks, mode="clip") ^ 1
        couplings += (self._species * (self._classes.max(initial=0) + 1))[:, None, None]
        digits = [self._hop_words(moves), couplings, moves.shifts, moves.crowding]
        ones = np.broadcast_to(np.int8(1), chosen.shape)
        entries = self._number([ones if d is None else d.take(chosen) for d in digits])
        return Hops(np.repeat(moves.rows, per_row), moves.sources.take(chosen), entries)

    def _hop_words(self, moves: _Moves) -> np.ndarray:
        shape = moves.allowed.shape
        if self.words.trivial:
            return np.zeros(shape, dtype=np.int8)
        sites = self._rows.sites.take(moves.rows, axis=1)
        lineup = self._braiding.lineup(sites)
        arrival = self._braiding.keys(np.einsum("iizr->izr", moves.sites.reshape(-1, *shape)))
        goal = np.zeros(shape, dtype=lineup.places.dtype)
        for key in lineup.keys:
            goal += key < arrival
        goal -= self._braiding.keys(sites)[:, None] < arrival

        words = np.tile(self._braiding.start(self.words, lineup.keys), shape[0] * shape[1])
        seam = self._walks.seam[0].take(moves.walks, mode="clip") != 0
        busy = np.flatnonzero(moves.allowed & (seam | (goal != lineup.places[:, None])))
        lane = busy // shape[2]
        rows = busy - lane * shape[2]
        home = lineup.places.take(lane // shape[1] * shape[2] + rows)
        words[busy] = self._braiding.walk(
            self.words, lineup.keys, rows, moves.walks.take(busy), home, goal.take(busy)
        )
        busy = np.flatnonzero(moves.allowed.ravel() & (moves.shifts != 0))
        words[busy] = self._braiding.translate(
            self.words, words[busy], moves.sites.take(busy, axis=1), moves.shifts[busy]
        )
        return words

    def _projectors(self, targets: np.ndarray) -> Hops:
        """Walk until just short of the partner, project, and walk back."""
        assert self._channel is not None
        sites = self._rows.sites.take(targets, axis=1)
        walks = self._walks.outgoing.take(sites.T, axis=1).transpose(1, 2, 0)
        goals = self._walks.partners.take(sites.T, axis=1).transpose(1, 2, 0)
        order = list(self._rows.system.order)
        fuses = self._rows.system.model.fusion_rules[order][:, order, self._channel] > 0
        meets = (goals[..., None] == sites.T[:, None, None]) & fuses[:, None]
        rows, mover, direction, partner = np.nonzero(meets)
        walks = walks[rows, mover, direction]
        words = np.zeros(len(rows), dtype=np.int32)
        if len(self.words.generators.labels.charges) > 1 and len(rows):
            lineup = self._braiding.lineup(sites)
            home, pair = lineup.places[mover, rows], lineup.places[partner, rows]
            pair -= pair > home
            goal = pair + ~self._walks.rightward[walks]
            words = self._braiding.walk(self.words, lineup.keys, rows, walks, home, goal)
            words = self.words.projected(words, pair, self._channel)
        entries = self._number([words, self._classes[walks] // 2, 0 * rows, 0 * rows + 1])
        return Hops(targets[rows], targets[rows], entries)

    def _number(self, digits: list[np.ndarray]) -> np.ndarray:
        examples, groups = distinct(digits)
        found = zip(*(digit[examples].tolist() for digit in digits), strict=True)
        numbers = [self.entries.setdefault(entry, len(self.entries)) for entry in found]
        return np.array(numbers, dtype=np.int32).take(groups)


def channel_of(term: str) -> int | None:
    """The fusion channel of a term named "projector c", or None for any other."""
    return int(term.split()[1]) if term.startswith("projector") else None
