"""Beyond Fig. 13 of arXiv:2206.14730: gap ratios near E = 1 of four Fibonacci anyons on 8×8."""

import numpy as np

import jaxanyons as ja
from jaxanyons.interface.results import Eigenpairs

from .paper import options

# A mirror with complex conjugation keeps the first, and no symmetry keeps the second.
SECTORS = ((0, 1), (1, 2))


def summary(levels: Eigenpairs) -> str:
    """The error of the mean is from ten blocks of ratios, since neighbours share a gap."""
    energies, ratios = levels.energies, ja.gap_ratios(levels.energies)
    error = np.std([block.mean() for block in np.array_split(ratios.ratios, 10)], ddof=1) / 10**0.5
    return (
        f"E from {energies[0]:.4f} to {energies[-1]:.4f}, {ratios.degeneracies} degeneracies, "
        f"mean ratio {ratios.mean:.3f} ± {error:.3f}, residuals to {levels.residuals.max():.0e}, "
        f"{levels.matvecs:,} matvecs"
    )


def main() -> None:
    folder = options(__doc__, paper_sizes=False).output / "level-window"
    basis = ja.Basis(ja.models.fibonacci(), ja.lattices.square(8, 8), 4, momentum=SECTORS[0])
    sectors = ja.sweep(ja.hopping(basis), 500, near=1.0, momenta=SECTORS, checkpoint=folder)
    for momentum, levels in sectors.items():
        print(f"{momentum}: {summary(levels)}")


if __name__ == "__main__":
    main()
