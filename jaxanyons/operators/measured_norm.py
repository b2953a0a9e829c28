"""The norm of an operator, measured in a few matvecs."""

import dataclasses
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np

from ..common.types import Array
from ..kernels.matvec import Matvec
from ..kernels.polynomial import AnyMatvec
from ..runtime import meshes

# The vectors that a measurement holds.
MEASURING_VECTORS = 4
# The factor by which a measurement may fall short, and the chance that it falls shorter.
_MARGIN, _CHANCE = 8, 1e-6
# The relative change of the couplings: far above rounding, and small enough to act linearly.
_DISTURBANCE = 1e-3


def measured_bound(kernel: AnyMatvec, dim: int) -> jax.Array:
    """A bound on ‖H‖ and on the rounding of H ψ over ε, at most 8 times too high, in ten matvecs.

    The first is from powers of H on a random vector. After k of them, ‖Hv‖ / ‖v‖ is at least ‖H‖ ×
    the k-th root of the amplitude that the extreme level had at first, which is about 1 / √dim.
    The second is how Hv changes with each coupling, and so counts parts of H that cancel.
    """
    powers = math.ceil(math.log(max(dim, 1) / _CHANCE) / (2 * math.log(_MARGIN)))
    return _measured(kernel, np.int32(powers))


def _length(vector: jax.Array) -> jax.Array:
    """Its norm, in any units."""
    largest = abs(vector).max(initial=0)
    return largest * jnp.sqrt((abs(vector / jnp.where(largest > 0, largest, 1)) ** 2).sum())


def _disturbed(kernel: AnyMatvec, size: jax.Array) -> AnyMatvec:
    """With each coupling changed by another share of about that `size`."""
    numbers = itertools.count(1)

    def changed(couplings: Array) -> Array:
        places = jnp.arange(couplings.size, dtype=size.dtype).reshape(couplings.shape)
        return couplings * (1 + size * jnp.exp(1j * (2.4 * places + next(numbers) ** 2 % 710)))

    return jax.tree.map(
        lambda own: dataclasses.replace(own, couplings=tuple(map(changed, own.couplings))),
        kernel,
        is_leaf=lambda node: isinstance(node, Matvec),
    )


@jax.jit
def _measured(kernel: AnyMatvec, powers: np.int32) -> jax.Array:
    kernel = jax.lax.stop_gradient(kernel)
    start, real = kernel.random(jax.random.key(0)), np.finfo(kernel.layout.dtype).dtype
    State = tuple[jax.Array, jax.Array, jax.Array]

    # One loop, so that the matvec is compiled once. Step 0 applies the disturbed H, and stays.
    def step(i: jax.Array, state: State) -> State:
        vector, disturbed_image, found = state
        size = jnp.where(i == 0, real.type(_DISTURBANCE), 0)
        image = _disturbed(kernel, size).apply(vector)
        gain, change = _length(image), _length(image - disturbed_image) / _DISTURBANCE
        found = jnp.maximum(found, jnp.maximum(_MARGIN * gain, jnp.where(i == 1, 2 * change, 0)))
        return jnp.where(i == 0, vector, image / jnp.where(gain > 0, gain, 1)), image, found

    start = meshes.varying_like(start, kernel)
    state = start / jnp.maximum(_length(start), np.finfo(real).tiny), start, jnp.zeros((), real)
    return meshes.fori_loop(np.int32(0), powers + 2, step, state)[2]
