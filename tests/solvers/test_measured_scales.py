"""Circuits round H, and couplings of many sizes within one term: right, or an error.

The exact answers are from dense matrices, multiplied in NumPy. Figures with no calculation beside
them are from exact diagonalisation in the subspace that the penalty leaves.
"""

import copy
import functools
import pickle

import jax
import numpy as np
import pytest
from scipy.linalg import expm
from systems import dense, random_state

import jaxanyons as ja
from jaxanyons.interface.protocols import linear_map

FIBONACCI = ja.models.fibonacci()
RING = ja.Basis(FIBONACCI, ja.lattices.chain(8), 8)
PSI, ONE = random_state(RING.dim), np.eye(RING.dim)


def projector(weights, basis=RING):
    return ja.local(basis, [0, 1], {"1": 1}, weights)


BONDS = np.array([dense(projector(weights)) for weights in np.eye(8)])
GOLDEN = -projector(np.ones(8))


def circuit(bonds, phases):
    """Π (1 + (phase - 1) P_bond), as an operator and as a matrix."""
    gates = [1 + (u - 1) * projector(np.eye(8)[i]) for i, u in zip(bonds, phases, strict=True)]
    matrices = [ONE + (u - 1) * BONDS[i] for i, u in zip(bonds, phases, strict=True)]
    return (functools.reduce(lambda a, b: a @ b, own) for own in (gates, matrices))


def answer(call):
    """What `call` gives, or None after an error that names the cause."""
    try:
        return np.asarray(call())
    except (ja.ConvergenceError, ValueError) as error:
        causes = "orders of magnitude", "rounding", "Raise steps", "Raise max_", "filter cannot"
        assert any(cause in str(error) for cause in causes), error
        return None


compiled = jax.jit(ja.ground_energy)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.long
def test_every_solver_on_a_random_circuit_round_couplings_of_any_size(seed):
    rng, penalty = np.random.default_rng(seed), [1, 1, 1, 1e4, 1e8, 1e12, 1e15, 1e20][seed]
    weights = -rng.uniform(0.5, 2, 8)
    weights[bond := rng.integers(8)] = penalty
    U, u = circuit(rng.integers(8, size=16), np.exp(1j * rng.uniform(2, 4, 16)))
    H, matrix = U.adjoint() @ projector(weights) @ U, np.tensordot(weights, BONDS, 1)
    levels, states = np.linalg.eigh(matrix)
    if penalty > 1e6:  # LAPACK would lose digits, and the band is right to 1 / penalty
        band = np.linalg.eigh(BONDS[bond])[1][:, : round(RING.dim - BONDS[bond].trace().real)]
        weak = np.tensordot(np.where(np.arange(8) == bond, 0, weights), BONDS, 1)
        levels, states = np.linalg.eigh(band.conj().T @ weak @ band)
        states = band @ states
    states, omegas, near = u.conj().T @ states, np.linspace(-8, 0, 9), levels[4] + 1e-3
    amplitudes = states.conj().T @ PSI
    lines = 0.1 / np.pi / ((omegas[:, None] - levels) ** 2 + 0.01) @ abs(amplitudes) ** 2
    ground = functools.partial(ja.eigsh, H, method="lanczos", max_matvecs=3000)

    def weight_in_the_ground_level(psi):
        return np.linalg.norm(states[:, levels < levels[0] + 1e-6].conj().T @ psi)

    cases = {
        "LAPACK": (lambda: ja.eigsh(H, 3).energies, levels[:3]),
        "one pass": (lambda: ground(states=False).energies, levels[:1]),
        "state": (lambda: weight_in_the_ground_level(ground().states[0]), 1),
        "several": (lambda: ground(3).energies, levels[:3]),
        "near": (lambda: ground(near=near).energies, levels[abs(levels - near).argmin()]),
        "all": (lambda: ja.eigvalsh(H)[:3], levels[:3]),
        "jit": (lambda: compiled(H), levels[0]),
        "thermal": (lambda: ja.thermodynamics(H, [1e-4], samples=2, steps=300).energy, levels[0]),
        "lines": (lambda: ja.spectral_function(H, PSI, omegas, max_steps=300).values, lines),
    }
    if penalty == 1:
        evolved = states @ (np.exp(-1j * levels) * amplitudes)
        cases["evolve"] = lambda: ja.evolve(H, PSI, [1.0]).state, evolved
        cases["Krylov"] = lambda: ja.evolve(H, PSI, [1.0], method="krylov").state, evolved
    for name, (call, exact) in cases.items():
        if (found := answer(call)) is None or (name == "jit" and np.isnan(found)):
            assert penalty > 1e8 or (penalty > 1 and name in ("near", "thermal", "lines")), name
        else:
            atol = 1e-3 if name == "thermal" else 1e-6
            np.testing.assert_allclose(found, exact, rtol=0, atol=atol, err_msg=name)


