"""A checkpoint serves the run that left it, or that run with later times, and no other."""

import argparse
import functools
import shutil
import time
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from places import DATA
from toy_dynamics import (
    Toy,
    dense_evolution,
    integrated,
    piece_by_piece,
    random_hermitian,
    random_state,
    two_fermions,
)

import jaxanyons as ja
from jaxanyons.solvers.evolution import recognition

BASIS, HOPS, REPULSION, PAIR = two_fermions()
T, V = (operator.to_scipy().toarray() for operator in (HOPS, REPULSION))
A, B, PSI = random_hermitian(8, 1), random_hermitian(8, 2), random_state(8)
STATIC, DRIVE = Toy(A), Toy(B)


def assert_refused(folder, words, *arguments, **options):
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(ValueError, match=words):
        ja.evolve(*arguments, **options, checkpoint=folder)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before


def pulsed(height=1.0, end=5.5, operators=(HOPS, REPULSION)):
    hops, repulsion = operators
    return lambda t: hops + jnp.where((t >= 5) & (t < end), height, 0) * repulsion


@pytest.mark.filterwarnings("error:.*not in full")
def test_another_pulse_is_refused(tmp_path):
    for _ in range(2):
        ja.evolve(pulsed(1.0), PAIR, [10], checkpoint=tmp_path)
    assert_refused(tmp_path, r"another H\(t\).*is 1 there and 5 here", pulsed(5.0), PAIR, [10])
    assert_refused(tmp_path, "is 5.5 there and 5.500001 here", pulsed(end=5.500001), PAIR, [10])
    assert_refused(tmp_path, "t0 is 0.0 there and 1.0 here", pulsed(), PAIR, [10], t0=1)
    assert_refused(tmp_path, "other operations", lambda t: pulsed()(t + 0.0), PAIR, [10])


def test_the_same_pulse_in_another_term_is_refused(tmp_path):
    def H(term):
        # Neither term has any weight outside the pulse, and their couplings have one shape.
        return lambda t: hops + 0 * terms[0] + 0 * terms[1] + 1.0 * (abs(t - 1) < 1e-4) * term

    basis = ja.Basis(ja.models.fibonacci(), ja.lattices.chain(6), 2)
    hops, psi = ja.hopping(basis), random_state(basis.dim)
    terms = [ja.fusion_projector(basis, charge) for charge in ("1", "tau")]
    ja.evolve(H(terms[0]), psi, [2], checkpoint=tmp_path)
    assert_refused(tmp_path, "other terms", H(terms[1]), psi, [2])


def test_noise_from_another_key_is_refused(tmp_path):
    def H(key):
        return lambda t: STATIC + (abs(t - 1) < 1e-4) * jax.random.normal(key) * DRIVE

    ja.evolve(H(jax.random.key(0)), PSI, [2], checkpoint=tmp_path)
    assert_refused(tmp_path, r"another H\(t\)", H(jax.random.key(1)), PSI, [2])


def test_one_entry_of_a_table_in_the_drive_counts(tmp_path):
    def H(table):
        return lambda t: STATIC + jnp.asarray(table)[(1000 * t).astype(int)] * DRIVE

    table = np.zeros(1001)
    ja.evolve(H(table), PSI, [1], checkpoint=tmp_path)
    assert_refused(tmp_path, "other entries", H(table + (np.arange(1001) == 3)), PSI, [1])


def density_at(site):
    return lambda psi: BASIS.density(psi)[site, 0]


def test_another_site_is_refused(tmp_path):
    call = HOPS, PAIR, [0, 1, 2]
    for _ in range(2):
        run = ja.evolve(*call, observe=density_at(2), checkpoint=tmp_path)
        np.testing.assert_allclose(run.observed, [0, 0.4422, 0.0089], atol=1e-4)
    assert_refused(tmp_path, "another `observe`", *call, observe=density_at(3))
    assert_refused(tmp_path, "a function there and density here", *call, observe=BASIS.density)


class Exceeds:
    def __init__(self, level):
        self.level = level

    def __call__(self, psi):
        return float(abs(psi[0])) > self.level


def helper(psi, settings):
    return min(float(abs(psi[0])), settings.cap)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: lambda psi: abs(psi[0]) > x,
        lambda x: lambda psi: 1e-30 * x * psi,
        lambda x: lambda psi: psi ** round(100 * x),
        lambda x: lambda psi: 1e-30 * jnp.vdot(psi, (x * STATIC).matrix @ psi),
    ],
    ids=["threshold", "tiny", "power", "operator"],
)
@pytest.mark.filterwarnings("error:.*not in full")
def test_functions_that_agree_on_most_states_are_told_apart(tmp_path, make):
    first, again = (
        ja.evolve(STATIC, PSI, [1], observe=make(0.98), checkpoint=tmp_path) for _ in range(2)
    )
    np.testing.assert_array_equal(first.observed, again.observed)
    assert_refused(tmp_path, "another `observe`", STATIC, PSI, [1], observe=make(0.99))


