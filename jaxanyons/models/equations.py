"""Unitarity, the pentagon and the hexagons, as polynomials in the entries of F and R.

A fusion tree is a row of vertex numbers. A move takes every tree to a sum of trees at once, and
records which entries multiply each term. An identity says that two chains of moves agree. The same
terms give the residuals for checking and the derivatives for polishing.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .model import AnyonModel
from .rules import f_blocks, left_trees, right_trees

# Terms handled at once, and a generous count of the bytes that each takes on its way.
_BATCH = 2**19
_BYTES_PER_TERM = 250


def _matches(keys: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs (i, j) with wanted[i] == keys[j], for sorted `keys`."""
    starts = np.searchsorted(keys, wanted)
    counts = np.searchsorted(keys, wanted, side="right") - starts
    total = int(counts.sum())
    left = np.repeat(np.arange(len(wanted)), counts)
    return left, np.arange(total) + (starts - counts.cumsum() + counts)[left]


def _keys(rows: np.ndarray, base: int) -> np.ndarray:
    return rows @ base ** np.arange(rows.shape[1])


class _Terms(NamedTuple):
    """Term i takes tree `origins[i]` to `trees[i]`, times the product of entries `factors[i]`."""

    origins: np.ndarray
    trees: np.ndarray
    factors: np.ndarray


class _Move:
    """A matrix between trees of one or two vertices, whose entries are given by their numbers."""

    def __init__(self, old: np.ndarray, new: np.ndarray, entries: np.ndarray, base: int) -> None:
        keys = _keys(old, base)
        order = np.argsort(keys, kind="stable")
        self.base, self.keys, self.new, self.entries = base, keys[order], new[order], entries[order]

    def __call__(self, terms: _Terms, *places: int) -> _Terms:
        old, new = _matches(self.keys, _keys(terms.trees[:, places], self.base))
        trees = terms.trees[old]
        trees[:, places] = self.new[new]
        factors = np.column_stack([terms.factors[old], self.entries[new]])
        return _Terms(terms.origins[old], trees, factors)


