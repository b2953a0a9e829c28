"""The elementary moves, as sparse matrices on label paths. Positions count from 0."""

from collections.abc import Callable
from enum import IntEnum
from functools import cache, partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..models import AnyonModel
from ..models.rules import left_trees
from .clusters import cluster_matrix, totals, tree_overlaps
from .paths import Block, Ends, PathSpace

Order = tuple[int, ...]


class Move(IntEnum):
    """Exchanges of anyons i and i + 1, and seam crossings of anyon i."""

    COUNTERCLOCKWISE = 0
    RIGHT = 1
    LEFT = 2
    UP = 3
    DOWN = 4
    CLOCKWISE = 5


class Letter(NamedTuple):
    """A `Move` on anyons in some order; or, with a `channel`, the projector on that total.

    The projector is of `width` anyons in a row. With `trees` = (i, j) it is |tree i><tree j| alone.
    What is no product of moves has a function for its `whole` matrix, and may reverse the order.
    """

    order: Order
    move: Move | None
    position: int
    channel: int = 0
    width: int = 2
    trees: tuple[int, int] | None = None
    whole: Callable[[PathSpace], sparse.csr_array] | None = None
    reverses: bool = False

    @property
    def after(self) -> Order:
        """The order of the anyons after it."""
        order, i = self.order, self.position
        if self.move in (Move.COUNTERCLOCKWISE, Move.CLOCKWISE):
            return (*order[:i], order[i + 1], order[i], *order[i + 2 :])
        if self.move in (Move.RIGHT, Move.LEFT):
            cut = -1 if self.move == Move.RIGHT else 1
            return order[cut:] + order[:cut]
        return order[::-1] if self.reverses else order

    def adjoint(self) -> "Letter":
        if self.move is None:
            return self._replace(trees=self.trees and self.trees[::-1])
        position = {Move.RIGHT: 0, Move.LEFT: len(self.order) - 1}.get(self.move, self.position)
        return Letter(self.after, _INVERSES[self.move], position)


_INVERSES = {Move.COUNTERCLOCKWISE: Move.CLOCKWISE, Move.RIGHT: Move.LEFT, Move.UP: Move.DOWN}
_INVERSES |= {inverse: move for move, inverse in _INVERSES.items()}
# Matrices up to this d are kept. Larger ones would fill the memory, and are each needed once.
_LARGEST_KEPT = 2**14


