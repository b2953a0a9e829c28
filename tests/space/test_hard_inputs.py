"""Inputs that broke other solvers (the reports are under github.com), and bad input in general."""

import json
import os
import pickle
import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest
from scipy.linalg import expm
from systems import (
    VALUES,
    all_sectors,
    case_hamiltonian,
    dense,
    level_sums,
    one_particle_matrix,
    random_state,
    spectrum,
)

import jaxanyons as ja
from jaxanyons.lattices import chain, square
from jaxanyons.space.basis import basis_of, sector_of
from jaxanyons.space.setup import checked_dtype

fibonacci, ising, boson = ja.models.fibonacci(), ja.models.ising(), ja.models.boson()
DISK = square(3, 3, (False, False))


def same(first, second, atol=1e-9):
    np.testing.assert_allclose(first, second, atol=atol, rtol=0)


@pytest.fixture(scope="module")
def H():
    return ja.hopping(ja.Basis(fibonacci, square(3, 3), 2))


@pytest.fixture(scope="module")
def sector():
    return ja.Basis(fibonacci, square(3, 3), 2, momentum=(0, 1))


def test_degenerate_levels_and_orthonormal_states():
    """Jutho/KrylovKit.jl 87, scipy/scipy 18428."""
    result = ja.eigsh(case_hamiltonian(VALUES["real_space"][0]), 12)
    same(result.energies, VALUES["real_space"][0]["lowest"])
    same(result.states.conj() @ result.states.T, np.eye(12), atol=1e-12)


def test_as_many_levels_as_states():
    """Jutho/KrylovKit.jl 143."""
    H = ja.hopping(ja.Basis(fibonacci, chain(5), 4, momentum=1))
    for k in (6, 7):
        same(ja.eigsh(H, k).energies, spectrum(H)[:k])
    with pytest.raises(ValueError, match="dimension is 7"):
        ja.eigsh(H, 8)


def test_evolution_at_awkward_times_and_states(H):
    """awietek/XDiag.jl 2, Cytnx-dev/Cytnx 134, scipy/scipy 16375, ExponentialUtilities.jl 160."""
    energies, states = np.linalg.eigh(dense(H))
    times = [2.0, -1.0, 0.0, 2.0, 0.5, 1000.0]
    for psi in (random_state(len(states)), states[:, 0]):
        exact = (np.exp(-1j * np.outer(times, energies)) * (psi @ states.conj())) @ states.T
        errors = np.linalg.norm(ja.evolve(H, psi, times, tol=1e-9).observed - exact, axis=1)
        assert errors.max() < 1e-9
    for bad in (0, np.nan):
        with pytest.raises(ValueError, match="state"):
            ja.evolve(H, np.full(len(states), bad), [1.0])


@pytest.mark.parametrize(("count", "t"), [(4, 1.0), (2, 0.0)], ids=["full", "t=0"])
def test_nothing_moves(count, t):
    """Cytnx-dev/Cytnx 134."""
    H = ja.hopping(ja.Basis(fibonacci, square(2, 2), count), t)
    psi = random_state(H.shape[0])
    same(ja.eigsh(H, 2).energies, [0, 0])
    same([ja.eigsh(H).energies[0], ja.ground_energy(H)], [0, 0])
    same(ja.evolve(H, psi, [3.0]).state, psi)


def test_hops_that_cancel_to_rounding():
    """Two bosons of total momentum π on a ring cannot move."""
    H = ja.hopping(ja.Basis(boson, chain(12), 2, momentum=6))
    assert np.abs(dense(H)).max() < 1e-14
    noisy = ja.hopping(ja.Basis(fibonacci, square(4, 4), 2, momentum=(2, 2)))
    for operator in (H, noisy):
        psi = random_state(operator.shape[0])
        same(ja.eigsh(operator).energies, spectrum(operator)[:1])
        same(ja.eigsh(operator, 3).energies, spectrum(operator)[:3])
        same(ja.ground_energy(operator), spectrum(operator)[0])
        same(ja.evolve(operator, psi, [2.0]).state, expm(-2j * dense(operator)) @ psi)


def test_both_bonds_of_a_length_of_two_count():
    """netket/netket 1989 and 743."""
    for Lx in (2, 30):
        levels = np.add.outer(-2 * np.cos(2 * np.pi * np.arange(Lx) / Lx), [-2, 2])
        same(spectrum(ja.hopping(ja.Basis(fibonacci, square(Lx, 2), 1))), np.sort(levels.ravel()))
    with pytest.raises(ValueError, match="chain"):
        square(5, 1)


