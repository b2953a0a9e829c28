"""Fig. 15 of arXiv:2206.14730: four particles released from a zigzag on a torus of width 2."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np

import jaxanyons as ja

from .paper import PARTICLES, kept, options


def column_density(particle: str, length: int, times: np.ndarray) -> np.ndarray:
    model, t = PARTICLES[particle]
    basis = ja.Basis(model(), ja.lattices.square(length, 2), 4)
    psi = basis.product_state([(length // 2 - 2 + i, i % 2) for i in range(4)])
    result = ja.evolve(ja.hopping(basis, t), psi, times, observe=basis.density, tol=1e-8)
    return np.asarray(result.observed).sum(axis=2)


def main() -> None:
    arguments = options(__doc__)
    length, duration = (30, 50) if arguments.paper_sizes else (16, 25)
    times = np.linspace(0, duration, 4 * duration + 1)
    figure, panels = plt.subplots(1, 5, figsize=(11, 3.6), sharey=True, layout="constrained")
    print(f"{'particles':18}  standard deviation of the column density over the last fifth")
    for particle, panel in zip(PARTICLES, panels, strict=True):
        name = f"quench {particle} {length}"
        density = kept(arguments.output, name, partial(column_density, particle, length, times))
        print(f"{particle:18}  {density[times >= 0.8 * duration].std():.4f}", flush=True)
        image = panel.pcolormesh(
            range(length), times, density, vmin=0, vmax=10 / length, cmap="magma"
        )
        panel.set(title=particle, xlabel="column")
    panels[0].set_ylabel("time")
    figure.colorbar(image, ax=panels, extend="max", label="particles per column")
    figure.savefig(arguments.output / "quench.png", dpi=100)


if __name__ == "__main__":
    main()
