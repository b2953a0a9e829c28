"""The fusion space of anyons in a given order, in the basis of label paths.

A path is (x_0, x_1, μ_1, .., x_N, μ_N), where vertex μ_i fuses x_(i-1) and a_i to x_i. Paths are
numbered in lexicographic order of that tuple; stored states rely on this.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays.host import distinct, places_in_runs
from ..models import AnyonModel

# (x_0, x_N), or None for closed paths. Charges are those of `model.topological_part`.
Ends = tuple[int, int] | None
# A move on some labels of a state: (old labels, new labels, matrix[old, new]).
Block = tuple[np.ndarray, np.ndarray, np.ndarray]
# Rounding leaves entries of this size where amplitudes cancel.
ZERO = 1e-13
# Measured: what listing the paths, or making one generator, holds for each path on the way.
PATH_SCRATCH_BYTES = 150


def count_paths(model: AnyonModel, counts: dict[int, int]) -> np.ndarray:
    """[x_0, x_N] -> the exact number of paths through `counts[a]` anyons of each charge a.

    The charges come in the order of `counts`, which matters only for an unbraided model.
    """
    labels, charge_of = model.topological_part
    rules = labels.fusion_rules
    steps = [(rules[:, charge_of[charge]], count) for charge, count in counts.items()]
    bits = sum(count * math.log2(step.sum(axis=1).max()) for step, count in steps)
    exact = np.int64 if bits < 50 else object
    total = np.eye(len(rules), dtype=int).astype(exact)
    for step, count in steps:
        total = total @ np.linalg.matrix_power(step.astype(exact), count)
    return total


def arrangements(
    model: AnyonModel, counts: dict[int, int], length: int
) -> dict[tuple[int, ...], np.ndarray]:
    """{charges in a row: how many trees they have with each total}, from `counts[a]` of each a.

    Of the rows of that `length` with the same charges and the same numbers, one is listed.
    """
    rules = model.fusion_rules.astype(object)
    found: dict[tuple[int, ...], np.ndarray] = {(): rules[0, 0]}
    for _ in range(length):
        longer: dict[tuple[int, ...], tuple[tuple[int, ...], np.ndarray]] = {}
        for (row, trees), charge in itertools.product(found.items(), counts):
            if row.count(charge) < counts[charge]:
                more = trees @ rules[:, charge]
                longer.setdefault((*sorted((*row, charge)), *more), ((*row, charge), more))
        found = dict(longer.values())
    return found


def path_label(model: AnyonModel, charge: object) -> int:
    """A user's charge as a label of the paths, in which ordinary particles leave no trace."""
    labels, charge_of = model.topological_part
    with contextlib.suppress(ValueError, TypeError):
        return labels.charge_index(charge)
    return int(charge_of[model.charge_index(charge)])


def label_column(i: int) -> int:
    """Where x_i stands in a path. Vertex μ_i stands at 2i."""
    return max(2 * i - 1, 0)


