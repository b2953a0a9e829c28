"""The spectral function of a vector, by Lanczos with a rigorous bound on its error."""

import math
from typing import NamedTuple

import jax
import numpy as np

from ..interface.protocols import LinearMap
from ..runtime import memory
from .precision import epsilon
from .quadrature import ResolventBound, gauss_rule, lanczos_coefficients

# Frequencies × poles that are broadened at a time.
_CHUNK = 2**20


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
    among them. Steps that change nothing are no sign of that: a line can appear in a quiet window
    at any time. It holds three vectors beside `vector`.
    """
    points = frequencies + 1j * broadening
    bound, run, norm = ResolventBound(points), [], 0.0
    # The continued fraction G = Σ_j terms_j, summed forwards by the LDLᵀ factors of z - T.
    green, numerators, couplings = np.zeros_like(points), np.ones_like(points), 0 * points
    converged = True  # if the Krylov space closes
    for alpha, beta in lanczos_coefficients(H, vector):
        run.append((alpha, beta))
        norm = max(norm, math.hypot(alpha, beta))
        if (blur := epsilon(H.space.dtype) * norm) > math.sqrt(tol) * broadening:
            raise ValueError(
                f"rounding in {H.space.dtype} at ‖H‖ ≈ {norm:.0e} moves the lines by {blur:.0e}, "
                f"too much for broadening={broadening:g}. Raise broadening or tol, or lower the "
                "largest penalty or offset."
            )
        pivots = points - alpha - couplings
        green += numerators / pivots
        numerators, couplings = numerators * (beta / pivots) ** 2, beta * (beta / pivots)
        bound.add(alpha, beta)
        if bound.error.max() <= tol * broadening * -green.imag.min():
            break
        if len(run) == max_steps:
            converged = False
            break
    memory.require(16 * len(run) ** 2, f"Finding {len(run):,} poles", "Raise broadening.")
    return Lines(*gauss_rule(run), converged)
