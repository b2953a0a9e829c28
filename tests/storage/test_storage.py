"""Saved states and results, and the files of each format version."""

import ast
import gc
import json
import shutil
import sys
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from archives import read_archive
from places import DATA
from systems import VALUES, dense, random_state

import jaxanyons as ja
from jaxanyons.storage import archive
from jaxanyons.storage.fingerprint import differences

FILES = DATA / "formats" / "v1"
LOWEST = {
    tuple(case["momentum"]): np.array(case["lowest"])
    for case in VALUES["sectors"]
    if (case["anyons"], case["size"]) == ({"tau": 3}, [3, 3])
}


def sector(momentum=(0, 1), model=None, size=(3, 3), anyons=3, **options):
    model = model or ja.models.fibonacci()
    return ja.Basis(model, ja.lattices.square(*size), anyons, momentum=momentum, **options)


def assert_lowest(result, momentum, k):
    levels, states = LOWEST[momentum][:k], np.asarray(result.states)
    np.testing.assert_allclose(result.energies, levels, rtol=0, atol=1e-9)
    np.testing.assert_allclose(states.conj() @ states.T, np.eye(k), rtol=0, atol=1e-12)
    images = states @ dense(ja.hopping(sector(momentum))).T
    np.testing.assert_allclose(images, levels[:, None] * states, rtol=0, atol=2e-9)


def test_the_stored_state_is_the_ground_state():
    psi = np.asarray(ja.load(FILES / "state.npz", sector()))
    assert np.linalg.norm(psi) == pytest.approx(1, abs=1e-12)
    image = dense(ja.hopping(sector())) @ psi
    np.testing.assert_allclose(image, LOWEST[0, 1][0] * psi, rtol=0, atol=2e-9)


def test_the_stored_levels_and_sweep_are_right():
    assert_lowest(ja.load(FILES / "eigsh.npz", ja.hopping(sector())), (0, 1), 3)
    results = ja.load(FILES / "sweep.npz", sector())
    assert list(results) == [(0, 0), (1, 1)]
    for momentum, result in results.items():
        assert_lowest(result, momentum, 2)


def test_the_stored_unfinished_evolution_resumes(tmp_path):
    basis, folder = sector(), shutil.copytree(FILES / "evolution", tmp_path / "evolution")
    H, start = ja.hopping(basis), basis.product_state([(0, 0), (1, 0), (0, 1)])
    result = ja.evolve(H, start, np.arange(1, 13), observe=basis.density, checkpoint=folder)
    final = scipy.linalg.expm(-12j * dense(H)) @ start
    np.testing.assert_allclose(result.state, final, rtol=0, atol=1e-9)
    np.testing.assert_allclose(result.observed, np.full((12, 3, 3), 1 / 3), rtol=0, atol=1e-9)


def test_the_stored_output_of_a_command_is_right():
    stored = ja.load(FILES / "spectrum.npz")
    np.testing.assert_allclose(stored["energies"], [LOWEST[0, 1][:2]], rtol=0, atol=1e-9)


def test_the_stored_evolution_is_right():
    basis = sector()
    result = ja.load(FILES / "evolve.npz", basis)
    start = basis.product_state([(0, 0), (1, 0), (0, 1)])
    final = scipy.linalg.expm(-1j * dense(ja.hopping(basis))) @ start
    np.testing.assert_allclose(result.state, final, rtol=0, atol=1e-9)
    np.testing.assert_allclose(result.observed, np.full((2, 3, 3), 1 / 3), rtol=0, atol=1e-9)
    assert result.times.tolist() == [0.5, 1.0]


def test_the_stored_checkpoints_resume(tmp_path):
    folder, H = shutil.copytree(FILES, tmp_path / "copy"), ja.hopping(sector())
    assert_lowest(ja.eigsh(H, checkpoint=folder / "ground"), (0, 1), 1)
    assert_lowest(ja.eigsh(H, 3, checkpoint=folder / "levels"), (0, 1), 3)
    results = ja.sweep(H, momenta=[(0, 0), (1, 1)], checkpoint=folder / "sectors")
    for momentum in [(0, 0), (1, 1)]:
        assert results[momentum].energies[0] == pytest.approx(LOWEST[momentum][0], abs=1e-9)


