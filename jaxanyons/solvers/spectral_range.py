"""An interval that holds the spectrum of H, from a few Lanczos steps on a random vector.

Its ends are the extreme Ritz values, each moved out by its residual and by 1% of the width. That is
no rigorous bound, so a series that relies on it must check that its terms do not grow.
See Zhou and Li, Linear Algebra Appl. 435, 480 (2011).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays.traced import numpy_for
from ..common.types import Array
from ..interface.protocols import LinearMap
from . import lanczos
from .lanczos import lanczos_coefficients
from .vectors import norm, random_vector, sample_vector


class Interval(NamedTuple):
    low: Array | float
    high: Array | float

    def within(self, bound: Array | float) -> "Interval":
        """Its part between ±`bound`."""
        xp = numpy_for(self, bound)
        return Interval(xp.maximum(self.low, -bound), xp.minimum(self.high, bound))


def interval_from(pairs: Array) -> Interval:
    """Steps after the Krylov space has closed have α = β = 0, and are left out."""
    xp, (alpha, beta) = numpy_for(pairs), pairs.T
    is_open = xp.append(True, beta[:-1] > 0)
    matrix = xp.diag(xp.where(is_open, alpha, alpha[0]))
    values, vectors = xp.linalg.eigh(matrix + xp.diag(beta[:-1], 1) + xp.diag(beta[:-1], -1))
    margins = beta[-1] * xp.abs(vectors[-1]) + 0.01 * (values[-1] - values[0])
    return Interval(values[0] - margins[0], values[-1] + margins[-1])


def spectral_range(H: LinearMap, steps: int) -> Interval:
    """With the steps queued from Python, so that Ctrl-C can end them."""
    pairs = np.array(list(lanczos_coefficients(H, random_vector(H, 0), [steps])))
    return interval_from(pairs).within(H.norm_bound())


def traced_spectral_range(H: LinearMap, steps: int) -> Interval:
    """The same inside a compiled program, with at most `lanczos.HISTORY` steps."""
    kernel, start = H.kernel(), sample_vector(H)
    State = tuple[jax.Array, jax.Array, lanczos.Scalars]

    def step(_: jax.Array, state: State) -> State:
        return state[1], *lanczos.step(kernel, *state)

    state = 0 * start, start / norm(start), lanczos.Scalars.initial(H)
    *_, scalars = lax.fori_loop(np.int32(0), np.int32(steps), step, state)
    low, high = (jnp.asarray(end, float) for end in interval_from(scalars.history[-steps:]))
    return Interval(low * scalars.unit, high * scalars.unit).within(H.norm_bound())
