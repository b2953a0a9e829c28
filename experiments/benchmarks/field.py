"""The matvec of a magnetic sector, over that of a plain sector of the same size."""

import os
from functools import partial
from pathlib import Path
from unittest import mock

import jax.numpy as jnp
import numpy as np

import jaxanyons as ja

from .timing import heading, row, side_by_side

# (model, anyons, length of the square torus, flux quanta)
SYSTEMS = (
    ("boson", 6, 6, 12),
    ("boson", 5, 8, 8),
    ("semion", 6, 6, 12),
    ("fibonacci", 4, 12, 36),
    ("fibonacci", 6, 6, 6),
    ("fibonacci", 6, 6, 9),
)


def plain_twin(magnetic: ja.Basis) -> ja.Basis:
    """The same sites with no field, and with a cell as large as a period of the sectors."""
    (Lx, Ly), (px, py) = magnetic.lattice.size, np.array(magnetic.momenta).max(axis=0) + 1
    a, b = Lx // px, Ly // py
    cell = list(np.ndindex(a, b))
    bonds = [
        (i, cell.index(((x + dx) % a, (y + dy) % b)), (x + dx) // a, (y + dy) // b)
        for i, (x, y) in enumerate(cell)
        for dx, dy in ((1, 0), (0, 1))
    ]
    lattice = ja.lattices.Lattice(px, py, [(x / a, y / b) for x, y in cell], bonds)
    (count,) = magnetic.anyons.values()
    return ja.Basis(magnetic.model, lattice, count, momentum=magnetic.momentum)


def ratio(basis: ja.Basis) -> float:
    products = []
    for own in (basis, plain_twin(basis)):
        assert abs(own.dim / basis.dim - 1) < 1e-3
        H, psi = ja.hopping(own), np.random.default_rng(0).normal(size=own.dim) + 0j
        if own.dim < 200_000:
            np.testing.assert_allclose(H @ psi, H.to_scipy() @ psi, atol=1e-12, rtol=0)
        products.append(partial(H.__matmul__, jnp.asarray(psi)))
    magnetic, plain = side_by_side(*products)
    return magnetic / plain


def run(output: Path) -> None:
    heading("anyons", "torus", "field", "dim", "by default", "with XLA's kernel")
    for name, count, length, field in SYSTEMS:
        model, lattice = getattr(ja.models, name)(), ja.lattices.square(length, length)
        basis = ja.Basis(model, lattice, count, momentum=(1, 0), field=field)
        ratios = [ratio(basis)]
        with mock.patch.dict(os.environ, JAXANYONS_KERNEL="xla"):
            ratios.append(ratio(basis))
        system = f"{name} N={count}", f"{length}×{length}", field, f"{basis.dim:,}"
        row(*system, *(f"{own:.2f}" for own in ratios))
