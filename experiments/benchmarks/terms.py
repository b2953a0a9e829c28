"""The set-up of each term and one product with it, in matvecs of hopping; and sums of products."""

import functools
import gc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxanyons as ja

from .matvec import random_state
from .timing import figure, heading, row, seconds_of, side_by_side

models, square = ja.models, ja.lattices.square
SYSTEMS: dict[str, tuple[Any, ...]] = {
    "6 bosons, 8×8": (models.boson(), square(8, 8), 6, True),
    "6 semions, 7×7": (models.semion(), square(7, 7), 6, True),
    "9 fermions, kagome 3×3": (models.fermion(), ja.lattices.kagome(3, 3), 9, True),
    "5 Fibonacci, 7×7": (models.fibonacci(), square(7, 7), 5, True),
    "4 σ and a ψ, 7×6": (models.ising(), square(7, 6), {"sigma": 4, "psi": 1}, True),
    "7 bosons that share sites, 6×6": (models.boson(), square(6, 6), 7, False),
}
TERMS: dict[str, Callable[[ja.Basis], ja.Operator]] = {
    "hopping": ja.hopping,
    "interaction": lambda basis: ja.interaction(basis, lambda r: (1 + r) ** -3),
    "repulsion with weights": lambda basis: ja.repulsion(basis, np.ones(len(basis.lattice.bonds))),
    "fusion_projector": lambda basis: ja.fusion_projector(basis, basis.model.charges[0]),
}


def _set_up(model: Any, lattice: Any, anyons: Any, hard_core: bool) -> list[Any]:
    """The seconds for the basis and for each term, and then the operators."""
    gc.collect()  # rows and tables are shared for as long as an operator lives
    made: list[Any] = []
    basis = functools.partial(
        ja.Basis, model, lattice, anyons, momentum=(1, 2), hard_core=hard_core
    )
    times = [seconds_of(lambda: made.append(basis()))]
    times += [seconds_of(lambda term=term: made.append(term(made[0]))) for term in TERMS.values()]  # type: ignore[misc]
    return [times, made[1:]]


def sum_of_products(count: int) -> None:
    """Σ w_ij n_i P_j, of a density and a projector on a bond."""
    basis = ja.Basis(models.fibonacci(), square(6, 6), 3)
    rng, psi = np.random.default_rng(0), jax.device_put(random_state(basis.dim))
    factors = [
        (
            ja.potential(basis, rng.normal(size=(6, 6))),
            ja.fusion_projector(basis, "1", rng.normal(size=(6, 6, 2))),
        )
        for _ in range(count)
    ]
    total: list[Any] = []
    building = seconds_of(lambda: total.append(sum(a @ b for a, b in factors)))
    first = seconds_of(lambda: total[0] @ psi)
    np.testing.assert_allclose(total[0] @ psi, sum(a @ (b @ psi) for a, b in factors), atol=1e-9)
    (repeated,) = side_by_side(lambda: total[0] @ psi, rounds=3, turn=0.1)
    row(f"{count:,}", *map(figure, (building, first, repeated)))


def run(output: Path) -> None:
    heading("system", "dim", "basis", *(f"{name}: set-up, product" for name in TERMS))
    for name, system in SYSTEMS.items():
        builds = [_set_up(*system)[0] for _ in range(2)]
        times, operators = _set_up(*system)
        psi = jax.device_put(random_state(operators[0].shape[0]))
        products = side_by_side(
            *(functools.partial(H.__matmul__, psi) for H in operators), rounds=3, turn=0.1
        )
        basis, *terms = np.median([*builds, times], axis=0) / products[0]
        cells = (f"{a:.0f}, {b / products[0]:.2f}" for a, b in zip(terms, products, strict=True))
        row(name, f"{len(psi):,}", f"{basis:.0f}", *cells)
        del operators
    print()
    heading("products", "to add, s", "first matvec, s", "repeated, s")
    for count in 20, 200, 2000:
        sum_of_products(count)
