"""An antiunitary symmetry is found where H has one, and makes its matrix real."""

import numpy as np
import pytest
from catalogue import needs_catalogue, rows
from gauges import random_gauge
from symmetric_systems import random_hamiltonian
from systems import REP_A4, dense, level_sums, one_particle_matrix

import jaxanyons as ja
from jaxanyons.lattices import chain, honeycomb, kagome, square, triangular
from jaxanyons.operators import real_matrix
from jaxanyons.operators.algebra import in_sector
from jaxanyons.operators.antiunitary import conjugations
from jaxanyons.operators.equal_sectors import split_by_rotation
from jaxanyons.operators.operator import terms_of
from jaxanyons.solvers.eigen import dense as lapack

m = ja.models
FIBONACCI = m.fibonacci()


def count_checked(H, monkeypatch):
    """How many symmetries H has. Each must give a unitary that turns it into the real matrix."""
    found, matrix = list(conjugations(terms_of(H))) if H.shape[0] else [], None
    for group in found:
        matrix = H.to_scipy() if matrix is None else matrix
        monkeypatch.setattr(real_matrix, "conjugations", lambda _, own=group: iter([own]))
        real, states = (own.toarray() for own in real_matrix.real_matrix(terms_of(H), matrix))
        assert real.dtype == float
        np.testing.assert_allclose(states.conj().T @ states, np.eye(len(real)), atol=1e-11)
        np.testing.assert_allclose(matrix @ states, states @ real, atol=1e-11)
    return len(found)


def has_one(H, key=...):
    terms = terms_of(H) if key is ... else in_sector(terms_of(H), key)
    return any(conjugations(terms))


@pytest.mark.parametrize("first", range(0, 152, 38))
def test_random_systems(first, monkeypatch):
    count = 0
    for seed in range(first, first + 38):
        H, rng = random_hamiltonian(seed)[0], np.random.default_rng(seed)
        momenta = H.basis.momenta
        keys = split_by_rotation(terms_of(H), momenta[:1])
        for key in {keys[rng.integers(len(keys))], momenta[rng.integers(len(momenta))]}:
            count += count_checked(ja.Operator(in_sector(terms_of(H), key)), monkeypatch)
    assert count >= 20


@needs_catalogue
@pytest.mark.long
@pytest.mark.parametrize(
    "row", [r for r in rows() if r.max_multiplicity == 1][::3], ids=lambda r: r.id
)
def test_the_catalogue_in_a_random_gauge(row, monkeypatch):
    model = random_gauge(row.load(), 5)
    last = len(model.charges) - 1
    anyons = [model.charges[a] for a in (last, model.antiparticle(last))]
    counts = {name: anyons.count(name) for name in anyons}
    basis = ja.Basis(model, square(3, 3), counts, momentum=(0, 1))
    assert count_checked(
        ja.hopping(basis) + ja.fusion_projector(basis, model.charges[0]), monkeypatch
    )


OPEN_X, OPEN_Y = (False, True), (True, False)
# {name: (model, lattice, anyons, options)}
SYMMETRIC = {
    "quarter turn": (
        random_gauge(FIBONACCI, 1),
        square(4, 4),
        3,
        {"momentum": (2, 2), "rotation": 1},
    ),
    "sixth turn": (m.ising(), triangular(3, 3), 4, {"momentum": (0, 0), "rotation": 5}),
    "third turn": (FIBONACCI, honeycomb(3, 3), 2, {"momentum": (1, 2), "rotation": 2}),
    "kagome": (m.semion(), kagome(2, 2), 4, {"momentum": (1, 0)}),
    "not self-dual": (random_gauge(m.cyclic(3, 2), 3), square(4, 3), 3, {"momentum": (2, 1)}),
    "real space": (FIBONACCI, square(3, 3), 3, {}),
    "ring": (FIBONACCI, chain(8), 4, {"momentum": 3}),
    "full": (FIBONACCI, square(3, 3), 9, {"momentum": (1, 1)}),
    "cylinder": (FIBONACCI, square(3, 3, OPEN_X), 3, {"momentum": (None, 1)}),
    "disk": (FIBONACCI, square(3, 3, (False, False)), 3, {"ends": ("1", "tau")}),
    "fermions on a ribbon": (m.fermion(), triangular(5, 2, OPEN_Y), 3, {"momentum": (2, None)}),
    "shared sites": (
        m.toric_code(),
        square(3, 3),
        {"e": 2, "m": 2},
        {"hard_core": False, "momentum": (1, 2)},
    ),
    "a field on a cylinder": (
        m.boson(),
        square(3, 4, OPEN_X),
        3,
        {"field": 0.7, "momentum": (None, 1)},
    ),
}


@pytest.mark.parametrize("name", SYMMETRIC)
def test_every_kind_of_system(name, monkeypatch):
    *system, options = SYMMETRIC[name]
    assert count_checked(ja.hopping(ja.Basis(*system, **options)), monkeypatch)


