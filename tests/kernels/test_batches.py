"""Products under vmap, where only some of their arguments have the axis."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import dense, random_state

import jaxanyons as ja

BASIS = ja.Basis(ja.models.fibonacci(), ja.lattices.square(4, 2), 2, momentum=(0, 0))
T, V = ja.hopping(BASIS), ja.repulsion(BASIS)
STATES, COUPLINGS = np.array([random_state(BASIS.dim, i) for i in range(3)]), np.array([0.5, 2.0])


@pytest.mark.gpu
def test_gradients_by_what_a_batch_shares():
    def total(couplings, states):
        def element(g, psi):
            return jnp.vdot(STATES[0], (T + g * V) @ psi).real

        return jax.vmap(jax.vmap(element, (None, 0)), (0, None))(couplings, states).sum()

    by_couplings, by_states = jax.jit(jax.grad(total, (0, 1)))(COUPLINGS, STATES)
    bra = STATES[0].conj()
    np.testing.assert_allclose(by_couplings, [(bra @ dense(V) @ STATES.sum(axis=0)).real] * 2)
    np.testing.assert_allclose(by_states, [bra @ dense(2 * T + 2.5 * V)] * 3, atol=1e-13)


def test_a_derivative_when_only_the_start_has_the_axis():
    vector = BASIS.__vector_space__().embed(STATES[0])

    def sums(g):
        return jax.vmap(lambda start: (g * T).kernel().accumulate(vector, start))(
            jnp.stack([vector] * 2)
        )

    slopes = jax.jit(lambda g: jax.jvp(sums, (g,), (1.0,))[1])(0.5)
    np.testing.assert_allclose(slopes[:, : BASIS.dim], [dense(T) @ STATES[0]] * 2, atol=1e-13)


def test_a_shared_state_is_not_copied_for_each_coupling():
    basis = ja.Basis(ja.models.boson(), ja.lattices.square(6, 6), 3)
    H, psi = ja.hopping(basis), jnp.ones(basis.dim, complex)
    mapped = jax.jit(jax.vmap(lambda g, H, psi: (g * H) @ psi, (0, None, None)))
    memory = mapped.lower(np.ones(64), H, psi).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 16 * psi.nbytes
