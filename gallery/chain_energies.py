"""The energy of the Fibonacci and Ising chains

On a full ring nothing hops, and H = −Σ P favours neighbours that fuse to the vacuum. Conformal
field theory gives E_0/L = e − πvc/6L² + b/L⁴, and gaps in steps of 2πv/L. So a few short rings give
the energy per site e, the velocity v and the central charge c, with no exact value put in.

The published e are √5 − 3 and −1/2 − 1/π (Singh et al., arXiv:1311.0967). The Fibonacci, or golden,
chain has c = 7/10 (Feiguin et al., arXiv:cond-mat/0612341).
"""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np

import jaxanyons as ja

FIBONACCI = ja.models.fibonacci()
PUBLISHED = {FIBONACCI: 5**0.5 - 3, ja.models.ising(): -1 / 2 - 1 / np.pi}


def lowest(model: ja.models.AnyonModel, length: int, momentum: int) -> float:
    ring = ja.Basis(model, ja.lattices.chain(length), length, momentum=momentum)
    return float(ja.eigsh(-ja.fusion_projector(ring, "1"), states=False).energies[0])


def fit(lengths: Sequence[int], values: Sequence[float]) -> np.ndarray:
    """The coefficients of 1, 1/L² and 1/L⁴."""
    return np.polynomial.polynomial.polyfit(1 / np.square(lengths), values, 2)


def central_charge(lengths: Sequence[int]) -> float:
    # The lowest level of momentum L/2 + 1 is one step above that of momentum L/2.
    steps = [L * (lowest(FIBONACCI, L, L // 2 + 1) - lowest(FIBONACCI, L, L // 2)) for L in lengths]
    velocity = fit(lengths, steps)[0] / (2 * np.pi)
    slope = fit(lengths, [lowest(FIBONACCI, L, 0) / L for L in lengths])[1]
    return float(-6 * slope / (np.pi * velocity))


def main(lengths: Sequence[int] = (12, 16, 20, 24)) -> None:
    _, ax = plt.subplots(figsize=(5.6, 3.6), layout="constrained")
    for model, published in PUBLISHED.items():
        energies = [lowest(model, L, 0) / L for L in lengths]
        print(f"{model.name}: e = {fit(lengths, energies)[0]:.7f}, published {published:.7f}")
        ax.plot(1 / np.square(lengths), np.subtract(energies, published), "o-", label=model.name)
    print(f"fibonacci: c = {central_charge(lengths):.4f}, published 0.7")
    ax.set(xlabel="$1/L^2$", ylabel="$E_0/L$ minus the published $e$")
    ax.set(xlim=(0, None), ylim=(None, 0))
    ax.legend()


if __name__ == "__main__":
    main()
    plt.savefig("chain_energies.png")