def test_mirrors_keep_nine_of_the_ten_sectors_of_anyons():
    H = ja.hopping(ja.Basis(FIBONACCI, square(6, 6), 2, momentum=(0, 0)))
    for x, y in H.basis.momenta:
        assert has_one(H, (x, y)) == (x % 3 == 0 or y % 3 == 0 or x == y or x + y == 6)


@pytest.mark.parametrize(
    ("model", "anyons"),
    [(m.boson(), 3), (m.fermion(), 3), (random_gauge(m.toric_code(), 1), {"e": 2, "m": 2})],
)
def test_a_half_turn_keeps_every_sector_of_a_real_model(model, anyons):
    H = ja.hopping(ja.Basis(model, square(5, 3), anyons, momentum=(0, 0)))
    assert all(has_one(H, momentum) for momentum in H.basis.momenta)


def test_bosons_that_feel_a_complex_flux_in_the_torus_have_only_mirrors(monkeypatch):
    model = m.product(m.cyclic(3, 2), m.cyclic(3, 2).conjugate())
    H = ja.hopping(ja.Basis(model, square(4, 3), {("1", "1"): 3}, momentum=(0, 1)))
    assert count_checked(H, monkeypatch) == 1
    assert not has_one(H, (1, 1))
    real_space = ja.Basis(model, square(3, 2), {("1", "1"): 3})
    assert count_checked(ja.hopping(real_space), monkeypatch)


def test_a_slight_flux_or_coupling_breaks_it():
    basis = ja.Basis(FIBONACCI, square(4, 3), 3, momentum=(0, 1))
    assert has_one(ja.hopping(basis, flux=(0, 0.3)))
    assert not has_one(ja.hopping(basis, flux=(1e-6, 0)))
    corner = ja.cluster_projector(basis, [(0, 0), (1, 0), (1, 1)], "tau")
    assert not has_one(ja.hopping(basis) + 1e-9 * corner)


def test_a_glide_whose_square_is_minus_one_is_not_used(monkeypatch):
    """The only symmetry is y → -y with half a step in x, so A² = T_x. At π the levels pair up."""
    bonds = [(0, 1, 0, 0), (0, 1, 0, -1), (1, 0, 1, 0), (1, 0, 1, 1), (0, 0, 0, 1), (1, 1, 0, 1)]
    lattice = ja.lattices.Lattice(2, 3, [(0, 0.1), (0.5, 0.9)], bonds)
    even, odd = (
        ja.hopping(ja.Basis(FIBONACCI, lattice, 3, momentum=(x, 1)), [1, 0.6, 1, 0.6, 0.3, 0.3])
        for x in (0, 1)
    )
    assert count_checked(even, monkeypatch)
    assert not has_one(odd)
    levels = np.linalg.eigvalsh(dense(odd))
    np.testing.assert_allclose(levels[::2], levels[1::2], atol=1e-12)


def test_what_is_in_doubt_is_left_whole():
    assert not has_one(ja.hopping(ja.Basis(REP_A4, square(3, 3), {"3": 2}, momentum=(0, 0))))
    assert not has_one(ja.hopping(ja.Basis(FIBONACCI, square(4, 4), 2, momentum=(0, 0), field=4)))
    basis = ja.Basis(FIBONACCI, square(4, 4), 3, momentum=(0, 0))
    assert not has_one(ja.hopping(basis) + ja.rotation(basis, 2))


@pytest.mark.parametrize("dtype", ["complex128", "complex64"])
def test_lapack_gets_a_real_matrix_and_gives_the_levels_of_free_fermions(dtype, monkeypatch):
    import scipy.linalg

    lattice, seen, atol = square(4, 3), [], 1e-12 if dtype == "complex128" else 2e-5
    monkeypatch.setattr(lapack, "_MADE_REAL_FROM", 0)
    for name in ("eigh", "eigvalsh"):
        solver = getattr(scipy.linalg, name)
        spy = lambda a, solver=solver, **k: seen.append(a.dtype.kind) or solver(a, **k)  # noqa: E731
        monkeypatch.setattr(scipy.linalg, name, spy)
    levels = []
    for momentum in np.ndindex(4, 3):
        basis = ja.Basis(m.fermion(), lattice, 3, momentum=momentum, dtype=dtype)
        H = ja.hopping(basis, flux=(0.1, 0.3))
        found = ja.eigh(H)
        states = np.asarray(found.states)
        assert states.dtype == dtype
        np.testing.assert_allclose(dense(H) @ states.T, states.T * found.energies, atol=atol)
        np.testing.assert_allclose(states.conj() @ states.T, np.eye(basis.dim), atol=atol)
        levels += list(ja.eigvalsh(H))
    single = np.linalg.eigvalsh(one_particle_matrix(lattice, flux=(0.1, 0.3)))
    np.testing.assert_allclose(np.sort(levels), level_sums(single, 3), atol=atol)
    assert seen == ["f"] * 24
    ja.sweep(H, 2, momenta=[(1, 1)], symmetry=False)
    assert seen[24:] == ["c"]