class Equations(NamedTuple):
    """A batch of equations, each of the form (sum of its left terms) = (sum of its right terms).

    A side is (the equation of each term, its factors). Factor i is entry i of the n entries, and
    factor n + i is that entry's complex conjugate.
    """

    identity: str
    starts: np.ndarray  # The tree from which each equation starts.
    sides: tuple[tuple[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

    def residuals(self, entries: np.ndarray) -> np.ndarray:
        values = np.concatenate([entries, entries.conj()])
        total = np.zeros(len(self.starts), dtype=complex)
        for sign, (equations, factors) in zip((1, -1), self.sides, strict=True):
            np.add.at(total, equations, sign * values[factors].prod(axis=1))
        return total


class System:
    """The identities for one set of fusion rules. Unless it is `braided`, R has no entries.

    Attributes:
        vertices: rows (a, b, c, α).
        blocks: for the labels of each F- and R-matrix, where it starts among the entries, and
            its size.
        ends: for F and for R, the vertices of each entry's row and those of its column.
    """

    def __init__(self, rules: np.ndarray, braided: bool = True) -> None:
        vertices = [(*key, n) for key in np.argwhere(rules).tolist() for n in range(rules[*key])]
        number = {vertex: index for index, vertex in enumerate(vertices)}
        self.rules, self.vertices, self._braided = rules, np.array(vertices), braided
        self.blocks: dict[tuple[int, ...], tuple[int, int]] = {}
        f_pairs: list[tuple[int, ...]] = []
        for a, b, c, d in f_blocks(rules):
            rows = [
                (number[a, b, e, i], number[e, c, d, j])
                for e, i, j in left_trees(rules, a, b, c, d)
            ]
            columns = [
                (number[b, c, f, i], number[a, f, d, j])
                for f, i, j in right_trees(rules, a, b, c, d)
            ]
            self.blocks[a, b, c, d] = len(f_pairs), len(rows)
            f_pairs += [row + column for row in rows for column in columns]
        r_pairs: list[tuple[int, ...]] = []
        for a, b, c in np.argwhere(rules).tolist() if braided else ():
            size = int(rules[a, b, c])
            self.blocks[a, b, c] = len(f_pairs) + len(r_pairs), size
            r_pairs += [(number[a, b, c, i], number[b, a, c, j]) for i, j in np.ndindex(size, size)]
        self.size = len(f_pairs) + len(r_pairs)
        both = np.array(f_pairs), np.array(r_pairs, int).reshape(-1, 2)
        self.ends = [np.hsplit(pairs, 2) for pairs in both]
        self.f_move, self._f_inverse = self._moves(self.ends[0], 0)
        self.r_move, self._r_inverse = self._moves(self.ends[1], len(f_pairs))
        self._widest = max(size for _, size in self.blocks.values())

    def _moves(self, ends: list[np.ndarray], first: int) -> tuple[_Move, _Move]:
        old, new = ends
        entries, base = first + np.arange(len(old)), len(self.vertices)
        return _Move(old, new, entries, base), _Move(new, old, entries + self.size, base)

    def entries(self, model: AnyonModel) -> np.ndarray:
        """Every entry of the model's F and R in one vector."""
        moves = [model.f_move(*key) if len(key) == 4 else model.r_move(*key) for key in self.blocks]
        return np.concatenate([move.ravel() for move in moves])

    def matrices(self, entries: np.ndarray) -> dict[tuple[int, ...], np.ndarray]:
        """Views of `entries` as F- and R-matrices, by their labels."""
        return {
            key: entries[start : start + size**2].reshape(size, size)
            for key, (start, size) in self.blocks.items()
        }

    def _trees(self, depth: int, spread: int) -> Iterator[_Terms]:
        """Left-nested trees of `depth` vertices, in batches that fit after `spread` moves."""
        trees = np.arange(len(self.vertices))[:, None]
        for _ in range(depth - 1):
            old, new = _matches(self.vertices[:, 0], self.vertices[trees[:, -1], 2])
            trees = np.column_stack([trees[old], new])
        step = max(_BATCH // self._widest**spread, 1)
        for start in range(0, len(trees), step):
            batch = trees[start : start + step]
            yield _Terms(np.arange(len(batch)), batch, np.empty((len(batch), 0), dtype=int))

    def _equate(self, identity: str, start: _Terms, left: _Terms, right: _Terms) -> Equations:
        ends = _keys(np.concatenate([left.trees, right.trees]), len(self.vertices))
        origins = np.concatenate([left.origins, right.origins])
        # Ranking the ends first keeps the combined key within 64 bits.
        keys = np.unique(ends, return_inverse=True)[1] * len(start.trees) + origins
        distinct, equations = np.unique(keys, return_inverse=True)
        ours, theirs = np.split(equations, [len(left.trees)])
        sides = (ours, left.factors), (theirs, right.factors)
        return Equations(identity, start.trees[distinct % len(start.trees)], sides)

    def unitarity(self) -> Iterator[Equations]:
        for start in self._trees(2, 2):
            back = self._f_inverse(self.f_move(start, 0, 1), 0, 1)
            yield self._equate("unitarity of F", start, back, start)
        for start in self._trees(1, 2) if self._braided else ():
            back = self._r_inverse(self.r_move(start, 0), 0)
            yield self._equate("unitarity of R", start, back, start)

    def pentagon(self) -> Iterator[Equations]:
        """The two ways from ((ab)c)d to a(b(cd))."""
        f = self.f_move
        for start in self._trees(3, 3):
            short = f(f(start, 1, 2), 0, 2)
            long = f(f(f(start, 0, 1), 1, 2), 0, 1)
            long = long._replace(trees=long.trees[:, [1, 0, 2]])
            yield self._equate("pentagon equation", start, short, long)

    def hexagons(self) -> Iterator[Equations]:
        """The two ways from (ab)c to b(ca): a passes b and then c, or both together."""
        f = self.f_move
        for sense, r in (("counter-clockwise", self.r_move), ("clockwise", self._r_inverse)):
            for start in self._trees(2, 3) if self._braided else ():
                singly = r(f(r(start, 0), 0, 1), 0)
                together = f(r(f(start, 0, 1), 1), 0, 1)
                yield self._equate(f"{sense} hexagon equation", start, singly, together)
