"""The largest Fibonacci sectors, with their peak memory beside the estimate of `jaxanyons info`."""

import time
from pathlib import Path

import numpy as np

import jaxanyons as ja
from jaxanyons.interface.protocols import linear_map
from jaxanyons.solvers.lanczos import Recurrence
from jaxanyons.solvers.vectors import random_vector
from jaxanyons.space import sizes
from jaxanyons.space.basis import sector_of

from .timing import Figures, figure, heading, in_fresh_process, peak_text, row


def job(kind: str, count: int, length: int, dtype: str, m: int | None = None) -> Figures:
    lattice = ja.lattices.square(length, length)
    basis = ja.Basis(
        ja.models.fibonacci(), lattice, count, momentum=(0, 0), rotation=m, dtype=dtype
    )
    H = ja.hopping(basis)
    if kind == "one product":
        psi = basis.product_state([(i // 2, 3 * (i % 2)) for i in range(count)])
        outcome = f"‖Hψ‖² = {np.linalg.norm(H @ psi) ** 2:.6f}"
    elif kind == "ground state":
        result = ja.eigsh(H)
        outcome = f"E = {result.energies[0]:.10f}, residual {result.residuals[0]:.0e}, "
        outcome += f"{result.matvecs} matvecs"
    else:
        vector = random_vector(linear_map(H), 0)
        recurrence = Recurrence(linear_map(H), vector)
        for _ in range(3):
            start = time.perf_counter()
            recurrence.advance()
            ((_, beta),) = recurrence.read()
        outcome = f"β = {beta:.4f}, {figure(time.perf_counter() - start)} s a step"
    estimate = sizes.estimate(sector_of(basis).setup).peak(3 if kind == "ground state" else 2)
    return {"dim": basis.dim, "outcome": outcome, "estimate": estimate}


JOBS = [
    ("one product", 8, 6, "complex128"),
    ("three Lanczos steps", 6, 10, "complex128"),
    ("ground state", 8, 6, "complex128"),
    ("ground state", 8, 6, "complex64"),
    *(("ground state", 9, 6, "complex128", m) for m in range(4)),
    ("ground state", 10, 6, "complex128", 0),
]


def run(output: Path) -> None:
    heading("system", "dim", "job", "seconds", "peak GB", "estimate, GB", "outcome")
    for kind, count, length, dtype, *m in JOBS:
        result = in_fresh_process(job, kind, count, length, dtype, *m)
        memory = peak_text(result), figure(result["estimate"] / 1e9)
        name = f"N={count}, {length}×{length}, {dtype}" + "".join(f", m={own}" for own in m)
        row(name, f"{result['dim']:,}", kind, figure(result["wall"]), *memory, result["outcome"])
