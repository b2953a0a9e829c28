"""H @ psi in complex128, sector (1, 2), beside SciPy's CSR matrix and a bare gather-and-add."""

import ctypes
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jaxanyons as ja
from jaxanyons.interface.protocols import linear_map
from jaxanyons.kernels.hop_list import HopList
from jaxanyons.kernels.native import library
from jaxanyons.kernels.table import tables_in
from jaxanyons.operators.operator import terms_of
from jaxanyons.runtime import native
from jaxanyons.solvers import lanczos
from jaxanyons.solvers.vectors import is_on_cpu

from .timing import compiled_memory, figure, heading, row, side_by_side

SYSTEMS = [
    ("fibonacci", 4, 12),
    ("fibonacci", 6, 6),
    ("semion", 6, 7),
    ("fibonacci", 8, 5),
    ("ising", 8, 5),
]


def build(name: str, count: int, length: int, height: int = 0) -> tuple[ja.Operator, float]:
    """The Hamiltonian, and the seconds that its basis and tables took. The default is a square."""
    model, lattice = getattr(ja.models, name)(), ja.lattices.square(length, height or length)
    hopping, basis, start = ja.hopping, ja.Basis, time.perf_counter()
    H = jax.block_until_ready(hopping(basis(model, lattice, count, momentum=(1, 2))))
    return H, time.perf_counter() - start


def random_state(length: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=2 * length).view(complex)


def hops_per_row(H: ja.Operator) -> float:
    sites, count = H.basis.lattice.n_sites, sum(H.basis.anyons.values())
    return 4 * count * (sites - count) / (sites - 1)


def compile_like_the_kernel(path: Path, target: Path) -> None:
    kernel = library.source()
    source = kernel._replace(path=path, headers=(*kernel.headers, kernel.path.parent))
    native.compile_library(source, target, native.compilers()[0][0])


def gather_and_add(H: ja.Operator, psi: jax.Array) -> Callable[[], jax.Array] | None:
    """The native kernel's hops among full orbits, with no arithmetic; None for the JAX kernel."""
    kernel = terms_of(H).kernel()
    (table,), d = tables_in(kernel), kernel.layout.fusion_dim
    if not isinstance(hops := table.passes[0].hops, HopList):
        return None
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(folder, "limit.cc"), Path(folder, "limit.so")
        source.write_text(
            f'#define D {d}\n#include "{Path(__file__).with_name("gather_and_add.cc")}"'
        )
        compile_like_the_kernel(source, built)
        name, handler = str(built), ctypes.CDLL(str(built)).gather_and_add
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    call = jax.jit(jax.ffi.ffi_call(name, jax.ShapeDtypeStruct((kernel.layout.head,), psi.dtype)))
    return lambda: call(hops.starts, hops.sources, psi)


def operator_bytes(H: ja.Operator) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(H))


def measure(name: str, count: int, length: int) -> float:
    H, _ = build(name, count, length)
    matrix, on_host = H.to_scipy(), random_state(H.shape[0])
    psi = jax.device_put(on_host)
    np.testing.assert_allclose(H @ psi, matrix @ on_host, atol=1e-12, rtol=0)
    vector, kernel = linear_map(H).space.embed(on_host), linear_map(H).kernel()
    recurrence = lanczos.Recurrence(linear_map(H), vector + 0)
    step = lanczos._step.lower(kernel, vector, vector, recurrence.scalars, is_on_cpu(vector))
    temporaries = compiled_memory(step).temp_size_in_bytes / psi.nbytes

    def advance() -> jax.Array:
        recurrence.advance()
        return recurrence.current

    spare, factors = vector + 0, jax.device_put(np.array([1, 1 / np.linalg.norm(on_host)]))
    orthogonalise = jax.jit(lanczos.in_place(kernel, is_on_cpu(vector)), donate_argnums=0)

    def passes() -> jax.Array:
        """What a step does beside its product: an overlap, an update and a norm."""
        nonlocal spare
        spare = orthogonalise(spare, vector, factors)[0]
        return spare

    with mock.patch.dict(os.environ, JAXANYONS_KERNEL="xla"):
        in_jax = ja.hopping(H.basis)
    np.testing.assert_allclose(in_jax @ psi, matrix @ on_host, atol=1e-12, rtol=0)
    limit = gather_and_add(H, psi)
    ours, scipy, xla, *bare = side_by_side(
        lambda: H @ psi,
        lambda: matrix @ on_host,
        lambda: in_jax @ psi,
        *([limit] if limit else []),
    )
    # These differ by less than the host's load changes in a second, so their turns are short.
    product, stepping, beside = side_by_side(lambda: H @ psi, advance, passes, rounds=40, turn=0.08)
    stored = matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
    row(
        f"{name} N={count}, {length}×{length}",
        terms_of(H).target.layout.fusion_dim,
        f"{H.shape[0]:,}",
        figure(1e3 * ours),
        f"{scipy / ours:.2f}",
        f"{ours / bare[0]:.2f}" if bare else "",
        f"{scipy / xla:.2f}",
        f"{stepping / product:.2f}",
        f"{beside / product:.2f}",
        f"{operator_bytes(H) / stored:.3f}, {operator_bytes(in_jax) / stored:.3f}",
        f"{temporaries:.2f}",
    )
    return scipy / ours


def run(output: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        if jax.default_backend() == "cpu" and library.obstacle() is None:
            start = time.perf_counter()
            compile_like_the_kernel(library.source().path, Path(folder, "kernel.so"))
            print(f"Building the native kernel takes {time.perf_counter() - start:.1f} s, once.\n")
    heading(
        "system",
        "fusion states",
        "dim",
        "matvec, ms",
        "CSR / matvec",
        "matvec / limit",
        "CSR / JAX kernel",
        "Lanczos step / matvec",
        "its passes / matvec",
        "memory / CSR's: ours, JAX kernel",
        "temporary vectors",
    )
    build("boson", 5, 7)  # so that no row pays for imports, or for building the native listing
    ratios = [measure(*system) for system in SYSTEMS]
    mean = np.exp(np.mean(np.log(ratios)))
    print(f"\nAgainst CSR: {mean:.2f}× in geometric mean, {min(ratios):.2f}× at worst.")
