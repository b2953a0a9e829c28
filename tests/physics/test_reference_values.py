"""Energies and dimensions from publications and from independent programs."""

import numpy as np
import pytest
from scipy.sparse.linalg import eigsh as arpack
from systems import VALUES, case_hamiltonian, case_name, random_state, spectrum

import jaxanyons as ja
from jaxanyons.space.basis import sector_of
from jaxanyons.symmetry.dimensions import exact_dimensions

pytestmark = pytest.mark.gpu
square = ja.lattices.square


@pytest.mark.parametrize("case", VALUES["sectors"] + VALUES["real_space"], ids=case_name)
def test_reference_case(case):
    H, count = case_hamiltonian(case), len(case["lowest"])
    assert H.basis.dim == case["dim"]
    sector = sector_of(H.basis)
    assert exact_dimensions(sector.symmetry, [sector.number]) == [case["dim"]]
    levels = spectrum(H)[:count] if case["dim"] < 1000 else ja.eigsh(H, count).energies
    np.testing.assert_allclose(levels, case["lowest"], atol=1e-9, rtol=0)
    psi = random_state(case["dim"])
    np.testing.assert_allclose(H @ psi, H.to_scipy() @ psi, atol=1e-13, rtol=0)


@pytest.mark.parametrize(
    ("model", "length", "count", "energies", "digits"),
    [
        # Table I of arXiv:2206.14730.
        (
            "fibonacci",
            7,
            2,
            {(0, 0): -7.7314, (0, -1): -7.2514, (1, 1): -6.923, (2, 0): -6.2969},
            4,
        ),
        # github.com/hshackle/semion_vmc
        (
            "semion",
            4,
            4,
            {(0, 0): -11.3772922185, (0, 1): -9.8507072764, (1, 2): -8.8389994376},
            10,
        ),
        (
            "semion",
            6,
            4,
            {(0, 0): -13.9159290464, (0, 1): -13.1158865155, (1, 2): -12.278308243},
            10,
        ),
        # QuSpin 1.0.1
        ("boson", 9, 4, {(1, 2): -14.2052705307}, 10),
        ("boson", 7, 6, {(1, 2): -19.7148093161}, 10),
        ("boson", 6, 8, {(1, 2): -23.3902338103}, 10),
    ],
)
def test_published_ground_energies(model, length, count, energies, digits):
    basis = ja.Basis(getattr(ja.models, model)(), square(length, length), count, momentum=(0, 0))
    results = ja.sweep(ja.hopping(basis), momenta=list(energies))
    found = [result.energies[0] for result in results.values()]
    np.testing.assert_allclose(found, list(energies.values()), atol=0.51 * 10.0**-digits, rtol=0)


@pytest.mark.parametrize("count", range(1, 9))
def test_fusion_states_on_a_torus(count):
    """Sec. IV A of the paper."""
    fibonacci = [0, 1, 1, 2, 3, 5, 8, 13, 21]
    expected = {"fibonacci": 2 * fibonacci[count - 1] + fibonacci[count]}
    if count % 2 == 0:
        expected |= {"ising": 2 ** (count // 2 + 1), "semion": 2}
    for name, states in expected.items():
        assert (
            ja.Basis(getattr(ja.models, name)(), square(4, 2), count).fusion_space().dim == states
        )


def test_scipy_takes_the_operator_as_a_linear_operator():
    case = VALUES["sectors"][1]
    levels = arpack(case_hamiltonian(case), k=2, which="SA", v0=random_state(72))[0]
    np.testing.assert_allclose(np.sort(levels), case["lowest"][:2], atol=1e-9, rtol=0)


def test_complex64_gives_five_digits():
    basis = ja.Basis(ja.models.boson(), square(7, 7), 6, momentum=(1, 2), dtype=np.complex64)
    result = ja.eigsh(ja.hopping(basis))
    assert result.states.dtype == np.complex64
    assert result.energies[0] == pytest.approx(-19.7148093161, rel=1e-5)
