"""Laughlin states in momentum sectors

N anyons with the exchange phase exp(iπα) form a Laughlin state in F = mN flux quanta, where
m = −α mod 2. Each further quantum adds a quasihole. With n of them and M fusion states, the
multiplet below the gap has the Chern number C = M binomial(N + n − 1, N − 1), and C F / N states.
For n = 0 that is the result of Kudo and Hatsugai, arXiv:2004.00859.

Hard-core bosons at half filling have m = 2, and so two states with C = 1. The π/3 anyons have
m = 5/3 and M = 3, and so five states with C = 3. In both cases the states are the copies of one
sector. In 12 flux quanta the anyons have seven quasiholes. Their lowest levels occur 4, 1 and 4
times, but cross others under a flux through the torus. So C is that of all 432 states.
"""

import math
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np

import jaxanyons as ja

THIRDS = ja.models.product(ja.models.cyclic(3, 4), ja.models.fermion())
# name: (model, charge, m, M)
ANYONS: dict[str, tuple[ja.models.AnyonModel, str | tuple[str, str], float, int]] = {
    "bosons": (ja.models.boson(), "b", 2, 1),
    "π/3 anyons": (THIRDS, ("1", "f"), 5 / 3, 3),
}
# (name, N, F, the length of the square torus)
CASES = (("bosons", 3, 6, 6), ("π/3 anyons", 3, 5, 5), ("π/3 anyons", 3, 12, 6))


def main(cases: Sequence[tuple[str, int, int, int]] = CASES, grid: int = 4) -> None:
    _, axes = plt.subplots(1, len(cases), figsize=(9, 3.6), layout="constrained")
    for ax, (name, N, F, L) in zip(axes, cases, strict=True):
        model, charge, m, M = ANYONS[name]
        basis = ja.Basis(model, ja.lattices.square(L, L), {charge: N}, field=F, momentum=(0, 0))
        H, expected = ja.hopping(basis), M * math.comb(N + round(F - m * N) - 1, N - 1)
        states = expected * F // N
        sectors = ja.sweep(H, states // len(basis.momenta) + 4)
        energies = np.array([sector.energies for sector in sectors.values()])
        chern = ja.chern_number(H, states, grid=grid)

        levels, copies = np.unique(energies.round(8), return_counts=True)
        lowest = [f"{E:.8f} × {n}" for E, n in zip(levels[:3], copies, strict=False)]
        print(f"{N} {name} in {F} flux quanta, {L}×{L}:", ", ".join(lowest))
        gap = chern.gaps.min()
        print(f"  {states} states below a gap of {gap:.3f}, C = {chern.value} (exact: {expected})")

        place = np.broadcast_to(np.arange(len(energies))[:, None], energies.shape)
        inside = energies <= np.sort(energies, axis=None)[states - 1]
        ax.scatter(place, energies, c=np.where(inside, "C3", "0.4").ravel(), marker="_")
        starts = [i for i, (_, ny) in enumerate(sectors) if ny == 0]
        ax.set_xticks(starts, [str(nx) for nx in range(len(starts))])
        ax.set(xlabel="sectors, by $n_x$ and then $n_y$")
        ax.set_title(f"{name}, $F$ = {F}\n{states} states, $C$ = {chern.value}")
    axes[0].set_ylabel("$E/t$")


if __name__ == "__main__":
    main()
    plt.savefig("laughlin_states.png")
