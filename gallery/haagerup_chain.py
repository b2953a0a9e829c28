"""The Haagerup chain

The category H3 has no braiding. A ring is full of its anyon ρ, and H = −Σ P favours neighbours that
fuse to ρ, as in arXiv:2110.03008. The gaps at the momenta 0 and ±2π/3 close as 1/L, as in a
critical chain with a period of three sites.

The F-symbols are not part of the package. Download `FR_6_2_8/3` from Jacob Bridgeman's
[smallRankUnitaryFusionData](https://github.com/JCBridgeman/smallRankUnitaryFusionData), and give
the path of its `F.txt` as the argument.
"""

import sys
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np

import jaxanyons as ja

RHO = "4"  # after the three charges of dimension 1


def main(table: str, lengths: Sequence[int] = (9, 12), count: int = 6) -> None:
    model = ja.models.load(table)
    _, ax = plt.subplots(figsize=(5.6, 3.8), layout="constrained")
    for length, marker in zip(lengths, "xo+s", strict=False):
        ring = ja.Basis(model, ja.lattices.chain(length), {RHO: length}, momentum=0)
        sectors = ja.sweep(-ja.fusion_projector(ring, RHO), count)
        energies = np.array([sector.energies for sector in sectors.values()])
        gaps = (energies - energies.min()) * length
        print(f"L = {length}: E_0 = {energies.min():.8f}, first gap × L = {gaps[0, 1]:.4f}")
        momenta = np.arange(length).repeat(count) / length
        ax.plot(momenta, gaps.ravel(), marker, fillstyle="none", label=f"$L$ = {length}")
    ax.set_xticks([0, 1 / 3, 2 / 3, 1], ["0", "2π/3", "4π/3", "2π"])
    ax.set(xlabel="momentum", ylabel="$(E - E_0) L$")
    ax.legend(loc="lower right")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: python haagerup_chain.py path/to/F.txt")
    main(sys.argv[1])
    plt.savefig("haagerup_chain.png")
