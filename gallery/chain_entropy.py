"""Central charges from the entanglement

In the ground state of a critical ring of L anyons, n neighbours have the entropy
S = (c/3) ln[(L/π) sin(πn/L)] + s. The fit uses n ≥ L/4, since shorter regions have corrections that
raise c.

The golden chain H = −Σ P is the tricritical Ising model, with c = 7/10. With the opposite sign it
is the three-state Potts model, with c = 4/5 (Feiguin et al., arXiv:cond-mat/0612341).
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxanyons as ja


def main(length: int = 24) -> None:
    ring = ja.Basis(ja.models.fibonacci(), ja.lattices.chain(length), length, momentum=0)
    sizes = np.arange(1, length // 2 + 1)
    log_chords, fitted = (
        np.log(length / np.pi * np.sin(np.pi * sizes / length)),
        sizes >= length / 4,
    )

    _, ax = plt.subplots(figsize=(5.6, 3.6), layout="constrained")
    for sign, name, published in ((-1, "H = −Σ P", 7 / 10), (1, "H = +Σ P", 4 / 5)):
        psi = ja.eigsh(sign * ja.fusion_projector(ring, "1")).states[0]
        entropies = np.array([ja.entanglement(ring, psi, range(n)).entropy for n in sizes])
        c, s = np.polyfit(log_chords[fitted] / 3, entropies[fitted], 1)
        print(f"{name}: c = {c:.4f}, published {published}")
        (dots,) = ax.plot(log_chords, entropies, "o", label=name)
        ax.plot(log_chords, c / 3 * log_chords + s, color=dots.get_color())
    ax.set(xlabel=rf"$\ln[(L/\pi) \sin(\pi n/L)]$, with $L$ = {length}", ylabel="entropy")
    ax.legend()


if __name__ == "__main__":
    main()
    plt.savefig("chain_entropy.png")
