"""The charge-density wave of the half-filled two-leg Fibonacci ladder with repulsion V."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import jaxanyons as ja

from .paper import kept, options

# Kirchner et al., arXiv:2507.22115.
PUBLISHED_TRANSITION = 1.62
REPULSIONS = np.arange(0, 3.1, 0.5)


def structure_factors(length: int, repulsions: Sequence[float] | np.ndarray) -> np.ndarray:
    """For each V: S(π, π), S(π - 2π/L, π), and the momentum of the ground state.

    Reflecting x and y is a rotation, which takes k to -k. Beyond 8 rungs only the two momenta that
    a wave of period 2 can have are searched.
    """
    momenta = range(length // 2 + 1) if length <= 8 else (0, length // 2)
    model, lattice = ja.models.fibonacci(), ja.lattices.ladder(length)
    bases: dict[Any, ja.Basis] = {
        (n, None): ja.Basis(model, lattice, length, momentum=n) for n in momenta
    }
    basis, rows = bases[0, None], []
    for V in repulsions:
        H = ja.hopping(basis) + V * ja.repulsion(basis)
        results = ja.sweep(H, momenta=bases, states=True, tol=1e-6)
        momentum = min(results, key=lambda k: results[k].energies[0])
        S = ja.structure_factor(bases[momentum], results[momentum].states[0])
        rows.append([S[length // 2, 1], S[length // 2 - 1, 1], momentum[0]])
    return np.array(rows, dtype=float)


def main() -> None:
    arguments = options(__doc__, paper_sizes=False)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    print("V:", *(f"{V:6.1f}" for V in REPULSIONS))
    for length in (4, 6, 8, 10):
        compute = partial(structure_factors, length, REPULSIONS)
        peak, beside, momenta = kept(arguments.output, f"ladder {length}", compute).T
        order, ratio = peak / (2 * length), 1 - beside / peak
        print(f"L={length}, momenta {sorted(set(momenta.astype(int).tolist()))}")
        print("  ", *(f"{value:6.4f}" for value in order), " S(π, π) / sites")
        print("  ", *(f"{value:6.4f}" for value in ratio), " correlation ratio", flush=True)
        left.plot(REPULSIONS, order, "o-", markersize=3, label=f"L = {length}")
        right.plot(REPULSIONS, ratio, "o-", markersize=3)
    for ax, label in ((left, "$S(π, π)$ / sites"), (right, "$1 - S(π - 2π/L, π) / S(π, π)$")):
        ax.axvline(PUBLISHED_TRANSITION, color="0.4", linestyle="--", label="published transition")
        ax.set(xlabel="$V/t$", ylabel=label)
    left.legend(frameon=False)
    figure.savefig(arguments.output / "ladder.png", dpi=100)


if __name__ == "__main__":
    main()
