"""Level statistics: ratios of consecutive gaps, beside the predictions of random matrix theory."""

import dataclasses

import numpy as np
from matplotlib.axes import Axes

from ..common.arguments import integer, real, suggestion
from ..common.types import Numbers
from ..runtime import memory
from ._common import axes, host_reals

ENSEMBLES = ("Poisson", "GOE", "GUE")


def gap_ratio_density(r: Numbers, ensemble: str) -> np.ndarray:
    """The density P(r) of gap ratios for "Poisson", "GOE" or "GUE"; zero outside [0, 1].

    P = 2 / (1 + r)² for Poisson, and (r + r²)^β / (1 + r + r²)^(1 + 3β/2), normalised, for the
    GOE (β = 1) and the GUE (β = 2): the surmises that are exact for 3 × 3 matrices.
    """
    if not isinstance(ensemble, str):
        raise TypeError(f"ensemble must be one of {ENSEMBLES}, got {ensemble!r}")
    given = host_reals("r", r)
    r = np.clip(given, 0, 1)
    match ensemble.casefold():
        case "poisson":
            density = 2 / (1 + r) ** 2
        case "goe":
            density = 27 / 4 * (r + r**2) / (1 + r + r**2) ** 2.5
        case "gue":
            density = 81 * np.sqrt(3) / (2 * np.pi) * (r + r**2) ** 2 / (1 + r + r**2) ** 4
        case _:
            raise ValueError(
                f"ensemble must be one of {ENSEMBLES}, got {ensemble!r}."
                + suggestion(ensemble, ENSEMBLES)
            )
    return np.where(given == r, density, 0.0)


@dataclasses.dataclass(frozen=True, eq=False)
class GapRatios:
    """`ratios`, in order of energy, and how many gaps were exact `degeneracies`."""

    ratios: np.ndarray
    degeneracies: int

    @property
    def mean(self) -> float:
        """About 0.386 for Poisson statistics, 0.531 for the GOE and 0.600 for the GUE."""
        return float(self.ratios.mean())

    def histogram(self, bins: int = 25) -> tuple[np.ndarray, np.ndarray]:
        """The density P(r) in equal bins on [0, 1], and the `bins + 1` edges."""
        bins = integer("bins", bins, 1)
        memory.require(50 * bins, f"A histogram of {bins:,} bins", "Use fewer.")
        return np.histogram(self.ratios, bins, range=(0, 1), density=True)

    def plot(self, ax: Axes | None = None, *, bins: int = 25) -> Axes:
        """Draw the histogram and the Poisson, GOE and GUE curves. Returns the axes."""
        density, edges = self.histogram(bins)
        ax = axes(ax)
        ax.stairs(density, edges, fill=True, color="0.8", label=f"mean {self.mean:.3f}")
        r = np.linspace(0, 1, 201)
        for ensemble, style in zip(ENSEMBLES, (":", "--", "-"), strict=True):
            ax.plot(r, gap_ratio_density(r, ensemble), style, label=ensemble)
        ax.set(xlabel="$r$", ylabel="$P(r)$", xlim=(0, 1))
        ax.legend(frameon=False)
        return ax

    def __repr__(self) -> str:
        return (
            f"GapRatios(mean={self.mean:.4f}, ratios: {self.ratios.shape}, "
            f"degeneracies={self.degeneracies})"
        )


def gap_ratios(
    energies: Numbers, *, degenerate: str = "merge", tol: float | None = None
) -> GapRatios:
    """r_n = min(δ_n, δ_(n-1)) / max(δ_n, δ_(n-1)), where δ_n = E_(n+1) - E_n.

    Args:
        energies: the levels of one symmetry sector, in any order.
        degenerate: "merge" counts a degenerate level once. "keep" leaves its zero gaps in, and
            every ratio that involves one is 0.
        tol: gaps up to `tol` times the largest |E| are exact degeneracies. The default, 1e-12 for
            float64 levels and 5e-7 for float32, is just above the rounding of `eigvalsh`. If
            many gaps lie near the default, it cannot tell, and raises ValueError.
    """
    levels = host_reals("energies", energies)
    if levels.ndim != 1:
        raise ValueError(f"energies must be one sector's levels, in 1-D; got shape {levels.shape}")
    if degenerate not in ("merge", "keep"):
        raise ValueError(f"degenerate must be 'merge' or 'keep', got {degenerate!r}")
    by_default, single = tol is None, np.asarray(energies).dtype == np.float32
    if tol is None:
        tol = 5e-7 if single else 1e-12
    elif not 0 <= (tol := real("tol", tol)) < 1:
        raise ValueError(f"tol must be a number from 0 up to 1, got {tol!r}")

    levels = np.sort(levels)
    gaps = np.diff(levels)
    threshold = tol * np.abs(levels).max(initial=0)
    closed = gaps <= threshold
    # In double precision, rounding alone leaves gaps far below the threshold.
    doubtful = np.sum((gaps > (1 if single else 0.05) * threshold) & (gaps < 10 * threshold))
    if by_default and doubtful > max(1, 0.01 * len(gaps)):
        raise ValueError(
            f"{doubtful} of {len(gaps)} gaps are near {threshold:.0e}, where a degeneracy cannot "
            "be told from a gap, so the ratios are unreliable. Give one band of levels without a "
            "large offset, in double precision, or set tol."
        )
    gaps = gaps[~closed] if degenerate == "merge" else np.where(closed, 0, gaps)
    if len(gaps) < 2:
        raise ValueError(
            f"a gap ratio needs three levels, got {len(levels)} with {closed.sum()} degeneracies"
        )
    small, large = np.minimum(gaps[1:], gaps[:-1]), np.maximum(gaps[1:], gaps[:-1])
    return GapRatios(small / np.where(large > 0, large, 1), int(closed.sum()))
