"""SU(2)_k rings against the Bethe ansatz

A full ring of spin-½ anyons with H = −Σ P has the levels of an XXZ ring with the anisotropy cos γ,
where γ = π/(k + 2). The `ends` (a, b) choose that ring's sector: its total spin is |a − b|, and its
boundary is twisted by the angle 2γ(a + b + 1), less π if the length is odd. The Bethe equations
give its lowest level exactly.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import fsolve

import jaxanyons as ja

CASES = {4: (0, 0), 5: (0.5, 0.5), 6: (0.5, 1)}  # {k: ends}


def anyons(k: int, length: int, ends: tuple[float, float]) -> float:
    ring = ja.Basis(ja.models.su2(k), ja.lattices.chain(length), {0.5: length}, ends=ends)
    return float(ja.eigsh(-ja.fusion_projector(ring, 0), states=False).energies[0])


def bethe(k: int, length: int, ends: tuple[float, float]) -> float:
    (a, b), gamma = ends, np.pi / (k + 2)
    magnons = round(length / 2 - abs(a - b))
    twist = 2 * gamma * (a + b + 1) - np.pi * (length % 2)
    phases = 2 * np.pi * (np.arange(magnons) - (magnons - 1) / 2) + twist

    def theta(n: int, rapidities: np.ndarray) -> np.ndarray:
        return 2 * np.arctan(np.tanh(rapidities) / np.tan(n * gamma / 2))

    def equations(x: np.ndarray) -> np.ndarray:
        return length * theta(1, x) - theta(2, x[:, None] - x).sum(axis=1) - phases

    roots = fsolve(equations, gamma * phases / (np.pi * length), xtol=1e-12)
    return float(-np.sum(np.sin(gamma) * np.tan(gamma) / (np.cosh(2 * roots) - np.cos(gamma))))


def main(longest: int = 18) -> None:
    _, ax = plt.subplots(figsize=(5.6, 3.6), layout="constrained")
    for k, ends in CASES.items():
        # Unequal ends absorb an odd number of half spins.
        lengths = range(6 + (ends[0] != ends[1]), longest + 1, 2)
        ours, exact = (np.array([f(k, L, ends) for L in lengths]) for f in (anyons, bethe))
        print(f"k = {k}, L = {lengths[-1]}: {ours[-1]:.10f}, Bethe ansatz {exact[-1]:.10f}")
        (dots,) = ax.plot(lengths, ours / lengths, "o", label=f"$k$ = {k}, ends {ends}")
        ax.plot(lengths, exact / lengths, color=dots.get_color())
    ax.set(xlabel="anyons $L$", ylabel="$E_0 / L$", title="lines: the Bethe ansatz")
    ax.legend()


if __name__ == "__main__":
    main()
    plt.savefig("bethe_ansatz.png")
