"""Born's rule, and the state after a measurement."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import dense, random_state

import jaxanyons as ja

PHI, KEYS = (1 + 5**0.5) / 2, jax.random.split(jax.random.key(0), 4000)
fibonacci, CHAIN = ja.models.fibonacci(), ja.lattices.chain(4, periodic=False)


def on_first_bond(basis):
    return [ja.fusion_projector(basis, charge, [1, 0, 0, 0]) for charge in ("1", "tau")]


def many(projectors, psi):
    return jax.jit(jax.vmap(ja.measure, (None, None, 0)))(projectors, psi, KEYS)


def assert_drawn_from(indices, probabilities):
    """Within four standard deviations."""
    p, counts = np.array(probabilities), np.bincount(indices, minlength=len(probabilities))
    assert (np.abs(counts - p * len(KEYS)) <= 4 * np.sqrt(len(KEYS) * p * (1 - p))).all()


@pytest.mark.parametrize(
    ("dtype", "scale"), [(np.complex128, 3), (np.complex128, 1e-200), (np.complex64, 1e25)]
)
def test_outcomes_and_states_follow_borns_rule(dtype, scale):
    """With three anyons on four sites the bond may not be full, which is neither outcome."""
    basis = ja.Basis(fibonacci, CHAIN, 3, ends=("1", "tau"), dtype=dtype)
    projectors, psi = on_first_bond(basis), random_state(basis.dim)
    images = [dense(own) @ psi for own in projectors]
    images = np.array([*images, psi - sum(images)])
    norms = np.linalg.norm(images, axis=1)
    indices, states = many(projectors, scale * psi)
    assert_drawn_from(indices, norms**2)
    assert states.dtype == dtype
    expected = (images / norms[:, None])[np.asarray(indices)]
    np.testing.assert_allclose(states, expected, rtol=0, atol=10 * np.finfo(dtype).eps)


def test_a_braid_changes_what_a_pair_fuses_to():
    basis = ja.Basis(fibonacci, CHAIN, 4)
    pairs, projectors = basis.product_state(range(4), ("1", "tau", "1")), on_first_bond(basis)
    assert_drawn_from(many(projectors, pairs)[0], [1, 0, 0])
    assert_drawn_from(many(projectors, ja.exchange(basis, 1, 2) @ pairs)[0], [PHI**-2, 1 / PHI, 0])


def test_rounding_is_never_the_outcome(monkeypatch):
    """Not even for the least number that a generator can draw."""
    monkeypatch.setattr(jax.random, "uniform", lambda key, shape, dtype: jnp.zeros(shape, dtype))
    basis = ja.Basis(fibonacci, ja.lattices.chain(4), 4, dtype=np.complex64)
    with jax.disable_jit():
        assert ja.measure(on_first_bond(basis), random_state(basis.dim), KEYS[0])[0] == 1


def test_a_second_measurement_repeats_the_first():
    basis = ja.Basis(fibonacci, CHAIN, 4)

    def step(psi, key):
        return ja.measure(on_first_bond(basis), psi, key)[::-1]

    run = jax.vmap(lambda keys: jax.lax.scan(step, random_state(basis.dim), keys)[1])
    indices = np.asarray(run(KEYS[:200].reshape(40, 5)))
    assert (indices == indices[:, :1]).all() and set(indices[:, 0]) == {0, 1}


@pytest.mark.parametrize("sharded", [False, True])
def test_devices_and_products_give_the_same(sharded):
    def measured(**options):
        basis = ja.Basis(fibonacci, ja.lattices.chain(4), 3, **options)
        vacuum, _ = on_first_bond(basis)
        gate = ja.exchange(basis, 1, 2)
        turned = gate.adjoint() @ vacuum @ gate
        index, state = ja.measure([turned], random_state(basis.dim), jax.random.PRNGKey(1))
        return np.append(np.asarray(state)[: basis.dim], int(index))

    np.testing.assert_allclose(measured(devices=3, sharded=sharded), measured(), atol=1e-14)


def test_what_is_no_measurement_is_refused():
    basis, other = ja.Basis(fibonacci, CHAIN, 4), ja.Basis(fibonacci, CHAIN, 2)
    (vacuum, tau), psi = on_first_bond(basis), random_state(basis.dim)
    next_bond = ja.fusion_projector(basis, "1", [0, 1, 0, 0])
    for wrong in ([ja.fusion_projector(basis, "1")], [vacuum, vacuum], [tau, next_bond]):
        with pytest.raises(ValueError, match="not orthogonal projectors"):
            ja.measure(wrong, psi, KEYS[0])
    index, state = jax.jit(ja.measure)([vacuum, vacuum], psi, KEYS[0])
    assert index == -1 and np.isnan(state).all()
    for arguments, message in [
        (([], psi, KEYS[0]), "empty"),
        ((vacuum, psi, KEYS[0]), "list of operators"),
        (([vacuum, on_first_bond(other)[1]], psi, KEYS[0]), "different bases"),
        (([vacuum], 0 * psi, KEYS[0]), "is zero"),
        (([vacuum], psi, 0), "jax.random.key"),
        (([vacuum], psi, KEYS), "one key"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            ja.measure(*arguments)
