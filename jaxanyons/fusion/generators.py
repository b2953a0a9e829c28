"""The elementary moves, as sparse matrices on label paths. Positions count from 0."""

from collections.abc import Callable
from enum import IntEnum
from functools import cache

import numpy as np
from scipy import sparse

from ..models import AnyonModel
from ..models.access import exchange_signs, f_move, r_move, topological_part
from .paths import Block, Ends, PathSpace, label_column, recouple, two_step_labels

Order = tuple[int, ...]


class Move(IntEnum):
    """Exchanges of anyons i and i + 1, and seam crossings of anyon i."""

    COUNTERCLOCKWISE = 0
    RIGHT = 1
    LEFT = 2
    UP = 3
    DOWN = 4
    CLOCKWISE = 5


class Generators:
    """The moves on the fusion spaces of one set of anyons, in any order."""

    def __init__(self, model: AnyonModel, ends: Ends) -> None:
        self.model = model
        self.labels, self._charge_of = topological_part(model)
        self.space = cache(lambda order: PathSpace(model, order, ends))
        self.move = cache(self._move)

    def _move(self, order: Order, move: Move, i: int) -> tuple[Order, sparse.csr_array]:
        """The order after a move, and the matrix <new path|move|old path>."""
        if move == Move.COUNTERCLOCKWISE:
            return _swapped(order, i), self._exchange(order, i)
        if move == Move.RIGHT:
            return order[-1:] + order[:-1], self._cross_x(order)
        if move == Move.UP:
            space, spins = self.space(order), self.labels.spins
            twist = spins[space.label(i + 1)] / spins[space.label(i)]
            return order, sparse.csr_array(sparse.diags(twist))
        before, inverse, position = {
            Move.CLOCKWISE: (lambda: _swapped(order, i), Move.COUNTERCLOCKWISE, i),
            Move.LEFT: (lambda: order[1:] + order[:1], Move.RIGHT, len(order) - 1),
            Move.DOWN: (lambda: order, Move.UP, i),
        }[move]
        return before(), self.move(before(), inverse, position)[1].conj().T.tocsr()

    def projector(self, order: Order, i: int, channel: int) -> sparse.csr_array:
        """The projector on anyons i and i + 1 fusing to `channel`."""
        allowed = self.model.fusion_rules[order[i], order[i + 1], channel] > 0
        a, b = self.space(order).charges[i : i + 2]

        def on_vertex(g: int) -> np.ndarray:
            chosen = allowed and g == self._charge_of[channel]
            return np.eye(self.labels.fusion_rules[a, b, g]) * chosen

        return self._on_pair(order, order, i, on_vertex)

    def _exchange(self, order: Order, i: int) -> sparse.csr_array:
        a, b = self.space(order).charges[i : i + 2]
        sign = exchange_signs(self.model)[order[i], order[i + 1]]
        after = _swapped(order, i)
        return self._on_pair(order, after, i, lambda g: sign * r_move(self.labels, a, b, g))

    def _on_pair(
        self, order: Order, after: Order, i: int, on_vertex: Callable[[int], np.ndarray]
    ) -> sparse.csr_array:
        """F, then `on_vertex(g)` on the pair's own vertex a × b → g, then F† in the new order."""
        old, new, rules = self.space(order), self.space(after), self.labels.fusion_rules
        a, b = old.charges[i : i + 2]
        c, d = new.charges[i : i + 2]

        def block(left: int, right: int) -> Block:
            forward = f_move(self.labels, left, a, b, right)
            middle, start = np.zeros(forward.shape, dtype=complex), 0
            for g in np.flatnonzero(rules[a, b] * rules[left, :, right]).tolist():
                part = np.kron(on_vertex(g), np.eye(rules[left, g, right]))
                middle[start : start + len(part), start : start + len(part)] = part
                start += len(part)
            return (
                two_step_labels(rules[left, a], rules[:, b, right]),
                two_step_labels(rules[left, c], rules[:, d, right]),
                forward @ middle @ f_move(self.labels, left, c, d, right).conj().T,
            )

        outside = [old.label(i), old.label(i + 2)]
        between = [label_column(i + 1), 2 * i + 2, 2 * i + 4]
        return new.matrix(*recouple(old.paths, outside, between, block))

    def _cross_x(self, order: Order) -> sparse.csr_array:
        """(x_0 .. x_N) → (x_(N-1), x_0 .. x_(N-1)). Only ordinary fermions get a sign."""
        space = self.space(order)
        paths = space.paths
        rotated = np.hstack([space.label(len(order) - 1)[:, None], paths[:, -2:], paths[:, 1:-2]])
        sign = np.prod(exchange_signs(self.model)[order[-1], list(order[:-1])])
        return self.space(order[-1:] + order[:-1]).matrix(
            np.arange(space.dim), rotated, np.full(space.dim, sign, dtype=complex)
        )


def _swapped(order: Order, i: int) -> Order:
    return (*order[:i], order[i + 1], order[i], *order[i + 2 :])