def test_many_sites_and_many_particles():
    """QuSpin/QuSpin 543."""
    lattice = square(18, 18)
    levels = np.linalg.eigvalsh(one_particle_matrix(lattice))
    same(spectrum(ja.hopping(ja.Basis(fibonacci, lattice, 1))), levels)
    pair = ja.Basis(ja.models.fermion(), lattice, 2, momentum=(0, 1))
    same(spectrum(ja.hopping(pair))[0], level_sums(levels[:2], 2)[0])
    holes, particles = (ja.Basis(boson, square(6, 6), n, momentum=(1, 2)) for n in (34, 2))
    same(spectrum(ja.hopping(holes)), spectrum(ja.hopping(particles)))


@pytest.mark.parametrize("size", [(4, 4), (4, 3)])
def test_all_sectors_together(size):
    """QuSpin/QuSpin 590."""

    def build(momentum):
        return ja.hopping(ja.Basis(ising, square(*size), 2, momentum=momentum))

    same(all_sectors(build, square(*size)), spectrum(build(None)))


def test_a_sector_has_uniform_density_and_refuses_a_trap(sector):
    """QuSpin/QuSpin 425 and 117."""
    same(sector.density(random_state(sector.dim)), np.full((3, 3), 2 / 9))
    with pytest.raises(ValueError, match="translation symmetry in y"):
        ja.potential(sector, np.tile([0, 1, 0], (3, 1)))
    psi = random_state(sector.dim)
    traced = jax.jit(lambda values: ja.potential(sector, values) @ psi)
    assert np.isnan(traced(np.eye(3))).all()
    same(traced(np.ones((3, 3))), 2 * psi)


def test_gradients_at_a_degenerate_level():
    """jax-ml/jax 4646. The semions' levels are all twofold at any t and V."""
    basis = ja.Basis(ja.models.semion(), square(4, 3), 2)

    def build(V):
        return ja.hopping(basis, flux=(0.25, 0)) + V * ja.repulsion(basis)

    same(*spectrum(build(0.5))[:2])
    slope = (spectrum(build(0.5 + 1e-5))[0] - spectrum(build(0.5 - 1e-5))[0]) / 2e-5
    same(jax.grad(lambda V: ja.ground_energy(build(V)))(0.5), slope, atol=1e-7)


def child(program, **environment):
    environment = {**os.environ, "XLA_FLAGS": "", **environment}
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_without_64_bit_mode():
    """jax-ml/jax 652."""
    program = """
import warnings; warnings.simplefilter("error")
import jaxanyons as ja
system = ja.models.fibonacci(), ja.lattices.square(4, 4), 4
H = ja.hopping(ja.Basis(*system, momentum=(0, 0)))
print(ja.eigsh(H).energies[0])
for call in (lambda: ja.eigsh(H, tol=1e-12), lambda: ja.Basis(*system, dtype=complex)):
    try: call()
    except ValueError as error: print(error)
"""
    energy, tolerance, dtype = child(program, JAX_ENABLE_X64="0")
    assert float(energy) == pytest.approx(VALUES["sectors"][7]["lowest"][0], rel=1e-5)
    assert "complex64" in tolerance and "64-bit mode" in dtype


