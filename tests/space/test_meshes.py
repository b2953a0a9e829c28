"""Calls under `jax.set_mesh` and `jax.shard_map`, beside dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from scipy.linalg import expm
from systems import dense

import jaxanyons as ja

pytestmark = pytest.mark.skipif(not hasattr(jax.sharding, "get_mesh"), reason="this JAX is too old")
SITES, COUPLINGS = [(0, 0), (1, 1), (2, 1)], np.array([0.1, 1.0])


def same(first, second, atol=1e-9):
    np.testing.assert_allclose(first, second, atol=atol, rtol=0)


def system(**options):
    basis = ja.Basis(ja.models.fibonacci(), ja.lattices.square(3, 3), 3, momentum=(0, 1), **options)
    return ja.hopping(basis), ja.repulsion(basis), basis.product_state(SITES)


def make_mesh(kind="Explicit"):
    kinds = (getattr(jax.sharding.AxisType, kind),) * 2
    return jax.make_mesh((2, 2), ("x", "y"), axis_types=kinds, devices=jax.devices()[:4])


def ground(H, V, v):
    """The energy of H + v V, and its slope."""
    energies, vectors = np.linalg.eigh(dense(H) + v * dense(V))
    return energies[0], np.vdot(vectors[:, 0], dense(V) @ vectors[:, 0]).real


@pytest.mark.parametrize(
    ("kind", "place"),
    [("Explicit", "sharded"), ("Auto", "sharded"), ("Explicit", "gathered"), ("Explicit", None)],
)
@pytest.mark.long
def test_set_mesh(kind, place, tmp_path):
    mesh, (alone, _, state) = make_mesh(kind), system()
    matrix, state, dim = dense(alone), np.asarray(state), len(state)
    options = {"devices": mesh, "sharded": place == "sharded"} if place else {}
    H, V, _ = system(**options)
    with jax.set_mesh(mesh):
        psi = H.basis.product_state(SITES)
        for product in (H @ psi, jax.jit(lambda H, psi: H @ psi)(H, psi)):
            same(np.asarray(product + psi)[:dim], matrix @ state + state)
        levels = ja.eigsh(H, 2, checkpoint=tmp_path / "search")
        same(levels.energies, np.linalg.eigvalsh(matrix)[:2])
        ja.save(tmp_path / "levels", levels, H)
        same(ja.expectation(H, ja.load(tmp_path / "levels", H).states[1]), levels.energies[1])
        energy = jax.value_and_grad(lambda v: ja.ground_energy(H + v * V))
        same([energy(0.5), jax.jit(energy)(0.5)], [ground(H, V, 0.5)] * 2, atol=1e-8)

        def echo(ket):
            return (psi.conj() * ket).sum()

        run = ja.evolve(H, psi, [0.4], observe=echo)
        same(run.observed, [np.vdot(state, expm(-0.4j * matrix) @ state)])
        currents, density = ja.bond_currents(H, run.state), H.basis.density(run.state)
    same(currents, ja.bond_currents(alone, expm(-0.4j * matrix) @ state))
    same(density, np.full((3, 3), 1 / 3))
    same(np.asarray(H @ psi)[:dim], matrix @ state)


def test_states_pass_into_a_mesh_and_out_of_it(tmp_path):
    mesh = make_mesh()
    H, _, outside = system(devices=mesh, sharded=True)
    dim, run = H.shape[0], ja.evolve(H, outside, [0.0, 0.1])
    with jax.set_mesh(mesh):
        inside = H @ outside
        ja.save(tmp_path / "outside", run, H)
        ja.save(tmp_path / "inside", ja.evolve(H, inside, [0.0]), H)
    state = np.asarray(outside)[:dim]
    same(jax.jit(lambda H, psi: H @ psi)(H, inside)[:dim], dense(H) @ dense(H) @ state)
    same(ja.load(tmp_path / "outside", H).observed, run.observed)
    same(ja.load(tmp_path / "inside", system()[0]).observed, [dense(H) @ state])
    others, _, psi = system(devices=jax.devices()[4:], sharded=True)
    with jax.set_mesh(mesh), pytest.raises(ValueError, match="devices=mesh"):
        others @ psi


def test_a_sweep_deals_out_sectors_under_a_mesh():
    H = system()[0]
    with jax.set_mesh(make_mesh()):
        bands = ja.sweep(H, momenta=[(0, 0), (0, 1)], devices=2, method="lanczos")
    same(bands[0, 1].energies, np.linalg.eigvalsh(dense(H))[:1])


def scan(function, **options):
    """Over the couplings along one axis of the mesh. Nothing may seem to vary along the other."""
    specs = {"in_specs": PartitionSpec("x"), "out_specs": PartitionSpec("x")}
    return jax.shard_map(jax.vmap(function), mesh=make_mesh("Auto"), **specs, **options)


@pytest.mark.long
def test_a_scan_of_the_ground_energy():
    H, V, _ = system()
    exact = np.array([ground(H, V, v) for v in COUPLINGS]).T

    def energy(v, scale=1.0):
        return ja.ground_energy(scale * H + scale * v * V)

    same(jax.jit(scan(jax.value_and_grad(energy)))(COUPLINGS), exact, atol=1e-8)
    same(scan(energy)(COUPLINGS), exact[0])

    def total(couplings, scale):
        return scan(lambda v: energy(v, scale))(couplings).sum()

    slopes, by_scale = jax.jit(jax.grad(total, (0, 1)))(COUPLINGS, 1.0)
    same([*slopes, by_scale], [*exact[1], exact[0].sum()], atol=1e-8)


def test_a_scan_of_observables():
    """No device's result may be added to another's."""
    H, V, psi = system()
    image = H @ psi

    def observe(v):
        state = psi + 1j * v * image
        slope = jax.grad(lambda v: ja.expectation(H + v * v * V, state))(v)
        return slope, ja.bond_currents(H, state), ja.density_correlations(H.basis, state)

    for i, found in enumerate(zip(*jax.jit(scan(observe))(COUPLINGS), strict=True)):
        for own, alone in zip(found, observe(jnp.asarray(COUPLINGS[i])), strict=True):
            same(own, alone)


def test_a_scan_of_evolutions():
    H, V, psi = system()

    def final(v):
        return ja.evolve(H + v * V, psi, [0.3]).state

    exact = [expm(-0.3j * dense(H + v * V)) @ psi for v in COUPLINGS]
    same(jax.jit(scan(final, check_vma=False))(COUPLINGS), exact)
    with pytest.raises(ValueError, match="check_vma=False"):
        jax.jit(scan(final))(COUPLINGS)


def test_a_basis_on_other_devices_is_refused():
    H = system(devices=2)[0]
    with jax.set_mesh(make_mesh()), pytest.raises(ValueError, match="devices=mesh"):
        ja.eigsh(H, method="lanczos")
    with pytest.raises(ValueError, match="without `devices`"):
        jax.jit(scan(lambda v: ja.ground_energy(v * H)))(COUPLINGS)
