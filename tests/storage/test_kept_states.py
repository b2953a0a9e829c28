"""The states that `evolve` keeps, on a machine whose LAPACK chooses another basis."""

import contextlib

import numpy as np
import pytest
from archives import read_archive
from scipy.linalg import expm

import jaxanyons as ja
from jaxanyons.storage import archive, kept_states

pytestmark = pytest.mark.filterwarnings("error")
TIMES = [0.5, 1.0]
SYSTEMS = {
    "ring": ({"lattice": ja.lattices.chain(8), "anyons": 8, "momentum": 0}, range(8)),
    "torus": (
        {"lattice": ja.lattices.square(2, 6), "anyons": 2, "momentum": (0, 0)},
        [(0, 0), (1, 1)],
    ),
}
# Each `observe`, and how to find the states in what it gives.
FORMS = {
    "plain": (None, lambda observed: observed),
    "dict": (lambda psi: {"psi": psi, "norm": abs(psi @ psi.conj())}, lambda own: own["psi"]),
    "nested": (lambda psi: [(1, {"twice": 2 * psi}), psi], lambda own: own[0][1]["twice"] / 2),
    "column": (lambda psi: (psi[:, None], psi), lambda own: own[0][..., 0]),
}
every_case = pytest.mark.parametrize(("system", "form"), [(s, f) for s in SYSTEMS for f in FORMS])


@contextlib.contextmanager
def machine(system, other=False, **options):
    """H and a state. On the `other` machine, each complex eigenvector has another phase."""
    eigh, rng = np.linalg.eigh, np.random.default_rng(0)

    def other_eigh(matrix):
        values, vectors = eigh(matrix)
        if np.isrealobj(matrix):
            return values, vectors
        return values, vectors * np.exp(1j * rng.uniform(0, 6, values.shape))[..., None, :]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxanyons.space.sector._IN_USE", {})  # or the rows would be shared
        patch.setattr(np.linalg, "eigh", other_eigh if other else eigh)
        basis = ja.Basis(ja.models.fibonacci(), **SYSTEMS[system][0], **options)
        yield ja.hopping(basis) - ja.fusion_projector(basis, "1"), SYSTEMS[system][1]


def run(H, sites, form, times=TIMES, **options):
    return ja.evolve(H, H.basis.product_state(sites), times, observe=FORMS[form][0], **options)


def assert_right(H, sites, states, times=TIMES):
    matrix, dim = H.to_scipy().toarray(), H.shape[0]
    exact = [expm(-1j * t * matrix) @ np.asarray(H.basis.product_state(sites))[:dim] for t in times]
    np.testing.assert_allclose(np.asarray(states)[:, :dim], exact, rtol=0, atol=1e-9)


def as_an_earlier_release(path):
    kind, header, arrays = read_archive(path)
    kept = {k: v for k, v in arrays.items() if not k.startswith(kept_states.PREFIX)}
    assert len(kept) < len(arrays)
    archive.write(path, kind, header, kept)


@every_case
def test_saved_states_mean_the_same_on_another_machine(tmp_path, system, form):
    with machine(system) as (H, sites):
        ja.save(tmp_path / "run.npz", first := run(H, sites, form), H)
        again = ja.load(tmp_path / "run.npz", H)
        np.testing.assert_array_equal(*(FORMS[form][1](own.observed) for own in (first, again)))
    with machine(system, other=True) as (H, sites):
        states = FORMS[form][1](ja.load(tmp_path / "run.npz", H).observed)
        assert_right(H, sites, states)
        assert np.abs(states - FORMS[form][1](first.observed)).max() > 1e-3


def test_they_go_to_the_devices_of_a_sharded_basis(tmp_path):
    with machine("torus") as (H, sites):
        ja.save(tmp_path / "run.npz", run(H, sites, "plain"), H)
    with machine("torus", other=True, devices=3, sharded=True) as (H, sites):
        states = ja.load(tmp_path / "run.npz", H).observed
        assert states.shape == (2, H.basis.size) and len(states.devices()) == 3
        assert_right(H, sites, states)


@pytest.mark.parametrize("form", ["plain", "dict"])
def test_a_checkpoint_goes_on_on_another_machine(tmp_path, form):
    with machine("torus") as (H, sites):
        run(H, sites, form, checkpoint=tmp_path)
    with machine("torus", other=True) as (H, sites):
        longer = run(H, sites, form, [*TIMES, 2.0], checkpoint=tmp_path)
        assert_right(H, sites, FORMS[form][1](longer.observed), [*TIMES, 2.0])


@every_case
def test_a_file_with_no_basis_opens_at_home_and_withholds_its_states_elsewhere(
    tmp_path, system, form
):
    with machine(system) as (H, sites):
        ja.save(path := tmp_path / "run.npz", run(H, sites, form), H)
        as_an_earlier_release(path)
        assert_right(H, sites, FORMS[form][1](ja.load(path, H).observed))
    with machine(system, other=True) as (H, sites):
        loaded = ja.load(path, H)
        assert_right(H, sites, loaded.state[None], TIMES[-1:])
        with pytest.raises(ValueError, match="another machine's basis"):
            np.asarray(FORMS[form][1](loaded.observed))
        if form == "dict":
            np.testing.assert_allclose(loaded.observed["norm"], 1, atol=1e-9)
        assert "Evolution" in repr(loaded)


@pytest.mark.parametrize(
    "observe",
    [
        lambda psi: [psi[:, None] * psi.conj()],
        lambda psi: [np.fft.fft(psi)],
        lambda psi: [psi.real, psi.imag],
    ],
    ids=["density matrix", "other function", "parts"],
)
def test_what_may_depend_on_the_basis_is_withheld_elsewhere(tmp_path, observe):
    with machine("ring") as (H, sites):
        kept = ja.evolve(H, H.basis.product_state(sites), TIMES, observe=observe)
        ja.save(path := tmp_path / "run.npz", kept, H)
        np.testing.assert_array_equal(ja.load(path, H).observed, kept.observed)
    with machine("ring", other=True) as (H, _):
        np.testing.assert_array_equal(ja.load(path).observed, kept.observed)
        with pytest.raises(ValueError, match="another machine's basis"):
            ja.load(path, H).observed[0][0]
        if len(kept.observed) == 2:
            as_an_earlier_release(path)
            with pytest.raises(ValueError, match="did not store that basis"):
                ja.load(path, H).observed[1][0]
