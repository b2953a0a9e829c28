"""The lowest level of all 36 sectors of six Fibonacci anyons on 6×6, from a cold process."""

from pathlib import Path

import numpy as np

from .timing import Figures, heading, in_fresh_process, row, side_by_side

# From a search that solved every sector, with its state and a measured residual.
LOWEST = {
    (0, 0): -19.4180300960,
    (1, 0): -18.7232862941,
    (5, 1): -18.5258154466,
    (3, 3): -16.6612475455,
}


def search() -> Figures:
    import jaxanyons as ja

    basis = ja.Basis(ja.models.fibonacci(), ja.lattices.square(6, 6), 6, momentum=(0, 0))
    results = ja.sweep(ja.hopping(basis))
    return {
        "lowest": [float(results[momentum].energies[0]) for momentum in LOWEST],
        "solved": sum(result.copied_from is None for result in results.values()),
        "matvecs": sum(result.matvecs for result in results.values()),
    }


def run(output: Path) -> None:
    import jax

    from .matvec import build, random_state

    H, _ = build("fibonacci", 6, 6)
    psi = jax.device_put(random_state(H.shape[0]))
    heading("sectors solved", "matvecs", "seconds", "in bare matvecs", "peak GB")
    for _ in range(3):
        (before,), found = side_by_side(lambda: H @ psi), in_fresh_process(search)
        matvec = (before + side_by_side(lambda: H @ psi)[0]) / 2
        np.testing.assert_allclose(found["lowest"], list(LOWEST.values()), atol=1e-9, rtol=0)
        row(
            found["solved"],
            f"{found['matvecs']:,}",
            f"{found['wall']:.1f}",
            f"{found['wall'] / matvec:,.0f}",
            f"{found['peak'] / 1e9:.2f}",
        )