def test_a_drive_and_a_compiled_evolution_within_a_circuit():
    U, u = circuit([0, 3, 6, 1, 4, 7, 2, 5], [-1] * 8)
    exact = u.conj().T @ expm(1j * BONDS.sum(axis=0)) @ u @ PSI
    driven = ja.evolve(lambda t: U.adjoint() @ (2 * t * GOLDEN) @ U, PSI, [1.0])
    traced = jax.jit(lambda H: ja.evolve(H, PSI, [1.0]))(U.adjoint() @ GOLDEN @ U)
    np.testing.assert_allclose([driven.state, traced.state], [exact] * 2, rtol=0, atol=1e-8)
    assert driven.matvecs < 5000


def test_a_long_circuit_is_not_taken_for_hermitian():
    U, u = circuit(np.arange(40) * 3 % 8, [np.exp(2j)] * 40)
    assert complex(ja.expectation(U, PSI)) == pytest.approx(np.vdot(PSI, u @ PSI), abs=1e-12)
    with pytest.raises(ValueError, match="not Hermitian"):
        ja.eigsh(U)
    assert 1 <= linear_map(U).norm_bound() < 100


@pytest.mark.parametrize(
    ("dtype", "penalty"), [("complex128", 1e15), ("complex128", 1e16), ("complex64", 1e6)]
)
def test_a_penalty_within_a_term_does_not_hide_its_other_couplings(dtype, penalty):
    ring = ja.Basis(FIBONACCI, ja.lattices.chain(16), 16, dtype=dtype)
    P, first = ja.fusion_projector(ring, "1"), ja.fusion_projector(ring, "1", np.eye(16)[0])
    for sign, unit in [(1, 1), (-1, 1), (1, 1 / penalty)]:
        with pytest.raises(ja.ConvergenceError, match="orders of magnitude"):
            ja.eigsh(unit * (sign * penalty * first - P))
    if dtype == "complex128":
        assert ja.eigsh(1e9 * first - P).energies[0] == pytest.approx(-11.1097019, abs=1e-6)


def test_a_weak_bond_beside_a_penalty_leaves_a_compiled_gradient_right():
    ring = ja.Basis(FIBONACCI, ja.lattices.chain(8), 8, dtype="complex64")
    weights = np.array([-0.02, -1, -1, -1, -1, 1000, -1, -1])
    H, P = projector(weights, ring), projector(np.ones(8), ring)
    psi = np.linalg.eigh(np.tensordot(weights, BONDS, 1))[1][:, 0]
    slope = jax.jit(jax.grad(lambda a: ja.ground_energy(H + a * P)))(0.0)
    assert slope == pytest.approx(np.vdot(psi, BONDS.sum(axis=0) @ psi).real, abs=1e-3)


