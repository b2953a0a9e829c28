"""Every way to apply an operator equals its SciPy matrix, which shares no table with them."""

import gc
import math
import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import REP_A4, dense, random_state

import jaxanyons as ja
from jaxanyons.arrays import gathers, multilinear
from jaxanyons.kernels import pieces, slots
from jaxanyons.kernels.hop_list import HopList
from jaxanyons.kernels.native import library
from jaxanyons.lattices import chain, honeycomb, kagome, ladder, square, triangular
from jaxanyons.models.names import by_name
from jaxanyons.operators.operator import terms_of
from jaxanyons.runtime.transfers import LazyArray
from jaxanyons.space import path_rows
from jaxanyons.space.basis import sector_of
from jaxanyons.tables import building, slot_filling
from jaxanyons.tables.building import kernel_name

fibonacci = ja.models.fibonacci()
MODELS = ["fib", "ising", "semion", "boson", "fermion", "su2_3", "toric_code", "fib*fermion"]
LATTICES = [square(4, 2), square(3, 3), triangular(3, 2), honeycomb(2, 2), kagome(2, 2), ladder(4)]


@pytest.fixture(params=["native", "xla"])
def kernel(request, monkeypatch):
    if request.param == "native" and library.obstacle():
        pytest.skip(library.obstacle())
    monkeypatch.setenv("JAXANYONS_KERNEL", request.param)
    return request.param


def pretend(monkeypatch, target):
    """Run here the program that another kind of device would get."""
    evaluate = multilinear._evaluate
    monkeypatch.setattr(multilinear, "_evaluate", lambda _, *a, **k: evaluate(target, *a, **k))
    return lambda function: jax.jit(lambda *arguments: function(*arguments))


def every_term(basis, p=(0.8, 0.1, 0.5, 0.2, -0.3)):
    H = ja.hopping(basis, p[0] + 0.3j, flux=(p[1] * basis.lattice.periodic[0], 0))
    H += p[2] * ja.repulsion(basis) + ja.potential(basis, p[3])
    return H + p[4] * ja.fusion_projector(basis, basis.model.charges[0])


def assert_applies(H, product=lambda H, psi: H @ psi):
    psi = random_state(H.shape[0])
    tolerance = 1e-13 if H.dtype == np.complex128 else 1e-5
    np.testing.assert_allclose(product(H, psi), H.to_scipy() @ psi, rtol=0, atol=tolerance)


def assert_gradients(basis, jit=jax.jit):
    """H is linear in all but the flux, so a difference of matrices is the exact derivative."""
    bra, ket, point = random_state(basis.dim, 1), random_state(basis.dim, 2), np.arange(1.0, 6)
    value = jax.grad(lambda p, ket: (bra @ (every_term(basis, p) @ ket)).real, (0, 1))
    by_couplings, by_ket = jit(value)(point, ket)
    matrix = every_term(basis, point).to_scipy()
    np.testing.assert_allclose(by_ket, bra @ matrix, rtol=0, atol=1e-12)
    for i in (0, 2, 3, 4):
        slope = bra @ ((every_term(basis, point + np.eye(5)[i]).to_scipy() - matrix) @ ket)
        assert by_couplings[i] == pytest.approx(slope.real, abs=1e-12)


def random_basis(seed):
    rng = np.random.default_rng(seed)
    for _ in range(100):
        name, lattice = MODELS[seed % len(MODELS)], LATTICES[rng.integers(len(LATTICES))]
        momentum = [
            int(rng.integers(2)) * 2 if p and rng.random() < 0.7 else None for p in lattice.periodic
        ]
        options = {"momentum": momentum, "hard_core": name != "boson" or rng.random() < 0.5}
        options["dtype"] = rng.choice(["complex128", "complex64"])
        anyons = int(rng.integers(2, 7))
        if name in ("ising", "su2_3", "toric_code", "fib*fermion") and rng.random() < 0.7:
            charges = rng.choice(by_name(name).charges[1:], 2, replace=False).tolist()
            anyons = dict(zip(charges, rng.integers(1, 3, 2).tolist(), strict=True))
        try:
            basis = ja.Basis(by_name(name), lattice, anyons, **options)
        except ValueError:  # these anyons cannot exist there
            continue
        if 0 < basis.dim < 5000:
            return basis
    raise AssertionError("no system was found")


@pytest.mark.parametrize("seed", range(24))
def test_random_systems(seed, kernel):
    H = every_term(random_basis(seed))
    passes = [p for t in terms_of(H).kernel().tables for p in getattr(t, "passes", ())]
    assert {type(p.hops) for p in passes} == {HopList if kernel == "native" else slots.Slots}
    assert_applies(H)


