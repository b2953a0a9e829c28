"""Entanglement in a chain of Fibonacci anyons that are braided at random, and measured.

The open chain starts as pairs in the vacuum channel. Each period visits the even bonds and then the
odd ones. It exchanges the two anyons in a random sense, and with the probability p measures what
they fuse to.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxanyons as ja

from .paper import options

LENGTHS, RATES = (8, 12, 16, 20), (0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.6, 0.8, 1)
# The exchange and the projector on the vacuum, for one bond or stacked for all.
Gates = tuple[ja.Operator, ja.Operator]


@jax.jit
def trajectory(gates: Gates, psi: jax.Array, rate: float, keys: jax.Array) -> jax.Array:
    """The last state. `keys` is (periods, bonds)."""

    def on_bond(psi: jax.Array, given: tuple[Gates, jax.Array]) -> tuple[jax.Array, None]:
        (exchange, vacuum), key = given
        sense, whether, outcome = jax.random.split(key, 3)
        clockwise = 1.0 * jax.random.bernoulli(sense)
        psi = ((1 - clockwise) * exchange + clockwise * exchange.adjoint()) @ psi
        measured = jax.random.bernoulli(whether, rate)
        return jax.lax.cond(
            measured, lambda: ja.measure([vacuum], psi, outcome)[1], lambda: psi
        ), None

    return jax.lax.scan(lambda psi, own: jax.lax.scan(on_bond, psi, (gates, own)), psi, keys)[0]


def entropies(length: int, rate: float, samples: int, periods: int) -> np.ndarray:
    """That of the left half, at the end of each of `samples` trajectories."""
    chain = ja.Basis(ja.models.fibonacci(), ja.lattices.chain(length, periodic=False), length)
    bonds = [*range(0, length - 1, 2), *range(1, length - 1, 2)]
    gates = [
        (ja.exchange(chain, x, x + 1), ja.local(chain, [0, 1], {"1": 1}, np.eye(length)[x]))
        for x in bonds
    ]
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *gates)
    pairs = chain.product_state(range(length), fusion=(("1", "tau") * length)[: length - 1])
    keys = jax.random.split(jax.random.key(length), (samples, periods, len(bonds)))
    states = (trajectory(stack, pairs, float(rate), own) for own in keys)
    return np.array([ja.entanglement(chain, psi, range(length // 2)).entropy for psi in states])


def main() -> None:
    arguments, samples = options(__doc__, paper_sizes=False), 40
    figure, (by_rate, by_length) = plt.subplots(1, 2, figsize=(8.4, 3.5), layout="constrained")
    found = np.array([[entropies(n, p, samples, 4 * n) for p in RATES] for n in LENGTHS])
    means, errors = found.mean(axis=2), found.std(axis=2, ddof=1) / np.sqrt(samples)
    for length, mean, error in zip(LENGTHS, means, errors, strict=True):
        print(
            f"L = {length}:",
            *(f"{m:.2f} ± {e:.2f}" for m, e in zip(mean, error, strict=True)),
            sep="  ",
        )
        by_rate.errorbar(RATES, mean, error, marker=".", label=f"$L$ = {length}")
    for rate, mean, error in list(zip(RATES, means.T, errors.T, strict=True))[::2]:
        by_length.errorbar(LENGTHS, mean, error, marker=".", label=f"$p$ = {rate}")
    by_rate.set(xlabel="rate of measurement $p$", ylabel="entropy of half the chain")
    by_length.set(xlabel="anyons $L$", xticks=LENGTHS)
    for ax in (by_rate, by_length):
        ax.legend(frameon=False, fontsize="small")
    figure.savefig(arguments.output / "monitored.png", dpi=100)


if __name__ == "__main__":
    main()
