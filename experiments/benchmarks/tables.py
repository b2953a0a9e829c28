"""The time for the basis and the tables, in native matvecs: the median of three builds."""

import gc
import math
import os
import statistics
from pathlib import Path
from unittest import mock

import jax
import numpy as np

from jaxanyons.symmetry.native import twins

from .matvec import build, random_state
from .timing import figure, heading, row, side_by_side

SYSTEMS = [("boson", 6, 9), ("semion", 6, 8), ("fibonacci", 4, 15)]


def building(system: tuple[str, int, int], psi: jax.Array, expected: jax.Array) -> float:
    times: list[float] = []
    for _ in range(3):
        gc.collect()  # rows and tables are shared for as long as an operator lives
        H, seconds = build(*system)
        if not times:
            np.testing.assert_allclose(H @ psi, expected, atol=1e-12, rtol=0)
        times.append(seconds)
        del H
    return statistics.median(times)


def measure(name: str, count: int, length: int) -> None:
    system = name, count, length
    operators = [build(*system)[0]]
    psi = jax.device_put(random_state(operators[0].shape[0]))
    (matvec,) = side_by_side(lambda: operators[0] @ psi)
    expected = operators.pop() @ psi
    times = [building(system, psi, expected)]
    with mock.patch.object(twins, "_LEAST_ROWS", math.inf):
        times.append(building(system, psi, expected))
    with mock.patch.dict(os.environ, JAXANYONS_KERNEL="xla"):
        times.append(building(system, psi, expected))
    ratios = (f"{seconds / matvec:.0f}" for seconds in times)
    row(f"{name} N={count}, {length}×{length}", f"{len(psi):,}", figure(times[0]), *ratios)


def run(output: Path) -> None:
    heading("system", "dim", "seconds", "in matvecs", "without C++", "for an accelerator")
    for system in SYSTEMS:
        measure(*system)
