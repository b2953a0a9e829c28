"""The dynamical structure factor."""

import dataclasses
import math
from typing import TYPE_CHECKING

import jax
import numpy as np

from .._arguments import integer, positive
from .._errors import ConvergenceError
from .._interface import LinearMap, linear_map
from .._progress import progress_bar
from .._states import checked_state
from .._types import Numbers
from ..operators.operator import Operator
from ..operators.waves import density_wave
from ..solvers.continued_fraction import Lines, broadened, spectral_lines
from ..solvers.precision import epsilon, tolerance
from ..solvers.quadrature import lanczos_coefficients
from ..solvers.scales import weakest_term
from ..solvers.updates import hidden_copies, length
from ._common import axes, real_array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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

    def plot(self, ax: "Axes | None" = None) -> "Axes":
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
    psi: Numbers,
    q: Numbers,
    frequencies: Numbers,
    *,
    broadening: float = 0.1,
    tol: float | None = None,
    max_steps: int = 10_000,
) -> Response:
    """S(q, ω) = Σ_n |<n|ρ_q|ψ>|² δ(ω - E_n + E_ψ) / sites, with ρ_q = Σ_j exp(iq·r_j).

    Args:
        H: the Hamiltonian. If it is in sector k, Lanczos runs in sector k + q.
        psi: an eigenstate of H.
        q: integers (nx, ny), for q = 2π(nx/Lx, ny/Ly), or a list of them.
        frequencies: where to evaluate S.
        broadening: the half width of the Lorentzian that stands for δ.
        tol: a bound on the error of S, as a share of its largest value at `frequencies`, for each
            q. The default is 1e-6, or 1e-4 in complex64.
        max_steps: the most Lanczos steps for each q.
    """
    operator = linear_map(H)
    operator.require_hermitian()
    waves, omegas = real_array("q", q), real_array("frequencies", frequencies)
    if waves.ndim not in (1, 2) or waves.shape[-1] != 2 or not waves.size or (waves % 1).any():
        raise ValueError(f"q takes integers (nx, ny), or a list of them, not radians: got {q!r}")
    if omegas.ndim != 1 or not omegas.size:
        raise ValueError(f"frequencies must be a list of numbers, got shape {omegas.shape}")
    width, max_steps = positive("broadening", broadening), integer("max_steps", max_steps, 1)
    space, basis = operator.space, H.basis
    tol = tolerance(tol, space.dtype, double=1e-6, single=1e-4)
    operator.budget().require(5 + hidden_copies(operator), "The dynamical structure factor")
    vector = space.embed(checked_state(space, psi))
    energy = _energy_of_eigenstate(operator, vector, width)

    def spectrum(wave: np.ndarray) -> Lines:
        momentum, excited = density_wave(basis, wave, vector)
        size = length(excited) / length(vector)
        if size < 100 * epsilon(space.dtype):
            return Lines(np.zeros(0), np.zeros(0), True)
        sector, energies = operator.in_sector(momentum), omegas.astype(float) + energy
        poles, weights, converged = spectral_lines(sector, excited, energies, width, tol, max_steps)
        return Lines(poles - energy, weights * size**2 / basis.lattice.n_sites, converged)

    waves, found = waves.astype(int), []
    with progress_bar("S(q, ω)", waves.size // 2) as bar:
        for wave in waves.reshape(-1, 2):
            found.append(spectrum(wave))
            bar.update()
    padded = np.zeros((2, len(found), max(len(lines.poles) for lines in found)))
    for i, (poles, weights, _) in enumerate(found):
        padded[:, i, : len(poles)] = poles, weights
    values = np.array([broadened(poles, weights, omegas, width) for poles, weights, _ in found])
    arrays = (array if waves.ndim == 2 else array[0] for array in (values, *padded))
    result = Response(waves, omegas, *arrays)
    if not all(lines.converged for lines in found):
        raise ConvergenceError(
            f"S(q, ω) was not sure to be within tol={tol:g} after {max_steps} steps. "
            "Raise max_steps, broadening or tol.",
            result,
        )
    return result


def _energy_of_eigenstate(H: LinearMap, vector: jax.Array, broadening: float) -> float:
    """Refuse a state whose spread in energy shows on the scale of the lines or of the couplings."""
    if not 0 < length(vector) < math.inf:
        raise ValueError(f"the norm of psi is out of range for {H.space.dtype}: normalise it")
    energy, spread = next(lanczos_coefficients(H, vector))
    rounding, bound = epsilon(H.space.dtype), float(H.norm_bound())
    scale = min(bound, 10 * max(float(weakest_term(H)), broadening))
    allowed = max(min(10 * rounding**0.5 * scale, broadening / 10), 100 * rounding * bound)
    if spread > allowed:
        raise ValueError(
            f"psi must be an eigenstate of H, but ‖Hψ - Eψ‖ = {spread:.1e}, above {allowed:.0e}"
        )
    return energy
