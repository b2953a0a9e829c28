"""The energy scales of H, and how small a residual must be to resolve its low levels.

A residual of tol ‖H‖ is not enough. A large penalty or offset raises ‖H‖ and leaves the gaps as
they were, so that any state of the lowest band would pass.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..arrays.traced import numpy_for
from ..common.arguments import positive
from ..common.errors import ConvergenceError
from ..common.types import Array, Json, Real
from ..interface.protocols import Hermitian
from ..runtime.x64 import has_64_bits

# Rounding in one product with H is a few units in the last place, so nothing less can be verified.
ROUNDING_UNITS = 8
# Scales that are within this factor of ‖H‖ count as ‖H‖.
_SAME_ORDER = 10
# What rounding leaves in the residual of a sum of many Lanczos vectors, in units of ε ‖H‖.
_ACCUMULATED_ROUNDING = 200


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


def least_gap(H: Hermitian, tol: float) -> Array:
    """Rounding mixes two states by its size over their gap, so by √tol at this one."""
    return epsilon(H.space.dtype) * H.norm_bound() / math.sqrt(tol)


def require_states_resolved(
    H: Hermitian, tol: float, levels: Callable[[], np.ndarray], result: object
) -> None:
    """Raise if a term that rounding hides could decide the states, as in a very deep well.

    The energies are right either way. The states are too, if the other terms alone keep all the
    `levels()` apart, which are the wanted ones and the next. They are asked for only if need be.
    """
    if (weakest := float(H.weakest_term(significant=True))) >= (gap := float(least_gap(H, tol))):
        return
    if not np.diff(levels()).min(initial=np.inf) > gap:
        raise ConvergenceError(
            f"the couplings span too many orders of magnitude: a term of size {weakest:.0e} is "
            f"lost in rounding beside ‖H‖ ≈ {float(H.norm_bound()):.0e}, and the others may leave "
            "levels degenerate, so their states would be mixtures. Lower the largest coupling, "
            "leave out the smallest, or ask for the energies alone.",
            result,
        )


def rounding_floor(norm_bound: float, dtype: np.dtype, steps: int = 0) -> float:
    """What rounding may add to the residual |β y_last| of a Ritz vector after so many steps.

    It allows a fixed multiple of ε ‖H‖, and one more for each step. The terms of H may cancel
    while their rounding does not, so the sum of their norms stands for ‖H‖.
    """
    return (_ACCUMULATED_ROUNDING + steps) * epsilon(dtype) * norm_bound


class Scales(NamedTuple):
    """The scales of H that a search has measured. Each `energy` below is that of the wanted levels.

    Attributes:
        weakest: the norm of the weakest term.
        norm: ‖H‖, estimated from below.
        least_beta: the least Lanczos β. It falls to the width of a band that lies far from others.
        width: the largest β, which is of the order of the spectrum's width.
    """

    tol: Real
    epsilon: Real
    weakest: Real
    norm: Real
    least_beta: Real = np.inf
    width: Real = 0.0

    @classmethod
    def of(cls, H: Hermitian, tol: float) -> "Scales":
        """Before the first step. The floor under ‖H‖ is for sectors where the hops cancel."""
        eps = epsilon(H.space.dtype)
        sizes = H.weakest_term(), H.norm_bound() * min(ROUNDING_UNITS * eps / tol, 0.05)
        weakest, norm = map(float, sizes) if numpy_for(*sizes) is np else sizes
        return cls(tol, eps, weakest, norm)

    def saved(self) -> dict[str, Json]:
        """The part of a checkpoint's data that `resumed` reads."""
        betas = [float(min(self.least_beta, self.norm)), float(self.width)]
        return {"scale": float(self.norm), "betas seen": betas}

    def resumed(self, data: Mapping[str, Any]) -> "Scales":
        least_beta, width = data.get("betas seen", (math.inf, 0.0))  # part of the cache
        return self._replace(norm=data["scale"], least_beta=least_beta, width=width)

    def with_level(self, energy: Real) -> "Scales":
        """After seeing <ψ|H|ψ> or ‖Hψ‖ of some unit vector."""
        return self._replace(norm=numpy_for(self.norm, energy).maximum(self.norm, abs(energy)))

    def with_step(self, alpha: Real, beta: Real) -> "Scales":
        """After a Lanczos step."""
        xp = numpy_for(alpha, beta)
        return self.with_level(xp.hypot(alpha, beta))._replace(
            least_beta=xp.minimum(self.least_beta, beta), width=xp.maximum(self.width, beta)
        )

    def goal(self, energy: Real) -> Real:
        """The residual to aim at: tol × the finest scale, as far as rounding allows."""
        xp = numpy_for(energy, *self)
        finest = xp.minimum(xp.minimum(self.weakest, self.least_beta), abs(energy))
        # In a sector where the hops cancel, rounding is on the scale of the terms and not of H.
        rounding = ROUNDING_UNITS * self.epsilon * xp.maximum(self.norm, self.weakest / 4)
        return xp.minimum(
            self.tol * self.norm, xp.maximum(self.tol * _SAME_ORDER * finest, rounding)
        )

    def reached(self, energy: Real, residual: Real) -> bool:
        """Whether a measured residual is acceptable, and more steps would gain little."""
        good = max(self.goal(energy), _ACCUMULATED_ROUNDING * self.epsilon * self.norm)
        return bool(residual <= good and self.accepts(energy, residual))

    def low(self, energy: Real) -> Real:
        """The scale on which the wanted levels lie.

        A weak term does not set it where a stronger one spreads those levels out, since scans
        pass through couplings such as 1e-17.
        """
        xp = numpy_for(energy, *self)
        return xp.maximum(self.weakest, xp.minimum(abs(energy), self.width))

    def resolves(self, energy: Real, residual: Real) -> bool | Array:
        """Whether the error of the energy, about residual² / gap, is tol × the `low` scale."""
        xp = numpy_for(energy, residual, *self)
        blur = xp.maximum(residual, self.epsilon * self.norm)
        return blur <= xp.maximum(xp.sqrt(self.tol), _SAME_ORDER * self.tol) * self.low(energy)

    def accepts(self, energy: Real, residual: Real) -> bool | Array:
        """Whether to accept the result of a search that cannot improve further."""
        return (residual <= self.tol * self.norm) & self.resolves(energy, residual)

    def unresolved(self, energy: Real, residual: Real) -> str:
        """In words, why rounding hides the low levels."""
        return (
            f"the couplings span too many orders of magnitude: rounding at ‖H‖ ≈ {self.norm:.0e} "
            f"blurs energies by {max(residual, self.epsilon * self.norm):.0e}, while the lowest "
            f"levels lie on a scale of {self.low(energy):.0e}. Lower the largest penalty or offset"
            + (", or use complex128" if self.epsilon > 1e-10 else "")
        )


def require_levels_resolved(
    H: Hermitian, tol: float, levels: np.ndarray, finest: Real, result: object
) -> None:
    """Raise if rounding hides the lowest of the `levels` of H, even on the `finest` scale."""
    lowest, highest = float(levels.min()), float(levels.max())
    scales = Scales.of(H, tol).with_level(lowest).with_level(highest)
    scales = scales._replace(weakest=finest, width=highest - lowest if H.space.dim > 1 else np.inf)
    if not scales.resolves(lowest, 0.0):
        raise ConvergenceError(f"{scales.unresolved(lowest, 0.0)}.", result)


def require_representable(H: Hermitian, size: float) -> None:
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
