"""Release 0.2.0 rounded the honeycomb's 1/3 to nine digits, and divided by a float32 in float32."""

import shutil
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from places import DATA
from scipy.linalg import expm
from systems import dense, spectrum

import jaxanyons as ja

FILES = DATA / "formats" / "v2-honeycomb"
BASIS = ja.Basis(ja.models.boson(), ja.lattices.honeycomb(2, 2), 2)
H = ja.hopping(BASIS, flux=(0.3, 0.1)) + ja.interaction(BASIS, lambda r: r**-3)
PSI = np.asarray(H @ BASIS.product_state([(0, 0, 0), (1, 1, 1)]))


def drive(t):
    return jnp.cos(t) * H


def energy(psi):
    return ja.expectation(H, psi)


def test_a_search_goes_on_to_the_exact_level(tmp_path):
    folder = shutil.copytree(FILES / "ground", tmp_path / "run")
    with pytest.raises(ValueError, match="another Hamiltonian"):
        ja.eigsh(1.00001 * H, checkpoint=folder)
    with pytest.warns(UserWarning, match="rounded the sites"):
        result = ja.eigsh(H, checkpoint=folder)
    assert result.energies[0] == pytest.approx(spectrum(H)[0], abs=1e-12)


def test_a_search_with_a_float32_divisor_goes_on(tmp_path):
    folder = shutil.copytree(FILES / "float32", tmp_path / "run")
    with pytest.warns(UserWarning, match="float32 numbers"):
        result = ja.eigsh(H / np.float32(3), checkpoint=folder)
    assert result.energies[0] == pytest.approx(spectrum(H)[0] / 3, abs=1e-12)
    with pytest.raises(ValueError, match="another Hamiltonian"):  # the file is now this release's
        ja.eigsh(H / 3.0000001, checkpoint=folder)


def test_an_evolution_goes_on_and_then_goes_on_again(tmp_path):
    folder = shutil.copytree(FILES / "driven", tmp_path / "run")
    with pytest.warns(UserWarning) as notices:
        ja.evolve(drive, PSI, [0.5, 1.0], observe=energy, tol=1e-6, checkpoint=folder)
    assert any("rounded the sites" in str(notice.message) for notice in notices)
    with warnings.catch_warnings(action="error"):
        run = ja.evolve(drive, PSI, [0.5, 1.0, 1.5], observe=energy, tol=1e-6, checkpoint=folder)
    np.testing.assert_allclose(run.state, expm(-1j * np.sin(1.5) * dense(H)) @ PSI, atol=1e-6)
