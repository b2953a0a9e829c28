"""A scan over a coupling compiles at its first point only, and keeps nothing from the others."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
from scipy.linalg import expm
from systems import compilations, dense, random_state

import jaxanyons as ja

BASIS = ja.Basis(ja.models.fibonacci(), ja.lattices.square(3, 3), 2, momentum=(0, 1))
HOPS, PAIRS, PSI = ja.hopping(BASIS), ja.repulsion(BASIS), random_state(BASIS.dim)


def driven(V):
    H = HOPS + jnp.asarray(V) * PAIRS
    return ja.evolve(lambda t: H + jnp.sin(V * t) * HOPS, PSI, [0.2], tol=1e-6)


def echo(V):
    H = HOPS + V * PAIRS
    return ja.evolve(H, PSI, [0.3], observe=lambda psi: ja.expectation(H + PAIRS, psi)).observed[0]


def response(H):
    return ja.dynamical_structure_factor(H, ja.eigsh(H).states[0], (1, 0), [1.0])


def of_the_sum(solver):
    return lambda V: solver(HOPS + V * PAIRS)


SOLVERS = {
    "one level": of_the_sum(lambda H: ja.eigsh(H, method="lanczos")),
    "levels": of_the_sum(lambda H: ja.eigsh(H, 3, method="lanczos")),
    "sweep": of_the_sum(lambda H: ja.sweep(H, method="lanczos", momenta=[(0, 0), (1, 1)])),
    "eigh": of_the_sum(ja.eigh),
    "ground_energy": lambda V: jax.grad(of_the_sum(ja.ground_energy))(float(V)),
    "mapped ground_energy": lambda V: jax.vmap(of_the_sum(ja.ground_energy))(np.full(2, V, float)),
    "evolve": echo,
    "krylov": of_the_sum(lambda H: ja.evolve(H, PSI, [0.3], method="krylov")),
    "imaginary": of_the_sum(lambda H: ja.evolve(H, PSI, [0.3], imaginary=True)),
    "driven": driven,
    "observed gradient": lambda V: jax.grad(
        lambda t: ja.evolve(
            HOPS, PSI, [t], observe=lambda p: ja.expectation(V * PAIRS, p)
        ).observed[0]
    )(0.3),
    "thermodynamics": of_the_sum(lambda H: ja.thermodynamics(H, [1.0], samples=2)),
    "density_of_states": of_the_sum(lambda H: ja.density_of_states(H, samples=2)),
    "spectral_function": of_the_sum(lambda H: ja.spectral_function(H, PSI, [1.0])),
    "dynamical_structure_factor": of_the_sum(response),
    "spectral_flow": of_the_sum(lambda H: ja.spectral_flow(H, [(0, 0), (0.1, 0)])),
}


def held():
    gc.collect()
    return sum(array.nbytes for array in jax.live_arrays())


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.long
def test_later_points_compile_nothing_and_keep_no_array(name):
    SOLVERS[name](0.5)
    before = held()
    with compilations() as programs:
        for V in (0.7, -1.1, 1.3):
            SOLVERS[name](V)
    assert not programs and held() <= before


def test_a_drive_that_shares_its_program_still_has_its_own_numbers():
    for V in (0.5, 2.0):
        H = HOPS + V * PAIRS
        run = ja.evolve(lambda t, H=H, V=V: jnp.cos(V * t) * H, PSI, [1.0])
        exact = expm(-1j * np.sin(V) / V * dense(H)) @ PSI
        np.testing.assert_allclose(run.state, exact, rtol=0, atol=1e-8)


def test_the_tables_of_a_drive_go_with_its_basis():
    def run():
        basis = ja.Basis(ja.models.boson(), ja.lattices.square(6, 5), 3)
        H = ja.hopping(basis)
        ja.evolve(lambda t: jnp.cos(t) * H, np.ones(basis.dim), [0.01], tol=1e-3, max_step=1)
        return weakref.ref(max(jax.tree.leaves(H), key=np.size))

    table = run()
    gc.collect()
    assert table() is None


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_the_process_is_no_larger_at_the_200th_point_than_at_the_10th(name):
    sizes = []
    for point, V in enumerate(np.linspace(0.5, 1.5, 200), start=1):
        SOLVERS[name](V)
        if point in (10, 200):
            gc.collect()
            sizes.append(psutil.Process().memory_info().rss)
    print(name, (sizes[1] - sizes[0]) / 1e6)
    assert sizes[1] - sizes[0] < 10**7  # what a single compilation keeps
