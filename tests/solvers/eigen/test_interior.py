"""The levels nearest an energy: of matrices whose levels were put in by hand, and of anyons."""

import contextlib
import functools

import jax
import numpy as np
import pytest
from systems import dense, spectrum
from toy_operator import ToyOperator, limit_vectors, random_hermitian

import jaxanyons as ja
from jaxanyons.solvers.eigen import eigsh
from jaxanyons.solvers.eigen.chebyshev_filter import Filter, Shape
from jaxanyons.storage.checkpoint import Checkpoint

DIM = 120
RANDOM = np.random.default_rng(0).uniform(-3, 5, DIM)
PAIRED = np.r_[RANDOM[:60], -RANDOM[:60]]
SPECTRA = {
    "random": (RANDOM, 1.0),
    "on a level": (RANDOM, RANDOM[7]),
    "below": (RANDOM, -1e200),
    "above": (RANDOM, 5.5),
    "in a gap": (np.where(RANDOM > 0, RANDOM + 4, RANDOM), 1.99),
    "offset": (1e4 + RANDOM, 1e4),
    "multiplets": (np.repeat(RANDOM[:30], 4), 1.0),
    "paired": (PAIRED, 0.0),
    "nearly paired": (PAIRED, 1e-9),
    "paired multiplets": (np.tile([-2.0, -1, 1, 2], 30), 0.0),
    "zero modes": (np.where(abs(PAIRED) < 1, 0, PAIRED), 0.0),
    "beside zero modes": (np.where(abs(PAIRED) < 1, 0, PAIRED), 0.01),
    "cluster": (np.r_[0, 1e-7, 2e-7, 1e-4, RANDOM[4:]], 0.0),
    "two levels": (np.repeat([1.0, 2.0], [5, DIM - 5]), 1.2),
    "one level": (np.full(DIM, 3.0), 0.0),
    "zero": (np.zeros(DIM), 1.0),
    "far top": (np.r_[RANDOM[2:], 50, 100], 1.0),
    "tiny": (1e-30 * RANDOM, 0.0),
    "huge": (1e30 * RANDOM, 0.0),
}


def with_levels(levels, dtype=np.complex128):
    return ToyOperator(random_hermitian(len(levels), levels=levels).astype(dtype))


def with_neighbours(split, count):
    """Seven copies of 0, and so many of `split`."""
    return np.r_[np.repeat([0, split], [7, count]), RANDOM[7 + count :]]


def assert_nearest(result, matrix, levels, k, near, tol=1e-10):
    """Where two levels are equally near, either will do. The states show that each is a level."""
    size, states = np.abs(levels).max(), np.asarray(result.states, complex)
    near, rounding = np.clip(near, levels.min(), levels.max()), 100 * np.finfo(matrix.dtype).eps
    found, expected = (np.sort(abs(own - near))[:k] for own in (result.energies, levels))
    np.testing.assert_allclose(found, expected, rtol=0, atol=tol * size)
    assert (np.diff(result.energies) >= 0).all() and (result.residuals <= tol * size).all()
    np.testing.assert_allclose(states.conj() @ states.T, np.eye(k), rtol=0, atol=rounding)
    misfit = states @ np.asarray(matrix, complex).T - result.energies[:, None] * states
    residuals = np.linalg.norm(misfit, axis=1)
    np.testing.assert_allclose(result.residuals, residuals, rtol=1e-3, atol=rounding * size / 5)


@pytest.mark.parametrize("k", [1, 7])
@pytest.mark.parametrize("name", SPECTRA)
def test_the_nearest_levels_come_with_their_multiplicity(name, k, either_method):
    levels, near = SPECTRA[name]
    H = with_levels(levels)
    assert_nearest(ja.eigsh(H, k, near=near), H.matrix, levels, k, near)


@pytest.mark.parametrize("name", [name for name in SPECTRA if name not in ("tiny", "huge")])
def test_single_precision_meets_its_default_tolerance(name, lanczos):
    levels, near = SPECTRA[name]
    H = with_levels(levels, np.complex64)
    assert_nearest(ja.eigsh(H, 7, near=near), H.matrix, levels, 7, near, 1e-5)


@pytest.mark.parametrize(("dim", "k"), [(1, 1), (2, 1), (7, 7), (DIM, 100)])
def test_most_or_all_of_the_levels(dim, k, either_method):
    H = with_levels(RANDOM[:dim])
    assert_nearest(ja.eigsh(H, k, near=0.5), H.matrix, RANDOM[:dim], k, 0.5)


