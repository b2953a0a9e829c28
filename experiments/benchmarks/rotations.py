"""A ground state at k = 0 in its rotation sector, beside the same in the whole momentum sector."""

import math
import time
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np

from .timing import Figures, figure, heading, in_fresh_process, row, side_by_side, wait

# (model, anyons, length of the square torus, the m of the ground state)
SYSTEMS = (
    ("boson", 7, 8, 0),
    ("fermion", 9, 6, 0),
    ("semion", 6, 9, 3),
    ("fibonacci", 3, 48, 3),
    ("fibonacci", 4, 16, 0),
    ("fibonacci", 5, 9, 3),
    ("ising", 6, 7, 0),
    ("fibonacci", 6, 7, 0),
    ("fibonacci", 7, 6, 3),
    ("fibonacci", 8, 5, 0),
    ("fibonacci", 10, 5, 2),
    ("fibonacci", 4, 8, 0),
    ("fibonacci", 12, 4, 0),
)
ALLOWED = 1e-9


def ground_state(name: str, count: int, length: int, m: int | None) -> Figures:
    """The time counts the basis, the table, compilation and the search, but not the imports.

    Neither side takes half of its sector.
    """
    import jax

    import jaxanyons as ja
    from jaxanyons.space import sizes
    from jaxanyons.space.basis import sector_of

    model, lattice = getattr(ja.models, name)(), ja.lattices.square(length, length)
    Basis, hopping, eigsh = ja.Basis, ja.hopping, ja.eigsh
    wait(jax.device_put(0))
    start = time.perf_counter()
    H = hopping(basis := Basis(model, lattice, count, momentum=(0, 0), rotation=m))
    with mock.patch.object(sizes, "_LARGE", math.inf):
        found = eigsh(H, method="lanczos")
    seconds = time.perf_counter() - start
    psi = jax.device_put(found.states[0])
    (matvec,) = side_by_side(lambda: H @ psi, rounds=3, turn=0.2)
    counts = {"dim": basis.dim, "d": sector_of(basis).system.fusion_dim, "matvecs": found.matvecs}
    return {**counts, "seconds": seconds, "matvec": matvec, "energy": float(found.energies[0])}


def compare(*systems: tuple[str, int, int, int]) -> Iterator[Figures]:
    """Each search has a fresh process."""
    for name, count, length, m in systems:
        turned, whole = (
            in_fresh_process(ground_state, name, count, length, own) for own in (m, None)
        )
        ratios = {f"{key} ratio": turned[key] / whole[key] for key in ("seconds", "matvec", "dim")}
        yield {
            "name": f"{name} N={count}, {length}×{length}",
            **{key: whole[key] for key in ("d", "dim", "seconds")},
            **ratios,
            "matvecs": [turned["matvecs"], whole["matvecs"]],
            "error": abs(turned["energy"] - whole["energy"]),
            "allowed": ALLOWED,
        }


def run(output: Path) -> None:
    heading("system", "d", "whole dim", "whole, s", "ground state", "matvec", "vector", "matvecs")
    for found in compare(*SYSTEMS):
        np.testing.assert_array_less(found["error"], ALLOWED)
        ratios = (f"{found[f'{key} ratio']:.2f}" for key in ("seconds", "matvec", "dim"))
        counts = "{} and {}".format(*found["matvecs"])
        row(
            found["name"],
            found["d"],
            f"{found['dim']:,}",
            figure(found["seconds"]),
            *ratios,
            counts,
        )
