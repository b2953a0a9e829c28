"""The paper's left-nested fusion trees, and their map to label paths."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from .. import _memory
from .._arrays import distinct
from .._types import Numbers
from ..models.access import f_move
from .paths import ZERO, Block, PathSpace, label_column, path_label, two_step_labels

# The names of the charges, and in a model with multiplicities the vertex indices after them.
Label: TypeAlias = tuple[str | tuple[int, ...], ...]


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


class FusionSpace:
    """The fusion states of anyons in a given order, as trees and as label paths.

    In tree (f_1, .., f_(N-1)), anyons 1 and 2 fuse to f_1, that and anyon 3 to f_2, and so on.
    Where paths are closed a last entry f_N names the charge on the loop. A path (x_0, .., x_N) has
    x_i in x_(i-1) × a_i. They are related by

        <path|tree> = δ(x_0, f_N) Π_k conj(F[x_0, f_(k-1), a_(k+1), x_(k+1)][x_k, f_k]).

    In a model with multiplicities, each label ends with the tuple of its vertex indices.
    """

    def __init__(self, space: PathSpace) -> None:
        self._space = space

    @property
    def dim(self) -> int:
        """The number of fusion states."""
        return self._space.dim

    @cached_property
    def paths(self) -> tuple[Label, ...]:
        """The label of each path."""
        paths = self._space.paths
        return self._named(np.hstack([paths[:, :1], paths[:, 1::2]]), paths[:, 2::2])

    @cached_property
    def trees(self) -> tuple[Label, ...]:
        """The label of each tree."""
        return self._named(*self._tree_labels(self._moves[0]))

    def to_paths(self, amplitudes: Numbers) -> np.ndarray:
        """Amplitudes on `trees`, (dim, ..), as amplitudes on `paths`."""
        result = self._checked(amplitudes)
        for move in reversed(self._moves[1]):
            result = move.conj().T @ result
        return result

    def to_trees(self, amplitudes: Numbers) -> np.ndarray:
        """Amplitudes on `paths`, (dim, ..), as amplitudes on `trees`."""
        result = self._checked(amplitudes)
        for move in self._moves[1]:
            result = move @ result
        return result

    def _checked(self, amplitudes: Numbers) -> np.ndarray:
        array = np.asarray(amplitudes)
        if array.dtype.kind not in "iufc":
            raise TypeError(f"fusion amplitudes must be numbers, got {amplitudes!r}")
        if array.ndim not in (1, 2) or len(array) != self.dim:
            raise ValueError(
                f"there are {self.dim} fusion states, but the amplitudes have shape {array.shape}"
            )
        if not np.isfinite(array).all():
            raise ValueError("fusion amplitudes must be finite")
        return array.astype(complex)

    @cached_property
    def _moves(self) -> tuple[np.ndarray, list[sparse.csr_array]]:
        """The trees, and the sparse F-moves that lead to them from the paths.

        Move k takes anyon k + 1 off the line and onto the tree, and puts f_k where x_k stood.
        """
        space, model = self._space, self._space.labels
        _memory.require(
            self.dim * len(space.order) * 70,  # measured, for each path and anyon
            f"naming {_memory.count_text(self.dim)} fusion trees",
            "Use fewer anyons, or a state from eigsh.",
        )
        rules, states, moves = model.fusion_rules, space.paths, []
        for k, charge in enumerate(space.charges[1:], start=1):

            def block(x: int, tree: int, right: int, a: int = charge) -> Block:
                old = two_step_labels(rules[x, tree], rules[:, a, right])
                new = two_step_labels(rules[tree, a], rules[x, :, right])
                return old, new, f_move(model, x, tree, a, right)

            tree = states[:, label_column(k - 1)] if k > 1 else np.full(self.dim, space.charges[0])
            context = [states[:, 0], tree, states[:, label_column(k + 1)]]
            columns = [label_column(k), 2 * k, 2 * k + 2]
            sources, results, amplitudes = recouple(states, context, columns, block)
            _, first, rows = np.unique(as_words(results), return_index=True, return_inverse=True)
            moves.append(sparse.csr_array((amplitudes, (rows, sources)), shape=(self.dim,) * 2))
            states = results[first]
        order = np.argsort(as_words(np.hstack(self._tree_labels(states))))
        sorting = sparse.csr_array((np.ones(self.dim), (np.arange(self.dim), order)))
        return states[order], [*moves, sorting]

    def _tree_labels(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        loop = states[:, : int(self._space.ends is None)]
        return np.hstack([states[:, 1:-2:2], loop]), states[:, 2::2]

    def _named(self, charges: np.ndarray, vertices: np.ndarray) -> tuple[Label, ...]:
        model = self._space.labels
        names = np.array(model.charges, dtype=object)[charges].tolist()
        if model.fusion_rules.max() == 1:
            return tuple(map(tuple, names))
        return tuple((*n, tuple(v)) for n, v in zip(names, vertices.tolist(), strict=True))

    def __repr__(self) -> str:
        charges = ", ".join(self._space.model.charges[a] for a in self._space.order)
        return f"<FusionSpace of ({charges}): dim={self.dim}>"


def label_name(space: FusionSpace, charge: object) -> str:
    """A user's charge as it is written in `space.trees` and `space.paths`."""
    paths = space._space
    return paths.labels.charges[path_label(paths.model, charge)]


def total_charges(space: FusionSpace) -> np.ndarray:
    """What all the anyons fuse to in each tree, as a label of the paths."""
    paths = space._space
    if len(paths.order) == 1:
        return np.full(space.dim, paths.charges[0])
    return space._moves[0][:, label_column(len(paths.order) - 1)]
