"""JAX's 64-bit mode may be switched at any moment: an answer is right, or it is refused."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from public_cases import enable_x64
from systems import dense, random_state

import jaxanyons as ja

refused = lambda: pytest.raises(ValueError, match="64-bit mode")  # noqa: E731


@pytest.fixture(params=["", "xla"])
def basis(request, monkeypatch):
    """With no table built yet."""
    monkeypatch.setenv("JAXANYONS_KERNEL", request.param)
    gc.collect()
    return ja.Basis(ja.models.fibonacci(), ja.lattices.square(5, 2), 2, momentum=(1, None))


def assert_right(H, atol=1e-13):
    psi = random_state(H.shape[1])
    np.testing.assert_allclose(H @ psi, dense(H) @ psi, rtol=0, atol=atol)


@pytest.mark.parametrize(
    "build",
    [
        ja.hopping,
        lambda basis: ja.fusion_projector(basis, "1"),
        lambda basis: ja.pair_creation(None, basis),
        lambda basis: ja.hopping(ja.Basis(basis.model, basis.lattice, 2, momentum=(2, None))),
    ],
)
def test_no_table_is_spoilt_by_being_built_with_the_mode_off(basis, build):
    with enable_x64(False):
        try:
            build(basis)
        except ValueError as error:
            assert "64-bit mode" in str(error)
    assert_right(build(basis))


def test_a_product_is_refused_however_it_is_reached(basis):
    H, psi = ja.hopping(basis), jnp.asarray(random_state(basis.dim))
    apply = jax.jit(lambda H, psi: H @ psi)
    _, pull_back = jax.vjp(lambda psi: (H @ psi).astype(np.complex64), psi)
    B = ja.pair_creation(None, ja.Basis(basis.model, basis.lattice, 2))
    apply(H, psi)

    def switching_on(H, psi):
        with enable_x64(True):
            return H @ psi

    calls = [
        lambda: H @ psi,
        lambda: pull_back(np.ones(basis.dim, np.complex64)),
        lambda: apply(H, psi),
        lambda: jax.jit(switching_on)(H, psi),
        lambda: jax.jit(lambda: switching_on(H, psi))(),
        lambda: jax.jit(lambda: switching_on(B, np.ones(2)))(),
        lambda: jax.grad(lambda t: ja.expectation(t * H, psi))(1.0),
        lambda: jax.jit(lambda flux: ja.hopping(basis, flux=(flux, 0)))(0.1),
    ]
    for call in calls:
        with enable_x64(False), refused():
            call()
    assert_right(H)


def test_an_operator_that_was_rounded_on_its_way_through_jax_is_refused(basis):
    H, B = ja.hopping(basis), ja.pair_creation(None, basis)
    with enable_x64(False):
        H, B = jax.jit(lambda *operators: operators)(H, B)
    for call in (H.to_scipy, B.to_scipy, lambda: H @ np.ones(basis.dim), lambda: B @ np.ones(2)):
        with refused():
            call()


@pytest.mark.parametrize("switch_at", [1, 2])
def test_a_switch_during_a_run_is_refused(basis, switch_at):
    H, seen = ja.hopping(basis), []

    def observe(psi):
        seen.append(psi)
        jax.config.update("jax_enable_x64", len(seen) < switch_at)
        return 0

    try:
        with refused():
            ja.evolve(H, random_state(basis.dim), [1.0, 200.0], observe=observe)
    finally:
        jax.config.update("jax_enable_x64", True)


def test_complex64_works_in_either_mode(basis):
    for built_in in (False, True):
        gc.collect()
        with enable_x64(built_in):
            H = ja.hopping(
                ja.Basis(basis.model, basis.lattice, 2, dtype=np.complex64), flux=(0.1, 0)
            )
        with enable_x64(not built_in):
            assert_right(H, 1e-6)
        del H


@pytest.mark.parametrize("number", [3, np.int8(3), np.float32(3), np.complex64(3)])
def test_a_traced_number_of_any_type_is_widened(number):
    basis = ja.Basis(ja.models.boson(), ja.lattices.square(3, 3), 1)
    H, psi = ja.hopping(basis), random_state(9)

    def build(n):
        terms = H / n + ja.hopping(basis, (n, 0.1)) + ja.interaction(basis, lambda r: n)
        return terms + ja.hopping(basis, flux=(n.real, 0.1), field=n.real)

    found = jax.jit(lambda n: build(n) @ psi)(number)
    np.testing.assert_allclose(found, dense(build(3)) @ psi, rtol=0, atol=1e-13)
