"""The gauge transformation that undoes complex conjugation.

K conjugates the amplitudes of fusion trees, and D multiplies each vertex a × b → c by a phase.
Then D K should commute with the F-moves. With a mirror it should invert every exchange, and without
one keep it. Each of those is a linear equation in the phases, modulo 2π.
"""

import functools
from collections.abc import Iterator

import numpy as np

from .model import AnyonModel

# What a solution may leave in a symbol. That is far above rounding, and far below any `tol`.
_ALLOWED = 1e-12
# The violated equations that are taken in before the phases are worked out again.
_AT_ONCE = 200
Vertex = tuple[int, int, int]
# The vertices whose phases add up to an angle, those that are subtracted, and weight · exp(i angle)
_Equation = tuple[tuple[Vertex, Vertex], tuple[Vertex, Vertex], complex]


@functools.lru_cache(16)
def vertex_phases(labels: AnyonModel, charges: tuple[int, ...], mirrors: bool) -> np.ndarray | None:
    """The angles [a, b, c] of D for anyons of these `charges`, or None if none are found.

    A model with multiplicities would need matrices, and has none.
    """
    if not labels.is_braided or labels.fusion_rules.max() > 1:
        return None
    *sides, values = zip(*_equations(labels, charges, mirrors), strict=True)
    vertices = np.ravel_multi_index(np.hstack(sides).T, labels.fusion_rules.shape).T
    used, unknowns = np.unique(vertices, return_inverse=True)
    if (solution := _solved(unknowns.reshape(vertices.shape), np.array(values))) is None:
        return None
    angles = np.zeros(labels.fusion_rules.shape)
    angles.ravel()[used] = solution
    return angles


def _equations(labels: AnyonModel, charges: tuple[int, ...], mirrors: bool) -> Iterator[_Equation]:
    """For the moves that join one anyon c to the total b of some others, beside any label a."""
    rules, species, vacuum = labels.fusion_rules, sorted(set(charges)), (0, 0, 0)
    totals = np.isin(np.arange(len(rules)), species)
    for _ in charges[2:]:
        totals |= rules[totals][:, species].any(axis=(0, 1))
    for c in species:
        for a, b in np.ndindex(len(rules), len(rules)):
            for d in np.flatnonzero(rules[a, b] @ rules[:, c]).tolist() if totals[b] else ():
                rows = np.flatnonzero(rules[a, b] * rules[:, c, d]).tolist()
                columns = np.flatnonzero(rules[b, c] * rules[a, :, d]).tolist()
                for (i, j), symbol in np.ndenumerate(labels.f_move(a, b, c, d)):
                    e, f, angle = rows[i], columns[j], 2 * np.angle(symbol)
                    sides = ((b, c, f), (a, f, d)), ((a, b, e), (e, c, d))
                    yield *sides, abs(symbol) * np.exp(1j * angle)
        for a, d in np.argwhere(rules[:, c]).tolist():
            if a in species:
                there, back = labels.r_move(a, c, d).item(), labels.r_move(c, a, d).item()
                sides = ((c, a, d), vacuum), ((a, c, d), vacuum)
                yield *sides, there / back if mirrors else there**2
            if not mirrors:  # the way round the torus in y must be real as it is
                yield (vacuum, vacuum), (vacuum, vacuum), (labels.spins[d] / labels.spins[a]) ** 2


def _solved(unknowns: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """x with x[i] + x[j] - x[k] - x[l] = arg(value) modulo 2π, for each row (i, j, k, l).

    Euclid's steps bring violated equations to echelon form. Being integer, they lose no solution.
    """
    signs, x = np.array([1, 1, -1, -1]), np.zeros(unknowns.max() + 1)
    echelon: dict[int, np.ndarray] = {}  # by its first unknown, a row with its angle at the end

    def take_in(equation: int) -> bool:
        """Whether it is independent of those before."""
        row = np.append(np.bincount(unknowns[equation], signs, len(x)), np.angle(values[equation]))
        is_new = False
        while len(present := np.flatnonzero(row[:-1])):
            if (first := int(present[0])) not in echelon:
                echelon[first] = row
                return True
            row = row - row[first] // echelon[first][first] * echelon[first]
            row[-1] %= 2 * np.pi
            if row[first]:
                row, echelon[first], is_new = echelon[first], row, True
        return is_new

    while True:
        errors = abs(abs(values) * np.exp(1j * x[unknowns] @ signs) - values)
        if not len(violated := np.flatnonzero(errors > _ALLOWED)):
            return x
        if not sum(map(take_in, violated[:: -(-len(violated) // _AT_ONCE)])):
            return None
        x = np.zeros(len(x))
        for first, row in sorted(echelon.items(), reverse=True):
            x[first] = (row[-1] - row[:-1] @ x) % (2 * np.pi) / row[first]
