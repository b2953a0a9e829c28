"""Low levels by momentum and angular momentum

Four Fibonacci anyons hop on a square torus. A quarter turn keeps the momenta Γ and M, and a half
turn keeps X, so their levels have an angular momentum m. The turn acts on the anyons by the
modular S matrix.

The same call gives one anyon m = 3 at rest. Its spin is h = 2/5, so m + h is -3/5 modulo 4.
"""

import matplotlib.pyplot as plt

import jaxanyons as ja


def main(count: int = 4, length: int = 8, levels: int = 3) -> None:
    model, lattice, half = ja.models.fibonacci(), ja.lattices.square(length, length), length // 2
    path = [(n, 0) for n in range(half)] + [(half, n) for n in range(half)]
    path += [(n, n) for n in range(half, 0, -1)]
    H = ja.hopping(ja.Basis(model, lattice, count, momentum=(0, 0)))
    found = ja.sweep(H, levels, momenta=path, rotations=True)

    _, ax = plt.subplots(figsize=(7, 4.4), layout="constrained")
    labelled = set()
    for (momentum, (m, n)), result in found.items():
        if n > 1:
            print(f"momentum {momentum}, m = {m} of {n}: {result.energies[0]:.8f}")
        label = f"m = {m}" if n > 1 else "no turn"
        places = [path.index(momentum) + 0.18 * (m - (n - 1) / 2)] * len(result.energies)
        marker, colour = ("os^v"[m], f"C{m}") if n > 1 else ("_", "0.4")
        name = None if label in labelled else label
        ax.scatter(places, result.energies, marker=marker, color=colour, label=name)
        labelled.add(label)
    ax.set_xticks([0, half, 2 * half], ["Γ", "X", "M"])
    ax.set(xlabel="momentum", ylabel="$E$", title=f"{count} Fibonacci anyons on {length}×{length}")
    ax.legend()

    alone = ja.hopping(ja.Basis(model, lattice, 1, momentum=(0, 0)))
    for (_, (m, _)), result in ja.sweep(alone, momenta=[(0, 0)], rotations=True).items():
        for energy in result.energies:
            print(f"one anyon at rest: m = {m}, E = {energy:.8f}")


if __name__ == "__main__":
    main()
    plt.savefig("angular_momenta.png")
