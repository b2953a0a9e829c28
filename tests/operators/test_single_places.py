"""A term on a few bonds has tables for those alone, and the same shapes on every bond."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gauges import random_gauge
from systems import compilations, dense, random_state

import jaxanyons as ja
from jaxanyons.interface.protocols import linear_map
from jaxanyons.kernels.table import tables_in
from jaxanyons.lattices import chain, square
from jaxanyons.operators import clusters
from jaxanyons.operators.algebra import on_device
from jaxanyons.operators.operator import terms_of
from jaxanyons.space import path_rows
from jaxanyons.tables import building

MODEL, ON_BOND = random_gauge(ja.models.fibonacci(), 0), np.eye(12)
BLOCKS = {"1": 0.5j, "tau": [[1, 2j], [0.3, -1]]}


@pytest.fixture(autouse=True)
def for_small_systems_too(monkeypatch):
    monkeypatch.setattr(clusters, "LEAST_WORK", 0)
    gc.collect()  # so that no rows or tables of another test are left


def same(first, second):
    np.testing.assert_allclose(first, second, rtol=0, atol=1e-12)


def stacked(operators):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *operators)


def projector(basis, *bonds):
    return ja.local(basis, [0, 1], {"1": 1}, ON_BOND[list(bonds)].sum(axis=0))


def table_bytes(operator):
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tables_in(terms_of(operator).kernel())))


@pytest.fixture
def ring():
    return ja.Basis(MODEL, chain(12), 12)


@pytest.mark.parametrize("kernel", ["", "xla"])
@pytest.mark.parametrize(
    ("lattice", "count", "form"),
    [
        (chain(10, False), 10, "paths"),
        (chain(8), 8, "stages"),
        (chain(8), 7, "words"),
        (square(3, 2), 4, "words"),
    ],
    ids=str,
)
@pytest.mark.long
def test_the_gates_of_all_bonds_stack(lattice, count, form, kernel, monkeypatch):
    monkeypatch.setenv("JAXANYONS_KERNEL", kernel)
    if form == "paths":
        monkeypatch.setattr(path_rows, "LEAST_FUSION_DIM", 0)
    if form == "stages":
        monkeypatch.setattr(building, "ALWAYS_IN_STAGES", 8)
    basis, (Lx, Ly) = ja.Basis(MODEL, lattice, count), lattice.size
    cells = list(np.ndindex(Lx - (not lattice.periodic[0]), Ly))
    steps = [(1, 0), (0, 1)][:Ly]
    layers = [[ja.exchange(basis, cell, np.add(cell, step)) for cell in cells for step in steps]]
    if Ly == 1:
        first = np.eye(Lx)[0]
        layers.append([ja.local(basis, [x, x + 1, x + 2], BLOCKS, first) for x in range(Lx - 2)])
    for gates in layers:
        assert terms_of(gates[0]).kernel().tables[0] is not terms_of(gates[1]).kernel().tables[0]
        psi = random_state(basis.dim)
        _, found = jax.lax.scan(lambda psi, gate: (psi, gate @ psi), psi, stacked(gates))
        same(found, [gate.to_scipy() @ psi for gate in gates])


def test_one_bond_of_a_large_ring_has_a_small_table(monkeypatch):
    monkeypatch.undo()
    ring = ja.Basis(MODEL, chain(16), 16)
    one, whole = (ja.fusion_projector(ring, "1", w) for w in (np.eye(16)[3], 1))
    assert table_bytes(one) < table_bytes(whole) / 6


def test_a_circuit_compiles_once(ring):
    psi = ja.exchange(ring, 0, 1) @ random_state(ring.dim)
    psi = ja.exchange(ring, 0, 1) @ psi
    with compilations() as compiled:
        for x in range(12):
            psi = ja.exchange(ring, x, x + 1).adjoint() @ psi
    assert not compiled


def test_sums_keep_every_bond_once(ring):
    psi, (a, b, c) = random_state(ring.dim), (projector(ring, x) for x in (0, 1, 11))
    few, many = a + 2 * b - 3 * projector(ring, 0, 11), sum(projector(ring, x) for x in range(12))
    assert [len(tables_in(own)) for own in (a, a + a, few, many)] == [1, 1, 3, 1]
    same(few @ psi, (2 * dense(b) - 2 * dense(a) - 3 * dense(c)) @ psi)
    for whole in (many, projector(ring, *range(12))):
        same((a + whole) @ psi, (dense(a) + dense(whole)) @ psi)
        same((whole + a) @ psi, (dense(a) + dense(whole)) @ psi)

    # Under jit nothing tells whether two gates are on one bond.
    add = jax.jit(lambda first, second, third: first + 2 * second + 3 * third)
    for parts in ([a, b, a], [a, a, a], [a, b, c]):
        total, matrix = add(*parts), sum((i + 1) * dense(own) for i, own in enumerate(parts))
        same(total @ psi, matrix @ psi)
        same((total + c) @ psi, (matrix + dense(c)) @ psi)


def test_stacks_have_sums_and_adjoints():
    basis = ja.Basis(MODEL, square(3, 2), 5)
    psi, one_cell = random_state(basis.dim), np.eye(6)[0].reshape(3, 2)
    exchanges = [ja.exchange(basis, (0, 0), site) for site in ((1, 0), (0, 1), (-1, 0))]
    blocks = [ja.local(basis, [(0, 0), (1, 0), (1, 1)], BLOCKS, w * one_cell) for w in (0, 1, 2j)]
    for gates in (exchanges, blocks):
        total = stacked(gates).adjoint() + 2 * stacked(gates[::-1])
        pairs = zip(gates, gates[::-1], strict=True)
        expected = [(dense(a).conj().T + 2 * dense(b)) @ psi for a, b in pairs]
        same(jax.lax.map(lambda gate: gate @ psi, total), expected)


@pytest.mark.parametrize(
    "term",
    [
        lambda basis, weights: ja.fusion_projector(basis, "1", weights),
        lambda basis, weights: ja.cluster_projector(basis, [0, 1], "1", weights),
    ],
    ids=["fusion_projector", "cluster_projector"],
)
def test_a_traced_projector_reads_only_its_own_bond(term, ring):
    gates = [term(ring, weights) for weights in (0, ON_BOND[0], ON_BOND[5])]
    traced, psi = jax.jit(lambda H: H)(gates[1]), random_state(ring.dim)
    like_local = ja.local(ring, [0, 1], {"1": 1}, ON_BOND[0])
    assert table_bytes(traced) == table_bytes(like_local) < table_bytes(term(ring, 1))
    same(jax.lax.map(lambda H: H @ psi, stacked(gates)), [dense(H) @ psi for H in gates])


def test_gradients_reach_the_blocks_and_the_weights_that_are_zero(ring):
    psi = random_state(ring.dim)
    each = [np.vdot(psi, dense(projector(ring, x)) @ psi).real for x in range(12)]

    def energy(number, weights):
        return ja.expectation(ja.local(ring, [0, 1], {"1": number}, weights), psi)

    same(jax.grad(energy, 0)(0.3, ON_BOND[2] + 2 * ON_BOND[11]), each[2] + 2 * each[11])
    same(jax.grad(energy, 1)(1.0, ON_BOND[2]), each)


def test_a_drive_may_switch_from_one_bond_to_another(ring):
    (a, b), psi = (projector(ring, x) for x in (0, 1)), random_state(ring.dim)
    run = ja.evolve(lambda t: jax.lax.cond(t < 0.5, lambda: a, lambda: b), psi, [1.0], tol=1e-13)
    for own in (a, b):  # exp(-itP) = 1 + (exp(-it) - 1) P
        psi = psi + (np.exp(-0.5j) - 1) * (dense(own) @ psi)
    same(run.state, psi)


@pytest.mark.parametrize("kernel", ["", "xla"])
def test_on_several_devices_and_in_a_sector(kernel, monkeypatch):
    monkeypatch.setenv("JAXANYONS_KERNEL", kernel)
    basis = ja.Basis(MODEL, square(4, 2), 6, momentum=(None, 1), devices=3)
    weights = np.eye(8).reshape(8, 4, 1, 2).repeat(2, axis=2)
    terms = [ja.fusion_projector(basis, "tau", own) for own in weights]
    psi, shapes = (
        random_state(basis.dim),
        [jax.tree.map(np.shape, tables_in(terms_of(H).kernel())) for H in terms],
    )
    assert table_bytes(terms[0]) < table_bytes(ja.fusion_projector(basis, "tau"))
    assert shapes == shapes[:1] * 8
    for H in terms:
        same(H @ psi, dense(H) @ psi)


def test_each_bond_has_its_own_copy_on_another_device(ring):
    psi = random_state(ring.dim)
    for H in (projector(ring, 0), projector(ring, 1)):
        moved = ja.Operator(on_device(terms_of(H), jax.devices()[1]))
        same(moved @ psi, dense(H) @ psi)


def test_the_bound_on_a_product_of_gates_does_not_grow(ring):
    layer = ja.exchange(ring, 0, 1) @ ja.local(ring, [0, 1], {"1": 1j, "tau": -1}, ON_BOND[1])
    assert linear_map(layer @ projector(ring, 2)).norm_bound() == 1


def test_terms_with_other_blocks_may_be_hermitian_together(ring):
    up, down = np.eye(2, k=1), np.eye(2, k=-1)
    H = ja.local(ring, [0, 1, 2], {"tau": up}) + ja.local(ring, [0, 1, 2], {"tau": down, "1": 2})
    same(ja.eigvalsh(H), np.linalg.eigvalsh(dense(H)))
    ja.eigvalsh(ja.local(ring, [0, 1, 2], {"tau": 1e-17 * up, "1": 2}))  # only rounding
    with pytest.raises(ValueError, match=r"not Hermitian: local\(.*: tau 2×2\)"):
        ja.eigvalsh(H + ja.local(ring, [0, 1, 2], {"tau": up}))
