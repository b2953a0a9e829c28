"""A state as matrices between a range of columns and the rest, one for each block of the region.

A block has fixed numbers of anyons in the region, and a fixed charge: what they fuse to, or where
y is periodic the two labels of the path at the cuts. Anyons are ordered by column, so those of the
region are a stretch of the path.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from ..arrays.gathers import padded
from ..arrays.host import distinct, groups_of
from ..arrays.threads import spans
from ..fusion.generators import Order
from ..fusion.paths import PathSpace
from ..fusion.recoupling import Recoupling
from ..runtime import memory
from ..symmetry.translations import Shifts
from .real_space import RealSpaceState

Counts = tuple[int, ...]  # of the anyons of each charge, in the user's order
Charges = tuple[int, ...]  # (total,) or (left, right), as labels of the paths
# For each amplitude of a block: its pieces, their matrix, LAPACK's copy and the paths on the way.
_BLOCK_BYTES = 100
_AMPLITUDES_PER_CHUNK = 2**20
_REMEDY = "Use a smaller system."


class Bipartition:
    """`columns` has step 1. Where x is periodic it may reach past the seam."""

    def __init__(self, state: RealSpaceState, columns: range) -> None:
        self._state, self._system, self._braiding = state, state.system, state.braiding
        length = self._system.lattice.size[0]
        self._height = self._system.lattice.n_sites // length
        self._along_x = Shifts(self._system, (length, 1))
        # A region across the seam is read in the state moved to the left by this many columns.
        start = columns.start % length
        self._offset = start if start + len(columns) > length else 0
        self._first, self._last = start - self._offset, start - self._offset + len(columns)
        self._trees = cache(lambda *space: Recoupling(PathSpace(self._system.model, *space)))

    def blocks(self) -> Iterator[tuple[Counts, Charges, np.ndarray]]:
        """Each block's matrix ψ[state of the region, state of the rest]."""
        system, state = self._system, self._state
        count = state.sites.shape[1] * state.n_elements
        job = f"listing {memory.count_text(count)} configurations for their entanglement"
        memory.require(count * (12 * system.n_anyons + 50), job, _REMEDY)
        sites = self._moved(state.configurations(), -self._offset)
        inside = (sites >= self._first * self._height) & (sites < self._last * self._height)
        numbers = [inside[np.equal(system.order, a)].sum(axis=0) for a in system.listed]
        for members in groups_of(numbers):
            size = len(members) * system.fusion_dim
            job = f"the entanglement of a block of {memory.count_text(size)} amplitudes"
            memory.require(_BLOCK_BYTES * size, job, _REMEDY)
            own = tuple(int(n[members[0]]) for n in numbers)
            pieces = self._pieces(sites.take(members, axis=1), sum(own))
            self._trees.cache_clear()  # the next region has other anyons
            for charges in sorted(pieces):
                height = max(map(len, pieces[charges]))
                yield own, charges, np.hstack([padded(p, height) for p in pieces.pop(charges)])

    def _moved(self, sites: np.ndarray, columns: int) -> np.ndarray:
        steps = np.full(sites.shape[1], columns % self._along_x.count)
        return self._along_x.moved(sites, steps) if columns else sites

    def _amplitudes(self, sites: np.ndarray) -> np.ndarray:
        # A translation of the sector's group changes the state only by a phase for each anyon.
        if self._offset % self._state.symmetry.steps[0] == 0:
            return self._state.on(sites)
        cells = [np.full(sites.shape[1], along) for along in (self._offset, 0)]
        amplitudes = self._state.on(self._moved(sites, self._offset))
        return self._state.translated_back(sites, cells, amplitudes)

    def _pieces(self, sites: np.ndarray, inside: int) -> dict[Charges, list[np.ndarray]]:
        """The columns of the matrices, from configurations with the same numbers in the region.

        Where fusion does not commute, some orders of its anyons have fewer trees, and zeros for the
        others.
        """
        keys, n_species = self._braiding.lineup(sites).keys, self._braiding.n_species
        starts = (sites < self._first * self._height).sum(axis=0)
        places = np.arange(len(keys))[:, None]
        inner = np.take_along_axis(keys, starts + places[:inside], axis=0)
        rest = places[: len(keys) - inside]
        outer = np.take_along_axis(keys, rest + inside * (rest >= starts), axis=0)
        regions, region = distinct([starts * 0, *inner])

        pieces: dict[Charges, list[np.ndarray]] = {}
        chunk = max(_AMPLITUDES_PER_CHUNK // self._system.fusion_dim, 1)
        # Within one of these groups, the rest has the same fusion states throughout.
        for alike in groups_of([starts, *(outer % n_species)]):
            start = int(starts[alike[0]])
            others, other = distinct([starts[alike], *outer[:, alike]])
            piece: dict[Charges, np.ndarray] = {}
            for members in groups_of([starts[alike], *(inner[:, alike] % n_species)]):
                order = self._braiding.order(keys[:, alike[members[0]]])
                for span in spans(0, len(members), chunk):
                    some = members[slice(*span)]
                    amplitudes = self._amplitudes(sites.take(alike[some], axis=1))
                    positions = region[alike[some]], other[some]
                    for charges, part in self._factored(amplitudes, order, start, inside).items():
                        _, trees, beyond = part.shape
                        empty = np.zeros((0, len(regions), len(others), beyond), complex)
                        array = piece.get(charges, empty)
                        piece[charges] = padded(array, max(len(array), trees))
                        piece[charges][:trees, *positions] = part.swapaxes(0, 1)
            for charges, array in piece.items():
                matrix = array.reshape(len(array) * len(regions), -1)
                pieces.setdefault(charges, []).append(matrix)
        return pieces

    def _factored(
        self, amplitudes: np.ndarray, order: Order, start: int, inside: int
    ) -> dict[Charges, np.ndarray]:
        """Path amplitudes (count, d) as (count, fusion states of the region, those of the rest)."""
        count, parts = len(amplitudes), {}
        space = self._braiding.generators.space(order)
        for cuts, numbers in space.split(start, start + inside).items():
            if self._system.lattice.periodic[1] or not inside:
                charges = cuts if self._system.lattice.periodic[1] else (0,)
                parts[cuts, charges] = amplitudes[:, numbers.T]
                continue
            # F-moves fuse the region's anyons into a tree, whose last vertex belongs to the rest.
            trees = self._trees(order[start : start + inside], cuts)
            on_trees = trees.to_trees(amplitudes.T[numbers.T].reshape(len(trees.totals), -1))
            totals = trees.totals
            for total in np.unique(totals).tolist():
                vertices = space.labels.fusion_rules[cuts[0], total, cuts[1]]
                part = on_trees[totals == total].reshape(-1, vertices * len(numbers), count)
                parts[cuts, (total,)] = part.transpose(2, 0, 1)
        joined: dict[Charges, list[np.ndarray]] = {}
        for cuts, charges in sorted(parts):
            joined.setdefault(charges, []).append(parts[cuts, charges])
        return {charges: np.concatenate(own, axis=2) for charges, own in joined.items()}
