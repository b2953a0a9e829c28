"""The stiffness, from a flux

A flux through a ring twists its boundary by the angle θ = 2π × `flux`. The stiffness, or Drude
weight, is D = (L/2) d²E_0/dθ². `jax.grad` gives the first derivative exactly, and a difference of
two of those gives the second.

Hard-core bosons at half filling, with the repulsion V = 2t cos μ, are the XXZ chain. As L grows its
D tends to the Bethe ansatz value πt sin(μ) / (4μ(π − μ)).

For other particles, first find the momentum of the ground state with `sweep`. On a torus, divide D
by the number of cells in y.
"""

from collections.abc import Sequence

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxanyons as ja


def stiffness(ring: ja.Basis, V: float, step: float = 1e-2) -> float:
    def energy(angle: float) -> jax.Array:
        hopping = ja.hopping(ring, flux=(angle / (2 * np.pi), 0))
        return ja.ground_energy(hopping + V * ja.repulsion(ring))

    slope = jax.grad(energy)
    return float(ring.lattice.size[0] / 2 * (slope(step) - slope(-step)) / (2 * step))


def bethe(V: np.ndarray) -> np.ndarray:
    mu = np.arccos(V / 2)
    return np.pi * np.sin(mu) / (4 * mu * (np.pi - mu))


def main(lengths: Sequence[int] = (8, 12, 20)) -> None:
    repulsions, fine = np.linspace(-1.5, 1.5, 7), np.linspace(-1.9, 1.9, 100)
    print("V:     ", *(f"{V:6.1f}" for V in repulsions))
    print("exact: ", *(f"{D:6.4f}" for D in bethe(repulsions)))
    _, ax = plt.subplots(figsize=(5.6, 3.6), layout="constrained")
    ax.plot(fine, bethe(fine), color="0.3", label="Bethe ansatz")
    for length in lengths:
        ring = ja.Basis(ja.models.boson(), ja.lattices.chain(length), length // 2, momentum=0)
        found = [stiffness(ring, V) for V in repulsions]
        print(f"L = {length:2}:", *(f"{D:6.4f}" for D in found))
        ax.plot(repulsions, found, "o", fillstyle="none", label=f"$L$ = {length}")
    ax.set(xlabel="$V/t$", ylabel="stiffness $D/t$")
    ax.legend()


if __name__ == "__main__":
    main()
    plt.savefig("stiffness.png")