@pytest.mark.parametrize("first", ["jax", "jaxanyons"])
def test_importing_turns_on_64_bit_mode(first, monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    assert child(f"import {first}, jaxanyons, jax; print(jax.numpy.zeros(1).dtype)") == ["float64"]


@pytest.mark.parametrize(
    ("lattice", "count", "message"),
    [
        (square(10, 10), 8, r"dimension 87,461,358,684.*TB.*complex64, more devices"),
        (square(40, 40), 800, "dimension about"),
        (square(10**5, 10**5), 10**9, "far more"),
        (square(10**5, 10**5), 1, "dimension"),
        (chain(60), 60, "dimension"),
    ],
    ids=str,
)
def test_huge_systems_are_refused(lattice, count, message):
    """QuSpin/QuSpin 257."""
    with pytest.raises(MemoryError, match=message):
        ja.Basis(fibonacci, lattice, count, momentum=(0, 0 if lattice.periodic[1] else None))


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on a process's data")
def test_jobs_are_refused_under_a_memory_cap():
    program = """
import resource, psutil, jaxanyons as ja
def build(length, count):
    lattice = ja.lattices.square(length, length)
    return ja.Basis(ja.models.fibonacci(), lattice, count, momentum=(0, 0))
H = ja.hopping(build(6, 6))
cap = psutil.Process().memory_info().data + 300 * 2**20
resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
for call in (lambda: build(6, 8), H.to_scipy, lambda: ja.eigvalsh(H), lambda: ja.eigsh(H, 40)):
    try: call()
    except MemoryError as error: print(error)
"""
    messages = child(program)
    assert len(messages) == 4 and all("dimension" in m and "needs about" in m for m in messages)


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        # awietek/xdiag 76
        ((ja.models.semion(), square(4, 4), 3), {}, ValueError, "cannot exist.*fuse to s"),
        ((ising, square(4, 4), 3), {}, ValueError, "cannot exist.*fuse to sigma"),
        ((fibonacci, square(2, 2), 5), {}, ValueError, "5 anyons do not fit on 4 sites"),
        ((fibonacci, square(2, 2), 5), {"hard_core": False}, ValueError, "statistics forbid"),
        ((ising, square(2, 2), {"sigma": 2, "psi": 4}), {"hard_core": False}, ValueError, "mutual"),
        ((ising, DISK, 3), {}, ValueError, r"allow one are \(1, sigma\), \(sigma, 1\)"),
        ((ising, DISK, {"sigm": 2}), {}, ValueError, "Did you mean 'sigma'"),
        ((ising, DISK, {"1": 2}), {}, ValueError, "vacuum"),
        ((ising, DISK, {"sigma": 1, "σ": 1}), {}, ValueError, "twice"),
        ((ising, DISK, {}), {}, ValueError, "at least one"),
        ((ising, DISK, -2), {}, ValueError, "at least 1"),
        ((ising, DISK, 2.0), {}, TypeError, "integer"),
        (("ising", DISK, 2), {}, TypeError, "model"),
        ((ising, (3, 3), 2), {}, TypeError, "lattice"),
        ((ising, DISK, 2), {"ends": "psi"}, ValueError, "two charges"),
        ((ising, DISK, 2), {"momentum": (0, 0)}, ValueError, "open in x"),
        ((ising, square(3, 3), 2), {"ends": ("1", "1")}, ValueError, "periodic in x"),
        ((ising, square(3, 3), 2), {"momentum": (np.pi, 0)}, ValueError, "radians"),
        ((ising, square(3, 3), 2), {"momentum": (np.nan, 0)}, ValueError, "integers"),
        ((ising, square(3, 3), 2), {"momentum": 1}, ValueError, "pair"),
        ((ising, DISK, 2), {"dtype": float}, ValueError, "complex128 or complex64"),
        ((ising, DISK, 2), {"hard_core": "no"}, TypeError, "True or False"),
        ((ising, DISK, 2), {"devices": 99}, ValueError, "sees only 8"),
        ((ising, DISK, 2), {"devices": ["gpu"]}, TypeError, "JAX devices"),
    ],
)
def test_bad_systems(arguments, options, error, message):
    with pytest.raises(error, match=message):
        ja.Basis(*arguments, **options)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda H, _: ja.hopping(H.basis, np.nan), ValueError, "t must be finite"),
        (lambda H, _: ja.hopping(H.basis, (1, 2, 3)), ValueError, "each bond"),
        (lambda H, _: ja.hopping(H.basis, "1"), TypeError, "numeric"),
        (lambda H, _: ja.hopping(H.basis, flux=0.1), ValueError, "pair"),
        (lambda H, _: ja.hopping(H.basis, flux=(1j, 0)), ValueError, "real"),
        (lambda H, _: ja.hopping(H.basis, flux={"1": (0, 0)}), ValueError, "no anyon has"),
        (lambda H, _: ja.hopping(H.basis, field=0.5), ValueError, "whole number"),
        (lambda H, _: ja.hopping(ja.Basis(ising, DISK, 2), flux=(1, 0)), ValueError, "open in x"),
        (lambda _, k: ja.hopping(k, field=1), ValueError, "breaks the translation"),
        (lambda _, k: ja.hopping(k, np.arange(18).reshape(3, 3, 2)), ValueError, "breaks the"),
        (lambda H, _: ja.hopping(H), TypeError, "Basis"),
        (lambda H, _: ja.potential(H.basis, np.ones(3)), ValueError, r"shape \(3, 3\)"),
        (lambda H, _: ja.potential(H.basis, np.inf), ValueError, "finite"),
        (lambda H, _: ja.fusion_projector(H.basis, "psi"), ValueError, "psi"),
        (lambda H, k: H + ja.hopping(k), ValueError, "different bases"),
        (
            lambda _, k: ja.hopping(k) - ja.hopping(basis_of(sector_of(k).in_sector((1, 1)))),
            ValueError,
            "different",
        ),
        (lambda H, _: H + np.ones(108), TypeError, "only an operator or one number"),
        (lambda H, _: H * np.ones(108), ValueError, "with @"),
        (lambda H, _: H * np.inf, ValueError, "finite"),
        (lambda H, _: H / 0, ValueError, "by 0"),
        (lambda H, _: H * H, TypeError, "A @ B"),
        (lambda H, _: H @ np.ones(5), ValueError, r"shape \(108,\)"),
        (lambda H, _: H @ "psi", TypeError, "numbers"),
        (lambda H, _: ja.eigsh(1j * H), ValueError, "not Hermitian"),
        (lambda H, _: ja.eigvalsh(H + ja.potential(H.basis, 1j)), ValueError, "not Hermitian"),
        (lambda H, _: ja.ground_energy(1j * H), ValueError, "not Hermitian"),
        (lambda H, _: ja.evolve(1j * H, np.ones(108), [1]), ValueError, "not Hermitian"),
        (lambda H, _: ja.eigsh(H.to_scipy()), TypeError, "operator"),
        (lambda H, _: ja.sweep(H), ValueError, "real space"),
        (lambda *_: ja.chern_number(ja.hopping(ja.Basis(ising, DISK, 2))), ValueError, "a torus"),
        (lambda H, _: H.basis.density(np.ones(5)), ValueError, "shape"),
        (lambda H, _: H.basis.density(np.full(108, np.nan)), ValueError, "NaN"),
        (lambda H, _: H.basis.product_state([(0, 0), (0, 0)]), ValueError, "named twice"),
        (lambda H, _: H.basis.product_state([(0, 0)]), ValueError, "as many sites"),
        (lambda H, _: H.basis.product_state([(0, 0), (3, 0)]), ValueError, "outside"),
        (lambda H, _: H.basis.product_state([(0, 0), (-1, 0)]), ValueError, "outside"),
        (lambda H, _: H.basis.product_state([(0, 0), (0.5, 0)]), TypeError, "integer"),
        (
            lambda H, _: H.basis.product_state([(0, 0), (1, 0)], ("tau", "1")),
            ValueError,
            "trees are",
        ),
        (
            lambda H, _: H.basis.product_state([(0, 0), (1, 0)], [0, 0, 0]),
            ValueError,
            "not all zero",
        ),
        (
            lambda H, _: H.basis.product_state([(0, 0), (1, 0)], [1, 1]),
            ValueError,
            "3 fusion states",
        ),
    ],
)
def test_bad_calls(H, sector, call, error, message):
    with pytest.raises(error, match=message):
        call(H, sector)


