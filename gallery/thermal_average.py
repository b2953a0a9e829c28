"""A thermal average from a random state

In a large space, a single random state |r⟩ stands for the whole trace. The normalised state
exp(−βH/2)|r⟩ then gives any thermal average at the temperature 1/β, with an error that falls as one
over the root of the number of occupied levels. So it is best at high temperatures. For the energy
and the specific heat, `thermodynamics` does this with error bars.

Here the observable is the probability that two neighbours in the Ising chain H = −Σ P fuse to the
vacuum. An odd number of Ising anyons are free Majorana modes, which give the exact answer.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxanyons as ja


def from_a_random_state(length: int, betas: np.ndarray) -> np.ndarray:
    """(betas, bonds)."""
    lattice = ja.lattices.chain(length, periodic=False)
    chain = ja.Basis(ja.models.ising(), lattice, length, ends=("1", "sigma"))
    random = np.random.default_rng(0).normal(size=(chain.dim, 2)) @ (1, 1j)
    run = ja.evolve(
        -ja.fusion_projector(chain, "1"),
        random,
        betas / 2,
        imaginary=True,
        observe=lambda psi: ja.fusion_probabilities(chain, psi)["1"].ravel()[:-1],
    )
    return np.asarray(run.observed)


def majorana(length: int, beta: float) -> np.ndarray:
    energies, modes = np.linalg.eigh(1j * (np.eye(length, k=-1) - np.eye(length, k=1)))
    G = 2 * (modes / (1 + np.exp(-beta * energies))) @ modes.conj().T  # <γ_a γ_b>
    return (1 + 1j * G.diagonal(1)).real / 2


def main(length: int = 41) -> None:
    betas = np.linspace(0, 1.5, 13)
    found, exact = (
        from_a_random_state(length, betas),
        np.array([majorana(length, b) for b in betas]),
    )
    for beta, errors in list(zip(betas, found - exact, strict=True))[::4]:
        print(f"β = {beta:.1f}: largest error {np.abs(errors).max():.4f}")

    _, ax = plt.subplots(figsize=(5.6, 3.6), layout="constrained")
    for bond, name in ((0, "first bond"), (1, "second bond"), (length // 2, "middle bond")):
        (line,) = ax.plot(betas, exact[:, bond], label=name)
        ax.plot(betas, found[:, bond], "o", color=line.get_color())
    ax.set(xlabel="$β$", ylabel="probability of the vacuum", title="lines: exact")
    ax.legend()


if __name__ == "__main__":
    main()
    plt.savefig("thermal_average.png")
