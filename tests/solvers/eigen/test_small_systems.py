"""Whole spectra with their states, and the systems that are too small to be worth compiling."""

import logging

import jax
import numpy as np
import pytest
from systems import VALUES, dense
from toy_operator import ToyOperator, random_hermitian

import jaxanyons as ja
from jaxanyons.runtime import memory
from jaxanyons.solvers.eigen.dense import eigh


def hopping(**options):
    lattice = ja.lattices.square(7, 7)
    return ja.hopping(ja.Basis(ja.models.fibonacci(), lattice, 2, momentum=(0, 0), **options))


@pytest.mark.parametrize("dtype", [np.complex128, np.complex64])
@pytest.mark.parametrize("k", [1, 7, 100, 150, "eigh"])
def test_levels_come_with_orthonormal_states(k, dtype):
    levels, atol = np.repeat(np.linspace(-3, 5, 30), 5), 500 * np.finfo(dtype).eps
    matrix = random_hermitian(150, levels=levels).astype(dtype)
    result = eigh(ToyOperator(matrix)) if k == "eigh" else ja.eigsh(ToyOperator(matrix), k)
    k, states = 150 if k == "eigh" else k, np.asarray(result.states, complex)
    assert isinstance(result.states, jax.Array) and result.states.dtype == dtype
    assert result.energies.dtype == result.residuals.dtype == np.finfo(dtype).dtype
    np.testing.assert_allclose(result.energies, levels[:k], rtol=0, atol=atol)
    np.testing.assert_allclose(states.conj() @ states.T, np.eye(k), rtol=0, atol=atol)
    misfit = np.linalg.norm(matrix @ states.T - result.energies * states.T, axis=0)
    np.testing.assert_allclose(result.residuals, misfit, rtol=0, atol=atol / 50)
    assert misfit.max() < atol


def test_a_whole_spectrum_rebuilds_its_matrix_and_is_saved(tmp_path):
    H = hopping()
    ja.save(tmp_path / "all.npz", eigh(H), H)
    result = ja.load(tmp_path / "all.npz", H)
    states = np.asarray(result.states)
    np.testing.assert_allclose(states.T * result.energies @ states.conj(), dense(H), atol=1e-12)


def test_eigh_refuses_what_it_cannot_do(monkeypatch):
    with pytest.raises(ValueError, match="Hermitian"):
        eigh(1j * hopping())
    H = ja.hopping(ja.Basis(ja.models.fibonacci(), ja.lattices.square(7, 7), 2))
    monkeypatch.setattr(memory, "available", lambda device=None: 2 * 16 * H.shape[0] ** 2)
    with pytest.raises(MemoryError, match="whole spectrum"):
        eigh(H)


def test_the_papers_table_compiles_nothing(caplog):
    jax.clear_caches()
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        H = hopping()
        levels, sectors, energy = ja.eigsh(H, 4), ja.sweep(H, 4, states=True), ja.ground_energy(H)
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]
    for case in VALUES["sectors"][:4]:
        found = sectors[tuple(case["momentum"])].energies
        np.testing.assert_allclose(found, case["lowest"][:4], rtol=0, atol=1e-9)
    assert [levels.energies[0], energy] == pytest.approx([-7.7313868620] * 2, abs=1e-9)


def test_states_are_where_lanczos_would_leave_them():
    assert isinstance(ja.eigsh(hopping(devices=2)).states, np.ndarray)
    device = jax.devices()[1]
    assert ja.eigsh(hopping(devices=[device])).states.devices() == {device}
    results = ja.sweep(hopping(), momenta=[(0, 0)], devices=[device], states=True)
    assert results[0, 0].states.devices() == {device}


def test_the_settings_of_lanczos_are_honoured(tmp_path):
    H = hopping()
    for call in (ja.eigsh, ja.ground_energy):
        with pytest.raises(ja.ConvergenceError, match="max_matvecs"):
            call(H, max_matvecs=5)
    for options in ({"method": "lanczos"}, {"max_vectors": 3}, {"checkpoint": tmp_path}):
        assert ja.eigsh(H, **options).matvecs > 10
    assert (tmp_path / "checkpoint.npz").exists()
    assert [ja.eigsh(H, seed=seed).matvecs for seed in (0, 1)] == [1, 1]
    with pytest.raises(ValueError, match="need method='lanczos'"):
        ja.eigsh(H, method="dense", max_vectors=3)
    with pytest.raises(ValueError, match="'dense' or 'lanczos'"):
        ja.eigsh(H, method="arpack")


def test_the_method_follows_the_number_of_levels_unless_it_is_named():
    H = ja.hopping(ja.Basis(ja.models.fermion(), ja.lattices.chain(47), 2))  # 1,081 states
    waves = -2 * np.cos(2 * np.pi * np.arange(47) / 47)
    exact = np.sort(np.add.outer(waves, waves)[np.triu_indices(47, 1)])
    for k, method, is_dense in [(1, None, False), (1, "dense", True), (300, None, True)]:
        found = ja.eigsh(H, k, method=method)
        assert (found.matvecs == k) == is_dense
        np.testing.assert_allclose(found.energies, exact[:k], rtol=0, atol=1e-12)


def test_a_small_ground_energy_has_its_gradient():
    slope = jax.grad(lambda t: ja.ground_energy(t * hopping()))(2.0)
    assert slope == pytest.approx(-7.7313868620, abs=1e-9)


GROUND_LEVELS = {
    "at zero": [0.0, 0.3],
    "split by 1e-9": [-1.0, -1.0 + 1e-9],
    "degenerate": [-1.0, -1.0],
    "beside a penalty": [-1.0, 1e7],
}


@pytest.mark.parametrize("name", GROUND_LEVELS)
def test_one_level_from_arpack_is_the_lowest_to_rounding(name):
    levels = np.append(GROUND_LEVELS[name], np.linspace(0.5, 3, 298))
    H, rounding = ToyOperator(random_hermitian(300, levels=levels)), 1e-14 * levels.max()
    first, again = ja.eigsh(H), ja.eigsh(H)
    assert first.energies[0] == pytest.approx(levels[0], abs=rounding)
    assert first.residuals[0] < 10 * rounding
    np.testing.assert_array_equal(first.states, again.states)


def test_lapack_takes_over_from_arpack_and_can_be_named(monkeypatch):
    import scipy.linalg

    calls, lapack = [], scipy.linalg.eigh
    monkeypatch.setattr(scipy.linalg, "eigh", lambda *a, **k: calls.append(a) or lapack(*a, **k))
    gapped, crowded = np.append(-1, np.linspace(0, 1, 299)), np.linspace(0, 1, 300) ** 4 - 1
    for levels, method, count in (gapped, None, 0), (gapped, "dense", 1), (crowded, None, 2):
        result = ja.eigsh(ToyOperator(random_hermitian(300, levels=levels)), method=method)
        assert result.energies[0] == pytest.approx(-1, abs=1e-14) and len(calls) == count
