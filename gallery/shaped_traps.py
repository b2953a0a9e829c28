"""Faster braiding, by optimal control

The linear ramps of `moving_traps.py`, which this script imports, need a duration of about 160/t for
an infidelity of 1e-3. Here L-BFGS shapes the traps through 48 parameters, with gradients from
`jax.grad` of `evolve`. It reaches the same braid matrix in 8/t, with traps that are never deeper.
Four complete hops at resonance would take 2π/t.
"""

from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from moving_traps import DEPTH, infidelity, linear
from scipy.optimize import OptimizeResult, minimize

DURATION, SHAPE = 8.0, (4, 2, 6)  # for each bond, its fading and its deepening trap: six harmonics


def shaped(parameters: jax.Array, progress: jax.Array) -> jax.Array:
    """The depths of the five traps. Parameters of 0 give the linear ramp."""
    bond = jnp.clip(jnp.floor(4 * progress).astype(int), 0, 3)
    u = 4 * progress - bond
    bend = jnp.exp(parameters.reshape(SHAPE)[bond] @ jnp.cos(jnp.pi * jnp.arange(SHAPE[2]) * u))
    # Bending the odds keeps every depth between 0 and 1.
    plain = jnp.stack([1 - u, u])
    return jnp.zeros(5).at[bond + jnp.arange(2)].set(plain * bend / (plain * bend + 1 - plain))


@jax.jit
@jax.value_and_grad
def log_infidelity(parameters: jax.Array) -> jax.Array:
    return jnp.log(infidelity(partial(shaped, parameters), DURATION, tol=1e-2))


def main(goal: float = 5e-4) -> None:
    def stop_at_the_goal(intermediate_result: OptimizeResult) -> None:
        print(f"infidelity {np.exp(intermediate_result.fun):.1e}")
        if intermediate_result.fun < np.log(goal):
            raise StopIteration

    # A linear ramp this fast leaves the anyons behind, so start from traps that overlap for longer.
    start = jnp.zeros(SHAPE).at[..., 0].set(3.0).ravel()
    options = {"method": "L-BFGS-B", "callback": stop_at_the_goal, "options": {"maxfun": 60}}
    ramp = partial(shaped, jnp.asarray(minimize(log_infidelity, start, jac=True, **options).x))
    print(f"checked with a smaller tol: {infidelity(ramp, DURATION, tol=1e-6):.1e}")

    progress = jnp.linspace(0, 1, 401)
    _, ax = plt.subplots(figsize=(5.6, 3.6), layout="constrained")
    ax.plot(DURATION * progress, DEPTH * jax.vmap(linear)(progress), color="0.8")
    ax.plot(DURATION * progress, DEPTH * jax.vmap(ramp)(progress))
    ax.set(xlabel="time, in $1/t$", ylabel="depth of each trap", title="grey: the linear ramp")


if __name__ == "__main__":
    main()
    plt.savefig("shaped_traps.png")
