"""Label paths as single integers, for fusion spaces too large to list or to hold matrices on.

A path's *code* has the bits of x_0, then those of x_1, and so on, so codes ascend as paths do. A
closed path leaves out x_N, which is x_0. This is for one charge, with no multiplicities.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from ..arrays.host import distinct
from .generators import Generators, Letter, Move, Order
from .paths import ZERO

# The rest of 64 bits number a code's rotations.
MOST_BITS = 57
_CODES_PER_CHUNK = 2**16


class Superposition(NamedTuple):
    """The images of many paths at once: path `owners[i]` has `amplitudes[i]` on `codes[i]`."""

    owners: np.ndarray
    codes: np.ndarray
    amplitudes: np.ndarray


def bits_per_label(n_labels: int) -> int:
    return max(n_labels - 1, 1).bit_length()


class Codes:
    def __init__(self, generators: Generators, order: Order) -> None:
        self._generators, self._space = generators, generators.space(order)
        self._steps = generators.labels.fusion_rules[:, self._space.charges[0]]
        self._bits = bits_per_label(len(self._steps))
        self._count = len(order) + (self._space.ends is not None)  # of labels in a code
        self._pair_table = cache(self._build_pair_table)
        self._cluster_block = cache(generators.cluster_block)

    def _place(self, i: int) -> int:
        return (self._count - 1 - i % self._count) * self._bits

    def label(self, codes: np.ndarray, i: int) -> np.ndarray:
        """x_i."""
        return (codes >> self._place(i)) & (2**self._bits - 1)

    def rotated(self, codes: np.ndarray, crossings: int) -> np.ndarray:
        """After so many anyons have crossed the x seam to the right."""
        bits = crossings % self._count * self._bits
        return (codes >> bits) | ((codes & (2**bits - 1)) << (self._count * self._bits - bits))

    def least_rotation(
        self, codes: np.ndarray, crossings: int, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The least of each code's `count` rotations by `crossings`, and how many give it.

        A rotation is a window of the code written twice. It gets its own number as its last bits.
        """
        width, step = self._count * self._bits, crossings * self._bits
        spare, top = 64 - width, np.uint64(2**64 - 2 ** (64 - width))
        least, window = np.full(len(codes), 2**64 - 1, np.uint64), np.empty(len(codes), np.uint64)
        slid = spare + 1
        for turns in range(count, 0, -1):
            if slid > min(spare, width):  # the windows have come to the end of 64 bits
                twice = self.rotated(codes, turns % count * crossings).view(np.uint64) << np.uint64(
                    spare
                )
                twice |= twice >> np.uint64(width)
                slid = 0
            np.left_shift(twice, np.uint64(slid), out=window)
            window &= top
            window |= np.uint64(turns % count)
            np.minimum(least, window, out=least)
            slid += step
        return (least >> np.uint64(spare)).view(np.int64), (least & ~top).view(np.int64)

    def _walks(self, start: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The codes of the labels after `start`, ascending, and the last label of each."""
        codes, last = np.zeros(1, np.int64), np.array([start])
        for _ in range(steps):
            parent, last = np.nonzero(self._steps[last])
            codes = (codes[parent] << self._bits) | last
        return codes, last

    def all(self) -> Iterator[np.ndarray]:
        """Every code, in ascending chunks: each first half of a path, with its second halves."""
        ends, n_anyons = self._space.ends, len(self._space.order)
        first, second = n_anyons // 2, n_anyons - n_anyons // 2
        halves = [self._walks(label, second) for label in range(len(self._steps))]
        chunk, size = [], 0
        for start in range(len(halves)) if ends is None else ends[:1]:
            endings = [
                codes[last == (start if ends is None else ends[1])] for codes, last in halves
            ]
            for code, middle in zip(*self._walks(start, first), strict=True):
                whole = ((start << first * self._bits | code) << second * self._bits) | endings[
                    middle
                ]
                chunk.append(whole >> self._bits if ends is None else whole)
                if (size := size + len(whole)) >= _CODES_PER_CHUNK:
                    yield np.concatenate(chunk)
                    chunk, size = [], 0
        if size:
            yield np.concatenate(chunk)

    def apply(self, letters: list[Letter], codes: np.ndarray) -> Superposition:
        """The letters, from the first, on each of the paths `codes`."""
        state = Superposition(np.arange(len(codes)), codes, np.ones(len(codes), complex))
        branchings = 0
        for letter in letters:
            if letter.move in (Move.RIGHT, Move.LEFT):
                turned = self.rotated(state.codes, 1 if letter.move == Move.RIGHT else -1)
                state = state._replace(codes=turned)
            elif letter.move in (Move.UP, Move.DOWN):
                spins, i = self._generators.labels.spins, letter.position
                twist = spins[self.label(state.codes, i + 1)] / spins[self.label(state.codes, i)]
                twist = twist if letter.move == Move.UP else twist.conj()
                state = state._replace(amplitudes=state.amplitudes * twist)
            else:
                act = self._on_pair if letter.width == 2 else self._on_cluster
                state, branchings = act(letter, state), branchings + 1
                state = _merged(state) if branchings > 1 else state
        return state

    def _on_pair(self, letter: Letter, state: Superposition) -> Superposition:
        i, bits = letter.position, self._bits
        left, old, right = (self.label(state.codes, i + j) for j in range(3))
        # With one charge the table is the same at every position.
        table = self._pair_table(letter._replace(position=0))
        context = (((left << bits) | old) << bits) | right
        parts = []
        for new, amplitudes in enumerate(table):
            kept = np.flatnonzero((amplitudes != 0).take(context))
            codes = state.codes.take(kept) ^ ((old.take(kept) ^ new) << self._place(i + 1))
            products = state.amplitudes.take(kept) * amplitudes.take(context.take(kept))
            parts.append((state.owners.take(kept), codes, products))
        return Superposition(*map(np.concatenate, zip(*parts, strict=True)))

    def _on_cluster(self, letter: Letter, state: Superposition) -> Superposition:
        i, width = letter.position, letter.width
        labels = [self.label(state.codes, i + j) for j in range(width + 1)]
        places = np.array([self._place(i + j) for j in range(1, width)])
        examples, groups = distinct(labels)
        parts = [tuple(array[:0] for array in state)]
        for group, (left, *inner, right) in enumerate(np.array(labels)[:, examples].T.tolist()):
            steps, _, matrix = self._cluster_block(letter._replace(position=0), left, right)
            bits = (steps[:, :-2:2] << places).sum(axis=1)
            (old,) = np.flatnonzero((steps[:, :-2:2] == inner).all(axis=1))
            owners, codes, amplitudes = (array[groups == group] for array in state)
            for new in np.flatnonzero(np.abs(matrix[old]) > ZERO):
                parts.append((owners, codes ^ bits[old] ^ bits[new], amplitudes * matrix[old, new]))
        return Superposition(*map(np.concatenate, zip(*parts, strict=True)))

    def _build_pair_table(self, letter: Letter) -> np.ndarray:
        """[new x_(i+1), (x_i, old x_(i+1), x_(i+2)) as bits]."""
        table = np.zeros((len(self._steps), *[2**self._bits] * 3), complex)
        for left, right in np.argwhere(self._steps @ self._steps).tolist():
            old, new, matrix = self._generators.pair_block(letter, left, right)
            table[new[:, 0], left, old[:, :1], right] = matrix * (np.abs(matrix) > ZERO)
        return table.reshape(len(table), -1)


def _merged(state: Superposition) -> Superposition:
    """With the amplitudes on one path added up, and those that cancel left out."""
    if not len(state.owners):
        return state
    order = np.lexsort((state.codes, state.owners))
    owners, codes, amplitudes = (array[order] for array in state)
    starts = np.flatnonzero(np.diff(owners, prepend=-1) | np.diff(codes, prepend=-1))
    sums = np.add.reduceat(amplitudes, starts)
    kept = np.abs(sums) > ZERO
    return Superposition(owners[starts][kept], codes[starts][kept], sums[kept])
