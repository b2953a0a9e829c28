"""The conformal spectrum of the golden chain

The low levels of H = −Σ P, in units of 2πv/L, are the scaling dimensions of the tricritical Ising
model (Feiguin et al., arXiv:cond-mat/0612341). The lines mark its six primary fields. Each level is
labelled by its topological sector, the charges inside the two boundaries of the ring.

No field of dimension below 2 has both the momentum and the sector of the ground state. So these two
symmetries keep the chain critical.
"""

from fractions import Fraction

import matplotlib.pyplot as plt
import numpy as np

import jaxanyons as ja

# {ends: the dimensions of the primary fields at momentum 0, and of those at momentum π}
PRIMARIES = {("1", "1"): (["0", "3"], ["7/8"]), ("tau", "tau"): (["1/5", "6/5"], ["3/40"])}


def main(length: int = 28) -> None:
    levels: dict[tuple[tuple[str, str], int], list[float]] = {}
    half, model, lattice = length // 2, ja.models.fibonacci(), ja.lattices.chain(length)
    for n in range(half + 1):
        ring = ja.Basis(model, lattice, length, momentum=n)
        count = max(5 - min(n, half - n), 2)  # more where the spectrum dips
        found = ja.eigsh(-ja.fusion_projector(ring, "1"), count, tol=1e-6)
        for energy, psi in zip(found.energies, found.states, strict=True):
            sectors = ja.boundary_probabilities(ring, psi)
            levels.setdefault((max(sectors, key=sectors.__getitem__), n), []).append(energy)

    # The first descendant of a field lies 2πv/L above it, at the next momentum.
    ground = levels[("1", "1"), 0][0]
    unit = levels[("tau", "tau"), half - 1][0] - levels[("tau", "tau"), half][0]

    _, ax = plt.subplots(figsize=(7, 4.4), layout="constrained")
    for (ends, primaries), colour in zip(PRIMARIES.items(), ("C0", "C1"), strict=True):
        own = {n: (np.array(E) - ground) / unit for (e, n), E in levels.items() if e == ends}
        points = np.array([(n, x) for n in own for x in own[n]])
        ax.plot(*points.T, "o", color=colour, label=f"ends ({ends[0]}, {ends[1]})")
        for n, texts in zip((0, half), primaries, strict=True):
            for text, exact in ((text, float(Fraction(text))) for text in texts):
                nearest = own[n][np.abs(own[n] - exact).argmin()]
                print(f"ends {ends}, momentum {n}: {nearest:.4f}, published {text}")
                ax.plot([n - 0.5, n + 0.5], [exact, exact], color=colour)
    ax.set(xlabel=f"momentum $n$, with $L$ = {length}", ylabel=r"$(E - E_0) L / 2 \pi v$")
    ax.legend(loc="lower center")


if __name__ == "__main__":
    main()
    plt.savefig("golden_spectrum.png")