def test_a_file_with_its_rows_in_another_order_gives_the_same_state(tmp_path):
    kind, header, arrays = read_archive(FILES / "state.npz")
    order = np.random.default_rng(0).permutation(len(arrays["layout/sites"]))
    arrays["layout/sites"] = arrays["layout/sites"][order]
    arrays["state"] = arrays["state"].reshape(len(order), -1)[order].ravel()
    archive.write(tmp_path / "shuffled.npz", kind, header, arrays)
    shuffled, plain = (
        ja.load(p, sector()) for p in (tmp_path / "shuffled.npz", FILES / "state.npz")
    )
    np.testing.assert_allclose(shuffled, plain, rtol=0, atol=1e-14)


@pytest.mark.parametrize("momentum", [(0, 0), (1, 2), None])
def test_states_come_back(momentum, tmp_path):
    basis = sector(momentum)
    states = np.array([random_state(basis.dim, seed) for seed in range(2)])
    for value in (states, states[0]):
        ja.save(tmp_path / "psi", value, basis)
        np.testing.assert_allclose(ja.load(tmp_path / "psi", basis), value, rtol=0, atol=1e-14)
    single = ja.load(tmp_path / "psi", sector(momentum, dtype=np.complex64))
    assert single.dtype == np.complex64
    np.testing.assert_allclose(single, states[0], rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", ["eigsh", "sweep", "evolve"])
def test_results_come_back(name, tmp_path):
    value = ja.load(FILES / f"{name}.npz", sector())
    ja.save(tmp_path / "again.npz", value, sector())
    before, after = read_archive(FILES / f"{name}.npz"), read_archive(tmp_path / "again.npz")
    assert (after.kind, after.arrays.keys()) == (name, before.arrays.keys())
    assert repr(ja.load(tmp_path / "again.npz", sector())) == repr(value)


@pytest.mark.parametrize("with_basis", [True, False])
def test_a_copied_sector_keeps_its_source(with_basis, tmp_path):
    basis = ja.Basis(ja.models.fibonacci(), ja.lattices.ladder(3), 2, momentum=2)
    results, given = ja.sweep(ja.hopping(basis)), basis if with_basis else None
    ja.save(tmp_path / "all.npz", results, basis)
    ja.save(tmp_path / "one.npz", results[2, None], basis)
    loaded = ja.load(tmp_path / "all.npz", given)
    assert [result.copied_from for result in loaded.values()] == [None, None, (1, None)]
    assert ja.load(tmp_path / "one.npz", given).copied_from == (1, None)
    assert loaded[2, None].energies == pytest.approx(
        np.linalg.eigvalsh(dense(ja.hopping(basis)))[0]
    )


def test_a_copy_is_stored_with_the_fields_that_earlier_releases_know(tmp_path):
    def content(path):
        with np.load(path) as file:
            return json.loads(file["header"].item())["content"]

    results = ja.sweep(ja.hopping(sector()), momenta=[(0, 1), (0, 2)])
    ja.save(tmp_path / "all.npz", results, sector())
    ja.save(tmp_path / "one.npz", results[0, 2], sector((0, 2)))
    solved, copied = content(tmp_path / "all.npz")
    old = content(FILES / "sweep.npz")[0]
    assert solved.keys() == old.keys() and copied["copied_from"] == [0, 1]
    assert solved["fields"].keys() == copied["fields"].keys() == old["fields"].keys()
    assert content(tmp_path / "one.npz").keys() == content(FILES / "eigsh.npz").keys()


def test_observed_values_keep_their_structure(tmp_path):
    result = ja.load(FILES / "evolve.npz", sector())
    observed = {"n": np.arange(2.0), "pair": (np.ones(2), [np.zeros((2, 3), complex)])}
    object.__setattr__(result, "observed", observed)
    ja.save(tmp_path / "run.npz", result, sector())
    loaded = ja.load(tmp_path / "run.npz")
    assert loaded.state is None
    np.testing.assert_equal(loaded.observed, observed)
    assert isinstance(loaded.observed["pair"], tuple)


def test_without_a_basis_there_are_no_states():
    result = ja.load(FILES / "eigsh.npz")
    assert result.states is None
    np.testing.assert_allclose(result.energies, LOWEST[0, 1][:3], rtol=0, atol=1e-9)
    with pytest.raises(ValueError, match="needs its basis"):
        ja.load(FILES / "state.npz")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"momentum": (1, 0)}, r"momentum is \[0, 1\] there and \[1, 0\] here"),
        ({"size": (3, 4)}, "lattice.size"),
        ({"anyons": 2}, "anyons.tau is 3 there and 2 here"),
        ({"model": ja.models.fibonacci().conjugate()}, "model.R"),
    ],
)
def test_another_system_is_refused(change, words):
    with pytest.raises(ValueError, match=f"another system.*{words}"):
        ja.load(FILES / "state.npz", sector(**change))