def test_the_filter_is_the_closed_form():
    H, vector = ToyOperator(np.diag(RANDOM), padding=0), np.ones(DIM, complex)
    angles, kernel = np.arcsin((RANDOM - 0.5) / 5), Filter(H, Shape(0.5, 5.0, 20)).kernel()
    found = H.space.extract(jax.jit(lambda kernel: kernel.scaled(-1.0).apply(vector))(kernel))
    np.testing.assert_allclose(found, np.sin(41 * angles) / (41 * np.sin(angles)), atol=1e-13)
    np.testing.assert_allclose(found, Shape(0.5, 5.0, 20).values(abs(RANDOM - 0.5)), atol=1e-13)


@pytest.mark.parametrize("name", ["random", "in a gap", "zero modes"])
@pytest.mark.parametrize("pairs", [1, 400])
def test_a_wrong_estimate_of_the_density_only_costs_time(name, pairs, lanczos, monkeypatch):
    (levels, near), estimate = SPECTRA[name], Shape.of
    monkeypatch.setattr(Shape, "of", lambda *given: estimate(*given)._replace(pairs=pairs))
    H = with_levels(levels)
    assert_nearest(ja.eigsh(H, 7, near=near), H.matrix, levels, 7, near)


@pytest.mark.parametrize("vectors", [240, 208], ids=["4 k", "the least"])
@pytest.mark.long
def test_the_cost_in_matvecs_and_vectors(vectors):
    H, k = ToyOperator(matrix := random_hermitian(600)), 60
    result = ja.eigsh(H, k, near=0.1, max_vectors=vectors)
    assert_nearest(result, matrix, np.linalg.eigvalsh(matrix), k, 0.1)
    assert result.matvecs <= 20 * 600


def random_system(seed):
    rng = np.random.default_rng(seed)
    name, count = [("fibonacci", 3), ("semion", 4), ("fermion", 3), ("ising", 2)][seed % 4]
    lattice = [ja.lattices.square(4, 4), ja.lattices.square(4, 3), ja.lattices.honeycomb(3, 2)]
    momentum = [(0, 0), (1, 0), (0, None)][rng.integers(3)]
    basis = ja.Basis(getattr(ja.models, name)(), lattice[seed % 3], count, momentum=momentum)
    H = ja.hopping(basis) + rng.choice([0, 0.7]) * ja.repulsion(basis)
    levels = spectrum(H)
    near = rng.choice([0, rng.choice(levels), rng.uniform(-10, 10)])
    return H, levels, min(int(rng.choice([1, 4, 15])), basis.dim), near


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(n, marks=pytest.mark.slow) for n in range(4, 100))]
)
def test_random_systems(seed, lanczos):
    H, levels, k, near = random_system(seed)
    assert_nearest(ja.eigsh(H, k, near=near, seed=seed), dense(H), levels, k, near)


@pytest.mark.slow
@pytest.mark.parametrize("k", [100, 302])
def test_the_zero_modes_of_four_fibonacci_anyons(k):
    H = ja.hopping(ja.Basis(ja.models.fibonacci(), ja.lattices.square(6, 4), 4, momentum=(0, 0)))
    result = ja.eigsh(H, k, near=0)
    assert (abs(result.energies) < 1e-10).sum() == min(k, 299)
    assert_nearest(result, dense(H), spectrum(H), k, 0)


