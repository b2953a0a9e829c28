"""The study of pairs near their threshold, at small sizes."""

import numpy as np
import pytest

from experiments import pairs


def test_the_pair_spectrum_of_fermions_is_a_sum_over_momenta():
    omegas, (kx, ky) = np.linspace(0, 3, 7), np.indices((12, 12)).reshape(2, -1) * np.pi / 6
    poles = 8 - 4 * (np.cos(kx) + np.cos(ky))
    expected = 0.2 / np.pi / ((omegas[:, None] - poles) ** 2 + 0.2**2) @ (2 * np.sin(kx) ** 2) / 144
    found = pairs.pair_spectrum("fermions", 12, omegas, 0.2)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-3 * expected.max())


@pytest.mark.parametrize("name", ["semions", "Fibonacci anyons"])
def test_the_spectrum_rises_with_the_power_of_the_statistics(name):
    """The broadening and the band's curvature each move the exponent by several hundredths."""
    omegas = np.linspace(0.3, 1, 15)
    found = pairs.exponent(omegas, pairs.pair_spectrum(name, 100, omegas, 0.05))
    assert found == pytest.approx(pairs.PAIRS[name][1], abs=0.1)
