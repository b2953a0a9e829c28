"""Scans over flux, which start each search from the last one's states."""

import numpy as np
import pytest

import jaxanyons as ja

FERMION = ja.models.fermion()


@pytest.mark.parametrize("k", [1, 2])
def test_the_flow_follows_the_lowest_levels_through_crossings(k, monkeypatch):
    """On a ring the states do not change with the flux, so each guess is an exact wrong state."""
    monkeypatch.setattr("jaxanyons.solvers.eigen.eigsh._LANCZOS_FROM", 0)
    fluxes = np.array([0, 0.499, 0.501, 1.7, 4.2])
    H = ja.hopping(ja.Basis(FERMION, ja.lattices.chain(40), 1))
    exact = np.sort(-2 * np.cos(2 * np.pi * (np.arange(40) - fluxes[:, None]) / 40))[:, :k]
    flow = ja.spectral_flow(H, [(flux, 0) for flux in fluxes], k)
    np.testing.assert_allclose(flow.energies, exact, rtol=0, atol=1e-12)


@pytest.mark.filterwarnings("error")
def test_lanczos_and_an_offset_leave_the_chern_number_as_it_is(monkeypatch):
    basis = ja.Basis(FERMION, ja.lattices.square(3, 3), 3)
    H = ja.hopping(basis, field=3)
    plain = ja.chern_number(H, grid=4)
    monkeypatch.setattr("jaxanyons.solvers.eigen.eigsh._LANCZOS_FROM", 0)
    shifted = ja.chern_number(H + ja.potential(basis, np.full((3, 3), 1e8)), grid=4)
    assert abs(shifted.value) == 1
    np.testing.assert_allclose(shifted.curvature, plain.curvature, atol=1e-5)


def test_a_narrow_avoided_crossing_between_the_fluxes_warns():
    """A weak trap opens the crossings at Φ = ½. The states on their sides barely overlap."""
    basis = ja.Basis(FERMION, ja.lattices.square(3, 3), 1)
    trap = ja.potential(basis, -0.1 * (np.arange(9) == 0).reshape(3, 3))
    with pytest.warns(RuntimeWarning, match="change abruptly"):
        found = ja.chern_number(ja.hopping(basis) + trap, grid=3)
    assert np.abs(found.curvature).max() < 1  # which alone would not give it away