@pytest.mark.parametrize("dtype", [np.complex128, np.complex64])
def test_the_native_kernel_at_every_length_of_a_row(dtype):
    """d = 1 .. 9, 11, 13, 16, 18, 21, 29, 47 and 76 cross every choice of vectors and routines."""
    for order in range(3, 10):
        model = ja.models.cyclic(order, 2)
        assert_applies(ja.hopping(ja.Basis(model, square(3, 2), {1: 1, order - 1: 1}, dtype=dtype)))
    disk = square(4, 3, (False, False))
    for count, lattice in [(n, square(5, 2)) for n in range(2, 10)] + [
        (n, disk) for n in (2, 3, 8, 9)
    ]:
        assert_applies(ja.hopping(ja.Basis(fibonacci, lattice, count, dtype=dtype), 1 + 2j))
    assert_applies(ja.hopping(ja.Basis(ja.models.ising(), square(4, 2), 6, dtype=dtype)))


def test_multiplicities_and_shared_sites(kernel):
    assert_applies(every_term(ja.Basis(REP_A4, square(2, 2), {"3": 3}, momentum=(0, 1))))
    doubled = ja.models.product(fibonacci, fibonacci.conjugate())
    assert_applies(every_term(ja.Basis(doubled, square(2, 2), {"(tau,tau)": 3}, hard_core=False)))


def test_more_entries_than_sixteen_bits_can_number(kernel):
    lattice = square(130, 130)
    t = np.random.default_rng(0).normal(size=(130, 130, 2))
    assert_applies(ja.hopping(ja.Basis(ja.models.boson(), lattice, 1), t))


@pytest.mark.parametrize("devices", [None, 3])
def test_gradients(kernel, devices):
    assert_gradients(ja.Basis(fibonacci, square(4, 2), 4, momentum=(2, 0), devices=devices))


@pytest.mark.parametrize("target", ["gpu", "tpu"])
def test_the_programs_of_accelerators_give_the_same(target, kernel, monkeypatch):
    monkeypatch.setattr(pieces, "_TILE", 100)
    monkeypatch.setattr(slot_filling, "_NEGLIGIBLE_PADDING", 0)
    jit = pretend(monkeypatch, target)
    basis = ja.Basis(fibonacci, square(4, 3), 4, momentum=(2, 0))
    assert_applies(every_term(basis), jit(lambda H, psi: H @ psi))
    assert_gradients(basis, jit)


@pytest.mark.parametrize("multiplied", [False, True])
@pytest.mark.parametrize(
    ("target", "name", "devices"), [("cpu", "fib", 3), ("gpu", "fib", None), ("gpu", "boson", None)]
)
def test_pairs_whether_multiplied_out_or_not(target, name, devices, multiplied, monkeypatch):
    monkeypatch.setenv("JAXANYONS_KERNEL", "xla")
    monkeypatch.setattr(slots, "_RUN", 3)
    monkeypatch.setattr(pieces.Products, "size", lambda *_: multiplied)
    jit = pretend(monkeypatch, target)
    basis = ja.Basis(by_name(name), square(4, 3), 4, momentum=(2, 1), devices=devices)
    overflow = terms_of(ja.hopping(basis)).kernel().tables[0].passes[0].hops.overflow
    assert overflow[0].runs(7, "gpu") > 2 and overflow[0].shape[0] % 3
    assert_applies(every_term(basis), jit(lambda H, psi: H @ psi))
    assert_gradients(basis, jit)


@pytest.mark.parametrize(("count", "size", "few"), [(6, (5, 5), True), (8, (4, 4), False)])
def test_pairs_are_multiplied_out_only_where_they_are_few(count, size, few, monkeypatch):
    monkeypatch.setenv("JAXANYONS_KERNEL", "xla")
    H = ja.hopping(ja.Basis(fibonacci, square(*size), count, momentum=(1, 2)))
    kernel, psi = terms_of(H).kernel(), random_state(H.shape[0])
    (own,) = kernel.tables
    assert bool(own.product_size("cpu")) == bool(own.product_size("gpu")) == few
    assert not own.product_size("tpu")
    program = jax.jit(lambda H, psi: H @ psi).lower(H, psi).compile()
    assert program.memory_analysis().temp_size_in_bytes < kernel.temporaries("cpu") * psi.nbytes
    assert_applies(H, program)


def test_the_jax_kernel_stores_no_pieces_of_long_rows(monkeypatch):
    monkeypatch.setenv("JAXANYONS_KERNEL", "xla")
    H = ja.hopping(ja.Basis(fibonacci, square(5, 4), 8, momentum=(1, 2)))
    psi, hops = random_state(H.shape[0]), terms_of(H).kernel().tables[0].passes[0].hops
    assert hops.main.shape[0] > 32 and len(hops.overflow) > 2
    program = jax.jit(lambda H, psi: H @ psi).lower(H, psi).compile()
    assert program.memory_analysis().temp_size_in_bytes < psi.nbytes
    assert_applies(H, program)


