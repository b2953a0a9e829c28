"""The spectral function of a vector, as the continued fraction of its Lanczos coefficients.

See Gagliano and Balseiro, Phys. Rev. Lett. 59, 2999 (1987). Here the fraction grows until a
rigorous bound on its error is small enough.
"""

import itertools
import math
from typing import NamedTuple

import jax
import numpy as np

from ..interface.protocols import LinearMap
from ..runtime import memory
from .precision import epsilon
from .quadrature import lanczos_coefficients
from .tridiagonal import Resolvent, gauss_rule
from .updates import scaled

# Frequencies × poles that are broadened at a time.
_CHUNK = 2**20
# The steps that the device takes before the host reads them.
_STEPS_PER_TEST = 12


class Lines(NamedTuple):
    """Poles, with weights that add up to 1, and whether their broadened sum is within `tol`."""

    poles: np.ndarray
    weights: np.ndarray
    converged: bool


def broadened(
    poles: np.ndarray, weights: np.ndarray, frequencies: np.ndarray, broadening: float
) -> np.ndarray:
    """Σ weights δ(frequencies - poles), with a Lorentzian δ of half width `broadening`."""
    parts = np.array_split(frequencies, 1 + len(frequencies) * len(poles) // _CHUNK)
    sums = [1 / (1 + ((part[:, None] - poles) / broadening) ** 2) @ weights for part in parts]
    return np.concatenate(sums) / (np.pi * broadening)


def spectral_lines(
    H: LinearMap,
    vector: jax.Array,
    frequencies: np.ndarray,
    broadening: float,
    tol: float,
    max_steps: int,
) -> Lines:
    """Lines for A(ω) = Σ_n |<n|v>|² δ(ω - E_n), where v is a nonzero working vector, normalised.

    Lanczos runs until the error of A at each of `frequencies` is bounded by `tol` × the largest A
    among them. That A has stopped changing proves nothing: any later step can add a line where
    there was none. It holds two vectors beside `vector`.
    """
    green, run, norm = Resolvent(frequencies + 1j * broadening), [], 0.0
    converged = True  # if the Krylov space closes
    stops = itertools.chain(range(_STEPS_PER_TEST, max_steps, _STEPS_PER_TEST), [max_steps])
    for alpha, beta in lanczos_coefficients(H, scaled(1, vector), stops):
        run.append((alpha, beta))
        norm = max(norm, math.hypot(alpha, beta))
        if (blur := epsilon(H.space.dtype) * norm) > math.sqrt(tol) * broadening:
            raise ValueError(
                f"rounding in {H.space.dtype} at ‖H‖ ≈ {norm:.0e} moves the lines by {blur:.0e}, "
                f"too much for broadening={broadening:g}. Raise broadening or tol, or lower the "
                "largest penalty or offset."
            )
        green.add(alpha, beta)
        if green.error.max() <= tol * broadening * -green.value.imag.min():
            break
        if len(run) == max_steps:
            converged = False
            break
    memory.require(16 * len(run) ** 2, f"Finding {len(run):,} poles", "Raise broadening.")
    return Lines(*gauss_rule(run), converged)
