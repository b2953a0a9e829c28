"""Spectra do not depend on how they are split, gauged or turned."""

import catalogue
import numpy as np
import pytest
from gauges import random_gauge
from systems import REP_A4, all_sectors, momenta, spectrum

import jaxanyons as ja
from jaxanyons.lattices import Lattice, chain, honeycomb, kagome, ladder, square, triangular
from jaxanyons.models.names import by_name
from jaxanyons.space.basis import sector_of
from jaxanyons.symmetry.dimensions import exact_dimensions
from jaxanyons.symmetry.translations import translation_words

KNIGHT = [(0, 0, 1, 0), (0, 0, 1, 1), (0, 0, 2, -1), (0, 0, 1, 2), (0, 0, -3, 1)]
SKEW = Lattice(
    2, 2, [(0.1, 0.7), (0.6, 0.2), (0.6, 0.9)], [(0, 1, 0, 0), (1, 2, 0, -1), (2, 0, 1, 1)]
)


def same(first, second):
    np.testing.assert_allclose(first, second, atol=1e-10, rtol=0)


def interacting(model, lattice, anyons, **options):
    basis = ja.Basis(model, lattice, anyons, **options)
    H = ja.hopping(basis, flux=np.multiply((0.1, 0.3), lattice.periodic)) + ja.repulsion(basis) / 3
    return H + 0.7 * ja.fusion_projector(basis, model.charges[0])


@pytest.mark.parametrize(
    ("name", "lattice", "anyons", "options"),
    [
        ("fibonacci", square(4, 4), 2, {}),
        ("fibonacci", square(4, 3), 3, {}),
        ("fibonacci", square(2, 4), 4, {}),
        ("fibonacci", square(3, 2), 6, {}),
        ("fibonacci", chain(8), 8, {}),
        ("fibonacci", ladder(4), 4, {}),
        ("fibonacci", honeycomb(2, 2), 4, {}),
        ("fibonacci", square(2, 4, (False, True)), 4, {"ends": ("1", "tau")}),
        ("fibonacci", Lattice(4, 2, [(0, 0)], KNIGHT), 4, {}),
        ("fibonacci", SKEW, 2, {}),
        ("ising", kagome(2, 2), 2, {}),
        ("ising", triangular(2, 3, (False, True)), 3, {"ends": ("psi", "sigma")}),
        ("ising", square(2, 3), {"sigma": 2, "psi": 2}, {}),
        ("ising", square(2, 3, (False, True)), 2, {"ends": ("1", "psi")}),
        ("fermion", square(4, 2), 4, {}),
        ("boson", square(2, 2), 4, {}),
        ("toric_code", square(2, 2), {"e": 2, "m": 2}, {"hard_core": False}),
        ("su2(4)", square(2, 2), {"1": 2, "2": 2}, {"hard_core": False}),
    ],
    ids=str,
)
def test_sectors_rebuild_the_spectrum(name, lattice, anyons, options):
    model = by_name(name)
    whole = spectrum(interacting(model, lattice, anyons, **options))
    operators = {
        k: interacting(model, lattice, anyons, momentum=k, **options) for k in momenta(lattice)
    }
    same(all_sectors(operators.get, lattice), whole)
    if "hard_core" not in options:
        symmetry = sector_of(next(iter(operators.values())).basis).symmetry
        assert exact_dimensions(symmetry, list(map(symmetry.sector, operators))) == [
            H.shape[0] for H in operators.values()
        ]


@pytest.mark.parametrize("axis", [0, 1])
def test_one_momentum_of_two(axis):
    model, lattice = ja.models.fibonacci(), square(4, 2)

    def levels(resolved, other):
        momentum = (resolved, other) if axis == 0 else (other, resolved)
        return spectrum(interacting(model, lattice, 4, momentum=momentum))

    parts = [levels(1, n) for n in range(lattice.size[1 - axis])]
    same(levels(1, None), np.sort(np.concatenate(parts)))


@pytest.mark.parametrize(
    ("model", "anyons"),
    [
        (ja.models.fibonacci(), 3),
        (ja.models.su2(3), {"1/2": 2, "1": 1}),
        (ja.models.cyclic(4, 1), {"1": 2, "2": 1}),
        (REP_A4, {"3": 3}),
    ],
    ids=repr,
)
@pytest.mark.parametrize("hard_core", [True, False])
def test_vertex_gauge_does_not_matter(model, anyons, hard_core):
    def levels(model):
        return spectrum(
            interacting(model, triangular(3, 2), anyons, momentum=(1, 1), hard_core=hard_core)
        )

    for seed in range(2):
        same(levels(random_gauge(model, seed)), levels(model))


