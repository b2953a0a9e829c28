"""The states that `evolve` keeps, on a machine whose LAPACK chooses another basis."""

import gc

import numpy as np
import pytest

import jaxanyons as ja


def hamiltonian():
    gc.collect()  # or the rows of the last basis would be shared
    return ja.hopping(ja.Basis(ja.models.fibonacci(), ja.lattices.square(2, 6), 2, momentum=(0, 0)))


@pytest.mark.filterwarnings("error")
def test_load_warns_and_its_remedy_works(tmp_path, monkeypatch):
    H = hamiltonian()
    run = ja.evolve(H, H.basis.product_state([(0, 0), (1, 1)]), [0.5, 1.0])
    ja.save(tmp_path / "run.npz", run, H)
    ja.save(tmp_path / "states.npz", run.observed, H)
    np.testing.assert_array_equal(ja.load(tmp_path / "run.npz", H).observed, run.observed)
    del H

    eigh = np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: (eigh(matrix)[0], -eigh(matrix)[1]))
    H = hamiltonian()
    with pytest.warns(UserWarning, match="another machine's basis") as caught:
        ja.load(tmp_path / "run.npz", H)
    assert caught[0].filename == __file__
    again = ja.evolve(H, H.basis.product_state([(0, 0), (1, 1)]), [0.5, 1.0])
    moved = ja.load(tmp_path / "states.npz", H)
    np.testing.assert_allclose(moved, again.observed, rtol=0, atol=1e-9)
