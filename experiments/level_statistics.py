"""Fig. 13 of arXiv:2206.14730: gap ratios of four particles on a torus, in three sectors."""

from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxanyons as ja

from .paper import PARTICLES, kept, options
from .spectra import whole_spectrum

# The length of the torus by default, and in the paper.
LENGTHS = {
    "Fibonacci anyons": (5, 6),
    "Ising anyons": (5, 6),
    "semions": (6, 8),
    "hard-core bosons": (7, 9),
}
SECTORS = ((0, 0), (0, 1), (1, 2))


def energies(
    particle: str, length: int, momentum: tuple[int, int], m: int | None = None
) -> np.ndarray:
    (model, t), lattice = PARTICLES[particle], ja.lattices.square(length, length)
    return whole_spectrum(
        ja.hopping(ja.Basis(model(), lattice, 4, momentum=momentum, rotation=m), t)
    )


def print_rotation_sectors(folder: Path, paper_sizes: bool) -> None:
    """The anyons at k = 0, by angular momentum. The bosons' couplings have no quarter turn."""
    print(f"\n{'particles':18}{'size':>5}{'m':>8}{'dim':>8}  degenerate  merged")
    for particle in list(LENGTHS)[:-1]:
        length = LENGTHS[particle][paper_sizes]
        for m in range(4):
            name = f"levels {particle} {length} 0 0 m {m}"
            levels = kept(folder, name, partial(energies, particle, length, (0, 0), m))
            ratios = ja.gap_ratios(levels)
            print(
                f"{particle:18}{length:3}×{length}{m:8}{len(levels):8}"
                f"{ratios.degeneracies:12}{ratios.mean:8.4f}",
                flush=True,
            )


def main() -> None:
    arguments = options(__doc__)
    figure, panels = plt.subplots(1, 3, figsize=(11, 3.4), sharey=True, layout="constrained")
    print(f"{'particles':18}{'size':>5}{'sector':>8}{'dim':>8}  degenerate  merged    kept")
    for particle, lengths in LENGTHS.items():
        length = lengths[arguments.paper_sizes]
        for panel, (nx, ny) in zip(panels, SECTORS, strict=True):
            name = f"levels {particle} {length} {nx} {ny}"
            levels = kept(arguments.output, name, partial(energies, particle, length, (nx, ny)))
            ratios, with_zeros = ja.gap_ratios(levels), ja.gap_ratios(levels, degenerate="keep")
            print(
                f"{particle:18}{length:3}×{length}  ({nx}, {ny}){len(levels):8}"
                f"{ratios.degeneracies:12}{ratios.mean:8.4f}{with_zeros.mean:8.4f}",
                flush=True,
            )
            density, edges = ratios.histogram(20)
            label = f"{particle}, {length}×{length}"
            panel.plot((edges[1:] + edges[:-1]) / 2, density, "o", markersize=3.5, label=label)

    r = np.linspace(0, 1, 200)
    for panel, sector in zip(panels, SECTORS, strict=True):
        for ensemble, style in (("Poisson", ":"), ("GOE", "--"), ("GUE", "-")):
            curve = ja.gap_ratio_density(r, ensemble)
            panel.plot(r, curve, style, color="0.3", linewidth=1, label=ensemble)
        panel.set(title=f"sector {sector}", xlabel="$r$", xlim=(0, 1), ylim=(0, 2.1))
    panels[0].set_ylabel("$P(r)$")
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside right center", frameon=False)
    figure.savefig(arguments.output / "level_statistics.png", dpi=100)
    print_rotation_sectors(arguments.output, arguments.paper_sizes)


if __name__ == "__main__":
    main()
