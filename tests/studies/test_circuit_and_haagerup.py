"""The monitored circuit and the Haagerup chain, at small sizes."""

import catalogue
import numpy as np

import jaxanyons as ja
from experiments import haagerup, monitored

PHI = (1 + 5**0.5) / 2


def test_a_circuit_that_measures_nothing_braids_the_middle_pair_once():
    """In one period only the last exchange does more than give a phase.

    The left pair then fuses to the vacuum with the probability φ⁻², and otherwise to a tau.
    """
    p = np.array([PHI**-2, 1 / PHI])
    expected = -p @ np.log(p) + p[1] * np.log(PHI)
    np.testing.assert_allclose(
        monitored.entropies(4, 0, samples=3, periods=1), expected, atol=1e-12
    )


def test_a_circuit_that_measures_everything_ends_with_a_charge_on_the_middle_pair():
    """The middle pair is in the vacuum, or a tau. The left one is then a tau with φ⁻¹, or φ⁻²."""
    expected = [-p * np.log(p / PHI) - (1 - p) * np.log(1 - p) for p in (1 / PHI, PHI**-2)]
    found = monitored.entropies(4, 1, samples=20, periods=2)
    np.testing.assert_allclose(np.unique(found.round(10))[::-1], expected, atol=1e-10, rtol=0)


@catalogue.needs_catalogue
def test_the_haagerup_ring_of_six():
    levels = haagerup.levels(ja.models.load(catalogue.ROOT / "unbraided" / "haagerup_h3"), 6, 3)
    expected = [-5.27198005, -5.11615140, -5.11615140]
    np.testing.assert_allclose(np.sort(levels.ravel())[:3], expected, atol=1e-8, rtol=0)
