"""The low levels of the Haagerup chain against momentum.

The ring is full of the anyon ρ of the category H3, which has no braiding, and H = -Σ P_ρ, as in
arXiv:2110.03008. The table of F-symbols is not part of the package.
"""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxanyons as ja

from .benchmarks.timing import peak_bytes
from .paper import options

RHO = "4"  # after the vacuum and the two other charges of dimension 1


def hamiltonian(model: ja.models.AnyonModel, length: int) -> ja.Operator:
    ring = ja.Basis(model, ja.lattices.chain(length), {RHO: length}, momentum=0)
    return -ja.fusion_projector(ring, RHO)


def levels(model: ja.models.AnyonModel, length: int, count: int) -> np.ndarray:
    """(momenta, count): the lowest of each sector."""
    return np.array([own.energies for own in ja.sweep(hamiltonian(model, length), count).values()])


def main() -> None:
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("table", type=Path, help="the F-symbols of H3, or their folder")
    parser.add_argument("--ground", type=int, metavar="L", help="only one ring's ground state")
    arguments = options(__doc__, paper_sizes=False, own=[parser])
    model, start = ja.models.load(arguments.table), time.perf_counter()
    if arguments.ground:
        H = hamiltonian(model, arguments.ground)
        energy, seconds = ja.eigsh(H).energies[0], time.perf_counter() - start
        print(
            f"{H.shape[0]:,} states: E = {energy:.8f}, {seconds:.0f} s, {peak_bytes() / 1e9:.1f} GB"
        )
        return
    figure, ax = plt.subplots(figsize=(5.6, 3.8), layout="constrained")
    for length, marker in ((9, "x"), (12, "o")):
        energies = levels(model, length, 6)
        gaps = (energies - energies.min()) * length
        print(
            f"L = {length}: E_0 = {energies.min():.8f}, and (E - E_0) L by momentum",
            gaps.round(3),
            sep="\n",
        )
        momenta = np.arange(length).repeat(gaps.shape[1]) / length
        ax.plot(momenta, gaps.ravel(), marker, fillstyle="none", label=f"$L$ = {length}")
    ax.set_xticks([0, 1 / 3, 2 / 3, 1], ["0", "2π/3", "4π/3", "2π"])
    ax.set(xlabel="momentum", ylabel="$(E - E_0) L$")
    ax.legend(frameon=False, loc="lower right")
    figure.savefig(arguments.output / "haagerup.png", dpi=100)


if __name__ == "__main__":
    main()
