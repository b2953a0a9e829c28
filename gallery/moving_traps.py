"""Braiding with moving traps

Four Fibonacci anyons of total charge 1 sit on an open 3×4 lattice. Anyons 1 and 4 are pinned. Traps
of depth 14 t carry 2 and 3 counter-clockwise round a ring of eight sites, until they have changed
places. Along each bond one trap fades while the next deepens.

```text
1 . 4
v 3 <
v . ^
> 2 ^
```

In the slow limit, the two trapped ground states are mixed by the braid matrix σ = F R F, up to a
phase. The infidelity of the evolution U is 1 − |Tr(σ† U)|² / 4, which counts lost anyons too. With
this `tol`, one below 1e-5 is known only in order of magnitude.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxanyons as ja

RING = [(1, 0), (2, 0), (2, 1), (2, 2), (1, 2), (0, 2), (0, 1), (0, 0), (1, 0)]
PINNED, DEPTH, MODEL = [(0, 3), (2, 3)], 14, ja.models.fibonacci()
F = MODEL.F("tau", "tau", "tau", "tau")
BRAID = F @ np.diag([MODEL.R("tau", "tau", c)[0, 0] for c in MODEL.charges]) @ F

basis = ja.Basis(MODEL, ja.lattices.square(3, 4, periodic=(False, False)), 4)
t = np.zeros((3, 4, 2))  # only the ring's bonds, so that 2 and 3 cannot tunnel past one another
for x, y in RING:
    t[x, y] = (x + 1, y) in RING, (x, y + 1) in RING


def hamiltonian(depths: jax.Array) -> ja.Operator:
    """`depths`, from 0 to 1, are those of the five traps on each anyon's way."""
    x, y = np.transpose([*PINNED, *RING[:5], *RING[4:]])
    wells = jnp.zeros((3, 4)).at[x, y].add(jnp.concatenate([jnp.ones(2), depths, depths]))
    # The constant changes only the overall phase, and halves ‖H‖ and so the work.
    return ja.hopping(basis, t) + ja.potential(basis, DEPTH * (0.5 - wells))


def linear(progress: jax.Array) -> jax.Array:
    return jnp.maximum(1 - abs(4 * progress - jnp.arange(5)), 0)


# Trapped anyons spread a little, so take the ground states that are nearest to the two trees.
trees = [basis.product_state([*PINNED, RING[0], RING[4]], (f, "tau", "1")) for f in MODEL.charges]
ground = ja.eigsh(hamiltonian(linear(jnp.zeros(()))), k=2).states
left, _, right = np.linalg.svd(np.array(trees) @ ground.conj().T)
QUBIT = left @ right @ ground


def infidelity(ramp: Callable[[jax.Array], jax.Array], duration: float, tol: float) -> jax.Array:
    def H(time: jax.Array) -> ja.Operator:
        return hamiltonian(ramp(time / duration))

    ends = jnp.stack([ja.evolve(H, psi, [duration], tol=tol).state for psi in QUBIT])
    return 1 - abs(jnp.vdot(BRAID, QUBIT.conj() @ ends.T)) ** 2 / 4


def main(durations: Sequence[float] = (8, 40, 100, 150, 165, 180, 250)) -> None:
    misses = [float(infidelity(linear, duration, tol=1e-3)) for duration in durations]
    for duration, miss in zip(durations, misses, strict=True):
        print(f"duration {duration}: infidelity {miss:.1e}")
    _, ax = plt.subplots(figsize=(5.6, 3.6), layout="constrained")
    ax.semilogy(durations, misses, "o-")
    ax.set(xlabel="duration, in $1/t$", ylabel="infidelity")


if __name__ == "__main__":
    main()
    plt.savefig("moving_traps.png")