def test_a_state_with_no_part_in_its_sector():
    basis = ja.Basis(boson, chain(4), 2, momentum=1)
    with pytest.raises(ValueError, match="no part with momentum"):
        basis.product_state([0, 2])


def test_an_empty_sector():
    H = ja.hopping(ja.Basis(boson, square(2, 2), 4, momentum=(1, 0)))
    assert H.shape == H.to_scipy().shape == (0, 0) and ja.eigvalsh(H).size == 0
    with pytest.raises(ValueError, match="dimension is 0"):
        ja.eigsh(H)


def test_a_tuple_of_numbers_is_a_tree():
    basis, sites = ja.Basis(ja.models.cyclic(3, 2), square(3, 2), 3), [(0, 0), (1, 0), (2, 0)]
    same(basis.product_state(sites, (2, 0, 1)), basis.product_state(sites, [0, 1, 0]))


def test_ends_of_a_product_with_fermions_take_either_spelling():
    model = ja.models.product(fibonacci, ja.models.fermion())
    short, full = (
        ja.Basis(model, DISK, {"(tau,f)": 1}, ends=ends)
        for ends in (("1", "tau"), ("(1,1)", "(tau,f)"))
    )
    assert short == full and short.dim == 9


def test_what_is_refused_plainly_is_not_let_through_by_jit(H, sector):
    psi = random_state(108)
    assert np.isnan(jax.jit(ja.expectation)((1 + 1j) * H, psi))
    assert np.isnan(jax.jit(lambda field: ja.hopping(H.basis, field=field) @ psi)(0.5)).all()
    with pytest.raises(ValueError, match="breaks the translation"):
        jax.jit(lambda field: ja.hopping(sector, field=field))(0.0)
    two, four = (ja.Basis(boson, square(3, 2), count) for count in (2, 4))
    with pytest.raises(ValueError, match="observe belongs"):
        jax.jit(lambda H: ja.evolve(H, np.ones(15), [0.0], observe=four.density))(ja.hopping(two))
    batch = jax.vmap(lambda t: t * H)(np.arange(3.0))
    for call in (ja.eigvalsh, ja.Operator.to_scipy, lambda H: H @ psi):
        with pytest.raises(ValueError, match="batch"):
            call(batch)


