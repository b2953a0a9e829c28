"""The total charge of several anyons that stand next to each other in the fusion order."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from .. import _memory
from .._arrays import distinct
from ..models import AnyonModel
from ..models.access import f_move
from .paths import ZERO, Block, PathSpace, two_step_labels

# (x_1, μ_1, .., x_k, μ_k) of a path, or likewise (f_1, μ_1, .., f_k, μ_k) of a tree.
Steps = tuple[int, ...]


def totals(model: AnyonModel, charges: Sequence[int]) -> list[int]:
    """What the charges can fuse to."""
    reached = np.arange(len(model.charges)) == 0
    for charge in charges:
        reached = reached @ model.fusion_rules[:, charge] > 0
    return np.flatnonzero(reached).tolist()


def _in_trees(
    labels: AnyonModel, left: int, charges: Sequence[int]
) -> dict[tuple[Steps, Steps, int], complex]:
    """<tree, ν|path> from `left` on, where vertex ν joins the tree's total to `left`."""
    rules = labels.fusion_rules
    overlaps: dict[tuple[Steps, Steps, int], complex] = {((left, 0), (0, 0), 0): 1}
    for charge in charges:
        longer: dict[tuple[Steps, Steps, int], complex] = defaultdict(complex)
        for (path, tree, vertex), amplitude in overlaps.items():
            label, total = path[-2], tree[-2]
            for new in np.flatnonzero(rules[label, charge]).tolist():
                matrix = f_move(labels, left, total, charge, new)
                rows = two_step_labels(rules[left, total], rules[:, charge, new])
                columns = two_step_labels(rules[total, charge], rules[left, :, new]).tolist()
                for row in np.flatnonzero((rows[:, :2] == (label, vertex)).all(axis=1)):
                    step = (*path, new, int(rows[row, 2]))
                    for (f, mu, nu), entry in zip(columns, matrix[row], strict=True):
                        longer[step, (*tree, f, mu), nu] += amplitude * entry
        overlaps = longer
        _memory.require(500 * len(overlaps), "Fusing the cluster's anyons", "Use fewer sites.")
    return overlaps


def total_projector(
    labels: AnyonModel, left: int, charges: Sequence[int], right: int, total: int
) -> tuple[np.ndarray, np.ndarray]:
    """The steps of each path from `left` to `right`, and the projector [old, new] on a total."""
    overlaps = {k: v for k, v in _in_trees(labels, left, charges).items() if k[0][-2] == right}
    paths = {path: i for i, path in enumerate(sorted({key[0] for key in overlaps}))}
    trees = {tree: i for i, tree in enumerate(sorted({key[1:] for key in overlaps}))}
    change = np.zeros((len(paths), len(trees)), complex)
    for (path, tree, vertex), amplitude in overlaps.items():
        change[paths[path], trees[tree, vertex]] = amplitude * (tree[-2] == total)
    return np.array(list(paths))[:, 2:], change @ change.conj().T


def cluster_matrix(
    space: PathSpace, i: int, width: int, block: Callable[[int, int], Block]
) -> sparse.csr_array:
    """<new path|move|old path>, where `block(x_i, x_(i+width))` acts on the steps between."""
    inner, context = slice(2 * i + 1, 2 * (i + width) + 1), [space.label(i), space.label(i + width)]
    examples, groups = distinct(context)
    sources, steps, amplitudes = [], [], []
    for group, example in enumerate(examples):
        _, new, matrix = block(*(int(labels[example]) for labels in context))
        members = np.flatnonzero(groups == group)
        # Both lists of steps are in lexicographic order, and all of them occur.
        rows = matrix[distinct(list(space.paths[members, inner].T))[1]]
        member, column = np.nonzero(np.abs(rows) > ZERO)
        sources.append(members[member])
        steps.append(new[column])
        amplitudes.append(rows[member, column])
    numbers = np.concatenate(sources)
    if not len(numbers):
        return sparse.csr_array((space.dim, space.dim), dtype=complex)
    paths = space.paths[numbers]
    paths[:, inner] = np.concatenate(steps)
    places = space.numbers(list(paths.T)), numbers
    return sparse.csr_array((np.concatenate(amplitudes), places), shape=(space.dim, space.dim))
