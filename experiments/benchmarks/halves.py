"""Searches in half of a sector, and `eigvalsh` of its real matrix, beside the whole sector."""

import math
import time
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np

from .timing import Figures, figure, heading, in_fresh_process, peak_bytes, row, side_by_side, wait

# (model, anyons, length of the square torus, momentum, rotation)
System = tuple[str, int, int, tuple[int, int], int | None]
SEARCHED: tuple[System, ...] = (
    ("boson", 8, 6, (1, 2), None),
    ("fermion", 6, 9, (1, 2), None),
    ("semion", 6, 8, (0, 1), None),
    ("fibonacci", 4, 15, (0, 1), None),
    ("fibonacci", 6, 6, (0, 1), None),
    ("fibonacci", 6, 6, (1, 1), None),
    ("fibonacci", 6, 7, (0, 1), None),
    ("fibonacci", 8, 5, (0, 1), None),
    ("semion", 6, 9, (0, 0), 3),
    ("fibonacci", 7, 6, (0, 0), 3),
)
DENSE: tuple[System, ...] = (
    ("boson", 4, 6, (1, 2), None),
    ("fibonacci", 4, 5, (0, 1), None),
    ("fibonacci", 3, 10, (1, 1), None),
)
ALLOWED = 1e-9


def solved(system: System, halves: bool, dense: bool) -> Figures:
    """The time and the memory count the basis, the tables and compilation, but not the imports."""
    import jax

    import jaxanyons as ja
    from jaxanyons.solvers.eigen import dense as lapack
    from jaxanyons.space import sizes

    name, count, length, momentum, m = system
    model, lattice = getattr(ja.models, name)(), ja.lattices.square(length, length)
    Basis, hopping, eigsh, eigvalsh = ja.Basis, ja.hopping, ja.eigsh, ja.eigvalsh
    wait(jax.device_put(0))
    least, before, start = 0 if halves else math.inf, peak_bytes(), time.perf_counter()
    with (
        mock.patch.object(sizes, "_LARGE", least),
        mock.patch.object(lapack, "_MADE_REAL_FROM", least),
    ):
        H = hopping(basis := Basis(model, lattice, count, momentum=momentum, rotation=m))
        if dense:
            energies = eigvalsh(H)
        else:
            wait((found := eigsh(H, method="lanczos")).states)
            energies = found.energies
        figures = {"seconds": time.perf_counter() - start, "memory": peak_bytes() - before}
        if halves and not dense:
            figures["step"] = _step_ratio(H)
    return {"dim": basis.dim, "energies": energies.tolist(), **figures}


def _step_ratio(H: object) -> float:
    from jaxanyons.interface.halves import halved
    from jaxanyons.interface.protocols import linear_map
    from jaxanyons.solvers.lanczos import Recurrence
    from jaxanyons.solvers.vectors import random_vector

    def step(recurrence: Recurrence) -> object:
        recurrence.advance()
        return recurrence.current

    a, b = (
        Recurrence(own, random_vector(own, 0)) for own in (halved(linear_map(H)), linear_map(H))
    )
    half, whole = side_by_side(lambda: step(a), lambda: step(b), turn=0.2)
    return half / whole


def compare(*systems: System, dense: bool = False) -> Iterator[Figures]:
    """Each side has a fresh process."""
    for system in systems:
        half, whole = (in_fresh_process(solved, system, own, dense) for own in (True, False))
        name, count, length, momentum, m = system
        yield {
            "name": f"{name} N={count}, {length}×{length}, {momentum}"
            + f", m={m}" * (m is not None),
            **{key: whole[key] for key in ("dim", "seconds")},
            **{f"{key} ratio": half[key] / whole[key] for key in ("seconds", "memory")},
            "step ratio": half.get("step"),
            "error": float(np.abs(np.subtract(half["energies"], whole["energies"])).max()),
            "allowed": ALLOWED,
        }


def run(output: Path) -> None:
    for job, systems in (("ground state", SEARCHED), ("eigvalsh", DENSE)):
        heading(job, "dim", "whole, s", "time", "memory on the host", "Lanczos step")
        for found in compare(*systems, dense=systems is DENSE):
            np.testing.assert_array_less(found["error"], ALLOWED)
            ratios = (found[f"{key} ratio"] for key in ("seconds", "memory", "step"))
            texts = (f"{own:.2f}" if own else "" for own in ratios)
            row(found["name"], f"{found['dim']:,}", figure(found["seconds"]), *texts)
        print()
