"""The rows of a system: one configuration for each orbit, shared by all momentum sectors.

A *full* row carries all d fusion states. A *reduced* row carries fewer, because a translation fixes
its configuration or because anyons share a site there. Full rows come first.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import distinct, spans, threaded
from .braiding import Braiding
from .orbits import Orbits
from .subspaces import Subspace, sharing_penalty, split_by_character
from .system import System

# Along a longer period the anyons are so dilute that the seam's place does not matter.
_LONGEST_CENTRED = 128


class Reduction(NamedTuple):
    """What reduced rows of one kind have in common."""

    stabiliser: int  # its order
    subspaces: list[Subspace]  # one for each character of the stabiliser
    character: np.ndarray  # which of them each momentum takes


class Rows:
    """Finds and classifies the rows.

    Attributes:
        sites: (N, rows) the configurations.
        n_full: how many rows are full.
        reductions, kinds: the kinds of reduced rows, and the kind of each.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self.orbits, self.braiding = Orbits(system), Braiding(system)
        self._words = self.braiding.new_words()
        sites, symmetric = self.orbits.representatives()
        if self.orbits.n_shifts > 1:
            sites = np.hstack(list(threaded(self._centred, _columns(sites))))

        suspect = symmetric
        if not system.hard_core and not self._words.trivial:
            suspect = symmetric | self._sharing(self.braiding.lineup(sites).keys).any(axis=0)
        suspects = np.flatnonzero(suspect)
        self.reductions, kinds = self._classify(sites[:, suspects])
        states = np.array([sum(s.dim for s in kind.subspaces) for kind in self.reductions], int)
        plain = np.array([kind.stabiliser == 1 for kind in self.reductions], bool)
        whole = (plain & (states == system.fusion_dim))[kinds]
        reduced = ~whole & (states[kinds] > 0)
        suspect[suspects[whole]] = False

        full = np.flatnonzero(~suspect)
        full = full[self._by_columns(sites.take(full, axis=1))]
        self.sites = sites.take(np.concatenate([full, suspects[reduced]]), axis=1)
        self.kinds = kinds[reduced]
        self.n_full = self.sites.shape[1] - len(self.kinds)
        if not self.sites.size:
            raise ValueError(
                f"{system.describe_anyons()} do not fit on {system.lattice.n_sites} sites: "
                "only mutual bosons can share a site"
            )
        self.orbits.index(self.sites)

    def _centred(self, sites: np.ndarray) -> np.ndarray:
        """Shift each configuration to its least moment of inertia about the lattice's middle.

        That keeps the anyons away from the seams, and a hop in x never calls for a shift in y, so
        the words are short and few. The middle is a little off centre, which settles most ties.
        """
        lattice = self.system.lattice
        shifts = np.zeros(sites.shape[1], dtype=sites.dtype)
        for cells, period in zip(lattice._positions.T, self.system.periods, strict=True):
            shifts *= period
            if 1 < period <= _LONGEST_CENTRED:
                places = np.add.outer(np.arange(period), np.arange(period)) % period
                weights = (8 * places - 4 * period + 5) ** 2
                weights = weights.astype(np.min_scalar_type(len(sites) * weights.max()))
                moments = sum(weights.take(row, axis=0) for row in cells[sites].astype(int))
                shifts += np.argmin(moments, axis=1).astype(sites.dtype)
        return self.orbits.shifted(sites, shifts)

    def _by_columns(self, sites: np.ndarray) -> np.ndarray:
        """The order by every anyon's column, and only then by their heights.

        Hops in y then stay among nearby rows, and hops in x read a few other runs of rows in step,
        with the same words. This suits caches, and leaves less to exchange between devices.
        """
        columns = self.system.lattice.size[0]
        height = self.system.lattice.n_sites // columns
        x = sites // height
        keys, bound = [np.zeros(sites.shape[1], dtype=np.int64)], 1
        for digits, radix in ((x, columns), (sites - x * height, height)):
            for digit in digits:
                if bound * radix >= 2**63:
                    keys, bound = [np.zeros_like(keys[0]), *keys], 1
                keys[0], bound = keys[0] * radix + digit, bound * radix
        return np.lexsort(keys) if len(keys) > 1 else np.argsort(keys[0])

    def _sharing(self, keys: np.ndarray) -> np.ndarray:
        """(N - 1, count): whether neighbours in the fusion order are on one site."""
        ranks = keys // self.braiding.n_species
        return ranks[1:] == ranks[:-1]

    def _classify(self, sites: np.ndarray) -> tuple[list[Reduction], np.ndarray]:
        if not sites.size:
            return [], np.zeros(0, dtype=int)
        braiding, words = self.braiding, self._words
        keys = braiding.lineup(sites).keys
        sharing = self._sharing(keys) & (not words.trivial)
        shifts = self.orbits.stabilisers(sites)
        start = braiding.start(words, keys)
        moves = np.array(
            [start if words.trivial else braiding.translate(words, start, sites, s) for s in shifts]
        )
        examples, kinds = distinct([*sharing, *shifts, *moves])
        momenta = self.system.momenta()
        reductions = []
        for i in examples:
            group, first = np.unique(shifts[:, i], return_index=True)
            characters = np.array([self.system.characters(k, group) for k in momenta])
            grid = np.rint(np.hstack([characters.real, characters.imag]) * 1e6 + 0.123).astype(int)
            _, chosen, character = np.unique(grid, axis=0, return_index=True, return_inverse=True)
            subspaces = split_by_character(
                sharing_penalty(braiding.generators, braiding.order(keys[:, i]), sharing[:, i]),
                [words.matrix(word) for word in moves[first, i]],
                characters[chosen],
            )
            reductions.append(Reduction(len(group), subspaces, character.ravel()))
        return reductions, kinds


def _columns(sites: np.ndarray) -> list[np.ndarray]:
    return [sites[:, start:stop] for start, stop in spans(0, sites.shape[1], 2**14)]