@pytest.mark.parametrize(("name", "count"), [("fibonacci", 3), ("ising", 2), ("cyclic(3,2)", 3)])
def test_turning_the_torus(name, count):
    def levels(Lx, Ly):
        basis = ja.Basis(by_name(name), square(Lx, Ly), count)
        return spectrum(ja.hopping(basis) - ja.fusion_projector(basis, basis.model.charges[0]))

    same(levels(4, 2), levels(2, 4))


def test_the_choice_of_cell_does_not_matter():
    """The seams and the order of the sites differ, but the graph on the torus is the same."""
    model = ja.models.fibonacci()
    bonds = [(0, 1, 0, 0), (1, 0, 1, 0), (0, 0, 0, 1), (1, 1, 0, 1)]
    wavy = Lattice(2, 3, [(0.1, 0.5), (0.7, 0.3)], bonds)
    same(spectrum(interacting(model, wavy, 2)), spectrum(interacting(model, square(4, 3), 2)))


def test_the_mirror_model_is_the_time_reverse():
    def levels(model, momentum):
        return spectrum(
            ja.hopping(ja.Basis(model, honeycomb(3, 2), 3, momentum=momentum), (1, 2, 3))
        )

    same(levels(ja.models.fibonacci().conjugate(), (-1, 1)), levels(ja.models.fibonacci(), (1, 1)))


def test_a_loop_phase_of_appendix_f_only_moves_the_momenta():
    def levels(flux, momentum):
        basis = ja.Basis(ja.models.ising(), square(4, 2), {"sigma": 2, "psi": 1}, momentum=momentum)
        return spectrum(ja.hopping(basis, flux={"sigma": flux}))

    same(levels((0.5, 0), (1, 0)), levels((0, 0), (0, 0)))


def translation(basis, shift):
    """T as a matrix in real space, from the words that the sectors use."""
    rows, d = sector_of(basis).rows, sector_of(basis).system.fusion_dim
    grid = np.arange(basis.lattice.n_sites).reshape(basis.lattice.size)
    moved = np.roll(grid, np.negative(shift), (0, 1)).ravel()[rows.sites].astype(rows.sites.dtype)
    braiding = sector_of(
        ja.Basis(basis.model, basis.lattice, basis.anyons, momentum=(0, 0))
    ).rows.braiding
    words = braiding.new_words()
    cells = [np.full(moved.shape[1], along) for along in shift]
    moves = translation_words(braiding, words, np.zeros_like(cells[0]), rows.sites, cells)
    matrix = np.zeros((moved.shape[1], d) * 2, dtype=complex)
    for source, (target, word) in enumerate(zip(rows.orbits.locate(moved)[0], moves, strict=True)):
        matrix[target, :, source] = words.matrix(word).toarray()
    return matrix.reshape(basis.dim, basis.dim)


@catalogue.needs_catalogue
@pytest.mark.parametrize("row", catalogue.rows(), ids=lambda row: row.id)
def test_catalogue_hamiltonians_commute_with_translations(row):
    model = row.load()
    charge = int(np.argmax(model.quantum_dimensions[1:])) + 1
    rules = model.fusion_rules[:, charge]
    count = next(n for n in (3, 4, 5) if np.linalg.matrix_power(rules, n).trace())
    basis = ja.Basis(model, square(2, 3), {model.charges[charge]: count})
    H = ja.hopping(basis).to_scipy()
    assert H.nnz > 0 and abs(H - H.conj().T).max() < 1e-12
    Tx, Ty = translation(basis, (1, 0)), translation(basis, (0, 1))
    same(H @ Tx, Tx @ H)
    same(H @ Ty, Ty @ H)
    same(Tx @ Ty, Ty @ Tx)


@catalogue.needs_catalogue
def test_the_catalogue_rep_a4_in_random_vertex_bases():
    def levels(model):
        charge = model.charges[np.argmax(model.quantum_dimensions)]
        return spectrum(interacting(model, square(2, 3), {charge: 3}, momentum=(1, 1)))

    models = [row.load() for row in catalogue.rows() if "RepA4" in row.id]
    assert len(models) == 2
    for model in models:
        same(levels(random_gauge(model, 5)), levels(model))
        same(levels(model), levels(REP_A4))