def test_a_penalty_within_a_term_hides_no_difference_between_couplings(tmp_path):
    weights = np.array([1e15, 1, 1, 1, 1, 1, 1, 1])
    with pytest.raises(ValueError, match="not Hermitian"):
        ja.eigsh(projector(weights + 1j * np.eye(8)[3]))
    pair = ja.Basis(FIBONACCI, ja.lattices.chain(8), 2)
    with pytest.raises(ValueError, match="symmetric"):
        ja.interaction(pair, 1e15 * np.eye(8) + np.eye(8, k=1))
    ja.eigsh(projector([1e9, *[-1] * 7]), checkpoint=tmp_path)
    with pytest.raises(ValueError, match="another Hamiltonian"):
        ja.eigsh(projector([1e9, *[-1.00001] * 7]), checkpoint=tmp_path)


@pytest.mark.parametrize("method", ["dense", "lanczos"])
def test_a_large_coupling_that_never_acts_is_no_obstacle(method):
    basis = ja.Basis(ja.models.fermion(), ja.lattices.chain(7), 3)
    H = ja.hopping(basis) + ja.interaction(basis, 1e20 * np.eye(7))
    exact = -2 - 4 * np.cos(2 * np.pi / 7)
    ground = ja.eigsh(H, method=method)
    assert ground.energies[0] == pytest.approx(exact, abs=1e-12)
    later = ja.evolve(H, ground.states[0], [1.0]).state
    np.testing.assert_allclose(later, np.exp(-1j * exact) * ground.states[0], atol=1e-9)


def test_the_tails_of_a_trap_are_no_lost_term():
    basis = ja.Basis(ja.models.boson(), ja.lattices.square(8, 3), 1)
    trap = -np.exp(-((np.arange(8.0) - 1) ** 2))[:, None] * np.ones(3)
    H = ja.hopping(basis, flux=(0, 0.5)) + ja.potential(basis, trap)
    exact = np.linalg.eigvalsh(dense(H))
    assert exact[1] - exact[0] < 1e-12
    np.testing.assert_allclose(ja.eigsh(H).energies, exact[:1], atol=1e-12)


def test_a_polynomial_may_be_nested_a_hundred_deep():
    series = 0 * GOLDEN + 1
    for order in range(100, 0, -1):
        series = 1 + GOLDEN @ series / order
    exact = expm(-BONDS.sum(axis=0))
    for same in (copy.deepcopy(series), pickle.loads(pickle.dumps(series))):
        np.testing.assert_allclose(dense(same), exact, atol=1e-12)
    np.testing.assert_allclose(series @ PSI, exact @ PSI, atol=1e-12)
    with pytest.raises(ValueError, match="over 100 deep"):
        1 + GOLDEN @ series


def test_the_length_of_a_sum_and_the_number_of_factors_have_limits(monkeypatch):
    with pytest.raises(ValueError, match="20,000 factors"):
        functools.reduce(lambda H, _: H @ H, range(15), GOLDEN)
    monkeypatch.setattr("jaxanyons.operators.algebra._MOST_PRODUCTS", 30)
    products = [(GOLDEN + i) @ (GOLDEN - i) for i in range(1, 32)]
    longest = sum(products[:30])
    with pytest.raises(ValueError, match="over 30 products"):
        longest + products[30]


def test_a_cluster_that_the_filter_cannot_split_is_named_soon():
    basis = ja.Basis(ja.models.fermion(), ja.lattices.chain(12), 4)
    H = ja.repulsion(basis) + 1e-7 * ja.hopping(basis)
    with pytest.raises(ja.ConvergenceError, match="nearly degenerate") as caught:
        ja.eigsh(H, 6, near=1.0, method="lanczos")
    assert caught.value.result.matvecs < 500_000
    exact = np.sort(abs(np.linalg.eigvalsh(dense(H)) - 1))[:6]
    np.testing.assert_allclose(
        np.sort(abs(ja.eigsh(H, 6, near=1.0).energies - 1)), exact, atol=1e-13
    )
