"""What the maps of a torus to itself do to closed paths, beside braiding the anyons.

The quarter turn is the modular S matrix of the punctured torus, and a shear is the modular T.
"""

import weakref
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays.host import distinct
from ..models import AnyonModel
from ..models.rules import left_trees, right_trees
from .generators import Letter
from .paths import ZERO, PathSpace
from .recoupling import Recoupling

_S_STAGES = weakref.WeakKeyDictionary[PathSpace, list[sparse.csr_array]]()


def phase_over_2pi(number: complex) -> float:
    """The h in number = |number| exp(2πi h), with -½ < h ≤ ½ whatever the rounding."""
    h = float(np.angle(number)) / (2 * np.pi)
    return h + (h < -0.5 + 1e-9)


def modular_s(n_anyons: int) -> list[Letter]:
    """S in stages, since it is half full: F-moves to the trees, one matrix, and the F-moves back.

    That matrix acts on the loop and the total charge z, as the S of a single anyon z.
    """
    return [Letter((), None, 0, whole=_StageOfS(i)) for i in range(2 * n_anyons - 1)]


@dataclass(frozen=True)
class _StageOfS:
    number: int

    def __call__(self, space: PathSpace) -> sparse.csr_array:
        if space not in _S_STAGES:
            trees = Recoupling(space)
            there = list(trees.matrices())
            back = [move.conj().T.tocsr() for move in reversed(there)]
            _S_STAGES[space] = [*there, _s_on_trees(space, trees), *back]
        return _S_STAGES[space][self.number]


def _s_on_trees(space: PathSpace, trees: Recoupling) -> sparse.csr_array:
    entries = []
    for (old, total, _, vertex), columns in trees.joints.items():
        for new, new_vertex, value in _s_of_one_anyon(space.labels, total, old, vertex):
            rows = trees.joints[new, total, new, new_vertex]
            entries.append((np.full(rows.stop - rows.start, value), np.r_[rows], np.r_[columns]))
    values, *places = map(np.concatenate, zip(*entries, strict=True))
    matrix = sparse.csr_array((values, tuple(places)), (space.dim,) * 2)
    matrix.data[np.abs(matrix.data) < ZERO] = 0
    matrix.eliminate_zeros()
    return matrix


def _s_of_one_anyon(
    labels: AnyonModel, z: int, x: int, vertex: int
) -> Iterator[tuple[int, int, complex]]:
    """(y, ν, a summand) of the column (x, μ = `vertex`), one for each loop b beside the path.

    S[(y, ν), (x, μ)] = Σ_(b, β) d_b θ_b conj(F[b, x, z, y][(y, β, ν), (x, μ, β)]) / (D θ_x θ_y).
    """
    rules, d, spins = labels.fusion_rules, labels.quantum_dimensions, labels.spins
    for b, y in np.argwhere(rules[:, x] * rules[:, z].diagonal()).tolist():
        weight = d[b] * spins[b] / (np.linalg.norm(d) * spins[x] * spins[y])
        rights, move = right_trees(rules, b, x, z, y), labels.f_move(b, x, z, y)
        for row, (middle, beta, nu) in enumerate(left_trees(rules, b, x, z, y)):
            if middle == y:
                yield y, nu, weight * move[row, rights.index((x, vertex, beta))].conjugate()


def modular_t(power: int, factor: complex = 1) -> Letter:
    """factor · (exp(-2πi c / 24) θ(x_0))^power, with the central charge -4 < c ≤ 4."""
    return Letter((), None, 0, whole=_Twist(power, factor))


@dataclass(frozen=True)
class _Twist:
    power: int
    factor: complex

    def __call__(self, space: PathSpace) -> sparse.csr_array:
        d, spins = space.labels.quantum_dimensions, space.labels.spins
        twists = np.exp(-2j * np.pi * phase_over_2pi(d**2 @ spins) / 3) * spins[space.label(0)]
        return sparse.csr_array(sparse.diags(self.factor * twists**self.power))


def _half_turn(space: PathSpace) -> sparse.csr_array:
    """The path reversed and conjugated, with each of its vertices turned round."""
    labels, count = space.labels, len(space.order)
    signs = space.model.exchange_signs[np.ix_(space.order, space.order)]
    values = np.full(space.dim, signs[np.triu_indices(count, 1)].prod(), complex)
    conjugates = labels.fusion_rules[:, :, 0].argmax(axis=1).astype(space.paths.dtype)
    old, columns = np.arange(space.dim), [conjugates[space.label(count)]]
    for i in reversed(range(count)):
        left, right = space.label(i)[old], space.label(i + 1)[old]
        examples, groups = distinct([left, right])
        table = np.array(
            [_turned_vertex(labels, left[e], space.charges[i], right[e]) for e in examples]
        )
        amplitudes = table[groups, space.paths[old, 2 * i + 2]]
        kept, vertices = np.nonzero(np.abs(amplitudes) > ZERO)
        old, values = old[kept], values[kept] * amplitudes[kept, vertices]
        columns = [own[kept] for own in columns]
        columns += [conjugates[left[kept]], vertices.astype(conjugates.dtype)]
    new = PathSpace(space.model, space.order[::-1], None).numbers(columns)
    return sparse.csr_array((values, (new, old)), (space.dim,) * 2)


def _turned_vertex(labels: AnyonModel, x: int, a: int, y: int) -> np.ndarray:
    """[μ of x a → y, ν of ȳ a → x̄] = Σ_α R[x, a, y][μ, α] conj(F[ȳ, a, x, 1][ν, α]), padded."""
    vertex = labels.r_move(x, a, y) @ labels.f_move(labels.antiparticle(y), a, x, 0).conj().T
    return np.pad(vertex, (0, labels.fusion_rules.max() - len(vertex)))


# S², which a model that is not modular has too.
HALF_TURN_OF_PATHS = Letter((), None, 0, whole=_half_turn, reverses=True)
