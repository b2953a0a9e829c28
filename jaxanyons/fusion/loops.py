"""Loops that run beside a closed path, and so measure the charge that it encircles."""

import numpy as np

from ..models import AnyonModel
from .generators import Generators, Letter, Move, Order


def loop_expectation(labels: AnyonModel, loop: int, charges: Order, states: np.ndarray) -> complex:
    """Σ <ψ|Y|ψ> over the columns ψ of `states` (d, count), on closed paths of `charges`.

    Y takes an anyon of charge `loop` once round, below all the others. It is S[a, loop] / S[a, 0]
    on the states whose boundaries hold the charge a. The anyon enters as one more step of the path,
    from the new x_0 to the old one, and leaves as the same step at the other end.
    """
    closed = Generators(labels, None).space(charges).split(0, 0)
    total = 0j
    for (new, _), bra in closed.items():
        for (old, _), ket in closed.items():
            if labels.fusion_rules[new, loop, old]:
                moves = Generators(labels, (new, old))
                total += _passed(moves, (loop, *charges), states[bra[:, 0]], states[ket[:, 0]])
    return total


def _passed(moves: Generators, order: Order, bra: np.ndarray, ket: np.ndarray) -> complex:
    """<bra|the first anyon passing all others|ket>, traced over that anyon's vertex."""
    space = moves.space(order)
    assert space.ends is not None
    entering = space.split(0, 1)[space.ends]
    vertices = range(entering.shape[1])
    state = np.zeros((space.dim, len(vertices), ket.shape[1]), complex)
    for vertex in vertices:
        state[entering[:, vertex], vertex] = ket
    for i in range(len(order) - 1):
        letter = Letter(order, Move.COUNTERCLOCKWISE, i)
        before, after = (moves.space(own).split(i, i + 2) for own in (order, letter.after))
        moved, order = np.empty_like(state), letter.after
        for outer, numbers in before.items():
            matrix = moves.pair_block(letter, *outer)[2]
            moved[after[outer].T] = np.tensordot(matrix.T, state[numbers.T], 1)
        state = moved
    leaving = moves.space(order).split(len(order) - 1, len(order))[space.ends]
    return complex(sum(np.vdot(bra, state[leaving[:, vertex], vertex]) for vertex in vertices))
