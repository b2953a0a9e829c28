"""Matvecs for a ground state in a few vectors, beside one pass that keeps them all."""

from pathlib import Path

import numpy as np

from .timing import heading, row

# (model, lattice, anyons, momentum)
SYSTEMS = [
    ("fibonacci", (5, 5), 5, (1, 2)),
    ("fibonacci", (8, 8), 4, (0, 0)),
    ("boson", (9, 9), 4, (1, 2)),
]
VECTORS = (3, 4, 6)


def run(output: Path) -> None:
    import jaxanyons as ja

    heading("system", "dim", "one pass", *(f"in {count} vectors" for count in VECTORS))
    for name, (lx, ly), n, k in SYSTEMS:
        basis = ja.Basis(getattr(ja.models, name)(), ja.lattices.square(lx, ly), n, momentum=k)
        H = ja.hopping(basis)
        whole, *others = (ja.eigsh(H, max_vectors=count) for count in (None, *VECTORS))
        for result in others:
            np.testing.assert_allclose(result.energies, whole.energies, atol=1e-10, rtol=0)
        counts = (f"{r.matvecs} ({r.matvecs / whole.matvecs:.2f}×)" for r in others)
        row(f"{name} N={n}, {lx}×{ly}, {k}", f"{basis.dim:,}", whole.matvecs, *counts)
