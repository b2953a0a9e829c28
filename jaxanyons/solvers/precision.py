"""Which tolerances a floating-point precision can reach."""

import numpy as np

from ..common.arguments import positive
from ..runtime.x64 import has_64_bits

# Rounding in one product with H is a few units in the last place, so nothing less can be verified.
ROUNDING_UNITS = 8


def epsilon(dtype: np.dtype) -> float:
    """The spacing of floating-point numbers at 1."""
    return float(np.finfo(dtype).eps)


def tolerance(
    tol: float | None, dtype: np.dtype, double: float = 1e-10, single: float = 1e-5
) -> float:
    """`tol` checked against the precision, or for None the default: `double` or `single`."""
    is_double = np.finfo(dtype).bits == 64
    if tol is None:
        return double if is_double else single
    tol = positive("tol", tol)
    if tol >= 1:
        raise ValueError(f"tol is a relative error and must be below 1, got {tol:g}")
    floor = float(f"{ROUNDING_UNITS * epsilon(dtype):.0e}")
    if tol >= floor:
        return tol
    if is_double:
        remedy = ""
    elif has_64_bits():
        remedy = ", or build the basis with dtype=complex128"
    else:
        remedy = ", or turn on JAX's 64-bit mode (JAX_ENABLE_X64=1) to work in complex128"
    raise ValueError(
        f"tol={tol:g} is beyond the precision of {np.dtype(dtype).name}. "
        f"Ask for tol={floor:g} or more{remedy}."
    )
