"""H @ psi in complex128, sector (1, 2), beside SciPy's CSR product and a bare gather-and-add."""

import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxanyons as ja
from jaxanyons._arrays import places_in_runs, spans
from jaxanyons.operators.hops import HopLister
from jaxanyons.solvers.eigen import lanczos

from .timing import compiled_memory, heading, row, side_by_side

SYSTEMS = [
    ("fibonacci", 4, 12),
    ("fibonacci", 6, 6),
    ("semion", 6, 7),
    ("fibonacci", 8, 5),
    ("ising", 8, 5),
]


def build(name: str, count: int, length: int) -> tuple[Any, float]:
    """The Hamiltonian, and the seconds that its basis and tables took."""
    model, lattice = getattr(ja.models, name)(), ja.lattices.square(length, length)
    hopping, basis, start = ja.hopping, ja.Basis, time.perf_counter()
    H = jax.block_until_ready(hopping(basis(model, lattice, count, momentum=(1, 2))))
    return H, time.perf_counter() - start


def random_state(length: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=2 * length).view(complex)


def hops_per_row(H: Any) -> float:
    sites, count = H.basis.lattice.n_sites, sum(H.basis.anyons.values())
    return 4 * count * (sites - count) / (sites - 1)


def gather_and_add(H: Any) -> Any:
    """The real hops, with every row cut or padded to their mean number, and no arithmetic."""
    rows, width = H._space.rows.sites.shape[1], round(hops_per_row(H))
    lister, sources = (
        HopLister(H._space.rows, None),
        np.tile(np.arange(rows, dtype="u4"), (width, 1)),
    )
    for hops in lister.chunks(np.arange(*span) for span in spans(0, rows, lister.rows_per_chunk)):
        slot = places_in_runs(np.unique(hops.targets, return_counts=True)[1])
        sources[slot[slot < width], hops.targets[slot < width]] = hops.sources[slot < width]

    @jax.jit
    def total(vector: jax.Array, sources: jax.Array) -> Any:
        return sum(vector.at[own].get(mode="promise_in_bounds") for own in sources)

    arrays = jax.device_put(
        (random_state(rows * H._space.system.fusion_dim).reshape(rows, -1), sources)
    )
    return lambda: total(*arrays)


def operator_bytes(H: Any) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(H))


def measure(name: str, count: int, length: int) -> float:
    H, building = build(name, count, length)
    matrix, on_host = H.to_scipy(), random_state(H.shape[0])
    psi = jax.device_put(on_host)
    np.testing.assert_allclose(H @ psi, matrix @ on_host, atol=1e-12, rtol=0)
    vector, kernel = H._embed(on_host), H._kernel()
    programs = (
        jax.jit(lambda H, psi: H @ psi).lower(H, psi),
        lanczos._step.lower(kernel, vector, vector, np.zeros(3)),
    )
    temporaries = [compiled_memory(p).temp_size_in_bytes / psi.nbytes for p in programs]
    recurrence = lanczos.Recurrence(kernel, vector, 0 * vector, 0.0)
    ours, scipy, limit, step = side_by_side(
        lambda: H @ psi, lambda: matrix @ on_host, gather_and_add(H), recurrence.advance
    )
    stored = matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
    row(
        f"{name} N={count}, {length}×{length}",
        H._space.system.fusion_dim,
        f"{H.shape[0]:,}",
        f"{1e3 * ours:.1f}",
        f"{scipy / ours:.2f}",
        f"{ours / limit:.2f}",
        f"{step / ours:.2f}",
        f"{building / ours:.0f}",
        f"{operator_bytes(H) / stored:.3f}",
        "{:.2f}, {:.2f}".format(*temporaries),
        f"{operator_bytes(H) / H.shape[0]:.0f} + {16 * (hops_per_row(H) + 2):.0f}",
        f"{stored / H.shape[0]:.0f} + {16 * (matrix.nnz / H.shape[0] + 1):.0f}",
    )
    return scipy / ours


def run(output: Path) -> None:
    heading(
        "system",
        "d",
        "dim",
        "matvec, ms",
        "CSR / matvec",
        "matvec / limit",
        "Lanczos step / matvec",
        "build / matvec",
        "memory / CSR's",
        "temporary vectors: matvec, step",
        "bytes per state: tables + vectors",
        "the same for CSR",
    )
    ratios = [measure(*system) for system in SYSTEMS]
    mean = np.exp(np.mean(np.log(ratios)))
    print(f"\nAgainst CSR: {mean:.2f}× in geometric mean, {min(ratios):.2f}× at worst.")