@pytest.mark.parametrize(
    "make",
    [
        lambda x: lambda psi: np.abs(np.asarray(psi)) > x,
        lambda x: functools.partial(helper, settings=types.SimpleNamespace(cap=x)),
        lambda x: Exceeds(x),
    ],
    ids=["numpy", "partial", "object"],
)
@pytest.mark.filterwarnings("error")
def test_functions_that_cannot_be_traced_are_compared_by_their_code(tmp_path, make):
    ja.evolve(STATIC, PSI, [1], observe=make(0.98), checkpoint=tmp_path)
    words = "another `observe`.*one and the same state"
    assert_refused(tmp_path, words, STATIC, PSI, [1], observe=make(0.0))
    # These two agree on the probe.
    assert_refused(tmp_path, "is 0.98 there and 0.99 here", STATIC, PSI, [1], observe=make(0.99))
    run = ja.evolve(STATIC, PSI, [1, 2], observe=make(0.98), checkpoint=tmp_path)
    exact = [make(0.98)(psi) for psi in dense_evolution(A, PSI, [1, 2])]
    np.testing.assert_allclose(run.observed, exact, rtol=0, atol=1e-10)


def count_above(psi, level):
    return (np.asarray(BASIS.density(psi)) > level).sum()


@pytest.mark.parametrize(
    "source",
    [
        "lambda psi: count_above(psi, {})",
        "lambda psi, level={}: count_above(psi, level)",
        "[level := {}, lambda psi: count_above(psi, level)][1]",
        "[levels := dict(a=np.full(1, {})), lambda psi: count_above(psi, levels['a'])][1]",
        "[args := argparse.Namespace(level={}), lambda psi: count_above(psi, args.level)][1]",
        "[started := time.time(), lambda psi: started and count_above(psi, {})][1]",
    ],
)
@pytest.mark.filterwarnings("error")
def test_another_threshold_in_numpy_code_is_refused(tmp_path, source):
    def run(level, **options):
        names = {"__name__": "__main__", "count_above": count_above, "np": np, "time": time}
        names["argparse"] = argparse
        observe = eval(source.format(level), names)
        return ja.evolve(HOPS, PAIR, [0, 0.5, 50], observe=observe, **options).observed.tolist()

    assert run(0.99) != run(0.75)
    assert run(0.99, checkpoint=tmp_path) == run(0.99, checkpoint=tmp_path) == run(0.99)
    with pytest.raises(ValueError, match="another `observe`: its"):
        run(0.75, checkpoint=tmp_path)


def test_a_checkpoint_holds_no_text_that_a_function_reads(tmp_path):
    def observer(token):
        return lambda psi: count_above(psi, 0.9) if token else 0

    ja.evolve(HOPS, PAIR, [1], observe=observer("a password"), checkpoint=tmp_path)
    assert "password" not in np.load(tmp_path / "checkpoint.npz")["header"].item()
    assert_refused(tmp_path, "its token differs", HOPS, PAIR, [1], observe=observer("another"))


def test_a_checkpoint_with_no_code_is_compared_on_the_states_that_it_holds(tmp_path, monkeypatch):
    def above(level):
        return lambda psi: count_above(psi, level)

    ja.evolve(HOPS, PAIR, [0.1], observe=above(0.999), checkpoint=tmp_path)
    monkeypatch.setattr("jaxanyons.storage.functions._PYTHON", "another")
    assert_refused(tmp_path, "gives 0 there and 2 here", HOPS, PAIR, [0.1], observe=above(0.9))
    with pytest.warns(UserWarning, match="not in full"):
        ja.evolve(HOPS, PAIR, [0.1], observe=above(0.999), checkpoint=tmp_path)


def test_a_run_goes_on_with_another_number_of_devices(tmp_path):
    def run(times, devices, site=2):
        basis, *operators, psi = two_fermions(devices=devices)

        def observe(psi):
            return basis.density(psi)[site, 0], psi

        H = pulsed(operators=operators)
        return ja.evolve(H, psi, times, observe=observe, checkpoint=tmp_path)

    run([5.25], None)
    with pytest.raises(ValueError, match="another `observe`"):
        run([5.25, 7], 2, site=3)
    exact = piece_by_piece([(T, 5), (T + V, 0.5), (T, 1.5)], PAIR)
    resumed = run([5.25, 7], 2)
    assert np.linalg.norm(resumed.observed[1][1] - exact) < 1e-8


def test_other_software_may_trace_another_program(tmp_path, monkeypatch):
    ja.evolve(pulsed(), PAIR, [10], checkpoint=tmp_path)
    monkeypatch.setattr(recognition, "_software", lambda: "a later release")
    monkeypatch.setattr(recognition, "_described", lambda job: {"operations": "other"})
    assert_refused(tmp_path, r"another H\(t\).*at t = 5\.", pulsed(5.0), PAIR, [10])
    # No sampled time lies between these ends.
    assert_refused(tmp_path, "its end is 5.5 there", pulsed(end=5.50001), PAIR, [10])
    with warnings.catch_warnings(action="error"):
        ja.evolve(pulsed(), PAIR, [10], checkpoint=tmp_path)


