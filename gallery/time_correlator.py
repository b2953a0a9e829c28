"""A correlator in time

In a ground state of energy E, ⟨A(t) B⟩ = exp(iEt) ⟨ψ|A exp(−iHt) B|ψ⟩. So one evolution of B|ψ⟩
gives the correlator for any number of operators A, as overlaps.

Here A and B project on a bond of the Ising chain H = −Σ P. Ising anyons are Majorana modes, with
P_j = (1 + i γ_j γ_(j+1))/2, so Wick's theorem gives the exact answer.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxanyons as ja


def correlator(length: int, times: np.ndarray) -> np.ndarray:
    """(times, bonds): <P_j(t) P_m> - <P_j> <P_m>, where m is the middle bond."""
    chain = ja.Basis(ja.models.ising(), ja.lattices.chain(length, periodic=False), length)
    H = -ja.fusion_projector(chain, "1")
    ground = ja.eigsh(H)
    psi, energy = ground.states[0], ground.energies[0]

    kicked = np.array([ja.fusion_projector(chain, "1", w) @ psi for w in np.eye(length)[:-1]])
    kicked -= np.outer(kicked @ psi.conj(), psi)  # leaves the connected part
    run = ja.evolve(H - energy, kicked[length // 2 - 1], times, observe=lambda v: kicked.conj() @ v)
    return np.asarray(run.observed)


def wick(length: int, time: float) -> np.ndarray:
    energies, modes = np.linalg.eigh(1j * (np.eye(length, k=-1) - np.eye(length, k=1)))
    # G[a, b] = <γ_a(t) γ_b>
    G = 2 * (modes * (energies > 0) * np.exp(-1j * energies * time)) @ modes.conj().T
    m = length // 2 - 1
    return (G[:-1, m] * G[1:, m + 1] - G[:-1, m + 1] * G[1:, m]) / 4


def main(length: int = 30) -> None:
    times, middle = np.linspace(0, length / 4, 61), length // 2 - 1
    found, exact = correlator(length, times), np.array([wick(length, time) for time in times])
    print(f"largest difference from Wick's theorem: {np.abs(found - exact).max():.0e}")

    figure, (cone, cuts) = plt.subplots(1, 2, figsize=(8.4, 3.4), layout="constrained")
    image = cone.pcolormesh(np.arange(length - 1) - middle, times, np.abs(found) ** 0.5)
    figure.colorbar(image, label="$|C|^{1/2}$")
    cone.set(xlabel="distance", ylabel="time")
    for distance in (0, 2, 4):
        (line,) = cuts.plot(times, exact[:, middle + distance].real, label=f"distance {distance}")
        cuts.plot(times, found[:, middle + distance].real, ".", color=line.get_color())
    cuts.set(xlabel="time", ylabel="Re $C$", title="lines: Wick's theorem")
    cuts.legend()


if __name__ == "__main__":
    main()
    plt.savefig("time_correlator.png")
