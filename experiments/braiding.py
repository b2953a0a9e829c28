"""Moving traps exchange two of four Fibonacci anyons on a disk, slowly and then optimally.

y=3   1 . 4      Anyons 2 and 3 go counter-clockwise round the ring, four bonds each, and so
y=2   v 3 <      change places. Along a bond, one trap fades while the next deepens. Nothing
y=1   v . ^      hops on or off the other sites: anyons 1 and 4 are pinned, and the wall in the
y=0   > 2 ^      middle keeps 2 and 3 from tunnelling past one another.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxanyons as ja

RING = [(1, 0), (2, 0), (2, 1), (2, 2), (1, 2), (0, 2), (0, 1), (0, 0)]
PINNED = [(0, 3), (2, 3)]
SHAPE, LEGS, HARMONICS = (3, 4), 4, 6
GOAL, OVERLAP = 1e-3, 3.0


def exact_braid() -> np.ndarray:
    """σ_2 = F R F, on the trees in which anyons 1 and 2 fuse to 1 and to τ."""
    golden = (1 + np.sqrt(5)) / 2
    F = np.array([[1 / golden, golden**-0.5], [golden**-0.5, -1 / golden]])
    return F @ np.diag(np.exp(1j * np.pi * np.array([-4, 3]) / 5)) @ F


def infidelity(gate: Any) -> Any:
    """1 - |Tr(σ_2† gate)|² / 4. It ignores the overall phase, and counts leakage."""
    return 1 - abs((exact_braid().conj() * gate).sum()) ** 2 / 4


def trap_depths(shape: jax.Array, progress: jax.Array) -> jax.Array:
    """The depths, from 0 to 1, of the five traps on an anyon's way, as `progress` goes from 0 to 1.

    `shape` (LEGS, 2, HARMONICS) bends each leg's fading and deepening; zeros give a linear ramp.
    """
    leg = jnp.clip(jnp.floor(LEGS * progress).astype(int), 0, LEGS - 1)
    u = LEGS * progress - leg
    bend = jnp.exp(shape[leg] @ jnp.cos(jnp.pi * jnp.arange(HARMONICS) * u))
    # Bending the odds, not the depth, keeps every trap within the depth of the plain ramp's.
    plain = jnp.stack([1 - u, u])
    depths = plain * bend / (plain * bend + (1 - plain))
    return jnp.zeros(LEGS + 1).at[leg + jnp.arange(2)].set(depths)


def landscape(shape: jax.Array, progress: jax.Array) -> jax.Array:
    """The potential on the lattice, in units of the traps' depth."""
    values = np.zeros(SHAPE)
    values[tuple(np.transpose(PINNED))] = -1
    x, y = np.transpose([*RING[: LEGS + 1], *RING[LEGS:], RING[0]])
    return jnp.asarray(values).at[x, y].add(-jnp.tile(trap_depths(shape, progress), 2))


def exchange(depth: float) -> Callable[..., jax.Array]:
    """column(tree, shape, duration, tol): one column of the exchange's 2 × 2 matrix."""
    lattice = ja.lattices.square(*SHAPE, periodic=(False, False))
    basis = ja.Basis(ja.models.fibonacci(), lattice, 4)
    t = np.zeros((*SHAPE, 2))
    for x, y in RING:
        t[x, y] = (x + 1, y) in RING, (x, y + 1) in RING
    hops = ja.hopping(basis, t)

    def hamiltonian(shape: jax.Array, progress: Any) -> Any:
        # The constant changes only the overall phase, and halves ‖H‖ and so the work.
        return hops + ja.potential(basis, depth * (landscape(shape, progress) + 0.5))

    # Trapped anyons spread a little: take the ground states nearest to the two sharp trees.
    sites = [*PINNED, RING[0], RING[LEGS]]
    trees = np.array([basis.product_state(sites, (f, "tau", "1")) for f in ("1", "tau")])
    ground = np.asarray(ja.eigsh(hamiltonian(plain_ramp(), 0.0), k=2).states)
    left, _, right = np.linalg.svd(trees @ ground.conj().T)
    qubit = jnp.asarray(left @ right @ ground)

    def column(tree: int, shape: jax.Array, duration: float, tol: float) -> jax.Array:
        time = jnp.asarray(duration, float)  # as an array, so that all durations share a program
        run = ja.evolve(lambda t: hamiltonian(shape, t / time), qubit[tree], [duration], tol=tol)
        return qubit.conj() @ run.state

    return column


def plain_ramp() -> jax.Array:
    return jnp.zeros((LEGS, 2, HARMONICS))