class PathSpace:
    """The label paths of anyons with the charges `order`, from left to right."""

    def __init__(self, model: AnyonModel, order: tuple[int, ...], ends: Ends) -> None:
        self.model, self.order, self.ends = model, order, ends
        self.labels, charge_of = model.topological_part
        self.charges = tuple(int(charge_of[a]) for a in order)

    @cached_property
    def _ways(self) -> list[np.ndarray]:
        """[i][x_i, x_N]: in how many ways a path can be finished."""
        rules = self.labels.fusion_rules.astype(np.int64)
        ways = [np.eye(len(rules), dtype=np.int64)]
        for charge in reversed(self.charges):
            ways.insert(0, rules[:, charge] @ ways[0])
        return ways

    @property
    def dim(self) -> int:
        return int(self._ways[0].trace() if self.ends is None else self._ways[0][self.ends])

    def ways_to_finish(self, i: int, first: int, label: int) -> int:
        """How many endings a path has that starts at x_0 = `first` and has x_i = `label`."""
        return int(self._ways[i][label, first if self.ends is None else self.ends[1]])

    @cached_property
    def paths(self) -> np.ndarray:
        """(d, 2N + 1), with each column contiguous."""
        rules = self.labels.fusion_rules
        kind = np.min_scalar_type(max(len(rules), rules.max()))
        paths = np.zeros((self.dim, 2 * len(self.charges) + 1), kind, order="F")
        label = np.arange(len(rules)) if self.ends is None else np.array(self.ends[:1])
        goal = label if self.ends is None else np.array(self.ends[1:])
        paths[:, 0] = np.repeat(label, self._ways[0][label, goal])
        # The beginnings of paths grow step by step. Dead ends are dropped, so there are at most d.
        for i, charge in enumerate(self.charges, start=1):
            vertices = rules[:, charge].astype(kind)[label] * (self._ways[i].T > 0)[goal]
            parent, label = np.nonzero(vertices)
            vertices = vertices[parent, label].astype(np.intp)
            label, goal = np.repeat(label, vertices), np.repeat(goal[parent], vertices)
            repeats = self._ways[i][label, goal]
            paths[:, 2 * i - 1] = np.repeat(label.astype(kind), repeats)
            paths[:, 2 * i] = np.repeat(places_in_runs(vertices).astype(kind), repeats)
        return paths

    def label(self, i: int) -> np.ndarray:
        """x_i of every path."""
        return self.paths[:, label_column(i)]

    def skipped(
        self, i: int, left: int, goal: int, labels: np.ndarray, vertices: np.ndarray
    ) -> np.ndarray:
        """How many paths to `goal` come before, by their step i from `left` alone.

        A path's number is the sum of this over its steps, after the paths of a smaller x_0.
        """
        ways = self._ways[i][:, goal]
        through = self.labels.fusion_rules[left, self.charges[i - 1]] * ways
        return (np.cumsum(through) - through)[labels] + vertices * ways[labels]

    def numbers(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        """The number of each of some paths, given as their 2N + 1 columns."""
        rules, closed = self.labels.fusion_rules, self._ways[0].diagonal()
        total = (np.cumsum(closed) - closed)[columns[0]] * (self.ends is None)
        steps = np.indices((len(rules), rules.max()))
        for i in range(1, len(self.charges) + 1):
            left, goal = columns[label_column(i - 1)], columns[-2]
            examples, groups = distinct([left, goal])
            table = np.array([self.skipped(i, left[e], goal[e], *steps) for e in examples])
            total += table[groups, columns[2 * i - 1], columns[2 * i]]
        return total

    def split(self, start: int, stop: int) -> dict[tuple[int, int], np.ndarray]:
        """{(x_start, x_stop): the numbers of the paths through both, as (outer, inner)}.

        The inner part of a path is its steps between those labels, and the outer part is the rest.
        Each is in lexicographic order. No path is listed, since a number is a sum over steps.
        """
        closed = self._ways[0].diagonal()
        beginnings = [(x, x, int(closed[:x].sum())) for x in range(len(closed))]
        found: dict[tuple[int, int], list[np.ndarray]] = {}
        for first, goal, base in beginnings if self.ends is None else [(*self.ends, 0)]:
            for left, before in self._stretches(0, start, first, goal).items():
                for right, inner in self._stretches(start, stop, left, goal).items():
                    outer = np.add.outer(base + before, np.arange(self._ways[stop][right, goal]))
                    found.setdefault((left, right), []).append(np.add.outer(outer.ravel(), inner))
        return {labels: np.concatenate(parts) for labels, parts in found.items()}

    def _stretches(self, start: int, stop: int, first: int, goal: int) -> dict[int, np.ndarray]:
        """{x_stop: what each way from x_start = `first` to it adds to the number of a path}."""
        label = np.array([first] if self._ways[start][first, goal] else [], int)
        added = np.zeros(len(label), np.int64)
        for i in range(start + 1, stop + 1):
            ways = self._ways[i][:, goal]
            steps = self.labels.fusion_rules[:, self.charges[i - 1]] * (ways > 0)
            skipped = np.cumsum(steps * ways, axis=1) - steps * ways
            parent, new = np.nonzero((steps > 0)[label])
            vertices = steps[label[parent], new]
            added = np.repeat(added[parent] + skipped[label[parent], new], vertices)
            label = np.repeat(new, vertices)
            added += places_in_runs(vertices) * ways[label]
        return {x: added[label == x] for x in np.flatnonzero(np.bincount(label)).tolist()}

    def pair_matrix(
        self, after: "PathSpace", i: int, block: Callable[[int, int], Block]
    ) -> sparse.csr_array:
        """<path of `after`|move|path> of a move on anyons i and i + 1, which leaves the rest.

        `block(x_i, x_(i+2))` acts on (x_(i+1), μ_(i+1), μ_(i+2)).
        """
        context = [self.label(i), self.label(i + 2), self.label(len(self.charges))]
        examples, groups = distinct(context)
        own = [self.paths[:, column] for column in (2 * i + 1, 2 * i + 2, 2 * i + 4)]
        index = np.dtype("i4" if self.dim < 2**31 else "i8")
        sources, results, amplitudes = [], [], []
        for group, example in enumerate(examples):
            left, right, goal = (int(labels[example]) for labels in context)
            old, new, matrix = block(left, right)
            before, behind = (
                space._skipped_by_pair(i, left, right, goal, labels)
                for space, labels in ((self, old), (after, new))
            )
            members = np.flatnonzero(groups == group).astype(index)
            inner = [labels[members] for labels in own]
            for row, labels in enumerate(old):
                here = members[
                    np.logical_and.reduce([a == b for a, b in zip(inner, labels, strict=True)])
                ]
                for column in np.flatnonzero(np.abs(matrix[row]) > ZERO):
                    sources.append(here)
                    results.append(here + int(behind[column] - before[row]))
                    amplitudes.append(np.broadcast_to(matrix[row, column], here.shape))
        if not sources:
            return sparse.csr_array((self.dim, self.dim), dtype=complex)
        places = np.concatenate(results), np.concatenate(sources)
        return sparse.csr_array((np.concatenate(amplitudes), places), shape=(self.dim, self.dim))

    def _skipped_by_pair(
        self, i: int, left: int, right: int, goal: int, labels: np.ndarray
    ) -> np.ndarray:
        first = self.skipped(i + 1, left, goal, labels[:, 0], labels[:, 1])
        return first + np.array(
            [self.skipped(i + 2, x, goal, np.array(right), v) for x, _, v in labels]
        )
