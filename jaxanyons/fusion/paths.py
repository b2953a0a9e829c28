"""The fusion space of anyons in a given order, in the basis of label paths.

A path is (x_0, x_1, μ_1, .., x_N, μ_N), where vertex μ_i fuses x_(i-1) and a_i to x_i. Paths are
numbered in lexicographic order of that tuple; stored states rely on this.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from .._arrays import distinct, places_in_runs
from ..models import AnyonModel
from ..models.access import charge_index, topological_part

# (x_0, x_N), or None for closed paths. Charges are those of `topological_part(model)`.
Ends = tuple[int, int] | None
# A move on some labels of a state: (old labels, new labels, matrix[old, new]).
Block = tuple[np.ndarray, np.ndarray, np.ndarray]
# Rounding leaves entries of this size where amplitudes cancel.
ZERO = 1e-13


def count_paths(model: AnyonModel, counts: dict[int, int]) -> np.ndarray:
    """[x_0, x_N] -> the exact number of paths through `counts[a]` anyons of each charge a."""
    labels, charge_of = topological_part(model)
    rules = labels.fusion_rules
    steps = [(rules[:, charge_of[charge]], count) for charge, count in counts.items()]
    bits = sum(count * math.log2(step.sum(axis=1).max()) for step, count in steps)
    exact = np.int64 if bits < 50 else object
    total = np.eye(len(rules), dtype=int).astype(exact)
    for step, count in steps:
        total = total @ np.linalg.matrix_power(step.astype(exact), count)
    return total


def path_label(model: AnyonModel, charge: object) -> int:
    """A user's charge as a label of the paths, in which ordinary particles leave no trace."""
    labels, charge_of = topological_part(model)
    with contextlib.suppress(ValueError, TypeError):
        return charge_index(labels, charge)
    return int(charge_of[charge_index(model, charge)])


def two_step_labels(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """All (e, α, β) with α < first[e] and β < second[e]: the rows or columns of an F matrix."""
    charges = np.repeat(np.arange(len(first)), first * second)
    alpha, beta = np.divmod(places_in_runs(first * second), second[charges])
    return np.stack([charges, alpha, beta], axis=1)


def as_words(rows: np.ndarray) -> np.ndarray:
    """Each row as one byte string, so that rows sort and search lexicographically."""
    return np.ascontiguousarray(rows, dtype=">u2").view(f"S{2 * rows.shape[1]}").ravel()


def recouple(
    states: np.ndarray,
    context: Sequence[np.ndarray],
    columns: Sequence[int],
    block: Callable[..., Block],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Apply a move that changes only some columns of each state.

    `block(*context of a state)` gives (old labels, new labels, matrix[old, new]). Returns, for each
    non-zero amplitude, the index of the old state, the new state itself, and the amplitude.
    """
    examples, groups = distinct(context)
    sources, results, amplitudes = [], [], []
    for group, example in enumerate(examples):
        old, new, matrix = block(*(int(charge[example]) for charge in context))
        members = np.flatnonzero(groups == group)
        rows = np.searchsorted(as_words(old), as_words(states[members][:, columns]))
        member, outcome = np.nonzero(np.abs(matrix[rows]) > ZERO)
        result = states[members[member]]
        result[:, columns] = new[outcome]
        sources.append(members[member])
        results.append(result)
        amplitudes.append(matrix[rows[member], outcome])
    return np.concatenate(sources), np.concatenate(results), np.concatenate(amplitudes)


def label_column(i: int) -> int:
    """Where x_i stands in a path. Vertex μ_i stands at 2i."""
    return max(2 * i - 1, 0)


class PathSpace:
    """The label paths of anyons with the charges `order`, from left to right."""

    def __init__(self, model: AnyonModel, order: tuple[int, ...], ends: Ends) -> None:
        self.model, self.order, self.ends = model, order, ends
        self.labels, charge_of = topological_part(model)
        self.charges = tuple(int(charge_of[a]) for a in order)

    @cached_property
    def paths(self) -> np.ndarray:
        """(d, 2N + 1)."""
        rules = self.labels.fusion_rules
        # viable[i][x_i, x_N]: dead ends are dropped as they arise, so no step exceeds d paths.
        viable = [np.eye(len(rules), dtype=bool)]
        for charge in reversed(self.charges):
            viable.insert(0, rules[:, charge].astype(float) @ viable[0] > 0)
        first = np.arange(len(rules)) if self.ends is None else np.array(self.ends[:1])
        paths = first[:, None].astype(np.uint16)
        for i, charge in enumerate(self.charges):
            goal = paths[:, 0] if self.ends is None else np.full(len(paths), self.ends[1])
            ways = rules[paths[:, label_column(i)], charge] * viable[i + 1].T[goal]
            parent, label = np.nonzero(ways)
            vertices = ways[parent, label]
            step = np.stack([np.repeat(label, vertices), places_in_runs(vertices)], axis=1)
            paths = np.hstack([paths[np.repeat(parent, vertices)], step.astype(np.uint16)])
        return paths

    @property
    def dim(self) -> int:
        return len(self.paths)

    def label(self, i: int) -> np.ndarray:
        """x_i of every path."""
        return self.paths[:, label_column(i)]

    @cached_property
    def _words(self) -> np.ndarray:
        return as_words(self.paths)

    def matrix(
        self, sources: np.ndarray, results: np.ndarray, amplitudes: np.ndarray
    ) -> sparse.csr_array:
        """The d×d operator that takes each source index to a path of this space."""
        rows = np.searchsorted(self._words, as_words(results))
        return sparse.csr_array((amplitudes, (rows, sources)), shape=(self.dim, self.dim))