def test_a_sweep(either_method):
    def build(momentum):
        lattice = ja.lattices.square(3, 3)
        return ja.hopping(ja.Basis(ja.models.semion(), lattice, 2, momentum=momentum))

    for momentum, found in ja.sweep(build((0, 0)), 3, near=0.3).items():
        levels = spectrum(build(momentum))
        expected = np.sort(levels[np.argsort(abs(levels - 0.3))[:3]])
        np.testing.assert_allclose(found.energies, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("part", [0.01, 0.4, 0.8, 0.97])
@pytest.mark.parametrize("levels", [PAIRED, with_neighbours(1e-6, 2)], ids=["paired", "close"])
def test_a_resumed_run_repeats_no_step(levels, part, tmp_path, monkeypatch):
    """The first has later rounds for the pairs and for a partner, and the second for copies."""
    run, asked = (
        functools.partial(ja.eigsh, with_levels(levels), 7, near=0, method="lanczos", seed=1),
        [],
    )
    monkeypatch.setattr(Checkpoint, "due", lambda self: asked.append(None))
    whole, steps = run(), [False] * int(part * len(asked)) + [True]
    monkeypatch.setattr(Checkpoint, "due", lambda self: steps.pop(0))
    with pytest.raises(IndexError):
        run(checkpoint=tmp_path)
    again = []
    monkeypatch.setattr(Checkpoint, "due", lambda self: again.append(None))
    resumed = run(checkpoint=tmp_path)
    assert len(again) == len(asked) - int(part * len(asked)) - 1
    assert resumed.matvecs == whole.matvecs
    assert_nearest(resumed, with_levels(levels).matrix, levels, 7, 0)
    for other in (None, 0.5):
        with pytest.raises(ValueError, match="near"):
            run(checkpoint=tmp_path, near=other)


@pytest.mark.parametrize("limit", [1, 400, 1000])
def test_a_run_out_of_matvecs_says_so_and_goes_on_with_more(limit, tmp_path):
    H = with_levels(PAIRED)
    with pytest.raises(ja.ConvergenceError, match="Raise max_matvecs") as error:
        ja.eigsh(H, 7, near=0, max_matvecs=limit, checkpoint=tmp_path)
    assert error.value.result.matvecs < max(limit + 40, 300)
    assert_nearest(ja.eigsh(H, 7, near=0, checkpoint=tmp_path), H.matrix, PAIRED, 7, 0)


@pytest.mark.parametrize(("count", "k"), [(2, 7), (2, 8), (7, 7)])
@pytest.mark.parametrize("split", [1e-8, 1e-7, 3e-7, 1e-6, 2e-6, 1e-5, 1e-4])
@pytest.mark.parametrize(
    ("dtype", "tol", "scale"),
    [(np.complex128, 1e-10, 1), (np.complex64, 1e-5, 100), (np.complex64, 1e-5, 1000)],
)
@pytest.mark.long
def test_a_close_level_does_not_take_the_place_of_a_copy(
    split, count, k, dtype, tol, scale, lanczos
):
    """The filter is flat at E, so the two tie in it long before they do in H."""
    levels = with_neighbours(split * scale, count)
    H = with_levels(levels, dtype)
    assert_nearest(ja.eigsh(H, k, near=0), H.matrix, levels, k, 0, tol)


@pytest.mark.parametrize("offset", [1e6, 1e8])
def test_an_offset_costs_little(offset, lanczos):
    result = ja.eigsh(with_levels(RANDOM + offset), 7, near=offset + 1, max_matvecs=30 * DIM)
    expected = np.sort(RANDOM[np.argsort(abs(RANDOM - 1))[:7]])
    np.testing.assert_allclose(result.energies - offset, expected, rtol=0, atol=1e-14 * offset)


def test_levels_too_close_for_the_filter_are_not_returned_mixed(lanczos):
    H = with_levels(np.r_[1e-8 * RANDOM[:20], RANDOM[20:]])
    with pytest.raises(ja.ConvergenceError, match="nearly degenerate"):
        ja.eigsh(H, 1, near=0)


def test_the_bar_knows_how_much_is_left(lanczos, monkeypatch):
    class Bar:
        n, total, totals = 0, None, []

        def update(self, count):
            self.n += count
            self.totals.append(self.total)
            assert self.n <= self.total

        def set_postfix_str(self, *_):
            pass

    monkeypatch.setattr(eigsh, "progress_bar", lambda *_, **__: contextlib.nullcontext(Bar()))
    matvecs = ja.eigsh(with_levels(RANDOM), 30, near=1).matvecs
    assert matvecs / 2 < Bar.totals[0] < 2 * matvecs


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"near": np.nan}, ValueError, "finite"),
        ({"near": np.inf}, ValueError, "finite"),
        ({"near": 1j}, TypeError, "near must be a real"),
        ({"near": [0, 1]}, TypeError, "near must be a real"),
        ({"near": 0, "max_vectors": 30}, ValueError, "max_vectors"),
    ],
)
def test_refusals(options, error, words):
    with pytest.raises(error, match=words):
        ja.eigsh(with_levels(RANDOM), 7, **options)


def test_the_memory_guard(lanczos, monkeypatch):
    limit_vectors(monkeypatch, 40)
    with pytest.raises(MemoryError, match="Finding 7 levels needs 51"):
        ja.eigsh(with_levels(RANDOM), 7, near=0)
