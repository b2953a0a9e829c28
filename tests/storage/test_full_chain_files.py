"""Release 0.1.0 kept the states of a full chain in another order than today's path rows."""

import gc
import shutil

import numpy as np
import pytest
from places import DATA
from scipy.linalg import expm
from systems import dense

import jaxanyons as ja
from jaxanyons.space import path_rows
from jaxanyons.storage.migrations import _from_first_basis

FILES = DATA / "formats" / "v1-chain"


@pytest.fixture(params=[None, 0, 1], ids=["this LAPACK", "other signs", "yet other signs"])
def H(request, monkeypatch):
    gc.collect()
    eigh, random = np.linalg.eigh, np.random.default_rng(request.param)

    def with_random_signs(matrix):
        values, vectors = eigh(matrix)
        return values, vectors * random.choice([-1, 1], values.shape)[..., None, :]

    if request.param is not None:
        monkeypatch.setattr(np.linalg, "eigh", with_random_signs)
    monkeypatch.setattr(path_rows, "LEAST_FUSION_DIM", 0)
    basis = ja.Basis(ja.models.fibonacci(), ja.lattices.chain(10), 10, momentum=3)
    assert isinstance(basis.__vector_space__().rows, path_rows.PathRows)
    return -ja.fusion_projector(basis, "1")


def start(basis):
    return basis.product_state(range(10), np.arange(123.0))


def assert_exact(run, H):
    exact = [expm(-1j * time * dense(H)) @ np.asarray(start(H.basis)) for time in run.times]
    np.testing.assert_allclose(run.observed, exact, rtol=0, atol=1e-9)


def test_a_checkpoint_goes_on(H, tmp_path):
    folder = shutil.copytree(FILES / "checkpoint", tmp_path / "run")
    assert_exact(ja.evolve(H, start(H.basis), [0.0, 1.0, 2.0], checkpoint=folder), H)


def test_later_states_give_the_signs_where_the_start_is_zero(H, tmp_path):
    folder = shutil.copytree(FILES / "start-with-zeros", tmp_path / "run")
    psi = np.asarray(H.basis.product_state(range(10), np.eye(123)[7]))
    run = ja.evolve(H, psi, [0.0, 1.0, 2.0], checkpoint=folder)
    exact = [expm(-1j * time * dense(H)) @ psi for time in run.times]
    np.testing.assert_allclose(run.observed, exact, rtol=0, atol=1e-9)


def test_a_saved_run_opens(H):
    assert_exact(ja.load(FILES / "evolve.npz", H), H)


def test_an_amplitude_that_is_only_rounding_decides_no_sign(H):
    space, ones = H.basis.__vector_space__(), np.ones(H.basis.dim, complex)
    then = np.append(1, 1e-17 * ones[1:])
    convert = _from_first_basis(space)
    expected, now = convert(np.stack([ones, then]), [])
    now = np.where(abs(now) < 0.5, -now, now)
    np.testing.assert_array_equal(convert(ones, [(then, now)]), expected)
