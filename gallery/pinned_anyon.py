"""An anyon pinned in place

To pin an anyon, cut the bonds of its site, so that it cannot leave. A potential on that site then
makes the states in which it is occupied the lowest. A state from `product_state` needs no potential
to stay so.

Here one Fibonacci anyon is pinned in the middle of a 3×3 disk, and a second one circles it. If the
two have the total charge c, a full turn gives the phase R[τ,τ,c]². That acts like a magnetic flux θ
through the ring of eight sites, whose levels are −2t cos((2πn + θ)/8).
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxanyons as ja

MODEL, DISK, DEPTH = ja.models.fibonacci(), ja.lattices.square(3, 3, periodic=(False, False)), 10


def levels(total: str) -> np.ndarray:
    basis = ja.Basis(MODEL, DISK, 2, ends=("1", total))
    t = np.ones((3, 3, 2))  # t[x, y, 0] is the bond to the right of (x, y), and t[x, y, 1] upwards
    t[1, 1] = t[0, 1, 0] = t[1, 0, 1] = 0
    well = np.zeros((3, 3))
    well[1, 1] = -DEPTH
    return ja.eigsh(ja.hopping(basis, t) + ja.potential(basis, well), k=8).energies + DEPTH


def ring(angle: float) -> np.ndarray:
    return np.sort(-2 * np.cos((2 * np.pi * np.arange(8) + angle) / 8))


def main() -> None:
    angles = np.linspace(-np.pi, np.pi, 101)
    _, ax = plt.subplots(figsize=(5.6, 3.8), layout="constrained")
    ax.plot(angles / np.pi, [ring(angle) for angle in angles], color="0.7")
    for total in MODEL.charges:
        found, angle = levels(total), float(np.angle(MODEL.R("tau", "tau", total)[0, 0] ** 2))
        print(f"total charge {total}: E_0 = {found[0]:.8f}, exact {ring(angle)[0]:.8f}")
        ax.plot(np.full(8, angle / np.pi), found, "o", label=f"total charge {total}")
    ax.set(xlabel="$θ / π$", ylabel="$E / t$", title="lines: a ring with a flux")
    ax.legend(loc="upper center", ncols=2, bbox_to_anchor=(0.5, -0.15))


if __name__ == "__main__":
    main()
    plt.savefig("pinned_anyon.png")