def test_fingerprints_forgive_rounding_alone():
    assert not differences({"F": [0.5, 0.0]}, {"F": (0.5 + 1e-12, 1e-12)}, of_order_one=True)
    assert differences({"F": [0.5, 0.0]}, {"F": [0.5, 1e-8]}, of_order_one=True)
    assert differences({"t": 1e-12}, {"t": 2e-12})
    assert differences({"seed": 10**12}, {"seed": 10**12 + 1})
    assert differences({"t": 1.0}, {"t": 1.0, "V": 2.0})


def test_a_refused_save_keeps_the_old_file(tmp_path):
    target = Path(shutil.copy(FILES / "state.npz", tmp_path))
    with pytest.raises(ValueError, match=r"shape \(37,\)"):
        ja.save(target, np.ones(36), sector())
    with pytest.raises(TypeError, match="array of numbers"):
        ja.save(target, "psi", sector())
    with pytest.raises(TypeError, match="basis must be"):
        ja.save(target, np.ones(37), None)
    assert list(tmp_path.iterdir()) == [target]
    assert target.read_bytes() == (FILES / "state.npz").read_bytes()


def test_plain_archives_open_with_numpy_and_with_load(tmp_path):
    archive.write(tmp_path / "out.npz", "levels", {"t": 1j}, {"energies": np.arange(3.0)})
    with np.load(tmp_path / "out.npz") as file:
        header = json.loads(file["header"].item())
        assert file["energies"].tolist() == [0, 1, 2]
    assert (header["kind"], header["t"], header["format_version"]) == ("levels", [0, 1], 3)
    assert header["package_version"] == ja.__version__
    np.testing.assert_equal(
        ja.load(tmp_path / "out.npz"), {"header": header, "energies": np.arange(3.0)}
    )


def test_threads_read_side_by_side(tmp_path):
    """As in a sweep on several devices. A collection of garbage can pause a thread anywhere."""
    archive.write(tmp_path / "file.npz", "state", {}, {"numbers": np.arange(3)})

    def read(_):
        with archive.opened(tmp_path / "file.npz") as file:
            return file.arrays["numbers"].tolist()

    def pause_while_parsing(*_):
        caller = sys._getframe().f_back
        if caller and caller.f_code is ast.parse.__code__:
            time.sleep(1e-3)

    thresholds = gc.get_threshold()
    gc.callbacks.append(pause_while_parsing)
    gc.set_threshold(3, 10**6)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(read, range(40))) == [[0, 1, 2]] * 40
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.remove(pause_while_parsing)


def test_damage_is_refused_or_harmless(tmp_path):
    whole, basis, rng = (FILES / "state.npz").read_bytes(), sector(), np.random.default_rng(0)
    psi, refused = ja.load(FILES / "state.npz", basis), 0
    for place in rng.choice(len(whole), 400, replace=False):
        data = bytearray(whole)
        data[place] ^= 1 << rng.integers(8)
        (tmp_path / "damaged.npz").write_bytes(data)
        try:
            assert np.array_equal(ja.load(tmp_path / "damaged.npz", basis), psi)
        except ValueError as error:
            assert "corrupt" in str(error)
            refused += 1
    assert refused > 300


def test_foreign_files_are_refused_and_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "sprung",)

    np.savez(tmp_path / "pickle.npz", header=np.array(Trap(), object))
    np.savez(tmp_path / "other.npz", x=np.ones(3))
    np.save(tmp_path / "plain.npy", np.ones(3))
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as file, file.open("header.npy", "w") as entry:
        claim = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        np.lib.format.write_array_header_1_0(entry, claim)
    for name in ("pickle.npz", "other.npz", "plain.npy", "huge.npz"):
        with pytest.raises(ValueError, match="not a jaxanyons file"):
            ja.load(tmp_path / name)
    assert not (tmp_path / "sprung").exists()
    with pytest.raises(ValueError, match="is a checkpoint"):
        ja.load(FILES / "ground")
    with pytest.raises(FileNotFoundError):
        ja.load(tmp_path / "missing.npz")