def optimise(loss: Callable[[jax.Array], Any], shape: jax.Array, evaluations: int) -> jax.Array:
    """L-BFGS from `shape`, until the loss is half the goal."""
    # Backtracking here, rather than inside optax, compiles the evolution and its adjoint once.
    evaluate = jax.jit(jax.value_and_grad(lambda shape: jnp.log(loss(shape))))
    optimiser = optax.lbfgs(linesearch=None)
    state, (value, gradient) = optimiser.init(shape), evaluate(shape)
    update, step = jax.jit(optimiser.update), None
    for count in range(1, evaluations + 1):
        print(f"evaluation {count}: infidelity {jnp.exp(value):.2e}", flush=True)
        if jnp.exp(value) < GOAL / 2 or count == evaluations:
            break
        if step is None:
            step, state = update(gradient, state, shape)
            step *= -jnp.sign(jnp.vdot(step, gradient)) / jnp.maximum(1, jnp.abs(step).max())
        trial = evaluate(shape + step)
        if trial[0] < value:
            shape, (value, gradient), step = shape + step, trial, None
        else:
            step /= 3
    return shape


def draw(results: dict[str, Any], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, (speed, traps) = plt.subplots(1, 2, figsize=(8.5, 3.2), layout="constrained")
    speed.loglog(results["durations"], results["plain"], "o-", markersize=3, label="linear ramp")
    speed.loglog(results["duration"], results["shaped"], "*", markersize=11, label="shaped traps")
    speed.axhline(GOAL, color="0.6", linewidth=0.8)
    speed.set(xlabel="duration", ylabel="infidelity")
    speed.legend(frameon=False)
    progress = jnp.linspace(0, 1, 401)
    for shape, style in ((results["shape"], {}), (plain_ramp(), {"color": "0.8", "zorder": 0})):
        depths = jax.vmap(trap_depths, (None, 0))(jnp.asarray(shape), progress)
        traps.plot(results["duration"] * progress, results["depth"] * depths, **style)
    traps.set(xlabel="time", ylabel="depth of each trap")
    figure.savefig(path, dpi=90)


def main(argv: list[str] | None = None) -> dict[str, Any]:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--depth", type=float, default=14, help="of a trap, in units of t")
    parser.add_argument("--duration", type=float, default=8, help="of the shaped exchange")
    parser.add_argument("--evaluations", type=int, default=60, help="most gradients to take")
    parser.add_argument(
        "--ramps",
        type=float,
        nargs="+",
        default=[8, 40, 100, 150, 165, 180, 250],
        help="durations of the plain ramps",
    )
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder to write to")
    options = parser.parse_args(argv)
    options.output.mkdir(parents=True, exist_ok=True)
    column = exchange(options.depth)

    def gate_infidelity(shape: jax.Array, duration: float, tol: float) -> float:
        gate = np.transpose([column(tree, shape, duration, tol) for tree in range(2)])
        return float(infidelity(gate))

    # The traps cannot see the fusion channel, so a loose run of one tree is enough to shape them.
    def loss(shape: jax.Array) -> jax.Array:
        return 1 - abs(exact_braid()[:, 0].conj() @ column(0, shape, options.duration, 1e-2)) ** 2

    # A linear ramp this fast leaves the anyons behind, so start from traps that overlap for longer.
    shape = optimise(loss, plain_ramp().at[..., 0].set(OVERLAP), options.evaluations)
    shaped = gate_infidelity(shape, options.duration, 1e-6)
    print(f"shaped traps of duration {options.duration:g}: infidelity {shaped:.2e}", flush=True)

    durations, plain = sorted(options.ramps), []
    for duration in durations:
        plain.append(gate_infidelity(plain_ramp(), duration, 1e-3))
        print(f"linear ramp of duration {duration:g}: infidelity {plain[-1]:.2e}", flush=True)

    needed = next((d for d, miss in zip(durations, plain, strict=True) if miss < GOAL), None)
    if shaped >= GOAL:
        print(f"The shaped traps are not below {GOAL:g}: raise --evaluations or --duration.")
    elif needed is None:
        print(f"No linear ramp came below {GOAL:g}: give longer --ramps.")
    else:
        print(
            f"The shaped traps take {options.duration / needed:.3f} of {needed:g}, "
            f"the shortest linear ramp tried that came below {GOAL:g}."
        )
    results = {"depth": options.depth, "durations": durations, "plain": plain}
    results |= {"duration": options.duration, "shape": shape, "shaped": shaped}
    np.savez(options.output / "braiding.npz", **results)
    draw(results, options.output / "braiding.png")
    return results


if __name__ == "__main__":
    main()
