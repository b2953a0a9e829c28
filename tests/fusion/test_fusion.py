"""The generators represent the braid group of the torus, and trees map unitarily to paths."""

import numpy as np
import pytest
from gauges import random_gauge
from systems import REP_A4

import jaxanyons as ja
from jaxanyons.fusion.generators import Generators, Letter, Move
from jaxanyons.fusion.paths import PathSpace, count_paths
from jaxanyons.fusion.trees import FusionSpace
from jaxanyons.models.names import by_name

CASES = [
    (by_name("fibonacci"), ["tau"] * 5),
    (by_name("ising"), ["sigma", "psi", "sigma", "psi"]),
    (by_name("su2(4)"), ["1/2", "1", "3/2", "1"]),
    (by_name("cyclic(4,1)"), ["1", "2", "3", "2"]),
    (by_name("fermion*fibonacci"), ["(f,tau)", "(f,1)", "(1,tau)", "(f,tau)"]),
    (REP_A4, ["3"] * 4),
]
cases = pytest.mark.parametrize(("model", "charges"), CASES, ids=[m.name for m, _ in CASES])
CCW, CW = Move.COUNTERCLOCKWISE, Move.CLOCKWISE


def words(model, charges):
    if model.topological_part[0] is model:
        model = random_gauge(model, 1)
    generators, start = Generators(model, None), tuple(model.charge_index(a) for a in charges)

    def word(*letters):
        order, total = start, np.eye(generators.space(start).dim)
        for letter in letters:
            order, matrix = generators.move(order, *letter)
            total = matrix @ total
        return total

    return word


def same(first, second):
    np.testing.assert_allclose(first, second, atol=1e-12)


@cases
def test_braid_relations(model, charges):
    word = words(model, charges)
    for i in range(len(charges) - 2):
        one, two = (CCW, i), (CCW, i + 1)
        same(word(one, two, one), word(two, one, two))
        same(word(one, (CW, i)), word())
        same(word(one).conj().T @ word(one), word())
    same(word((CCW, 0), (CCW, 2)), word((CCW, 2), (CCW, 0)))


@cases
def test_seam_relations(model, charges):
    word, last = words(model, charges), len(charges) - 1
    right = (Move.RIGHT, last)
    same(word(*[right] * len(charges)), word())
    same(word(right, (Move.LEFT, 0)), word())
    same(word((CCW, 0), right), word(right, (CCW, 1)))
    same(word((Move.UP, last), right), word(right, (Move.UP, 0)))
    # Passing above a neighbour, then the seam, is the seam, then passing below it.
    same(word((CW, 1), (Move.UP, 2)), word((Move.UP, 1), (CCW, 1)))


@cases
def test_projectors_resolve_the_identity(model, charges):
    generators, order = Generators(model, None), tuple(model.charge_index(a) for a in charges)
    projectors = [
        generators.matrix(Letter(order, None, 1, c)).toarray() for c in range(len(model.charges))
    ]
    same(sum(projectors), np.eye(len(projectors[0])))
    for projector in projectors:
        same(projector @ projector.conj().T, projector)


@cases
def test_trees_diagonalise_the_first_pair(model, charges):
    order = tuple(model.charge_index(a) for a in charges)
    generators = Generators(model, None)
    space = FusionSpace(generators.space(order))
    assert space.dim == count_paths(model, {a: order.count(a) for a in order}).trace()
    assert len(set(space.trees)) == len(set(space.paths)) == space.dim
    change = space.to_paths(np.eye(space.dim))
    same(change.conj().T @ change, np.eye(space.dim))
    same(space.to_trees(change), np.eye(space.dim))
    labels, label_of = model.topological_part
    for c in np.flatnonzero(model.fusion_rules[order[0], order[1]]):
        expected = np.diag([tree[0] == labels.charges[label_of[c]] for tree in space.trees])
        same(change.conj().T @ generators.matrix(Letter(order, None, 0, c)) @ change, expected)


def test_trees_of_a_long_chain_need_no_dense_matrix():
    space = FusionSpace(PathSpace(ja.models.fibonacci(), (1,) * 20, None))
    assert space.dim == 15127  # the 20th Lucas number
    assert np.linalg.norm(space.to_paths(np.ones(space.dim))) ** 2 == pytest.approx(space.dim)


def test_named_trees_and_amplitudes():
    basis = ja.Basis(ja.models.fibonacci(), ja.lattices.square(3, 2), 2)
    sites, trees = [(0, 0), (1, 0)], basis.fusion_space().trees
    assert trees == (("1", "1"), ("1", "tau"), ("tau", "tau"))
    states = [np.asarray(basis.product_state(sites, tree)) for tree in trees]
    same(basis.product_state(sites), sum(states) / 3**0.5)
    mixed = (3 * states[0] + 4j * states[2]) / 5
    same(basis.product_state(sites, [3, 0, 4j]), mixed)
    same(basis.product_state(sites[::-1], {("1", "1"): 3, ("τ", "τ"): 4j}), mixed)
    vacuum = ja.fusion_projector(basis, "1").to_scipy()
    same([np.vdot(state, vacuum @ state) for state in states], [1, 1, 0])
