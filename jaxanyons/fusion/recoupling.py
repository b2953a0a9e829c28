"""The F-moves that lead from label paths to left-nested trees, one anyon at a time.

After k moves, anyons 1 .. k + 1 form a tree of total charge f, which joins the path between x_0
and x_(k+1) at a vertex ν. For given (x_0, f, x_(k+1), ν) the amplitudes are a matrix
[tree, rest of the path], and an entry of F takes some columns of one such matrix to some rows of
another. So a move is a few operations on whole arrays, and no state is searched for.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays.host import distinct
from ..models.rules import left_trees, right_trees
from ..runtime import memory
from .paths import ZERO, PathSpace

# {f: the labels (f_1, μ_1, .., f_k, μ_k) of each tree with that total charge}
_Trees = dict[int, np.ndarray]
# {(x_0, f, x_(k+1), ν): where its matrix lies among the amplitudes}
_Places = dict[tuple[int, int, int, int], slice]


class _Entry(NamedTuple):
    """new amplitudes[new] += value · old amplitudes[old], as a matrix of `rows`, in `columns`."""

    value: complex
    old: slice
    rows: int
    columns: slice
    new: slice

    def views(self, old: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        before = old[self.old].reshape(self.rows, -1, old.shape[1])[:, self.columns]
        return before, new[self.new].reshape(before.shape)


class Recoupling:
    """Trees are in lexicographic order of their `charges`, and then of their `vertices`.

    Attributes:
        charges: (d, ..) f_1 .. f_(N-1) of each tree, and where paths are closed the loop's charge.
        vertices: (d, N) the index of each vertex.
        totals: (d,) what all the anyons fuse to.
        joints: {(x_0, total, x_N, ν): where its trees lie after the last of `matrices`}.
    """

    def __init__(self, space: PathSpace) -> None:
        memory.require(
            space.dim * (8 * len(space.order) + 100),
            f"listing {memory.count_text(space.dim)} fusion trees",
            "Use fewer anyons, or a state from eigsh.",
        )
        self._space, self._rules = space, space.labels.fusion_rules
        kind = np.min_scalar_type(max(len(self._rules), self._rules.max()))
        trees = {space.charges[0]: np.zeros((1, 0), kind)}
        places, self._moves = self._places(1, trees), list[list[_Entry]]()
        for count in range(2, len(space.order) + 1):
            longer, first_rows = self._longer(count, trees)
            following = self._places(count, longer)
            self._moves.append(list(self._entries(count, trees, first_rows, places, following)))
            trees, places = longer, following

        rows = np.vstack([_extended(trees[f], first, nu, f) for first, f, _, nu in places])
        charges, vertices = rows[:, : -3 + (space.ends is None) : 2], rows[:, 1:-1:2]
        self._order = distinct([*charges.T, *vertices.T])[0]
        self.charges, self.vertices = charges[self._order], vertices[self._order]
        self.totals, self.joints = rows[self._order, -1], places

    def matrices(self) -> Iterator[sparse.csr_array]:
        """The N - 1 moves, from the first."""
        numbers = np.arange(self._space.dim)[:, None]
        for move in self._moves:
            old, new = zip(*(entry.views(numbers, numbers) for entry in move), strict=True)
            values = np.repeat([entry.value for entry in move], [own.size for own in old])
            places = np.concatenate(new, axis=None), np.concatenate(old, axis=None)
            yield sparse.csr_array((values, places), (len(numbers),) * 2)

    def to_trees(self, amplitudes: np.ndarray) -> np.ndarray:
        """From complex amplitudes (d, n) on paths."""
        old = np.ascontiguousarray(amplitudes)
        for move in self._moves:
            new = np.zeros_like(old)
            for entry in move:
                before, after = entry.views(old, new)
                after += entry.value * before
            old = new
        return old[self._order]

    def to_paths(self, amplitudes: np.ndarray) -> np.ndarray:
        """The inverse of `to_trees`."""
        new = np.empty(amplitudes.shape, complex)
        new[self._order] = amplitudes
        for move in reversed(self._moves):
            old = np.zeros_like(new)
            for entry in move:
                before, after = entry.views(old, new)
                before += entry.value.conjugate() * after
            new = old
        return new

    def _fusions(self, a: int, b: int) -> list[tuple[int, int]]:
        """Each (c, vertex) of a × b, in order."""
        counts = self._rules[a, b]
        return [(c, vertex) for c in np.flatnonzero(counts).tolist() for vertex in range(counts[c])]

    def _joints(self, count: int, total: int) -> Iterator[tuple[int, int, int, int]]:
        """(x_0, x_count, ν, the ways to finish the path) round a tree of the first anyons."""
        ends = self._space.ends
        for first in range(len(self._rules)) if ends is None else ends[:1]:
            for label, vertex in self._fusions(first, total):
                if ways := self._space.ways_to_finish(count, first, label):
                    yield first, label, vertex, ways

    def _places(self, count: int, trees: _Trees) -> _Places:
        """For one anyon, this is the order of the paths."""
        places, start = {}, 0
        for total, own in trees.items():
            for first, label, vertex, ways in self._joints(count, total):
                places[first, total, label, vertex] = slice(start, start := start + len(own) * ways)
        return places

    def _longer(self, count: int, trees: _Trees) -> tuple[_Trees, dict[tuple[int, int, int], int]]:
        """The trees of `count` anyons, and {(f, next f, vertex): the first row of such trees}."""
        parts, first_rows = defaultdict[int, list[np.ndarray]](list), {}
        for total, own in trees.items():
            for new, vertex in self._fusions(total, self._space.charges[count - 1]):
                if any(self._joints(count, new)):
                    first_rows[total, new, vertex] = sum(map(len, parts[new]))
                    parts[new].append(_extended(own, new, vertex))
        return {total: np.vstack(own) for total, own in parts.items()}, first_rows

    def _entries(
        self,
        count: int,
        trees: _Trees,
        first_rows: dict[tuple[int, int, int], int],
        places: _Places,
        following: _Places,
    ) -> Iterator[_Entry]:
        """The move that takes anyon number `count` off the path and onto the tree."""
        space, rules, charge = self._space, self._rules, self._space.charges[count - 1]
        for (first, total, label, vertex), old in places.items():
            rows, column = len(trees[total]), 0
            for right, step in self._fusions(label, charge):
                if not (ways := space.ways_to_finish(count, first, right)):
                    continue
                columns = slice(column, column := column + ways)
                lefts = left_trees(rules, first, total, charge, right)
                rights = right_trees(rules, first, total, charge, right)
                matrix = space.labels.f_move(first, total, charge, right)
                values = matrix[lefts.index((label, vertex, step))].tolist()
                for (new, inner, outer), value in zip(rights, values, strict=True):
                    if abs(value) > ZERO:
                        start = following[first, new, right, outer].start
                        start += first_rows[total, new, inner] * ways
                        yield _Entry(value, old, rows, columns, slice(start, start + rows * ways))


def _extended(rows: np.ndarray, *labels: int) -> np.ndarray:
    return np.hstack([rows, np.tile(np.array(labels, rows.dtype), (len(rows), 1))])