def test_sums_into_bins_without_a_scatter():
    rng = np.random.default_rng(0)
    items, indices = rng.normal(size=40_000), rng.integers(7, size=40_000).astype(np.int32)
    for sums in (gathers.by_comparison, gathers.by_sorting, gathers.bin_sums):
        np.testing.assert_allclose(
            sums(jnp.asarray(items), indices, 9), np.bincount(indices, items, 9)
        )


@pytest.mark.parametrize("length", [1, 31, 32, 33, 1024, 40_001])
def test_sorted_sums_keep_the_digits_of_small_bins(length, monkeypatch):
    """The bins hold from none to a quarter of the items, and their sums span thirty decades."""
    monkeypatch.setattr(gathers, "_SORTED_AT_ONCE", 1024)
    rng = np.random.default_rng(length)
    indices = (99 * rng.random(length) ** 3).astype(np.int32) // 2 * 2
    items = rng.uniform(1, 2, length) * 10.0 ** (-0.3 * indices)
    found = jax.jit(gathers.by_sorting, static_argnums=2)(items * (1 + 2j), indices, 99)
    np.testing.assert_allclose(found, np.bincount(indices, items, 99) * (1 + 2j), rtol=1e-13)


def test_correlations_on_a_gpu_do_not_compare_every_row_with_every_pair_of_sites(monkeypatch):
    basis = ja.Basis(fibonacci, square(5, 5), 3)
    psi = random_state(basis.dim)
    function = partial(ja.density_correlations, basis)
    on_cpu = function(psi)
    text = jax.jit(function).trace(psi).lower(lowering_platforms=("cuda",)).as_text()
    sizes = (math.prod(map(int, dims.split("x"))) for dims in re.findall(r"<([\dx]+)x\D", text))
    assert max(sizes) < 10 * math.comb(25, 3) and "scatter" not in text
    same = pretend(monkeypatch, "gpu")(function)(psi)
    np.testing.assert_allclose(same, on_cpu, rtol=1e-12)


@pytest.mark.parametrize("target", ["cpu", "gpu"])
@pytest.mark.parametrize("limit", ["ALWAYS_IN_STAGES", "WORD_BYTES"])
def test_words_in_stages(limit, target, monkeypatch):
    gc.collect()
    monkeypatch.setattr(building, limit, 8)
    jit = pretend(monkeypatch, target)
    basis = ja.Basis(fibonacci, square(3, 3), 6, momentum=(0, 1))
    H = every_term(basis)
    assert terms_of(ja.hopping(basis)).kernel().tables[0].passes[0].hops.staged
    assert_applies(H, jit(lambda H, psi: H @ psi))
    assert_gradients(basis, jit)


def test_words_in_stages_run_on_the_kernel_that_was_asked_for(kernel, monkeypatch):
    gc.collect()
    monkeypatch.setattr(building, "ALWAYS_IN_STAGES", 8)
    H = ja.hopping(ja.Basis(fibonacci, square(4, 2), 6))
    matvec = terms_of(H).kernel()
    program = jax.jit(lambda H, psi: H @ psi).lower(H, np.ones(H.shape[0])).as_text()
    assert matvec.tables[0].passes[0].hops.staged
    assert ("jaxanyons_product" in program) == (kernel == "native")
    assert kernel_name(matvec) == ("native" if kernel == "native" else "JAX")
    assert_applies(H)


@pytest.mark.parametrize(
    ("name", "lattice", "options"),
    [
        ("fib", chain(12), {"momentum": 3}),
        ("fib", chain(10), {}),
        ("fib", chain(9, False), {"ends": ("tau", "tau")}),
        ("fib", ladder(4, 3), {"momentum": 2}),
        ("fib", square(4, 3), {"momentum": (1, None)}),
        ("ising", honeycomb(2, 2), {"momentum": (1, None)}),
    ],
)
def test_paths_as_rows_give_the_same_operator(name, lattice, options, monkeypatch):
    """Stored states do not depend on the rows, so they carry one form over to the other."""

    def build():
        gc.collect()
        H = every_term(ja.Basis(by_name(name), lattice, lattice.n_sites, **options))
        return H, sector_of(H.basis)

    H, sector = build()
    psi, layout, levels = (
        random_state(sector.dim),
        sector.stored_layout(),
        np.linalg.eigvalsh(dense(H)),
    )
    before, after = (np.asarray(sector.to_stored(sector.embed(state))) for state in (psi, H @ psi))
    del H, sector
    monkeypatch.setattr(path_rows, "LEAST_FUSION_DIM", 0)
    H, sector = build()
    assert isinstance(sector.rows, path_rows.PathRows)
    image = H @ sector.extract(sector.from_stored(LazyArray.of(before), layout))
    np.testing.assert_allclose(sector.to_stored(sector.embed(image)), after, rtol=0, atol=1e-12)
    np.testing.assert_allclose(np.linalg.eigvalsh(dense(H)), levels, rtol=0, atol=1e-12)


