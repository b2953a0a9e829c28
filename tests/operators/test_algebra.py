"""Products of operators and constants, against the same arithmetic on dense matrices."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from systems import dense, momenta, random_state

import jaxanyons as ja
from jaxanyons.interface.protocols import linear_map
from jaxanyons.operators.operator import terms_of

MODEL, LATTICE = ja.models.fibonacci(), ja.lattices.square(4, 2)
slow = pytest.mark.slow


def same(first, second, tolerance=1e-10):
    np.testing.assert_allclose(first, second, rtol=0, atol=tolerance)


def factors(k=(2, 1), q=(2, 0), flux=(0.1, 0.2), **options):
    """T, V, P and Q act on four anyons at k, and h on two at k - q. B and C lead from two to four.

    `up` leads from the empty lattice to two anyons.
    """
    four = ja.Basis(MODEL, LATTICE, 4, momentum=k, **options)
    two = ja.Basis(MODEL, LATTICE, 2, momentum=k and tuple(np.subtract(k, q)), **options)
    return SimpleNamespace(
        T=ja.hopping(four, flux=flux),
        V=ja.repulsion(four),
        P=ja.fusion_projector(four, "1", (1, 0)),
        Q=ja.fusion_projector(four, "1", (0, 1)),
        h=ja.hopping(two, flux=flux),
        B=ja.pair_creation(two, four, (1, 0.4j)),
        C=ja.pair_creation(two, four, (-0.3, 0.8)),
        up=ja.pair_creation(None, two, (0.5, 1j)),
    )


class Matrix:
    """A dense matrix with the arithmetic of an operator, where a number stands for the identity."""

    def __init__(self, array):
        self.array = array

    def __add__(self, other):
        own = other.array if isinstance(other, Matrix) else other * np.eye(len(self.array))
        return Matrix(self.array + own)

    def __mul__(self, number):
        return Matrix(number * self.array)

    def __sub__(self, other):
        return self + -1 * other

    def __rsub__(self, other):
        return -1 * self + other

    def __matmul__(self, other):
        return Matrix(self.array @ other.array)

    def adjoint(self):
        return Matrix(self.array.conj().T)

    __radd__, __rmul__, __array_ufunc__ = __add__, __mul__, None


class Matrices:
    """Those of the `factors`, each made on first use."""

    def __init__(self, operators):
        self._operators = operators

    def __getattr__(self, name):
        setattr(self, name, matrix := Matrix(dense(getattr(self._operators, name))))
        return matrix


def matrix_of(formula, f):
    return formula(vars(f).setdefault("matrices", Matrices(f))).array


@pytest.fixture(scope="module")
def f():
    return factors()


def model(f, g=0.7):
    """The one Hamiltonian that the solvers get, so that they compile once."""
    return f.h + g * (f.B.adjoint() @ f.V @ f.B) + 2


def larger_model(f):
    return f.T + 0.5j * (f.P @ f.Q - f.Q @ f.P) - 0.3 * (f.B @ f.B.adjoint()) + 2


HERMITIAN = {
    "constant": lambda f: f.T + 2,
    "from a constant": lambda f: 2 - f.T,
    "square": lambda f: (f.T - 1) @ (f.T - 1),
    "through more anyons": lambda f: f.B.adjoint() @ f.T @ f.B,
    "through fewer anyons": lambda f: f.B @ f.B.adjoint(),
    "through no anyons": lambda f: f.up @ f.up.adjoint(),
    "on no anyons": lambda f: f.up.adjoint() @ f.h @ f.up + 1,
    "commutator": lambda f: 1j * (f.P @ f.Q - f.Q @ f.P),
    "commuting factors": lambda f: f.P @ f.V,
    "repeated product": lambda f: f.P @ f.Q + 2 * (f.Q @ f.P) + f.P @ f.Q,
    "model": model,
    "larger model": larger_model,
}
FORMULAS = {
    **HERMITIAN,
    "product": lambda f: f.T @ f.P,
    "complex constant": lambda f: (1 - 2j) - f.P @ f.Q,
    "nested": lambda f: (f.T + f.V) @ (f.P + 1),
    "nested products": lambda f: 2j * ((f.P @ f.V + 1j) @ (3 - f.V @ f.Q)),
    "sum of maps": lambda f: 2j * f.B - f.C,
    "sum of adjoint maps": lambda f: (1 + 1j) * f.B.adjoint() + f.C.adjoint(),
    "map and products": lambda f: f.V @ f.B - 0.5j * (f.C @ f.h) + f.B,
    "two maps": lambda f: f.B @ f.up,
}


def cases(names, *quick):
    return [pytest.param(name, marks=() if name in quick else slow) for name in names]


@pytest.mark.parametrize("name", FORMULAS)
def test_the_matrix_the_adjoint_and_the_norm_bound(name, f):
    A, matrix = FORMULAS[name](f), matrix_of(FORMULAS[name], f)
    assert A.shape == matrix.shape and np.abs(matrix).max() > 0.01
    same(dense(A), matrix)
    same(dense(A.adjoint()), matrix.conj().T)
    assert np.linalg.norm(matrix, 2) <= linear_map(A).norm_bound()


def assert_applies(formula, f, tolerance=1e-10):
    A, matrix = formula(f), matrix_of(formula, f)
    bra, ket = random_state(A.shape[0]), random_state(A.shape[1], 1)
    assert (A @ ket).dtype == A.dtype
    same(A @ ket, matrix @ ket, tolerance)
    same(bra @ A, bra @ matrix, tolerance)


@pytest.mark.parametrize("name", cases(FORMULAS, "through no anyons", "map and products"))
def test_it_acts_on_states_from_both_sides(name, f):
    assert_applies(FORMULAS[name], f)


@slow
@pytest.mark.parametrize("name", ["larger model", "on no anyons", "map and products", "two maps"])
@pytest.mark.parametrize(
    "options", [{"k": None}, {"devices": 3}, {"dtype": "complex64"}, {"q": (1, 1)}], ids=str
)
def test_it_acts_on_other_bases(options, name):
    assert_applies(FORMULAS[name], factors(**options), 1e-4 if "dtype" in options else 1e-10)


@pytest.mark.parametrize("name", cases(HERMITIAN, "model", "commuting factors"))
def test_expectation_and_the_dense_solvers(name, f):
    H, matrix = HERMITIAN[name](f), matrix_of(HERMITIAN[name], f)
    psi, levels = random_state(len(matrix)), np.linalg.eigvalsh(matrix)
    same(ja.eigvalsh(H), levels)
    same(ja.eigsh(H, 2).energies, levels[:2])
    same(ja.expectation(H, psi), np.vdot(psi, matrix @ psi))


def assert_lanczos(formula, f, k, tolerance=1e-8):
    matrix, found = matrix_of(formula, f), ja.eigsh(formula(f), k, method="lanczos")
    states = np.asarray(found.states).T
    same(found.energies, np.linalg.eigvalsh(matrix)[:k], tolerance)
    same(matrix @ states, states * found.energies, tolerance)


@pytest.mark.parametrize("k", [1, pytest.param(3, marks=slow)])
def test_lanczos(k, f):
    assert_lanczos(model, f, k)


@slow
@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize("name", ["larger model", "through fewer anyons", "on no anyons"])
def test_lanczos_with_other_products(name, k, f):
    assert_lanczos(HERMITIAN[name], f, k)


@pytest.mark.parametrize(
    "options", [{"devices": 3}, pytest.param({"dtype": "complex64"}, marks=slow)], ids=str
)
def test_expectation_on_devices_and_in_single_precision(options):
    f = factors(**options)
    H, matrix = model(f), matrix_of(model, f)
    psi = random_state(len(matrix))
    same(ja.expectation(H, psi), np.vdot(psi, matrix @ psi), 1e-4 if "dtype" in options else 1e-10)


@slow
@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize("options", [{"devices": 3}, {"dtype": "complex64"}], ids=str)
def test_lanczos_on_devices_and_in_single_precision(options, k):
    assert_lanczos(larger_model, factors(**options), k, 1e-3 if "dtype" in options else 1e-8)


@pytest.mark.parametrize("options", [{}, pytest.param({"seed": 1, "devices": 2}, marks=slow)])
def test_a_sweep_moves_the_sector_between_the_factors_along(options):
    found = ja.sweep(model(factors(q=(1, 1))), 2, **options)
    assert len(found) == len(momenta(LATTICE))
    for (nx, ny), result in found.items():
        matrix = matrix_of(model, factors((nx + 1, ny + 1), (1, 1)))
        same(result.energies, np.linalg.eigvalsh(matrix)[:2], 1e-8)


@slow
@pytest.mark.parametrize("name", ["model", "larger model"])
def test_momentum_blocks_move_it_too(name):
    formula, shift = HERMITIAN[name], int(name == "model")
    blocks = ja.momentum_blocks(formula(factors(q=(1, 1))))
    states = random_state(np.prod(blocks.shape)).reshape(blocks.shape)
    images = np.asarray(blocks @ states)
    for k, dim, state, image in zip(blocks.momenta, blocks.dims, states, images, strict=True):
        matrix = matrix_of(formula, factors((k[0] + shift, k[1] + shift), (1, 1)))
        same(image, np.pad(matrix @ state[:dim], (0, len(state) - dim)))


def test_a_product_through_the_empty_lattice_vanishes_in_the_other_sectors():
    """B adds the momentum q to the empty lattice, which has none. So BB† lives at q alone."""
    formula = HERMITIAN["through no anyons"]
    f = factors((3, 0), (2, 0))
    found = ja.sweep(-1 * formula(f) + f.h)
    for (nx, ny), result in found.items():
        matrix = dense(factors((nx + 2, ny), (2, 0)).h)
        if (nx, ny) == (1, 0):
            matrix = matrix - matrix_of(formula, f)
        same(result.energies, np.linalg.eigvalsh(matrix)[:1])


def lowest(formula, f):
    return np.linalg.eigvalsh(matrix_of(formula, f))[0]


@slow
def test_the_gradient_of_a_ground_energy(f):
    """By a coefficient, a factor of a map, and a constant inside a factor."""

    def formula(p, f):
        B = p[1] * f.B + f.C
        return f.h + p[0] * (B.adjoint() @ (f.V + p[2]) @ B)

    def exact(p):
        return lowest(functools.partial(formula, p), f)

    point = np.array([-0.7, 0.9, 0.3])
    energy, slopes = jax.jit(jax.value_and_grad(lambda p: ja.ground_energy(formula(p, f))))(point)
    same(energy, exact(point), 1e-8)
    same(slopes, [(exact(point + h) - exact(point - h)) / 2e-5 for h in 1e-5 * np.eye(3)], 1e-6)


@slow
def test_ground_energies_plain_and_under_vmap(f):
    gs = np.array([0.7, -0.4, 0.0])
    expected = [lowest(functools.partial(model, g=g), f) for g in gs]
    same(ja.ground_energy(model(f)), expected[0], 1e-8)
    same(jax.jit(ja.ground_energy)(model(f)), expected[0], 1e-8)
    same(jax.vmap(lambda g: ja.ground_energy(model(f, g)))(gs), expected, 1e-8)
    step = [lowest(functools.partial(model, g=0.7 + h), f) for h in (-1e-5, 1e-5)]
    same(jax.grad(lambda g: ja.ground_energy(model(f, g)))(0.7), np.diff(step)[0] / 2e-5, 1e-6)


@slow
def test_vmap_over_a_coefficient(f):
    gs, psi = np.array([0.7, -0.4j]), random_state(f.h.shape[0])
    images = jax.jit(jax.vmap(lambda g: model(f, g) @ psi))(gs)
    same(images, [matrix_of(functools.partial(model, g=g), f) @ psi for g in gs])


@slow
@pytest.mark.parametrize("method", ["chebyshev", "krylov"])
def test_evolution(method, f):
    matrix, psi = matrix_of(model, f), random_state(f.h.shape[0])
    same(ja.evolve(model(f), psi, [0.4], method=method).state, expm(-0.4j * matrix) @ psi, 1e-9)


@slow
def test_the_gradient_of_an_evolution(f):
    psi = random_state(f.h.shape[0])

    def exact(g):
        return np.vdot(psi, expm(-0.4j * matrix_of(functools.partial(model, g=g), f)) @ psi).real

    slope = jax.jit(
        jax.grad(lambda g: jnp.vdot(psi, ja.evolve(model(f, g), psi, [0.4]).state).real)
    )
    same(slope(0.7), (exact(0.7 + 1e-5) - exact(0.7 - 1e-5)) / 2e-5, 1e-6)


@slow
@pytest.mark.parametrize("inside", [False, True])
def test_a_drive_with_a_product(inside, f):
    def formula(g, f):
        return f.h + f.B.adjoint() @ (g * f.V + 1) @ f.B if inside else model(f, g)

    start, end = (matrix_of(functools.partial(formula, g), f) for g in (0.0, 1.0))
    psi = random_state(len(start))
    exact = solve_ivp(
        lambda t, psi: -1j * (start + np.cos(3 * t) * (end - start)) @ psi,
        (0, 0.5),
        psi,
        method="DOP853",
        rtol=1e-12,
        atol=1e-12,
    )
    same(ja.evolve(lambda t: formula(jnp.cos(3 * t), f), psi, [0.5]).state, exact.y[:, -1], 2e-8)


def test_a_spectral_function(f):
    levels, states = np.linalg.eigh(matrix_of(model, f))
    psi, frequencies = random_state(len(levels)), np.linspace(-2, 12, 9)
    lines = 0.3 / np.pi / ((frequencies[:, None] - levels) ** 2 + 0.3**2)
    found = ja.spectral_function(model(f), psi, frequencies, broadening=0.3)
    same(found.values, lines @ np.abs(psi.conj() @ states) ** 2, 1e-6)


@slow
def test_thermodynamics(f):
    levels, temperatures = np.linalg.eigvalsh(matrix_of(larger_model, f)), np.array([2.0, 5.0])
    weights = np.exp(-levels / temperatures[:, None])
    found = ja.thermodynamics(larger_model(f), temperatures, samples=100)
    assert (found.energy_error < 0.1).all()
    assert (abs(found.energy - weights @ levels / weights.sum(1)) < 4 * found.energy_error).all()


def without_moves(f):
    return f.T + 0.5j * (f.P @ f.Q - f.Q @ f.P) + 2


@slow
def test_spectral_flow_beside_products_that_move_no_anyons(f):
    fluxes, totals = [(0, 0), (0.3, -0.1)], [(0.1, 0.2), (0.4, 0.1)]
    matrices = [matrix_of(without_moves, factors(flux=own)) for own in totals]
    found = ja.spectral_flow(without_moves(f), fluxes, 2)
    same(found.energies, np.linalg.eigvalsh(matrices)[:, :2], 1e-8)


@slow
def test_bond_currents_beside_products_that_move_no_anyons(f):
    """Such products commute with the densities, so the currents are those of the hops."""
    psi = random_state(f.T.shape[0])
    expected = ja.bond_currents(f.T, psi)
    assert np.abs(expected).max() > 1e-3
    same(ja.bond_currents(without_moves(f), psi), expected)


@pytest.mark.parametrize(
    "formula",
    [
        model,
        pytest.param(lambda f: f.T + f.T @ f.T, marks=slow),
        pytest.param(lambda f: f.T + f.V @ (f.T @ f.T + 1) @ f.V, marks=slow),
    ],
)
def test_fluxes_and_currents_refuse_products_that_move_anyons(formula, f):
    H = formula(f)
    with pytest.raises(ValueError, match="product"):
        ja.spectral_flow(H, [(0.1, 0)])
    with pytest.raises(ValueError, match="product"):
        ja.bond_currents(H, random_state(H.shape[0]))


def test_a_checkpoint_resumes_and_refuses_any_other_product(f, tmp_path):
    with pytest.raises(ja.ConvergenceError):
        ja.eigsh(model(f), max_matvecs=5, checkpoint=tmp_path)
    assert (tmp_path / "checkpoint.npz").exists()
    elsewhere, B = factors((1, 1), (1, 0)), f.B
    assert elsewhere.h.basis == f.h.basis
    for other in [
        model(f, 0.8),
        model(f) + 1,
        model(elsewhere),
        f.h + 2,
        f.h + 0.7 * (B.adjoint() @ f.P @ B) + 2,
        f.h + 0.7 * (f.C.adjoint() @ f.V @ f.C) + 2,
    ]:
        with pytest.raises(ValueError, match="another Hamiltonian"):
            ja.eigsh(other, checkpoint=tmp_path)
    same(ja.eigsh(model(factors()), checkpoint=tmp_path).energies, [lowest(model, f)], 1e-8)


def test_a_product_stands_for_its_basis_in_a_file(f, tmp_path):
    psi, path = random_state(f.h.shape[0]), tmp_path / "state.npz"
    ja.save(path, psi, model(f))
    same(ja.load(path, f.h.basis), psi)
    same(ja.load(path, f.B.adjoint() @ f.B), psi)
    with pytest.raises(ValueError, match="another"):
        ja.load(path, f.B @ f.B.adjoint())


def test_a_map_stands_for_no_basis_in_a_file(f, tmp_path):
    with pytest.raises(ValueError, match="map"):
        ja.save(tmp_path / "state.npz", random_state(f.h.shape[0]), f.B.adjoint())


SOLVERS = {
    "eigsh": ja.eigsh,
    "Lanczos": lambda H: ja.eigsh(H, method="lanczos"),
    "eigvalsh": ja.eigvalsh,
    "eigh": ja.eigh,
    "sweep": ja.sweep,
    "ground_energy": ja.ground_energy,
    "evolve": lambda H: ja.evolve(H, random_state(H.shape[0]), [1.0]),
    "spectral_function": lambda H: ja.spectral_function(H, random_state(H.shape[0]), [0.0]),
    "thermodynamics": lambda H: ja.thermodynamics(H, [1.0]),
}


def test_an_expectation_is_complex_unless_the_operator_is_hermitian(f):
    psi, traced = random_state(f.T.shape[0]), jax.jit(ja.expectation)
    for H, is_real in [(f.P @ f.Q, False), (f.T + 1j, False), (f.P @ f.P, True), (f.T, True)]:
        value, exact = ja.expectation(H, 2 * psi), 4 * np.vdot(psi, dense(H) @ psi)
        assert complex(value) == pytest.approx(exact, abs=1e-12)
        assert np.isrealobj(value) == is_real
        for number in (traced(H, 2 * psi), jax.jit(lambda v, H=H: ja.expectation(H, v))(2 * psi)):
            assert np.isrealobj(number)
            np.testing.assert_allclose(number, exact.real if is_real else np.nan, atol=1e-12)


@pytest.mark.parametrize("solver", SOLVERS)
def test_solvers_refuse_what_is_not_hermitian(solver, f):
    matrix = dense(f.P) @ dense(f.Q)
    assert np.abs(matrix - matrix.conj().T).max() > 0.01
    for H in (f.P @ f.Q + 0 * f.V, f.P @ f.Q + 1e12 * f.V, f.T + 1j):
        with pytest.raises(ValueError, match="not Hermitian"):
            SOLVERS[solver](H)


@slow
def test_a_penalty_that_is_a_product_hides_no_lack_of_hermiticity(f):
    with pytest.raises(ValueError, match="not Hermitian"):
        ja.eigvalsh(f.P @ f.Q + 1e12 * (f.V @ f.V))


@slow
def test_single_precision_tells_what_is_hermitian():
    f = factors(dtype="complex64")
    for H in (f.P @ f.Q, f.P @ f.Q + 1e12 * f.V, f.T + 1e-3 * (f.P @ f.Q)):
        with pytest.raises(ValueError, match="not Hermitian"):
            ja.eigvalsh(H)
    same(ja.eigvalsh(f.P @ f.V), np.linalg.eigvalsh(dense(f.P) @ dense(f.V)), 1e-4)


def test_under_jit_what_is_not_hermitian_gives_nan(f):
    psi = random_state(f.T.shape[0])
    value = jax.jit(lambda c: ja.expectation(f.P @ f.Q + c * (f.Q @ f.P), psi))
    assert np.isnan(value(0.0)) and np.isnan(value(1.001))
    same(value(1.0), 2 * np.vdot(psi, dense(f.P) @ dense(f.Q) @ psi).real)


@pytest.mark.parametrize("solver", [*SOLVERS, "momentum_blocks"])
def test_solvers_refuse_a_map(solver, f):
    for B in (f.B, f.B.adjoint(), f.T @ f.B):
        with pytest.raises(ValueError, match="got a map from"):
            SOLVERS.get(solver, ja.momentum_blocks)(B)


def test_bases_that_do_not_fit_are_named(f):
    moved = factors((1, 1))
    for first, second, left, right in [
        (f.T, f.h, f.T, f.h),
        (f.B, f.T, f.h, f.T),
        (f.T @ f.T, moved.T, f.T, moved.T),
        (moved.B.adjoint(), f.B, moved.T, f.T),
    ]:
        names = [str(terms_of(own).target) for own in (left, right)]
        assert names[0] != names[1]
        with pytest.raises(ValueError, match="do not fit") as product:
            first @ second
        with pytest.raises(ValueError, match="cannot be added") as total:
            first + second
        assert all(name in str(error.value) for name in names for error in (product, total))


def test_only_a_number_adds_and_only_to_an_operator_on_one_basis(f):
    for B in (f.B, f.T @ f.B):
        for add in (lambda B: B + 2, lambda B: 2 - B, lambda B: B - 2):
            with pytest.raises(ValueError, match="got a map"):
                add(B)
    same(dense(sum([f.B, f.C])), dense(f.B) + dense(f.C))
    for H in (f.T, f.P @ f.Q):
        for array in (np.ones(H.shape[0]), np.eye(H.shape[0]), [1.0], f.T.to_scipy()):
            with pytest.raises(TypeError, match="one number adds"):
                H + array
        with pytest.raises(TypeError, match="one number adds"):
            np.ones(H.shape[0]) - H
        with pytest.raises(TypeError, match="A @ B"):
            H * H


@pytest.mark.parametrize(
    "formula",
    [
        lambda p, f: p[0] * f.T + p[1],
        lambda p, f: p[0] * f.B + p[1] * f.C,
        lambda p, f: p[0] * ((f.T + p[1]) @ (p[2] * f.P)) + p[3] * f.V,
        lambda p, f: (p[0] * (f.P @ f.Q) + p[1]) @ (p[2] * f.B) @ (f.h + p[3]),
    ],
)
def test_the_distance_bounds_the_norm_of_a_difference(formula, f):
    start = np.array([0.5, -30, 2j, 1])
    for end in [*(start + 3 * np.eye(4)), -start, 0 * start, 20j * start]:
        first, second = (formula(p, f) for p in (start, end))
        before, after = (matrix_of(functools.partial(formula, p), f) for p in (start, end))
        norm = np.linalg.norm(before - after, 2)
        for one, other in [(first, second), (second, first)]:
            assert norm <= linear_map(one).distance(linear_map(other)) * (1 + 1e-12)
    assert linear_map(first).distance(linear_map(first)) == 0


@pytest.mark.parametrize(
    ("name", "lattice", "counts", "hard_core"),
    [
        ("boson", ja.lattices.chain(3), (0, 1), False),
        ("boson", ja.lattices.chain(3), (5, 6), False),
        ("boson", ja.lattices.chain(6), (2, 3), True),
        ("boson", ja.lattices.chain(2), (0, 2), True),
        ("boson", ja.lattices.chain(5), (3, 5), False),
        ("boson", ja.lattices.triangular(3, 2), (2, 4), True),
        ("fibonacci", ja.lattices.chain(6), (4, 6), True),
    ],
)
def test_the_norm_bound_of_a_map(name, lattice, counts, hard_core):
    anyons = getattr(ja.models, name)()
    source, target = (
        ja.Basis(anyons, lattice, n, hard_core=hard_core) if n else None for n in counts
    )
    B = (ja.creation if counts[1] - counts[0] == 1 else ja.pair_creation)(source, target)
    for own in (B, B.adjoint(), B.adjoint() @ B):
        assert 0 < np.linalg.norm(dense(own), 2) <= linear_map(own).norm_bound() * (1 + 1e-12)
