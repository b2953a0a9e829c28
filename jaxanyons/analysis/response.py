"""The dynamical structure factor."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from .._arguments import integer, positive
from .._errors import ConvergenceError
from .._interface import linear_map
from .._progress import progress_bar
from .._states import checked_state
from ..operators.operator import Operator
from ..operators.waves import density_wave
from ..solvers.precision import epsilon, tolerance
from ..solvers.quadrature import gauss_rule, lanczos_coefficients
from ..solvers.updates import length
from ._common import axes, real_array


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Response:
    """`values` is (frequencies,) for one q, and (len(q), frequencies) for a list.

    `poles` and `weights` are the unbroadened Lanczos spectrum, padded with zero weights. Their
    moments are exact, but only isolated poles are converged one by one.
    """

    q: np.ndarray
    frequencies: np.ndarray
    values: np.ndarray
    poles: np.ndarray
    weights: np.ndarray

    def plot(self, ax: Any = None) -> Any:
        """Draw a curve for one q, or a colour map for a list. Returns the axes."""
        ax = axes(ax)
        if self.values.ndim == 1:
            ax.plot(self.frequencies, self.values)
            ax.set(xlabel="$ω$", ylabel="$S(q, ω)$", title=f"q = {tuple(self.q.tolist())}")
            return ax
        image = ax.pcolormesh(range(len(self.q)), self.frequencies, self.values.T, cmap="magma")
        ax.set_xticks(range(len(self.q)), [f"{nx},{ny}" for nx, ny in self.q])
        ax.set(xlabel="$q$", ylabel="$ω$")
        ax.figure.colorbar(image, ax=ax, label="$S(q, ω)$")
        return ax

    def __repr__(self) -> str:
        return f"Response(q: {self.q.shape}, values: {self.values.shape})"


def dynamical_structure_factor(
    H: Operator,
    psi: Any,
    q: Any,
    frequencies: Any,
    *,
    broadening: float = 0.1,
    tol: float | None = None,
    max_steps: int = 4000,
) -> Response:
    """S(q, ω) = Σ_n |<n|ρ_q|ψ>|² δ(ω - E_n + E_ψ) / sites, with ρ_q = Σ_j exp(iq·r_j).

    Args:
        H: the Hamiltonian. If it is in sector k, Lanczos runs in sector k + q.
        psi: an eigenstate of H.
        q: integers (nx, ny), for q = 2π(nx/Lx, ny/Ly), or a list of them.
        frequencies: where to evaluate S.
        broadening: the half width of the Lorentzian that stands for δ.
        tol: Lanczos stops once half as many steps again change S by less than this share of its
            largest possible value. The default is 1e-6, or 1e-4 in complex64.
        max_steps: the most Lanczos steps for each q.
    """
    given, H = H, linear_map(H)
    H.require_hermitian()
    waves, omegas = real_array("q", q), real_array("frequencies", frequencies)
    if waves.ndim not in (1, 2) or waves.shape[-1] != 2 or not waves.size or (waves % 1).any():
        raise ValueError(f"q takes integers (nx, ny), or a list of them, not radians: got {q!r}")
    if omegas.ndim != 1 or not omegas.size:
        raise ValueError(f"frequencies must be a list of numbers, got shape {omegas.shape}")
    width, max_steps = positive("broadening", broadening), integer("max_steps", max_steps, 1)
    tol = tolerance(tol, H.space.dtype, double=1e-6, single=1e-4)
    H.budget().require(4, "The dynamical structure factor")
    vector, basis = H.space.embed(checked_state(H.space, psi)), given.basis
    energy, spread = next(lanczos_coefficients(H, vector))
    if spread > 10 * epsilon(H.space.dtype) ** 0.5 * float(H.norm_bound()):
        raise ValueError(f"psi must be an eigenstate of H, but ‖Hψ - Eψ‖ = {spread:.1e}")

    def curve(poles: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return width / np.pi / ((omegas[:, None] - poles) ** 2 + width**2) @ weights

    def spectrum(wave: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        momentum, excited = density_wave(basis, wave, vector)
        size = length(excited) / length(vector)
        if size < 100 * epsilon(H.space.dtype):
            return np.zeros(0), np.zeros(0), True
        steps = lanczos_coefficients(H.in_sector(momentum), excited)
        run: list[tuple[float, float]] = []
        before, wanted = np.full(len(omegas), np.inf), min(32, max_steps)
        while True:
            run += itertools.islice(steps, wanted - len(run))
            poles, weights = gauss_rule(run)
            now = curve(poles - energy, weights)
            done = len(run) < wanted or np.abs(now - before).max() < tol / (np.pi * width)
            if done or wanted == max_steps:
                return poles - energy, weights * size**2 / basis.lattice.n_sites, bool(done)
            before, wanted = now, min(3 * wanted // 2, max_steps)

    waves, found = waves.astype(int), []
    with progress_bar("S(q, ω)", waves.size // 2) as bar:
        for wave in waves.reshape(-1, 2):
            found.append(spectrum(wave))
            bar.update()
    lines = np.zeros((2, len(found), max(len(poles) for poles, _, _ in found)))
    for i, (poles, weights, _) in enumerate(found):
        lines[:, i, : len(poles)] = poles, weights
    arrays = np.array(list(map(curve, *lines))), *lines
    result = Response(waves, omegas, *(array if waves.ndim == 2 else array[0] for array in arrays))
    if not all(done for _, _, done in found):
        raise ConvergenceError(
            f"S(q, ω) had not settled after {max_steps} steps. Raise max_steps or broadening.",
            result,
        )
    return result
