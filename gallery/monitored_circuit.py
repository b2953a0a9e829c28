"""A monitored circuit

An open chain of Fibonacci anyons starts as pairs that fuse to the vacuum. Each period visits the
even bonds and then the odd ones. It exchanges the two anyons in a random sense, and with the
probability p measures what they fuse to. A run has 4L periods.

With p = 0, half the chain has Page's entropy of a random state, (L/2) ln φ − 1/2 for large L, where
φ is the golden ratio. With p = 1 its entropy hardly grows with L. These chains are too short to
locate the transition between the two.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxanyons as ja

# The exchange and the projector on the vacuum, for one bond or stacked for all.
Gates = tuple[ja.Operator, ja.Operator]


@jax.jit
def run(gates: Gates, psi: jax.Array, rate: float, keys: jax.Array) -> jax.Array:
    """The last state. `keys` is (periods, bonds)."""

    def on_bond(psi: jax.Array, given: tuple[Gates, jax.Array]) -> tuple[jax.Array, None]:
        (exchange, vacuum), key = given
        sense, whether, outcome = jax.random.split(key, 3)
        clockwise = 1.0 * jax.random.bernoulli(sense)
        psi = ((1 - clockwise) * exchange + clockwise * exchange.adjoint()) @ psi
        measured = jax.random.bernoulli(whether, rate)
        psi = jax.lax.cond(measured, lambda: ja.measure([vacuum], psi, outcome)[1], lambda: psi)
        return psi, None

    return jax.lax.scan(lambda psi, own: jax.lax.scan(on_bond, psi, (gates, own)), psi, keys)[0]


def entropies(length: int, rate: float, runs: int, periods: int) -> list[float]:
    chain = ja.Basis(ja.models.fibonacci(), ja.lattices.chain(length, periodic=False), length)
    bonds, on_bond = [*range(0, length - 1, 2), *range(1, length - 1, 2)], np.eye(length)
    gates = [
        (ja.exchange(chain, x, x + 1), ja.local(chain, [0, 1], {"1": 1}, on_bond[x])) for x in bonds
    ]
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *gates)
    pairs = chain.product_state(range(length), fusion=(("1", "tau") * length)[: length - 1])
    keys = jax.random.split(jax.random.key(length), (runs, periods, len(bonds)))
    states = (run(stack, pairs, float(rate), own) for own in keys)
    return [ja.entanglement(chain, psi, range(length // 2)).entropy for psi in states]


def main(lengths: Sequence[int] = (8, 12, 16, 20), runs: int = 40) -> None:
    rates = [0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.6, 0.8, 1]
    _, ax = plt.subplots(figsize=(5.6, 3.8), layout="constrained")
    for L in lengths:
        found = np.array([entropies(L, rate, runs, 4 * L) for rate in rates])
        means, page = found.mean(axis=1), L / 2 * np.log((1 + 5**0.5) / 2) - 1 / 2
        print(f"L = {L}: {means[0]:.2f} at p = 0, Page {page:.2f}; {means[-1]:.2f} at p = 1")
        ax.errorbar(rates, means, found.std(axis=1, ddof=1) / runs**0.5, label=f"$L$ = {L}")
    ax.set(xlabel="rate of measurement $p$", ylabel="entropy of half the chain")
    ax.legend()


if __name__ == "__main__":
    main()
    plt.savefig("monitored_circuit.png")
