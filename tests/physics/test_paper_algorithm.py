"""The plain implementation of the paper's algorithm gives the known answers."""

import numpy as np
import pytest
import scipy.sparse.linalg
from gauges import random_gauge
from paper_algorithm import Moves, hamiltonian, trees

from jaxanyons import models


def ground_energy(matrix):
    start = np.random.default_rng(0).normal(size=matrix.shape[0])
    return scipy.sparse.linalg.eigsh(matrix, k=1, which="SA", v0=start)[0][0]


def test_lowest_level_of_table_1():
    states, H = hamiltonian(models.fibonacci(), 7, 7, ["tau"] * 2)
    assert len(states) == 49 * 48 // 2 * 3
    assert ground_energy(H) == pytest.approx(-7.7314, abs=5e-5)


def test_ground_energy_of_an_independent_semion_code():
    # github.com/hshackle/semion_vmc
    _, H = hamiltonian(models.semion(), 4, 4, ["s"] * 4)
    assert ground_energy(H) == pytest.approx(-11.3772922185, abs=1e-9)


# Here and in the next test, the figures are from an explicit-matrix NumPy implementation of label
# paths that shares no code with this project.
@pytest.mark.parametrize(
    ("model", "size", "charges", "flux", "lowest"),
    [
        (models.fibonacci(), (2, 2), [1] * 2, (0, 0), [-4.7148855833, -3.5812821764]),
        (models.fibonacci(), (4, 3), [1] * 3, (0.1, 0.3), [-8.4478487427, -8.3635223053]),
        (models.semion(), (4, 3), [1] * 2, (0.25, 0), [-6.4263794691] * 2 + [-4.8115926262] * 4),
    ],
)
def test_lowest_levels(model, size, charges, flux, lowest):
    _, H = hamiltonian(model, *size, charges, flux)
    np.testing.assert_allclose(np.linalg.eigvalsh(H.toarray())[: len(lowest)], lowest, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "size", "charges", "energy"),
    [
        (models.ising(), (4, 3), ["sigma", "sigma", "psi"], -9.6325783038),
        (models.toric_code(), (4, 2), ["e", "e", "m", "m"], -9.6516773879),
        (models.cyclic(3, 2), (4, 3), ["1", "2"], -7.1929586954),
        (models.cyclic(4, 1), (4, 3), ["1"] * 4, -10.312178939),
        (models.su2(3), (3, 3), ["1/2"] * 4, -9.2207519406),
        (models.su2(4), (4, 3), ["1"] * 3, -9.4694079525),
    ],
)
def test_ground_energies(model, size, charges, energy):
    assert ground_energy(hamiltonian(model, *size, charges)[1]) == pytest.approx(energy, abs=1e-9)


def test_numbers_of_trees_are_those_of_section_4():
    assert [len(trees(models.fibonacci(), [1] * N)) for N in range(1, 7)] == [1, 3, 4, 7, 11, 18]
    assert [len(trees(models.ising(), [1] * N)) for N in range(1, 7)] == [0, 4, 0, 8, 0, 16]
    assert [len(trees(models.semion(), [1] * N)) for N in range(1, 5)] == [0, 2, 0, 2]


def test_taking_every_anyon_round_in_x_changes_nothing():
    moves, order = Moves(models.su2(3)), (1, 2, 1, 2)
    total = identity = np.eye(len(trees(moves.model, order)))
    for _ in range(4):
        order, matrix = moves.cut_b(order)
        total = matrix @ total
    np.testing.assert_allclose(total, identity, atol=1e-13)


def test_the_punctured_s_matrix_holds_only_in_some_gauges():
    def spectrum(model, *size):
        return np.linalg.eigvalsh(hamiltonian(model, *size, [1, 1])[1].toarray())

    model = models.su2(3)
    np.testing.assert_allclose(spectrum(model, 3, 2), spectrum(model, 2, 3), atol=1e-12)
    assert abs(spectrum(random_gauge(model, 0), 3, 2) - spectrum(model, 3, 2)).max() > 1e-2
