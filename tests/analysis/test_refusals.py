"""Jobs that are too large, empty, traced or out of range get our own message, before the work."""

import jax
import numpy as np
import pytest
from systems import dense, random_state

import jaxanyons as ja
from jaxanyons.runtime import memory

BASIS = ja.Basis(ja.models.fibonacci(), ja.lattices.square(3, 3), 2)
H, PSI = ja.hopping(BASIS), random_state(BASIS.dim)
MANY = np.broadcast_to(1.0, 10**6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ja.spectral_function(H, PSI, MANY), "1,000,000 frequencies"),
        (lambda: ja.spectral_function(H, PSI, range(10**12)), "numbers of frequencies"),
        (
            lambda: ja.dynamical_structure_factor(H, PSI, [(1, 0)] * 1000, MANY[: 10**4]),
            "frequencies",
        ),
        (lambda: ja.chern_number(H, grid=10**6), "coarser grid"),
        (lambda: ja.thermodynamics(H, [1.0], samples=10**12), "samples"),
        (lambda: ja.density_of_states(H, samples=10**12), "samples"),
        (lambda: ja.thermodynamics(H, MANY[: 3 * 10**5], samples=2), "poles at 300,000 points"),
        (lambda: ja.density_of_states(H, MANY[: 3 * 10**5], samples=2), "poles at 300,000 points"),
        (lambda: ja.gap_ratios([1, 2, 4]).histogram(10**12), "bins"),
        (lambda: H @ np.broadcast_to(1.0, 10**12), "copy of psi"),
    ],
)
def test_oversize_jobs(call, words, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda device=None: 10**8)
    with pytest.raises(MemoryError, match=words):
        call()


@pytest.mark.parametrize("momentum", [None, 0])
def test_a_cluster_of_nearly_all_of_a_long_ring(momentum, monkeypatch):
    ring = ja.Basis(ja.models.fibonacci(), ja.lattices.chain(24), 24, momentum=momentum)
    monkeypatch.setattr(memory, "available", lambda device=None: 24 * 10**9)
    with pytest.raises(MemoryError, match="cluster of 23 sites, which couples 46,368"):
        ja.cluster_projector(ring, range(23), "1")


def test_the_entanglement_of_all_but_one_site_of_a_long_chain():
    """The rest is one τ, so whatever the state, the region's total is τ too."""
    chain = ja.Basis(ja.models.fibonacci(), ja.lattices.chain(30, periodic=False), 30)
    found = ja.entanglement(chain, random_state(chain.dim), range(29))
    assert found.entropy == pytest.approx(np.log((1 + 5**0.5) / 2), abs=1e-12)


@pytest.mark.parametrize("analysis", [lambda H: ja.thermodynamics(H, [1.0]), ja.density_of_states])
def test_an_empty_sector_has_no_trace(analysis):
    empty = ja.Basis(ja.models.fermion(), ja.lattices.chain(4), 4, momentum=0)
    with pytest.raises(ValueError, match="sector of H is empty"):
        analysis(ja.hopping(empty))


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
@pytest.mark.parametrize(
    "call",
    [
        lambda x: ja.spectral_function(x * H, PSI, [1.0]),
        lambda x: ja.spectral_function(H, x * PSI, [1.0]),
        lambda x: ja.spectral_function(H, PSI, [x]),
        lambda x: ja.dynamical_structure_factor(x * H, PSI, (1, 0), [1.0]),
        lambda x: ja.dynamical_structure_factor(H, x * PSI, (1, 0), [1.0]),
        lambda x: ja.thermodynamics(x * H, [1.0]),
        lambda x: ja.thermodynamics(H, x),
        lambda x: ja.density_of_states(x * H),
        lambda x: ja.chern_number(x * H),
        lambda x: ja.spectral_flow(x * H, [(0, 0)]),
        lambda x: ja.eigsh(H, start=x * PSI),
        lambda x: ja.eigvalsh(x * H),
        lambda x: ja.gap_ratios(x * np.arange(5)),
        lambda x: ja.save("never.npz", x * PSI, BASIS),
        lambda x: BASIS.product_state([(0, 0), (1, 0)], [x, 0, 0]),
    ],
)
def test_what_runs_on_the_host_says_so_when_traced(call, transform):
    with pytest.raises(TypeError, match=r"jit, vmap (and|or) grad") as caught:
        transform(call)(1.0)
    assert caught.type is TypeError


def test_no_columns_give_no_columns():
    B = ja.pair_creation(None, BASIS)
    for apply in (lambda A, columns: A @ columns, jax.jit(lambda A, columns: A @ columns)):
        for A in (H, B, B.adjoint()):
            image = apply(A, np.zeros((A.shape[1], 0)))
            assert (image.shape, image.dtype) == ((A.shape[0], 0), A.dtype)


@pytest.mark.parametrize("scale", [1e-16, 1e-25, 1e-50, 1e25])
def test_a_tiny_or_huge_state_in_complex64_has_its_spectrum_in_double_precision(scale):
    single = ja.hopping(ja.Basis(BASIS.model, BASIS.lattice, 2, dtype=np.complex64))
    levels, states = np.linalg.eigh(dense(H))
    exact = abs(PSI.conj() @ states) ** 2 @ (1 / np.pi / (1 + (levels - 0.5) ** 2))
    found = ja.spectral_function(single, scale * PSI, [0.5], broadening=1)
    assert found.values[0] / scale**2 == pytest.approx(exact, rel=1e-4)


def test_numbers_beyond_double_precision():
    for call in (
        lambda: ja.spectral_function(H, 1e-170 * PSI, [1.0]),
        lambda: ja.spectral_function(H, PSI, range(10**20)),
        lambda: H * 10**400,
    ):
        with pytest.raises(ValueError, match=r"out of range|too large"):
            call()
