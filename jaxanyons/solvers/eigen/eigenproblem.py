"""What the eigensolvers share: the task, the result and the random start."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from ..._interface import Kernel, LinearMap

# Up to this dimension NumPy draws the vector, since compiling JAX's generator would be much of
# the search. Above it, the extra copy on the host matters more.
_LARGEST_HOST_DRAW = 2**21


@dataclasses.dataclass(frozen=True)
class Task:
    """A user's request, checked. `vectors` is how many working vectors the solver may hold."""

    k: int
    tol: float
    states: bool
    seed: int
    max_matvecs: int
    vectors: int

    def job(self, solver: str) -> dict[str, Any]:
        """What a checkpoint must share with this task. The limits may change between runs."""
        names = ("k", "tol", "states", "seed")
        return {"solver": solver, **{name: getattr(self, name) for name in names}}


@jax.jit
def _random(kernel: Kernel, words: jax.Array) -> jax.Array:
    return kernel.random(jax.random.wrap_key_data(words, impl="threefry2x32"))


def random_on_device(kernel: Kernel, seed: int, draw: int = 0) -> jax.Array:
    """Like `random_vector`, but traceable."""
    return _random(kernel, np.random.SeedSequence([seed, draw]).generate_state(2))


def random_vector(H: LinearMap, seed: int, draw: int = 0) -> jax.Array:
    """A Gaussian working vector; each `draw` of a seed is independent of the others."""
    if H.space.dim > _LARGEST_HOST_DRAW:
        return random_on_device(H.kernel(), seed, draw)
    parts = np.random.default_rng([seed, draw]).standard_normal(2 * H.space.dim)
    return H.space.embed(parts.view(complex).astype(H.space.dtype, copy=False))


def require_representable(H: LinearMap, size: float) -> None:
    """Refuse an H whose typical energy, `size`, would over- or underflow in sums of squares."""
    limit = float(np.finfo(H.space.dtype).max) ** 0.25
    if 1 / limit < size < limit:
        return
    bound = float(H.norm_bound())
    if not math.isfinite(size) or size >= limit or 0 < bound < 1e3 / limit:
        raise ValueError(
            f"the energies of H, of order {bound:.0e}, are out of range for {H.space.dtype}. "
            "Give the couplings in units that make them of order 1."
        )