@pytest.mark.parametrize("way", ["chebyshev", "krylov", "imaginary", "driven"])
def test_a_finished_run_goes_on_to_later_times(tmp_path, way):
    H = (lambda t: STATIC + jnp.sin(t) * DRIVE) if way == "driven" else STATIC
    options = {"driven": {}, "imaginary": {"imaginary": True}}.get(way, {"method": way})
    seen = []

    def observe(psi):
        seen.append(None)
        return np.asarray(psi)

    for times in (
        [1, -1, 0.3],
        [-1, 0.1 * 3, 1, 2],
        [-2, 2, -1, 0.3, 1, 3],
        [-2, 2, -1, 0.3, 3, 1, -4],
    ):
        seen.clear()
        run = ja.evolve(H, PSI, times, t0=0.25, observe=observe, checkpoint=tmp_path, **options)
        if way == "driven":
            exact = integrated(lambda t: A + np.sin(t) * B, PSI, times, t0=0.25)
        else:
            exact = dense_evolution(A, PSI, np.array(times) - 0.25, way == "imaginary")
        assert np.linalg.norm(run.observed - exact, axis=1).max() <= run.error + 1e-12
        np.testing.assert_array_equal(run.state, run.observed[-1])
    assert len(seen) == 2  # the check of `observe`, and the one new time


def test_an_extension_repeats_no_work_and_keeps_within_tol(tmp_path):
    for count in range(1, 31):
        run = ja.evolve(STATIC, PSI, 50.0 * np.arange(count + 1), checkpoint=tmp_path)
    assert np.linalg.norm(run.observed - dense_evolution(A, PSI, run.times), axis=1).max() < 1e-10
    assert run.matvecs < 30 * 1.2 * ja.evolve(STATIC, PSI, [50]).matvecs


def test_extensions_that_each_double_the_run_share_one_tol(tmp_path):
    times = 2.0 ** np.arange(12)
    for count in range(1, len(times) + 1):
        run = ja.evolve(STATIC, PSI, times[:count], tol=1e-4, checkpoint=tmp_path)
    misses = np.linalg.norm(run.observed - dense_evolution(A, PSI, times), axis=1)
    assert misses.max() <= run.error <= 1e-4


@pytest.mark.parametrize(
    ("times", "words"),
    [
        ([1, 3, 4], "the time 2, which is missing"),
        ([1, 2, 2.5, 3], "passed 2.5 without observing"),
        ([1, 3, 2], "not kept the state at 2"),
    ],
)
def test_other_times_are_refused_in_words(tmp_path, times, words):
    ja.evolve(STATIC, PSI, [1, 2, 3], checkpoint=tmp_path)
    assert_refused(tmp_path, words, STATIC, PSI, times)


def test_other_couplings_and_solvers_are_refused_in_words(tmp_path):
    ja.evolve(HOPS, PAIR, [1], checkpoint=tmp_path)
    assert_refused(tmp_path, "the term repulsion is only here", HOPS + REPULSION, PAIR, [1])
    words = "a coupling of hopping is -1 there and -1.0000000001 here"
    assert_refused(tmp_path, words, (1 + 1e-10) * HOPS, PAIR, [1])
    with pytest.raises(ValueError, match="it is of evolve, not of eigsh"):
        ja.eigsh(HOPS, checkpoint=tmp_path)


@pytest.fixture(params=["v1-driven", "v2/driven"])
def stored(request, tmp_path):
    """A pulse at times 1 to 8 with the density of site 2, stopped on the way."""
    return shutil.copytree(DATA / "formats" / request.param, tmp_path / "driven")


@pytest.mark.filterwarnings("ignore:the checkpoint is from another version")
def test_stored_drives_resume_and_extend(stored):
    call = pulsed(), PAIR, np.arange(1, 11)
    assert_refused(stored, "another `observe`", *call, observe=density_at(3))
    assert_refused(stored, r"another H\(t\)", lambda t: HOPS + t * REPULSION, *call[1:])
    run = ja.evolve(*call, observe=density_at(2), checkpoint=stored)
    pieces = [[(T, min(t, 5)), (T + V, 0.5 * (t > 5)), (T, max(t - 5.5, 0))] for t in call[2]]
    states = np.array([piece_by_piece(piece, PAIR) for piece in pieces])
    number = ja.potential(BASIS, np.eye(6)[2]).to_scipy().diagonal()
    np.testing.assert_allclose(run.observed, np.abs(states) ** 2 @ number, rtol=0, atol=1e-8)
    assert np.linalg.norm(run.state - states[-1]) < 1e-8


def test_a_drive_of_version_1_is_not_taken_on_trust(tmp_path):
    folder = shutil.copytree(DATA / "formats" / "v1-driven", tmp_path / "driven")
    with pytest.warns(UserWarning, match="checked at 16 times"):
        ja.evolve(pulsed(), PAIR, np.arange(1, 9), observe=density_at(2), checkpoint=folder)
