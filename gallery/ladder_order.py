"""The half-filled Fibonacci ladder

L anyons hop on a ring of L rungs, and repel with the strength V. That orders them like a
checkerboard, which shows in the structure factor S at q = (π, π). The momentum is 0, where a
search of all sectors finds the ground state for up to 8 rungs.

At small V the order parameter falls about as 1/L, and from V/t = 2 it levels off. The curves on the
right cross nearer and nearer to the published transition, V/t ≈ 1.62 (Kirchner et al.,
arXiv:2507.22115), but these ladders are too short to fix it.
"""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np

import jaxanyons as ja

PUBLISHED_TRANSITION = 1.62


def structure_factor(ladder: ja.Basis, V: float) -> np.ndarray:
    """S(π, π) and S(π - 2π/L, π) in the ground state."""
    psi = ja.eigsh(ja.hopping(ladder) + V * ja.repulsion(ladder), tol=1e-6).states[0]
    half = ladder.lattice.size[0] // 2
    return np.asarray(ja.structure_factor(ladder, psi))[[half, half - 1], 1]


def main(lengths: Sequence[int] = (4, 6, 8, 10)) -> None:
    repulsions = np.arange(0, 3.1, 0.5)
    print("S(π, π) / sites at V =", *repulsions)
    _, (left, right) = plt.subplots(1, 2, figsize=(8.4, 3.4), layout="constrained")
    for length in lengths:
        ladder = ja.Basis(ja.models.fibonacci(), ja.lattices.ladder(length), length, momentum=0)
        peak, beside = np.transpose([structure_factor(ladder, V) for V in repulsions])
        print(f"L = {length}:", *(f"{value / (2 * length):.4f}" for value in peak))
        left.plot(repulsions, peak / (2 * length), ".-", label=f"$L$ = {length}")
        right.plot(repulsions, 1 - beside / peak, ".-")
    for ax, label in ((left, "$S(π, π)$ / sites"), (right, "$1 - S(π - 2π/L, π) / S(π, π)$")):
        ax.axvline(PUBLISHED_TRANSITION, color="0.4", linestyle="--", label="published transition")
        ax.set(xlabel="$V/t$", ylabel=label)
    left.legend()


if __name__ == "__main__":
    main()
    plt.savefig("ladder_order.png")
