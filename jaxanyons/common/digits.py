"""Numbers as text, with only the digits that are significant, in any units."""

import math

import numpy as np

# The error of an energy is at most its residual r, and about r² / gap. This is the gap that is
# assumed, as a share of the scale of the energies.
_GAP = 1e-3
# Energies on a smaller scale than this get an exponent.
_LEAST_FIXED = 1e-2


def decimals_within(error: float, most: int) -> int:
    """How many decimals, up to `most`, an error leaves significant."""
    return most if error <= 10.0**-most else max(math.floor(-math.log10(error)), 0)


def energy_texts(
    energies: np.ndarray, residual: float, unit: float = 0.0, rounding: float = 0.0
) -> list[str]:
    """Energies with one exponent and one number of decimals.

    `residual` is the largest ‖Hψ - Eψ‖. Where they are known, `unit` is the size of the weakest
    term of H, and `rounding` the error that the largest one causes.
    """
    precision, residual = np.finfo(energies.dtype), float(residual)
    largest = float(np.abs(energies).max(initial=0))
    size, most = max(largest, unit) or 1.0, 10 if precision.bits == 64 else 5
    error = residual * min(residual / (_GAP * (unit or size)), 1)
    error = max(error, rounding, float(precision.eps) * largest)
    if size >= _LEAST_FIXED and error < 1:
        return [f"{energy:z.{decimals_within(error, most)}f}" for energy in energies.tolist()]
    exponent = math.floor(math.log10(max(largest, error) or size))
    decimals = decimals_within(error / 10.0**exponent, most)
    return [f"{e / 10.0**exponent:z.{decimals}f}e{exponent:+03d}" for e in energies.tolist()]


def distinct_texts(values: np.ndarray) -> list[str]:
    """Six digits of each, or as many as tell them apart."""
    distinct = len(np.unique(values))
    for digits in range(6, 18):
        texts = [f"{value:.{digits}g}" for value in values.tolist()]
        if len(set(texts)) >= distinct:
            break
    return texts
