"""The time of `pair_creation` for each hop, over that of `hopping` among the same anyons."""

from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxanyons as ja
from jaxanyons.interface.protocols import linear_map
from jaxanyons.kernels.hop_list import HopList
from jaxanyons.kernels.pieces import FIELDS, Entries
from jaxanyons.kernels.table import tables_in
from jaxanyons.tables.layers import pair_counts

from .timing import heading, row, side_by_side

# (model, anyons with the pair, side of the torus)
SYSTEMS = [("fibonacci", 4, 12), ("fibonacci", 6, 6), ("semion", 6, 7), ("fibonacci", 8, 5)]


def hop_count(operator: ja.Operator) -> int:
    """In slots, a hop is a piece with the first pair of an entry."""
    (table,), count = tables_in(operator), 0
    depths = pair_counts(Entries(*np.reshape(table.matrices.entries, (-1, FIELDS)).T))
    for hops in (own.hops for own in table.passes):
        if isinstance(hops, HopList):
            count += int(hops.starts[-1])
            continue
        for own in (hops.main, *hops.overflow):
            count += int(np.isin(own.pairs, 1 + depths.cumsum() - depths).sum())
    return count


def measure(name: str, count: int, length: int) -> None:
    model, lattice = getattr(ja.models, name)(), ja.lattices.square(length, length)
    source, target = (ja.Basis(model, lattice, n, momentum=(1, 2)) for n in (count - 2, count))
    H, B = ja.hopping(target), ja.pair_creation(source, target)
    random = np.random.default_rng(0)
    fewer, more = (random.normal(size=basis.dim) + 0j for basis in (source, target))
    np.testing.assert_allclose(B @ fewer, B.to_scipy() @ fewer, atol=1e-12, rtol=0)
    # Each adds to a vector that is already there, as in a solver.
    add = jax.jit(lambda kernel, x, y: kernel.accumulate(x, y), donate_argnums=2)
    cases = [(H, more, H), (B, fewer, B), (B.adjoint(), more, B)]
    spaces = [linear_map(own).space for own in (H, B.adjoint())]
    inputs = [spaces[state is fewer].embed(state) for _, state, _ in cases]
    sums = [0 * inputs[i] for i in (0, 0, 1)]
    kernels = [linear_map(operator).kernel() for operator, _, _ in cases]

    def product(i: int) -> jax.Array:
        sums[i] = add(kernels[i], inputs[i], sums[i])
        return sums[i]

    times = side_by_side(*(partial(product, i) for i in range(3)))
    hopping, forward, back = (t / hop_count(case[2]) for t, case in zip(times, cases, strict=True))
    ratios = forward / hopping, back / hopping, times[1] / times[0]
    row(f"{name} N={count}, {length}×{length}", f"{target.dim:,}", *(f"{r:.2f}" for r in ratios))


def run(output: Path) -> None:
    heading("target", "dim", "B, per hop", "B†, per hop", "B / H, whole")
    for system in SYSTEMS:
        measure(*system)
