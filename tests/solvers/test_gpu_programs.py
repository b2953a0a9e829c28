"""What would cost a GPU time or memory in every step, shown without one."""

import jax
import numpy as np
import pytest
from systems import dense, random_state
from toy_operator import ToyOperator, random_hermitian

import jaxanyons as ja
from jaxanyons.interface.protocols import linear_map
from jaxanyons.solvers import lanczos, stack
from jaxanyons.solvers.eigen import krylov_basis, reorthogonalisation


def hamiltonian(**options):
    basis = ja.Basis(ja.models.fibonacci(), ja.lattices.square(4, 3), 4, momentum=(2, 0), **options)
    return ja.hopping(basis) + 0.5 * ja.repulsion(basis)


@pytest.mark.parametrize("devices", [None, 1, 3])
def test_a_lanczos_step_copies_nothing_from_the_host(devices):
    H = linear_map(hamiltonian(devices=devices))
    first = lanczos.Recurrence(H, H.space.embed(random_state(H.space.dim)))
    with jax.transfer_guard_host_to_device("disallow"):
        first.advance()
    vectors, data = first.snapshot()
    second = lanczos.Recurrence.resumed(H, {name: own.copy for name, own in vectors.items()}, data)
    second.advance()  # which takes its numbers from the file
    with jax.transfer_guard_host_to_device("disallow"):
        second.advance()
        first.advance()
        first.advance()
    np.testing.assert_allclose(first.read(), second.read(), rtol=1e-13)


def test_a_basis_is_made_on_its_own_device(monkeypatch):
    made, zeros, device = [], stack._zeros, jax.devices()[3]
    monkeypatch.setattr(stack, "_zeros", lambda *a: made.append(zeros(*a)) or made[-1])
    basis = stack.empty_stack(8, jax.device_put(np.ones(100, complex), device))
    assert made[0].devices() == basis.devices() == {device}


@pytest.mark.parametrize(("length", "has_loops"), [(10**5, False), (10**8, True)])
def test_a_gpu_tests_no_loop_where_it_would_wait_longer_than_it_reads(length, has_loops):
    vector = jax.ShapeDtypeStruct((length,), complex)
    scalars = lanczos.Scalars.initial(linear_map(hamiltonian()))
    overlaps = reorthogonalisation.Overlaps.after_restart(np.zeros((29, 29)), 1, np.dtype(float))
    basis = jax.ShapeDtypeStruct((28, 2, length), float)
    traced = reorthogonalisation.extended_basis.trace(
        basis, np.int32(0), vector, vector, scalars, overlaps, np.zeros(3)
    )
    assert ("stablehlo.while" in traced.lower(lowering_platforms=("cuda",)).as_text()) == has_loops


@pytest.fixture
def gram_schmidt_of_a_gpu(monkeypatch):
    chosen = jax.lax.platform_dependent

    def on_gpu(*arguments, **branches):
        return (
            branches["cuda"](*arguments) if "cuda" in branches else chosen(*arguments, **branches)
        )

    jax.clear_caches()
    monkeypatch.setattr(jax.lax, "platform_dependent", on_gpu)
    yield
    jax.clear_caches()


def test_two_whole_passes_find_every_copy_of_every_level(gram_schmidt_of_a_gpu):
    for dim, k in ((120, 7), (12, 12)):  # in the second, the space runs out
        levels = np.repeat(np.linspace(-3, 5, dim // 3), 3)
        found = ja.eigsh(ToyOperator(random_hermitian(dim, levels=levels)), k, method="lanczos")
        np.testing.assert_allclose(found.energies, levels[:k], rtol=0, atol=1e-12)
        np.testing.assert_allclose(found.states.conj() @ found.states.T, np.eye(k), atol=1e-12)
    H = hamiltonian()
    assert jax.jit(ja.ground_energy)(H) == pytest.approx(np.linalg.eigvalsh(dense(H))[0], abs=1e-11)


@pytest.mark.parametrize("outside", [1, 1e-9, 0])
def test_two_whole_passes_leave_what_is_outside_the_first_rows(outside):
    rows = np.linalg.eigh(random_hermitian(50))[1].T[:8]
    vector = (3 + 4j) * rows[0] + 12 * rows[4] + outside * rows[6]
    found = krylov_basis.project_out_twice(np.stack([rows.real, rows.imag], 1), 5, vector)
    assert (found.along_last, found.removed) == pytest.approx((12, 13), rel=1e-14)
    assert found.length == pytest.approx(outside, rel=1e-4, abs=1e-14)
    assert np.abs(rows[:5].conj() @ found.vector).max() < 1e-14 * (outside or 1e-14)


def test_two_whole_passes_see_that_the_space_has_run_out():
    rows = np.linalg.eigh(random_hermitian(8))[1].T
    basis = np.stack([rows.real, rows.imag], 1)
    assert krylov_basis.project_out_twice(basis, 8, random_state(8)).length == 0
