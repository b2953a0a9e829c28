"""Long sums of products, and diagonals that are stored: right, and no more work than they need."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import dense, random_state

import jaxanyons as ja
from jaxanyons.operators import algebra
from jaxanyons.operators.operator import terms_of

BASIS = ja.Basis(ja.models.fibonacci(), ja.lattices.square(3, 3), 3)
PSI, T = random_state(BASIS.dim), ja.hopping(BASIS)


def factors(count):
    rng = np.random.default_rng(0)
    second = [lambda w: ja.fusion_projector(BASIS, "1", w), lambda w: ja.repulsion(BASIS, w)]
    return [
        (ja.potential(BASIS, rng.normal(size=(3, 3))), second[i % 2](rng.normal(size=(3, 3, 2))))
        for i in range(count)
    ]


def test_adding_a_product_looks_at_no_other_that_it_cannot_join(monkeypatch):
    pairs, compared, join = factors(40), [], algebra._as_one_product
    monkeypatch.setattr(algebra, "_as_one_product", lambda *a: compared.append(a) or join(*a))
    total = sum(a @ b for a, b in pairs)
    assert not compared
    total = terms_of(total + pairs[7][0] @ T + T @ pairs[9][1] + T + T)
    assert (len(compared), len(total.products)) == (3, 41)
    fresh = type(total)(total.products)
    assert (total.depth, total.n_sums) == (fresh.depth, fresh.n_sums)


def test_products_of_one_shape_share_their_program():
    def size(count):
        kernel = sum(a @ b for a, b in factors(count)).kernel()
        return len(jax.make_jaxpr(type(kernel).apply)(kernel, PSI).eqns)

    assert size(60) == size(20)


def test_their_sum_and_its_gradient():
    pairs = factors(20)
    images = np.array([dense(a) @ (dense(b) @ PSI) for a, b in pairs])
    H = T + sum(a @ b for a, b in pairs)
    for found in H @ PSI, jax.jit(lambda H: H @ PSI)(H):
        np.testing.assert_allclose(found, dense(T) @ PSI + images.sum(axis=0), atol=1e-12)

    def element(weights):
        total = sum(w * (a @ b) for w, (a, b) in zip(weights, pairs, strict=True))
        return jnp.vdot(PSI, total @ PSI).real

    np.testing.assert_allclose(
        jax.grad(element)(np.ones(20)), (images @ PSI.conj()).real, atol=1e-12
    )


def test_a_solver_takes_such_a_sum():
    H = T + sum(a @ b for a, b in factors(20)[1::2])
    found = ja.eigsh(H, method="lanczos").energies[0]
    assert found == pytest.approx(np.linalg.eigvalsh(dense(H))[0], abs=1e-11)


NEAR, FAR = (ja.interaction(BASIS, lambda r, p=power: r**-p) for power in (3, 1))
SUMS = {
    "a multiple": lambda g: (2j * g * NEAR).adjoint(),
    "twice the same": lambda g: T + NEAR + g * NEAR,
    "two": lambda g: NEAR - g * FAR,
    "a traced one": lambda g: NEAR + ja.interaction(BASIS, lambda r: g / r),
    "a complex one": lambda g: g * ja.interaction(BASIS, lambda r: 1j / r),
}


@pytest.mark.parametrize("name", SUMS)
def test_a_stored_interaction_follows_its_couplings(name):
    """`to_scipy` reads the couplings alone."""
    H = SUMS[name]
    exact, change = dense(H(0.7)) @ PSI, (dense(H(1.0)) - dense(H(0.0))) @ PSI
    np.testing.assert_allclose(H(0.7) @ PSI, exact, atol=1e-13)
    np.testing.assert_allclose(
        jax.jvp(lambda g: H(g) @ PSI, (0.7,), (1.0,)), [exact, change], atol=1e-13
    )


@pytest.mark.parametrize("name", ["a multiple", "twice the same"])
def test_it_sums_over_no_pairs_even_with_a_traced_factor(name):
    for H in SUMS[name](0.7), jax.jit(SUMS[name])(0.7), NEAR + FAR:
        assert not any(action.loops for action in H.kernel().actions)


def test_a_small_system_lists_again_when_other_places_act():
    weights = np.eye(18).reshape(18, 3, 3, 2)
    for own in weights[0], weights[5], 2 * weights[5], weights.sum(axis=0):
        P = ja.fusion_projector(BASIS, "1", own)
        np.testing.assert_allclose(P.to_scipy() @ PSI, P @ PSI, atol=1e-14)


def test_stacked_interactions_add():
    first, second = (
        jax.tree.map(lambda *own: jnp.stack(own), *pair) for pair in ((NEAR, FAR), (FAR, FAR))
    )
    found = jax.vmap(lambda H: H @ PSI)(first + second)
    np.testing.assert_allclose(found, [dense(NEAR + FAR) @ PSI, dense(2 * FAR) @ PSI], atol=1e-13)