def test_a_full_ring_of_fermionic_anyons_keeps_the_sign_of_a_translation(monkeypatch):
    """One of six fermions passes the other five, which shifts the golden chain's momenta by π."""

    def levels(model, anyons, momentum):
        gc.collect()
        basis = ja.Basis(model, chain(6), anyons, momentum=momentum)
        return np.linalg.eigvalsh(dense(ja.fusion_projector(basis, model.charges[0])))

    golden = levels(fibonacci, 6, 3)
    monkeypatch.setattr(path_rows, "LEAST_FUSION_DIM", 0)
    found = levels(by_name("fib*fermion"), {"(tau,f)": 6}, 0)
    np.testing.assert_allclose(found, golden, rtol=0, atol=1e-12)


def test_transformations_compose(kernel):
    basis = ja.Basis(fibonacci, square(4, 2), 4, momentum=(2, 1))
    hop, psi = ja.hopping(basis), random_state(basis.dim)
    matrix, ts = dense(hop), jnp.array([0.5, 2.0])

    def square_of(t):
        image = (t * hop) @ psi
        return (image.conj() @ image).real

    size = np.linalg.norm(matrix @ psi) ** 2
    np.testing.assert_allclose(jax.vmap(jax.grad(square_of))(ts), 2 * ts * size)
    np.testing.assert_allclose(
        jax.grad(lambda ts: jax.vmap(square_of)(ts).sum())(ts), 2 * ts * size
    )
    np.testing.assert_allclose(jax.hessian(square_of)(0.7), 2 * size)
    np.testing.assert_allclose(
        jax.jacfwd(hop.__matmul__, holomorphic=True)(psi), matrix, atol=1e-13
    )


def test_long_vectors_of_a_batch_go_one_by_one(kernel, monkeypatch):
    monkeypatch.setattr(multilinear, "FILLS_A_DEVICE", 0)
    H = ja.hopping(ja.Basis(fibonacci, square(2, 3), 2, momentum=(0, 0)))
    blocks = ja.momentum_blocks(H, [(0, 0), (1, 1)])
    images = blocks @ np.ones(blocks.shape)
    for momentum, dim, image in zip(blocks.momenta, blocks.dims, images, strict=True):
        block = ja.hopping(ja.Basis(fibonacci, square(2, 3), 2, momentum=momentum))
        np.testing.assert_allclose(image[:dim], dense(block).sum(axis=1), atol=1e-13)


def test_a_donated_start_is_updated_in_place(kernel):
    H = ja.hopping(ja.Basis(fibonacci, square(6, 6), 3))
    psi, start = jnp.asarray(random_state(H.shape[0])), jnp.ones(H.shape[0], complex)
    add = jax.jit(lambda kernel, psi, start: kernel.accumulate(psi, start), donate_argnums=2)
    place = start.unsafe_buffer_pointer()
    result = add(terms_of(H).kernel(), psi, start)
    assert result.unsafe_buffer_pointer() == place
    np.testing.assert_allclose(result, 1 + H.to_scipy() @ np.asarray(psi), rtol=0, atol=1e-13)


@pytest.mark.parametrize("devices", [None, 2])
def test_the_short_orbits_of_a_long_vector_are_added_in_their_place(kernel, devices):
    H = ja.hopping(ja.Basis(fibonacci, square(8, 8), 4, momentum=(0, 0), devices=devices))
    psi, layout = random_state(H.shape[0]), terms_of(H).target.layout
    assert layout.tail and H.shape[0] > multilinear.FILLS_A_DEVICE
    np.testing.assert_allclose(H @ psi, H.to_scipy() @ psi, rtol=0, atol=1e-13)


def test_an_operator_built_for_the_native_kernel_can_be_exported():
    from jax import export

    H = every_term(ja.Basis(fibonacci, square(3, 3), 4, momentum=(0, 0)))
    psi = random_state(H.shape[0])
    program = export.export(jax.jit(lambda psi: H @ psi), platforms=["cpu", "cuda"])(psi)
    assert "custom_call" not in program.mlir_module() and "scatter" not in program.mlir_module()
    np.testing.assert_allclose(program.call(psi), H.to_scipy() @ psi, rtol=0, atol=1e-13)
