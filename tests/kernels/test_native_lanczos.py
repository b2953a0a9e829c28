"""The native overlap, update and norm of a Lanczos step, against NumPy and the JAX ones."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import random_state

import jaxanyons as ja
from jaxanyons.interface.protocols import linear_map
from jaxanyons.kernels.native import calls, library
from jaxanyons.solvers import lanczos

pytestmark = pytest.mark.skipif(bool(library.obstacle()), reason="there is no native kernel")
BLOCK = 2**14  # the complex numbers of one task
fibonacci, square = ja.models.fibonacci(), ja.lattices.square


@pytest.fixture(autouse=True)
def native(monkeypatch):
    monkeypatch.setenv("JAXANYONS_KERNEL", "native")


@pytest.mark.parametrize("dtype", [np.complex128, np.complex64])
@pytest.mark.parametrize("length", [1, 15, 16, 17, BLOCK, BLOCK + 1, 5 * BLOCK - 3])
def test_both_twins_follow_the_definition(length, dtype):
    rng, precision = np.random.default_rng(length), np.finfo(dtype)
    direction, noise = rng.normal(size=(2, 2 * length)).view(complex) / math.sqrt(length)
    vector, direction = (noise + (2 + 1j) * direction).astype(dtype), direction.astype(dtype)
    w, v = -1.5 * vector.astype(complex), 0.25 * direction.astype(complex)
    alpha = math.fsum((v.conj() * w).real)
    expected = w - alpha * v
    beta = math.sqrt(math.fsum(abs(expected) ** 2))
    factors, given = np.array([-1.5, 0.25], precision.dtype), jnp.array(vector)
    for twin in (calls.orthogonalised, lanczos.orthogonalised):
        result, *numbers = jax.jit(twin)(given, direction, factors)
        assert result.dtype == dtype and all(x.dtype == precision.dtype for x in numbers)
        np.testing.assert_allclose(numbers, [alpha, beta], rtol=20 * precision.eps)
        assert np.linalg.norm(result - expected) < 20 * precision.eps * beta
        np.testing.assert_array_equal(given, vector)


@pytest.mark.parametrize("dtype", [np.complex128, np.complex64])
def test_sums_of_many_equal_terms_are_accurate_and_repeat_exactly(dtype):
    length, precision = 3 * 2**20, np.finfo(dtype)
    vector, factors = jnp.full(length, 0.1, dtype), np.array([1, 0], precision.dtype)
    norms = {float(calls.orthogonalised(vector, vector, factors)[2]) for _ in range(5)}
    (norm,) = norms
    exact = float(vector[0].real) * math.sqrt(length)
    assert norm == pytest.approx(exact, rel=1e-13 + float(precision.eps))


@pytest.mark.parametrize(
    ("vector", "direction", "factors"),
    [
        (np.ones(4, complex), np.ones(5, complex), np.ones(2)),
        (np.ones(4, np.complex64), np.ones(4, complex), np.ones(2)),
        (np.ones(4, complex), np.ones(4, complex), np.ones(2, np.float32)),
        (np.ones(4, np.float32), np.ones(4, np.float32), np.ones(2, np.float32)),
    ],
)
def test_wrong_buffers_are_refused(vector, direction, factors):
    number = jax.ShapeDtypeStruct((), factors.dtype)
    dot = jax.ffi.ffi_call("jaxanyons_dot", number)
    update = jax.ffi.ffi_call("jaxanyons_update", (vector, number))
    for call in (lambda: dot(direction, vector), lambda: update(vector, direction, factors)):
        with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="wrong type or size"):
            jax.block_until_ready(call())


def test_an_update_into_another_buffer():
    vector, number = np.array([3, 1j]), jax.ShapeDtypeStruct((), float)
    update = jax.ffi.ffi_call("jaxanyons_update", (vector, number))
    result, norm = update(vector, np.array([1, -2j]), np.array([2.0, -3.0]))
    assert result.tolist() == [3, 8j] and norm == math.sqrt(73)


def compiled_step(H, monkeypatch):
    """The program that a recurrence runs."""
    H, step, programs = linear_map(H), lanczos._step, []

    def recorded(*arguments):
        programs.append(step.lower(*arguments).compile())
        return step(*arguments)

    monkeypatch.setattr(lanczos, "_step", recorded)
    lanczos.Recurrence(H, H.space.embed(random_state(H.space.dim))).advance()
    return programs[0]


@pytest.mark.parametrize("momentum", [(0, 0), None])
def test_a_step_is_native_and_copies_no_vector(momentum, monkeypatch):
    basis = ja.Basis(fibonacci, square(8, 8) if momentum else square(4, 5), 4, momentum=momentum)
    step = compiled_step(ja.hopping(basis), monkeypatch)
    assert "jaxanyons_update" in step.as_text()
    # With a constant offset, adding the short orbits would rewrite the whole vector.
    assert momentum is None or "dynamic-slice(" in step.as_text()
    assert step.memory_analysis().temp_size_in_bytes < 0.2 * 16 * basis.dim


@pytest.mark.parametrize(
    ("kernel", "devices", "is_native"),
    [("native", 1, True), ("native", 2, False), ("xla", 1, False)],
)
def test_only_one_device_with_the_native_kernel_takes_it(kernel, devices, is_native, monkeypatch):
    monkeypatch.setenv("JAXANYONS_KERNEL", kernel)
    basis = ja.Basis(fibonacci, square(3, 3), 2, devices=devices)
    H = ja.repulsion(basis) @ ja.hopping(basis) @ ja.repulsion(basis)
    assert ("jaxanyons_update" in compiled_step(H, monkeypatch).as_text()) == is_native
