"""The eigensolvers on anyons: inputs that broke other solvers, memory, and accelerators."""

import jax
import numpy as np
import pytest
from systems import spectrum

import jaxanyons as ja
from jaxanyons.interface.protocols import linear_map
from jaxanyons.operators.algebra import in_sector
from jaxanyons.operators.operator import Operator, terms_of
from jaxanyons.solvers import stack
from jaxanyons.solvers.eigen import krylov_basis
from jaxanyons.solvers.lanczos import Scalars, _step

pytestmark = pytest.mark.gpu
pytestmark = pytest.mark.usefixtures("lanczos")


def fibonacci(size, anyons, **options):
    return ja.Basis(ja.models.fibonacci(), ja.lattices.square(*size), anyons, **options)


def test_real_space_multiplets_are_whole_and_orthonormal():
    H = ja.hopping(fibonacci((7, 7), 2))
    sectors = ja.hopping(fibonacci((7, 7), 2, momentum=(0, 0)))
    levels = np.concatenate(
        [
            spectrum(Operator(in_sector(terms_of(sectors), k)))
            for k in linear_map(sectors).space.symmetry.momenta()
        ]
    )
    result = ja.eigsh(H, 12)
    assert np.diff(result.energies).min() < 1e-10
    np.testing.assert_allclose(result.energies, np.sort(levels)[:12], rtol=0, atol=1e-10)
    states = np.asarray(result.states)
    np.testing.assert_allclose(states.conj() @ states.T, np.eye(12), rtol=0, atol=1e-13)
    misfit = H.to_scipy() @ states.T - result.energies * states.T
    np.testing.assert_allclose(np.linalg.norm(misfit, axis=0), result.residuals, atol=1e-13)


def test_a_sector_of_dimension_seven():
    """Two free fermions on a ring of 15 sites, with momenta n and -n."""
    H = ja.hopping(ja.Basis(ja.models.fermion(), ja.lattices.chain(15), 2, momentum=(0, None)))
    levels = -4 * np.cos(2 * np.pi * np.arange(1, 8) / 15)
    for k in (6, 7):
        np.testing.assert_allclose(ja.eigsh(H, k).energies, levels[:k], rtol=0, atol=1e-12)
    with pytest.raises(ValueError, match="dimension is 7"):
        ja.eigsh(H, 8)


def test_padding_is_no_level_of_a_positive_operator():
    basis = fibonacci((3, 3), 3, momentum=(0, 1))
    H = ja.hopping(basis) + ja.potential(basis, np.full((3, 3), 5.0))
    assert linear_map(H).space.embed(np.ones(basis.dim)).size > basis.dim
    for k in (1, 2):
        assert ja.eigsh(H, k).energies[0] == pytest.approx(15 - 6.2828572511, abs=1e-9)


def test_single_precision_gives_the_ground_energy_to_five_digits():
    H = ja.hopping(fibonacci((4, 4), 4, momentum=(1, 2), dtype=np.complex64))
    assert ja.eigsh(H).energies[0] == pytest.approx(-9.3879273602, rel=1e-5)
    with pytest.raises(ValueError, match="precision of complex64"):
        ja.eigsh(H, tol=1e-12)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_gradients_in_every_coupling_equal_finite_differences(wrap):
    basis = fibonacci((3, 3), 3, momentum=(0, 1))

    def hamiltonian(p):
        return ja.hopping(basis, p[0], flux=(p[1], 0.1)) + p[2] * ja.repulsion(basis)

    point, step = np.array([0.9, 0.2, 0.7]), 1e-5
    value, gradient = wrap(jax.value_and_grad(lambda p: ja.ground_energy(hamiltonian(p))))(point)
    assert value == pytest.approx(spectrum(hamiltonian(point))[0], abs=1e-11)
    for slope, change in zip(gradient, step * np.eye(3), strict=True):
        above, below = (spectrum(hamiltonian(point + s * change))[0] for s in (1, -1))
        assert slope == pytest.approx((above - below) / (2 * step), abs=1e-7)


def test_the_ground_state_holds_three_vectors(monkeypatch):
    H = ja.hopping(fibonacci((3, 3), 3, momentum=(0, 1)))
    shape, counts = linear_map(H).space.embed(np.ones(H.shape[0])).shape, []

    def live():
        return sum(a.shape == shape and a.dtype == H.dtype for a in jax.live_arrays())

    def counted(*arguments):
        result = _step(*arguments)
        counts.append(live())
        return result

    before = live()
    monkeypatch.setattr("jaxanyons.solvers.lanczos._step", counted)
    ja.eigsh(H, max_vectors=3)
    assert max(counts) - before == 3


def test_the_steps_need_no_vector_beyond_the_matvecs_temporaries():
    H = ja.hopping(fibonacci((6, 6), 4, momentum=(0, 1)))
    kernel, vector = linear_map(H).kernel(), linear_map(H).space.embed(np.ones(H.shape[0]))
    rows = jax.ShapeDtypeStruct((8, 2, vector.size), float)

    def temporaries(function, *arguments):
        memory = function.lower(*arguments).compile().memory_analysis()
        return memory.temp_size_in_bytes / vector.nbytes

    add_product = jax.jit(lambda kernel, v, start: kernel.accumulate(v, start), donate_argnums=2)
    matvec = temporaries(add_product, kernel, vector, vector)
    assert temporaries(_step, kernel, vector, vector, Scalars.initial(linear_map(H))) < matvec + 0.1
    assert temporaries(krylov_basis.orthonormalised, rows, np.int32(3), vector) < 0.1


@pytest.mark.parametrize(("platform", "dtype"), [("cuda", np.complex128), ("tpu", np.complex64)])
def test_the_solvers_lower_for_accelerators(platform, dtype):
    from jax import export

    H = ja.hopping(fibonacci((3, 3), 3, momentum=(0, 1), dtype=dtype))
    kernel, vector, real = (
        linear_map(H).kernel(),
        linear_map(H).space.embed(np.ones(H.shape[0])),
        np.finfo(dtype).dtype,
    )
    rows = np.zeros((8, 2, vector.size), real)
    for function, arguments in [
        (_step, (kernel, vector, vector, Scalars.initial(linear_map(H)))),
        (krylov_basis.orthonormalised, (rows, np.int32(3), vector)),
        (stack.rotate, (rows, np.zeros((4, 8), real))),
    ]:
        text = export.export(function, platforms=[platform])(*arguments).mlir_module()
        assert "callback" not in text
        assert platform != "tpu" or "f64" not in text
    search = jax.jit(ja.ground_energy).trace(H).lower(lowering_platforms=(platform,))
    assert "callback" not in search.as_text()
