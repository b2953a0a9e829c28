"""The spectrum of a pair that is made from the vacuum, near its threshold.

Two free particles whose exchange gives exp(±iπα), with 0 < α ≤ 1, have a relative wave function
r^α at short distances, and so a spectrum that rises from its threshold as ω^α.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxanyons as ja

from .paper import options

# {name: (model, α of the vacuum channel)}. Hard-core bosons rise as 1 / ln² ω instead.
PAIRS = {
    "hard-core bosons": (ja.models.boson, 0),
    "Ising anyons": (ja.models.ising, 1 / 8),
    "semions": (ja.models.semion, 1 / 2),
    "Fibonacci anyons": (ja.models.fibonacci, 4 / 5),
    "fermions": (ja.models.fermion, 1),
}
THRESHOLD = -8  # both particles at the bottom of the band


def pair_spectrum(name: str, length: int, omegas: np.ndarray, broadening: float) -> np.ndarray:
    """A(ω) per cell, for pairs on the x bonds with no total momentum, with ω from the threshold."""
    basis = ja.Basis(PAIRS[name][0](), ja.lattices.square(length, length), 2, momentum=(0, 0))
    create = ja.pair_creation(None, basis, weights=(1 / length, 0))
    state = create @ np.eye(create.shape[1])[0]  # no charge runs round the empty torus
    energies = THRESHOLD + omegas
    return ja.spectral_function(
        ja.hopping(basis), state, energies, broadening=broadening, tol=1e-3
    ).values


def exponent(omegas: np.ndarray, values: np.ndarray) -> float:
    return float(np.polyfit(np.log(omegas), np.log(values), 1)[0])


def main() -> None:
    arguments, omegas = options(__doc__, paper_sizes=False), np.linspace(-0.2, 1.2, 141)
    figure, (plain, logs) = plt.subplots(1, 2, figsize=(8.4, 3.5), layout="constrained")
    fitted, above = (omegas > 0.195) & (omegas < 0.805), omegas > 0.095
    for name, (_, alpha) in PAIRS.items():
        values = pair_spectrum(name, 400, omegas, broadening=0.02)
        print(f"{name}: exponent {exponent(omegas[fitted], values[fitted]):.2f}, α = {alpha:.3g}")
        (line,) = plain.plot(omegas, values, label=name)
        logs.loglog(omegas[above], values[above], color=line.get_color())
        if alpha:
            law = np.interp(0.4, omegas, values) * (omegas[above] / 0.4) ** alpha
            logs.loglog(omegas[above], law, ":", color=line.get_color())
    plain.set(xlabel="$ω / t$ above the threshold", ylabel="$A(ω)$ per cell", ylim=(0, None))
    logs.set(xlabel="$ω / t$ above the threshold", title="dotted: $ω^α$")
    plain.legend(frameon=False, fontsize="small")
    figure.savefig(arguments.output / "pairs.png", dpi=100)


if __name__ == "__main__":
    main()
