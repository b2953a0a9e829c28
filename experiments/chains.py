"""Anyon chains H = -Σ P_vacuum: energies per site and the golden chain's central charge.

Conformal field theory gives E_0 / L = e - π v c / 6L² and gaps 2π v x / L. The velocity v comes
from the gap to a first descendant, so that no exact value is put in.
"""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np

import jaxanyons as ja

from .paper import options

# Singh et al., arXiv:1311.0967, Table II.
PUBLISHED = {"fibonacci": 5**0.5 - 3, "ising": -1 / 2 - 1 / np.pi}


def lowest(name: str, length: int, momentum: int) -> float:
    basis = ja.Basis(
        getattr(ja.models, name)(), ja.lattices.chain(length), length, momentum=momentum
    )
    return float(ja.eigsh(-ja.fusion_projector(basis, "1"), states=False).energies[0])


def in_inverse_squares(lengths: Sequence[int], values: np.ndarray) -> np.ndarray:
    """The coefficients of 1, 1/L² and 1/L⁴."""
    return np.polynomial.polynomial.polyfit(1 / np.square(lengths), values, 2)


def energies_per_site(name: str, lengths: Sequence[int]) -> np.ndarray:
    return np.array([lowest(name, length, 0) / length for length in lengths])


def golden_velocity(lengths: Sequence[int]) -> float:
    """The lowest level of momentum L/2 + 1 is the first descendant of that of momentum L/2."""
    gaps = [lowest("fibonacci", n, n // 2 + 1) - lowest("fibonacci", n, n // 2) for n in lengths]
    return float(in_inverse_squares(lengths, np.multiply(gaps, lengths) / (2 * np.pi))[0])


def central_charge(lengths: Sequence[int], energies: np.ndarray) -> float:
    return float(-6 * in_inverse_squares(lengths, energies)[1] / (np.pi * golden_velocity(lengths)))


def main() -> None:
    arguments, lengths = options(__doc__, paper_sizes=False), (12, 16, 20, 24)
    figure, ax = plt.subplots(figsize=(5, 3.4), layout="constrained")
    for name, published in PUBLISHED.items():
        energies = energies_per_site(name, lengths)
        limit = in_inverse_squares(lengths, energies)[0]
        print(f"{name}: energy per site {limit:.7f}, published {published:.7f}")
        if name == "fibonacci":
            print(f"{name}: central charge {central_charge(lengths, energies):.4f}, published 0.7")
        ax.plot(1 / np.square(lengths), energies - published, "o-", label=name)
    ax.set(
        xlabel="$1/L^2$", ylabel="$E_0/L$ minus the published limit", xlim=(0, None), ylim=(None, 0)
    )
    ax.legend(frameon=False)
    figure.savefig(arguments.output / "chains.png", dpi=100)


if __name__ == "__main__":
    main()
