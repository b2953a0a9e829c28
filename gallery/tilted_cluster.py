"""Tilted clusters

A square torus need not follow the axes. With the periods (a, b) and (−b, a) it has a² + b² sites,
which fills in the sizes between 9, 16, 25 and 36. If a and b have no common factor, steps along x
visit every site. The torus is then one line of cells, in which a step along y is a long bond.

Free fermions check the construction: their energy is a sum over the allowed wave vectors. The
energy of Fibonacci anyons follows one curve, tilted or not.
"""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np

import jaxanyons as ja


def cluster(a: int, b: int) -> ja.lattices.Lattice:
    if b == 0:
        return ja.lattices.square(a, a)
    if np.gcd(a, b) > 1:
        raise ValueError(f"{a} and {b} have a common factor, so one line of cells is not enough")
    sites = a**2 + b**2
    m = a * pow(b, -1, sites) % sites  # (m, 1) is a period too
    bonds = [(0, 0, 1, 0), (0, 0, -m, 1)]
    return ja.lattices.Lattice(sites, 1, [(0, 0)], bonds, vectors=[(1, 0), (m, 1)])


def ground_energy(model: ja.models.AnyonModel, a: int, b: int, count: int) -> float:
    basis = ja.Basis(model, cluster(a, b), count, momentum=(0, 0))
    return min(float(sector.energies[0]) for sector in ja.sweep(ja.hopping(basis)).values())


def free_fermions(a: int, b: int, count: int) -> float:
    sites = a**2 + b**2
    waves = {
        ((a * i - b * j) % sites, (b * i + a * j) % sites) for i, j in np.ndindex(sites, sites)
    }
    return float(np.sort(-2 * np.cos(2 * np.pi / sites * np.array([*waves])).sum(1))[:count].sum())


PERIODS = [(3, 0), (3, 1), (3, 2), (4, 0), (4, 1), (5, 0), (5, 1), (5, 2), (5, 3), (6, 0), (6, 1)]


def main(periods: Sequence[tuple[int, int]] = PERIODS, count: int = 4) -> None:
    _, ax = plt.subplots(figsize=(5.6, 3.8), layout="constrained")
    for a, b in periods:
        models = ja.models.fibonacci(), ja.models.fermion()
        anyons, fermions = (ground_energy(model, a, b, count) for model in models)
        sites, exact = a**2 + b**2, free_fermions(a, b, count)
        print(
            f"{sites:2} sites: Fibonacci {anyons:.6f}, fermions {fermions:.6f}, exact {exact:.6f}"
        )
        for energy, colour in ((anyons, "C0"), (fermions, "C1")):
            ax.plot(sites, energy, "D" if b else "s", color=colour)
    ax.set(xlabel="sites", ylabel=f"energy of {count} particles", title="diamonds: tilted clusters")
    ax.legend(["Fibonacci anyons", "fermions"])


if __name__ == "__main__":
    main()
    plt.savefig("tilted_cluster.png")
