"""The spectrum of a pair near its threshold

A local probe makes anyons in pairs. If their exchange gives exp(±iπα), the spectrum rises from its
threshold as ω^α (Morampudi, Turner, Pollmann and Wilczek, Physical Review Letters, 2017, article
227201). Here a pair of no momentum is made on an empty torus, and α is fitted from 0.2 t to 0.8 t.

Semions, Fibonacci anyons and fermions follow their power; the broadening lifts the smallest values.
Where α is small the hard core matters, and its effect dies away only as ω^α, or for bosons as
1/ln ω. So an Ising pair can hardly be told from two hard-core bosons.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxanyons as ja

# {name: (model, α of a pair that fuses to the vacuum)}
PAIRS = {
    "hard-core bosons": (ja.models.boson(), 0),
    "Ising anyons": (ja.models.ising(), 1 / 8),
    "semions": (ja.models.semion(), 1 / 2),
    "Fibonacci anyons": (ja.models.fibonacci(), 4 / 5),
    "fermions": (ja.models.fermion(), 1),
}
THRESHOLD = -8  # both particles at the bottom of the band


def pair_spectrum(name: str, length: int, omegas: np.ndarray, broadening: float) -> np.ndarray:
    """A(ω) per cell, for pairs on the x bonds, with ω counted from the threshold."""
    basis = ja.Basis(PAIRS[name][0], ja.lattices.square(length, length), 2, momentum=(0, 0))
    create = ja.pair_creation(None, basis, weights=(1 / length, 0))
    pair = create @ np.eye(create.shape[1])[0]  # no charge runs round the empty torus
    H, energies = ja.hopping(basis), THRESHOLD + omegas
    return ja.spectral_function(H, pair, energies, broadening=broadening, tol=1e-3).values


def main(length: int = 400, broadening: float = 0.02) -> None:
    omegas = np.linspace(0.1, 1.2, 111)
    fitted = (omegas > 0.195) & (omegas < 0.805)
    _, ax = plt.subplots(figsize=(5.6, 4), layout="constrained")
    for name, (_, alpha) in PAIRS.items():
        values = pair_spectrum(name, length, omegas, broadening)
        exponent = np.polyfit(np.log(omegas[fitted]), np.log(values[fitted]), 1)[0]
        print(f"{name}: exponent {exponent:.2f}, α = {alpha:.3g}")
        (line,) = ax.loglog(omegas, values, label=name)
        law = np.interp(0.4, omegas, values) * (omegas / 0.4) ** alpha
        ax.loglog(omegas, law, ":", color=line.get_color())
    ax.set(xlabel="$ω / t$ above the threshold", ylabel="$A(ω)$ per cell", title="dotted: $ω^α$")
    ax.legend(fontsize="small")


if __name__ == "__main__":
    main()
    plt.savefig("pair_threshold.png")
