"""The compiled matvec: what it computes, how it composes with JAX, and what it allocates."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from systems import compilations, dense, momenta, random_state

import jaxanyons as ja
from jaxanyons.interface.protocols import linear_map
from jaxanyons.kernels import layout
from jaxanyons.lattices import chain, square, triangular
from jaxanyons.operators import term
from jaxanyons.runtime.transfers import LazyArray
from jaxanyons.solvers import lanczos
from jaxanyons.space.basis import sector_of
from jaxanyons.space.rows import Rows
from jaxanyons.symmetry import orbits
from jaxanyons.tables import slot_filling

fibonacci = ja.models.fibonacci()


def same(first, second):
    np.testing.assert_allclose(first, second, atol=1e-12, rtol=0)


def hamiltonian(basis, t=1.0, flux=0.1, V=0.5, J=-0.3, mu=0.2):
    H = ja.hopping(basis, t, flux=(flux, 0)) + V * ja.repulsion(basis) + ja.potential(basis, mu)
    return H + J * ja.fusion_projector(basis, basis.model.charges[0])


@pytest.fixture(scope="module")
def H():
    return hamiltonian(ja.Basis(fibonacci, square(4, 2), 4, momentum=(2, 1)))


@pytest.fixture(scope="module")
def large():
    """Large enough for many tasks and every kind of matrix, with short orbits."""
    return ja.hopping(ja.Basis(fibonacci, square(6, 4), 6, momentum=(2, 1)), (1, 0.7j))


def test_the_packed_matvec_equals_the_matrix(large):
    psi = random_state(large.shape[0])
    same(large @ psi, large.to_scipy() @ psi)


@pytest.mark.parametrize(("name", "count"), [("boson", 5), ("semion", 4), ("ising", 4)])
def test_many_rectangles_of_slots(name, count, monkeypatch):
    monkeypatch.setenv("JAXANYONS_KERNEL", "xla")
    monkeypatch.setattr(slot_filling, "_NEGLIGIBLE_PADDING", 0)
    monkeypatch.setattr(slot_filling, "_HOPS_PER_CHUNK", 500)
    H = ja.hopping(ja.Basis(getattr(ja.models, name)(), triangular(5, 2), count), flux=(0.2, 0.1))
    psi = random_state(H.shape[0])
    same(H @ psi, H.to_scipy() @ psi)


def test_temporaries_stay_below_two_vectors():
    H = ja.hopping(ja.Basis(fibonacci, square(6, 6), 6, momentum=(1, 2)))
    flat = jax.ShapeDtypeStruct(H.shape[:1], H.dtype)
    working = jax.ShapeDtypeStruct((sector_of(H.basis).layout.length,), H.dtype)
    for lowered in (
        jax.jit(lambda H, psi: H @ psi).lower(H, flat),
        lanczos._step.lower(
            linear_map(H).kernel(), working, working, lanczos.Scalars.initial(linear_map(H))
        ),
    ):
        assert lowered.compile().memory_analysis().temp_size_in_bytes <= 2 * 16 * H.shape[0]


def test_wide_indices(monkeypatch):
    monkeypatch.setattr(layout, "NARROW_LIMIT", 10)
    H = hamiltonian(ja.Basis(fibonacci, square(3, 4), 4, momentum=(0, 2)))
    assert sector_of(H.basis).layout.index_dtype == np.int64
    psi = random_state(H.shape[0])
    same(H @ psi, H.to_scipy() @ psi)


def test_algebra(H):
    hop, V = ja.hopping(H.basis), ja.repulsion(H.basis)
    mixed = np.float64(2) * hop - V / 4 + (1 + 2j) * H + -hop * jnp.asarray(0.5)
    matrix = 1.5 * dense(hop) - dense(V) / 4 + (1 + 2j) * dense(H)
    psi = random_state(H.shape[0])
    same(dense(mixed), matrix)
    same(mixed @ psi, matrix @ psi)
    same(mixed.rmatvec(psi), matrix.conj().T @ psi)
    same(mixed @ np.stack([psi, psi.real], axis=1), matrix @ np.stack([psi, psi.real], axis=1))


def test_vmap_over_vectors(H):
    vectors = np.array([random_state(H.shape[0], seed) for seed in range(3)])
    same(jax.jit(jax.vmap(lambda H, psi: H @ psi, (None, 0)))(H, vectors), vectors @ dense(H).T)


def test_vmap_over_momentum_blocks(H):
    blocks = ja.momentum_blocks(H)
    assert len(set(blocks.dims)) > 1
    vectors = np.array([random_state(blocks.shape[1], seed) for seed in range(8)])
    for k, dim, psi, result in zip(
        blocks.momenta, blocks.dims, vectors, np.array(blocks @ vectors), strict=True
    ):
        block = hamiltonian(ja.Basis(fibonacci, square(4, 2), 4, momentum=k))
        same(result, np.pad(dense(block) @ psi[:dim], (0, len(psi) - dim)))


def test_sectors_of_one_dimension_stack_as_pytrees():
    operators = [
        ja.hopping(ja.Basis(fibonacci, square(3, 3), 2, momentum=k)) for k in [(0, 0), (1, 2)]
    ]
    stacked, psi = jax.tree.map(lambda *leaves: jnp.stack(leaves), *operators), random_state(12)
    same(jax.vmap(lambda H: H @ psi)(stacked), [dense(H) @ psi for H in operators])


def test_traced_couplings(H):
    psi, values = random_state(H.shape[0]), (0.7, 0.3, 1.1, 0.4, -2.0)
    traced = jax.jit(lambda *couplings: hamiltonian(H.basis, *couplings) @ psi)(*values)
    same(traced, dense(hamiltonian(H.basis, *values)) @ psi)


def test_new_couplings_build_and_compile_nothing(monkeypatch):
    basis = ja.Basis(fibonacci, square(3, 3), 2)
    psi = random_state(basis.dim)
    before = hamiltonian(basis) @ psi
    monkeypatch.setattr(term, "build_table", None)
    with compilations() as compiled:
        changed = hamiltonian(basis, t=(1, 2j), flux=0, V=0, J=3, mu=np.eye(3))
        after = (changed + ja.hopping(basis, field=1)) @ psi
    assert not compiled and not np.allclose(before, after)


def test_a_sweep_builds_and_compiles_once(monkeypatch):
    H = ja.hopping(ja.Basis(fibonacci, square(4, 4), 2, momentum=(0, 0)))
    ja.sweep(H, momenta=[(1, 1)], method="lanczos")
    monkeypatch.setattr(term, "build_table", None)
    monkeypatch.setattr(Rows, "__init__", None)
    with compilations() as compiled:
        results = ja.sweep(H, method="lanczos")
    assert not compiled and list(results) == momenta(square(4, 4))


def test_tables_are_freed_with_the_last_operator():
    H = ja.hopping(ja.Basis(fibonacci, square(5, 2), 2))
    jax.jit(lambda H, psi: H @ psi)(H, random_state(H.shape[0]))
    space = weakref.ref(sector_of(H.basis).rows)
    del H
    gc.collect()
    assert space() is None


@pytest.mark.parametrize(("platform", "dtype"), [("cuda", np.complex128), ("tpu", np.complex64)])
def test_lowering_for_accelerators(platform, dtype):
    H = hamiltonian(ja.Basis(fibonacci, square(4, 4), 4, momentum=(1, 2), dtype=dtype))
    flat, working = np.zeros(H.shape[0], dtype), np.zeros(sector_of(H.basis).layout.length, dtype)
    for function, arguments in (
        (lambda H, psi: H @ psi, (H, flat)),
        (
            lanczos._step,
            (linear_map(H).kernel(), working, working, lanczos.Scalars.initial(linear_map(H))),
        ),
    ):
        leaves, tree = jax.tree.flatten(arguments)
        on_leaves = jax.jit(lambda *leaves, f=function, tree=tree: f(*tree.unflatten(leaves)))
        program = export.export(on_leaves, platforms=[platform])(*leaves).mlir_module()
        assert "stablehlo.gather" in program
        assert "custom_call" not in program and "stablehlo.send" not in program
        assert platform != "tpu" or "f64>" not in program


@pytest.mark.parametrize("momentum", [None, (0, None)])
def test_the_golden_chain_forms_no_dense_matrix(momentum):
    basis = ja.Basis(fibonacci, chain(24), 24, momentum=momentum)
    H = -ja.fusion_projector(basis, "1")
    assert basis.fusion_space().dim == 103_682
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(H)) < 2000 * 103_682
    # Conformal field theory: E/L = √5 - 3 - π v c / 6L², with c = 7/10 and v = 5 sin(π/5) / φ.
    expected = 5**0.5 - 3 - np.pi * 0.7 * 5 * np.sin(np.pi / 5) / (6 * 24**2 * (1 + 5**0.5) / 2)
    assert ja.eigsh(H, tol=1e-6).energies[0] / 24 == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("devices", [1, 3])
def test_stored_states_survive_other_representatives(devices, monkeypatch):
    """As if a later release chose its rows differently."""
    anyons, lattice = {"sigma": 2, "psi": 2}, square(2, 4)
    old = ja.hopping(ja.Basis(ja.models.ising(), lattice, anyons, momentum=(1, 2)))
    energies, vectors = np.linalg.eigh(dense(old))
    sector = sector_of(old.basis)
    stored = np.asarray(sector.to_stored(sector.embed(vectors[:, 0])))
    described = sector.stored_layout()
    del old, sector
    gc.collect()
    monkeypatch.setattr(orbits, "centred", lambda shifts, s: shifts.moved(s, s.sum(axis=0) % 8))
    new = ja.hopping(ja.Basis(ja.models.ising(), lattice, anyons, momentum=(1, 2), devices=devices))
    assert not np.array_equal(described["sites"], sector_of(new.basis).stored_layout()["sites"])
    backwards = {"sites": described["sites"][::-1, ::-1], "charges": described["charges"][::-1]}
    sector, stored = sector_of(new.basis), stored.reshape(len(backwards["sites"]), -1)[::-1]
    psi = sector.extract(sector.from_stored(LazyArray.of(stored), backwards))
    same(np.linalg.norm(psi), 1)
    same(dense(new) @ psi, energies[0] * psi)


@pytest.mark.parametrize("k", [1, 2])
def test_lanczos_ends_in_a_sector_whose_hops_cancel(k):
    H = ja.hopping(ja.Basis(fibonacci, square(4, 4), 2, momentum=(2, 2)))
    result = ja.eigsh(H, k, method="lanczos")
    same(result.energies, np.linalg.eigvalsh(dense(H))[:k])
    assert result.matvecs < 100


def test_a_huge_penalty_leaves_the_hops_in_the_matrix():
    basis = ja.Basis(ja.models.fermion(), chain(4), 2)
    matrix = dense(ja.hopping(basis) + 1e20 * ja.repulsion(basis))
    same(matrix - np.diag(np.diag(matrix)), dense(ja.hopping(basis)))