def test_habits_from_numpy_and_multiprocessing(H):
    psi = random_state(108)
    same(psi.conj() @ (1j * H) @ psi, 1j * psi.conj() @ dense(H) @ psi)
    same(pickle.loads(pickle.dumps(H)) @ psi, dense(H) @ psi)
    assert pickle.loads(pickle.dumps(H.basis)) == H.basis
    with pytest.raises(TypeError, match="to_scipy"):
        np.linalg.eigvalsh(H)


def test_a_chain_takes_plain_lists():
    basis = ja.Basis(boson, chain(4), 1)
    same(spectrum(ja.hopping(basis, [1, 0.5, 1, 0.5])), [-1.5, -0.5, 0.5, 1.5])
    same(basis.density(basis.product_state([(2,)]))[:, 0], [0, 0, 1, 0])


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize("system", ["fib 16x16 4", "fib 7x7 6", "boson 6x6 8", "ising 5x5 8"])
def test_the_memory_estimate_is_near_the_peak(system):
    program = f"""
import jaxanyons as ja
from jaxanyons.cli import main
from jaxanyons.models.names import by_name
name, size, count = {system.split()}
main(["info", "--model", name, "--lattice", size, "--anyons", count, "--momentum", "1,2", "--json"])
lattice = ja.lattices.square(*map(int, size.split("x")))
H = ja.hopping(ja.Basis(by_name(name), lattice, int(count), momentum=(1, 2)))
ja.eigsh(H, tol=0.05, max_vectors=3)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
    info, peak = child(program)
    assert json.loads(info)["bytes"]["ground_state"] == pytest.approx(1024 * int(peak), rel=0.3)


def test_large_fusion_spaces_are_refused_under_a_memory_cap():
    """A full chain of 30 takes 1 GB, and one of 38 with two holes far more."""
    program = """
import resource, psutil, jaxanyons as ja
model, chain = ja.models.fibonacci(), ja.lattices.chain
ja.hopping(ja.Basis(model, chain(4), 2))
cap = psutil.Process().memory_info().data + 400 * 2**20
resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
for length, count in ((30, 30), (38, 36)):
    try: ja.fusion_projector(ja.Basis(model, chain(length), count), "1")
    except MemoryError as error: print(error)
"""
    messages = child(program)
    assert len(messages) == 2 and all("dimension" in m and "needs about" in m for m in messages)


def test_shared_sites_that_change_nothing_are_pointed_out():
    with pytest.warns(UserWarning, match="hard_core=False changes nothing"):
        shared = ja.Basis(ja.models.semion(), square(3, 2), 2, hard_core=False)
    assert shared.dim == 2 * 15
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ja.Basis(boson, square(3, 2), 2, hard_core=False)
        ja.Basis(ja.models.toric_code(), square(3, 2), {"e": 2, "m": 2}, hard_core=False)


def test_a_tpu_gets_single_precision_with_a_notice():
    with pytest.warns(UserWarning, match="TPU has no complex128"):
        assert checked_dtype(None, "tpu") == np.complex64
    with pytest.raises(ValueError, match="TPU has no complex128"):
        checked_dtype(np.complex128, "tpu")
    assert checked_dtype(None, "gpu") == np.complex128