class Generators:
    """The moves on the fusion spaces of one set of anyons, in any order."""

    def __init__(self, model: AnyonModel, ends: Ends) -> None:
        self.model, self._ends = model, ends
        self.labels, self._charge_of = model.topological_part
        self.space = cache(lambda order: PathSpace(model, order, ends))
        self._tree_overlaps = cache(partial(tree_overlaps, self.labels))
        self._kept: dict[Letter, sparse.csr_array] = {}

    def move(self, order: Order, move: Move, i: int) -> tuple[Order, sparse.csr_array]:
        """The order after a move, and the matrix <new path|move|old path>."""
        letter = Letter(order, move, i)
        return letter.after, self.matrix(letter)

    def spelled(self, letter: Letter) -> list[Letter]:
        """A letter as local moves, from the one that acts first. All are local but for one case.

        Where the paths have ends, the x seam leads round the boundary charge x_0, which lies below
        the anyons. The last anyon goes back below all the others, and then clockwise round x_0.
        """
        if self._ends is None or letter.move not in (Move.RIGHT, Move.LEFT):
            return [letter]
        if letter.move == Move.LEFT:
            return [step.adjoint() for step in reversed(self.spelled(letter.adjoint()))]
        letters, order = [], letter.order
        for position in reversed(range(len(order) - 1)):
            letters.append(Letter(order, Move.CLOCKWISE, position))
            order = letters[-1].after
        return [*letters, Letter(order, Move.DOWN, 0)]

    def matrix(self, letter: Letter) -> sparse.csr_array:
        matrix = self._kept.get(letter)
        if matrix is None:
            matrix = self._build(letter)
            if matrix.shape[0] <= _LARGEST_KEPT:
                self._kept[letter] = matrix
        return matrix

    def _build(self, letter: Letter) -> sparse.csr_array:
        order, move, i, *_ = letter
        space = self.space(order)
        if letter.whole is not None:
            return letter.whole(space)
        if letter.width > 2:
            return cluster_matrix(space, i, letter.width, partial(self.cluster_block, letter))
        if move in (None, Move.COUNTERCLOCKWISE):
            return space.pair_matrix(self.space(letter.after), i, partial(self.pair_block, letter))
        if move == Move.RIGHT and self._ends is None:
            return self._cross_x(letter)
        if move == Move.RIGHT:
            return reduce(
                lambda product, step: step @ product, map(self.matrix, self.spelled(letter))
            )
        if move == Move.UP:
            twist = self.labels.spins[space.label(i + 1)] / self.labels.spins[space.label(i)]
            return sparse.csr_array(sparse.diags(twist))
        return self.matrix(letter.adjoint()).conj().T.tocsr()

    def pair_block(self, letter: Letter, left: int, right: int) -> Block:
        """A letter on two anyons, between the outer labels `left` and `right`.

        An exchange is F, then R on the pair's own vertex a × b → g, then F† in the new order.
        """
        if letter.move is None:
            steps, _, matrix = self.cluster_block(letter, left, right)
            return steps[:, [0, 1, 3]], steps[:, [0, 1, 3]], matrix
        if letter.move == Move.CLOCKWISE:
            new, old, matrix = self.pair_block(letter.adjoint(), left, right)
            return old, new, matrix.conj().T
        rules, i = self.labels.fusion_rules, letter.position
        a, b = self.space(letter.order).charges[i : i + 2]
        sign = self.model.exchange_signs[letter.order[i : i + 2]]
        forward = self.labels.f_move(left, a, b, right)
        middle, start = np.zeros(forward.shape, dtype=complex), 0
        for g in np.flatnonzero(rules[a, b] * rules[left, :, right]).tolist():
            part = np.kron(sign * self.labels.r_move(a, b, g), np.eye(rules[left, g, right]))
            middle[start : start + len(part), start : start + len(part)] = part
            start += len(part)
        return (
            np.array(left_trees(rules, left, a, b, right)),
            np.array(left_trees(rules, left, b, a, right)),
            forward @ middle @ self.labels.f_move(left, b, a, right).conj().T,
        )

    def cluster_block(self, letter: Letter, left: int, right: int) -> Block:
        """A projector, or |tree i><tree j|, between the outer labels `left` and `right`."""
        cluster = letter.order[letter.position :][: letter.width]
        charges, total = self._charge_of[list(cluster)], self._charge_of[letter.channel]
        steps, overlaps = self._tree_overlaps(left, tuple(charges.tolist()), right, total)
        new, old = (overlaps[i : i + 1] for i in letter.trees) if letter.trees else [overlaps] * 2
        matrix = np.tensordot(old, new.conj(), ((0, 1), (0, 1)))
        return steps, steps, matrix * (letter.channel in totals(self.model, cluster))

    def _cross_x(self, letter: Letter) -> sparse.csr_array:
        """(x_0 .. x_N) → (x_(N-1), x_0 .. x_(N-1)). Only ordinary fermions get a sign."""
        order, space = letter.order, self.space(letter.order)
        columns = list(space.paths.T)
        rotated = [space.label(len(order) - 1), *columns[-2:], *columns[1:-2]]
        sign = np.prod(self.model.exchange_signs[order[-1], list(order[:-1])])
        places = self.space(letter.after).numbers(rotated), np.arange(space.dim)
        return sparse.csr_array((np.full(space.dim, sign, complex), places), (space.dim,) * 2)
