"""The usual rows: one configuration of the anyons for each orbit."""

import numpy as np

from ..arrays.host import distinct, groups_of
from ..arrays.threads import by_spans, spans
from ..configurations.braiding import Braiding
from ..runtime.transfers import LazyArray
from ..symmetry.orbits import by_columns
from .rows import Rows
from .subspaces import (
    OrbitKind,
    distinct_characters,
    sharing_penalty,
    split_by_character,
    split_by_turn,
)


class ConfigurationRows(Rows):
    """Each row has the d path amplitudes of its configuration."""

    def _find(self) -> int:
        system = self.system
        sites, symmetric = self.orbits.representatives()
        may_be_short = symmetric
        if not system.hard_core and not self.braiding.trivial:
            sharing = _shared_sites(self.braiding, self.braiding.lineup(sites).keys)
            may_be_short = symmetric | sharing.any(axis=0)
        candidates = np.flatnonzero(may_be_short)
        self.orbit_kinds, kinds = _classify(self, sites[:, candidates])
        states = np.array([sum(s.dim for s in kind.subspaces) for kind in self.orbit_kinds], int)
        plain = np.array([kind.stabiliser == 1 for kind in self.orbit_kinds], bool)
        whole = (plain & (states == system.fusion_dim))[kinds]
        # The native listing needs a row for every hop, even one with no state in any sector.
        short = ~whole & ((states[kinds] > 0) | system.hard_core)
        may_be_short[candidates[whole]] = False

        full = np.flatnonzero(~may_be_short)
        order = np.concatenate([by_columns(system, sites, full), candidates[short]])
        self.sites = by_spans(lambda own: sites.take(order[own], axis=1), len(order))
        self.kinds = kinds[short]
        if not self.sites.size:
            raise ValueError(
                f"{system.describe_anyons()} do not fit on {system.lattice.n_sites} sites: "
                "only mutual bosons can share a site"
            )
        self.orbits.index(self.sites)
        return system.fusion_dim

    def on_rows(
        self, sector: int, sites: np.ndarray, amplitudes: LazyArray, part: int
    ) -> np.ndarray:
        d, layout = self.system.fusion_dim, self.layout
        paths, step = np.zeros((layout.rows, d), layout.dtype), max(2**18 // d, 1)
        if all(map(np.array_equal, sites, self.sites)):  # anyon by anyon, to save memory
            for own, place in zip(layout.rows_of(part), (0, layout.full_orbits), strict=True):
                for start, stop in spans(own.start, own.start + len(own), step):
                    chunk = amplitudes.read(start * d, stop * d).reshape(-1, d)
                    paths[place + start - own.start :][: stop - start] = chunk
            return paths
        words = self.new_words()
        for start, stop in spans(0, sites.shape[1], step):
            chunk = np.ascontiguousarray(sites[:, start:stop], dtype=self.sites.dtype)
            targets, elements = self.orbits.locate(chunk)
            phases = self.symmetry.bloch_phases(sector, chunk, elements).conj()
            moved = amplitudes.read(start * d, stop * d).reshape(-1, d) * phases[:, None]
            if elements.any() and not words.trivial:
                moves = self.words_of(words, chunk, elements)
                for word in np.unique(moves):
                    moved[moves == word] = words.apply(word, moved[moves == word].T).T
            homes, places = layout.homes(targets[targets >= 0])
            paths[places[homes == part]] = moved[targets >= 0][homes == part]
        return paths


def _shared_sites(braiding: Braiding, keys: np.ndarray) -> np.ndarray:
    """(N - 1, count): whether neighbours in the fusion order are on one site."""
    ranks = keys // braiding.n_species
    return ranks[1:] == ranks[:-1]


def _classify(rows: Rows, sites: np.ndarray) -> tuple[list[OrbitKind], np.ndarray]:
    """The kinds among configurations (N, count), and the kind of each."""
    if not sites.size:
        return [], np.zeros(0, dtype=int)
    symmetry, braiding, words = rows.symmetry, rows.braiding, rows.new_words()
    keys = braiding.lineup(sites).keys
    sharing = _shared_sites(braiding, keys) & (not words.trivial)
    elements = rows.orbits.stabilisers(sites)
    moves = np.array([rows.words_of(words, sites, own) for own in elements])
    phases = np.array([symmetry.phases(sites, own) for own in elements])
    examples, kinds = distinct([*sharing, *elements, *moves, *phases])
    found = []
    for i in examples:
        group, first = np.unique(elements[:, i], return_index=True)
        characters = np.array([symmetry.characters(k, group) for k in range(symmetry.n_sectors)])
        chosen, character = distinct_characters(characters)
        shifts = first[: group.searchsorted(symmetry.n_translations)]
        of_shifts, plain = distinct_characters(characters[chosen, : len(shifts)])
        subspaces = split_by_character(
            sharing_penalty(braiding.generators, braiding.order(keys[:, i]), sharing[:, i]),
            [words.matrix(moves[j, i]) * symmetry.gauge.factors(phases[j, i]) for j in shifts],
            characters[chosen[of_shifts], : len(shifts)],
        )
        subspaces = [subspaces[own] for own in plain]
        # The least turn generates the rest, and has only to act within each of those.
        for own in groups_of([plain]) if len(shifts) < len(group) else ():
            turn, values = moves[first[len(shifts)], i], characters[chosen[own], len(shifts)]
            parts = split_by_turn(subspaces[own[0]], words, turn, len(group) // len(shifts), values)
            for place, part in zip(own, parts, strict=True):
                subspaces[place] = part
        found.append(OrbitKind(len(group), subspaces, character))
    return found, kinds
