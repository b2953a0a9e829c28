"""Operators on several anyons that stand next to each other in the fusion order."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from ..arrays.host import distinct
from ..models import AnyonModel
from .paths import ZERO, Block, PathSpace
from .recoupling import Recoupling


def totals(model: AnyonModel, charges: Sequence[int]) -> list[int]:
    """What the charges can fuse to."""
    reached = np.arange(len(model.charges)) == 0
    for charge in charges:
        reached = reached @ model.fusion_rules[:, charge] > 0
    return np.flatnonzero(reached).tolist()


def tree_overlaps(
    labels: AnyonModel, left: int, charges: Sequence[int], right: int, total: int
) -> tuple[np.ndarray, np.ndarray]:
    """The steps of each path from `left` to `right`, and <tree, ν|path> as [tree, ν, path].

    The trees are those with that total, which joins the path at the vertex ν.
    """
    space = PathSpace(labels, tuple(charges), (left, right))
    trees, vertices = Recoupling(space), labels.fusion_rules[left, total, right]
    overlaps = trees.to_trees(np.eye(space.dim, dtype=complex))[trees.totals == total]
    return space.paths[:, 1:].astype(int), overlaps.reshape(-1, max(vertices, 1), space.dim)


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
