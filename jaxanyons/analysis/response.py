"""Spectral functions, and the dynamical structure factor."""

import dataclasses
import itertools
import math
from typing import NamedTuple, Self

import jax
import numpy as np
from matplotlib.axes import Axes

from ..common.arguments import integer, positive
from ..common.errors import ConvergenceError
from ..common.types import Numbers
from ..interface.budget import budget
from ..interface.protocols import LinearMap, VectorSpace
from ..interface.states import Entries, apply_kernel, checked_state
from ..operators.algebra import in_sector
from ..operators.maps.unfolding import unfolding
from ..operators.operator import Operator, terms_of
from ..operators.waves import density_wave
from ..runtime import memory
from ..runtime.progress import progress_bar
from ..runtime.transfers import split_axes
from ..solvers.lanczos import lanczos_coefficients
from ..solvers.scales import epsilon, tolerance
from ..solvers.tridiagonal import Resolvent, gauss_rule
from ..solvers.updates import hidden_copies, is_in_range, length, rescale, scaled
from ._common import axes, host_reals, require_eager

# Frequencies × poles that are broadened at a time.
_CHUNK = 2**20
# The steps that the device takes before the host reads them.
_STEPS_PER_TEST = 12


# What the continued fraction and its bound hold for each frequency, with their temporaries.
_FREQUENCY_BYTES = 250


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SpectralFunction:
    """`values` at `frequencies`.

    `poles` and `weights` are the unbroadened Lanczos spectrum. Their moments are exact, but only
    isolated poles are converged one by one.
    """

    frequencies: np.ndarray
    values: np.ndarray
    poles: np.ndarray
    weights: np.ndarray

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the curve, and return the axes."""
        ax = axes(ax)
        ax.plot(self.frequencies, self.values)
        ax.set(xlabel="$ω$", ylabel="$A(ω)$")
        return ax

    def __repr__(self) -> str:
        return f"SpectralFunction(values: {self.values.shape}, poles: {self.poles.shape})"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Response(SpectralFunction):
    """For a list of `q`, the arrays have a row for each, and the poles are padded with 0."""

    q: np.ndarray

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw a curve for one q, or a colour map for a list. Returns the axes."""
        ax = axes(ax)
        if self.values.ndim == 1:
            super().plot(ax).set(ylabel="$S(q, ω)$", title=f"q = {tuple(self.q.tolist())}")
            return ax
        image = ax.pcolormesh(range(len(self.q)), self.frequencies, self.values.T, cmap="magma")
        ax.set_xticks(range(len(self.q)), [f"{nx},{ny}" for nx, ny in self.q])
        ax.set(xlabel="$q$", ylabel="$ω$")
        ax.figure.colorbar(image, ax=ax, label="$S(q, ω)$")
        return ax

    def __repr__(self) -> str:
        return f"Response(q: {self.q.shape}, values: {self.values.shape})"


class Lines(NamedTuple):
    """Poles with their weights, and whether their broadened sum is within `tol`."""

    poles: np.ndarray
    weights: np.ndarray
    converged: bool


@dataclasses.dataclass(frozen=True)
class _Resolution:
    """Where a spectral function is wanted, and how well."""

    frequencies: np.ndarray
    width: float
    tol: float
    max_steps: int

    @classmethod
    def of(
        cls,
        H: LinearMap,
        frequencies: object,
        width: object,
        tol: float | None,
        max_steps: object,
        curves: int = 1,
    ) -> Self:
        omegas = host_reals("frequencies", frequencies)
        if omegas.ndim != 1 or not omegas.size:
            raise ValueError(f"frequencies must be a list of numbers, got shape {omegas.shape}")
        job = f"A spectrum at {curves * len(omegas):,} frequencies"
        size = len(omegas) * (_FREQUENCY_BYTES + 16 * curves)
        memory.require(size, job, "Ask for fewer: a few for each `broadening` are enough.")
        tol = tolerance(tol, H.space.dtype, double=1e-6, single=1e-4)
        return cls(omegas, positive("broadening", width), tol, integer("max_steps", max_steps, 1))

    def lines(self, H: LinearMap, vector: jax.Array, weight: float, origin: float = 0) -> Lines:
        """Those of a working vector, with that total weight, and energies counted from `origin`.

        The continued fraction (Gagliano and Balseiro, Phys. Rev. Lett. 59, 2999, 1987) grows until
        a rigorous bound on its error is below `tol` × the largest value. That the values have
        stopped changing proves nothing: any later step can add a line where there was none.
        """
        if not weight:
            return Lines(np.zeros(0), np.zeros(0), True)
        broadening, tol, max_steps = self.width, self.tol, self.max_steps
        green, run, norm = Resolvent(self.frequencies + origin + 1j * broadening), [], 0.0
        converged = True  # if the Krylov space closes
        stops = itertools.chain(range(_STEPS_PER_TEST, max_steps, _STEPS_PER_TEST), [max_steps])
        for alpha, beta in lanczos_coefficients(H, scaled(1, vector), stops):
            run.append((alpha, beta))
            norm = max(norm, math.hypot(alpha, beta))
            if (blur := epsilon(H.space.dtype) * norm) > math.sqrt(tol) * broadening:
                raise ValueError(
                    f"rounding in {H.space.dtype} at ‖H‖ ≈ {norm:.0e} moves the lines by "
                    f"{blur:.0e}, too much for broadening={broadening:g}. Raise broadening or tol, "
                    "or lower the largest penalty or offset."
                )
            green.add(alpha, beta)
            if green.error.max() <= tol * broadening * -green.value.imag.min():
                break
            if len(run) == max_steps:
                converged = False
        poles, weights = gauss_rule(run)
        return Lines(poles - origin, weights * weight, converged)

    def values(self, lines: Lines) -> np.ndarray:
        """Σ weights δ(frequencies - poles), with a Lorentzian δ."""
        (poles, weights, _), width = lines, self.width
        parts = np.array_split(self.frequencies, 1 + len(self.frequencies) * len(poles) // _CHUNK)
        sums = [1 / (1 + ((part[:, None] - poles) / width) ** 2) @ weights for part in parts]
        return np.concatenate(sums) / (np.pi * width)

    def failure(self, name: str, result: object) -> ConvergenceError:
        return ConvergenceError(
            f"{name} was not sure to be within tol={self.tol:g} after {self.max_steps} steps. "
            "Raise max_steps, broadening or tol.",
            result,
        )


def spectral_function(
    H: Operator,
    state: Numbers,
    frequencies: Numbers,
    *,
    broadening: float = 0.1,
    tol: float | None = None,
    max_steps: int = 10_000,
) -> SpectralFunction:
    """A(ω) = Σ_n |<n|state>|² δ(ω - E_n), over the levels of H.

    Args:
        state: any state of H's basis, such as `B @ psi`. It is not normalised, and may be zero.
        frequencies: where to evaluate A. No ground energy is subtracted from the levels.
        broadening: the half width of the Lorentzian that stands for δ.
        tol: a bound on the error of A, as a share of its largest value at `frequencies`. The
            default is 1e-6, or 1e-4 in complex64.
        max_steps: the most Lanczos steps.
    """
    require_eager("spectral_function", H, state)
    wanted = _Resolution.of(H, frequencies, broadening, tol, max_steps)
    budget(H).require(4 + hidden_copies(H), "A spectral function")
    vector, size = _scaled_into_range(H.space, state, "state", "finite")
    if size and not np.finfo(float).tiny < size * size < np.inf:
        raise ValueError(f"the norm of state, {size:.0e}, is out of range: scale it towards 1")
    lines = wanted.lines(H, vector, size * size)
    result = SpectralFunction(wanted.frequencies, wanted.values(lines), lines.poles, lines.weights)
    if not lines.converged:
        raise wanted.failure("A(ω)", result)
    return result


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
        broadening, tol, max_steps: those of `spectral_function`, for each q.
    """
    require_eager("dynamical_structure_factor", H, psi)
    waves = host_reals("q", q)
    if waves.ndim not in (1, 2) or waves.shape[-1] != 2 or not waves.size or (waves % 1).any():
        raise ValueError(f"q takes integers (nx, ny), or a list of them, not radians: got {q!r}")
    wanted = _Resolution.of(H, frequencies, broadening, tol, max_steps, waves.size // 2)
    space, basis = H.space, H.basis
    budget(H).require(5 + hidden_copies(H), "The dynamical structure factor")
    vector = _scaled_into_range(space, psi, "psi", "not all zero")[0]
    energy = _energy_of_eigenstate(H, vector, wanted.width)
    if space.symmetry.order > 1:  # a density wave leads out of a rotation sector
        H = Operator(in_sector(terms_of(H), space.momentum))
        budget(H).require(5 + hidden_copies(H), "The dynamical structure factor")
        basis, vector = H.basis, apply_kernel(unfolding(space).kernel(), vector)

    def spectrum(wave: np.ndarray) -> Lines:
        momentum, excited = density_wave(basis, wave, vector)
        size = length(excited) / length(vector)
        weight = size**2 / basis.lattice.n_sites if size >= 100 * epsilon(space.dtype) else 0
        block = Operator(in_sector(terms_of(H), momentum))
        block.require_hermitian()  # a product may be so in some sectors only
        return wanted.lines(block, excited, weight, energy)

    waves, found = waves.astype(int), []
    with progress_bar("S(q, ω)", waves.size // 2) as bar:
        for wave in waves.reshape(-1, 2):
            found.append(spectrum(wave))
            bar.update()
    padded = np.zeros((2, len(found), max(len(lines.poles) for lines in found)))
    for i, (poles, weights, _) in enumerate(found):
        padded[:, i, : len(poles)] = poles, weights
    values = np.array([wanted.values(lines) for lines in found])
    values, poles, weights = (own if waves.ndim == 2 else own[0] for own in (values, *padded))
    result = Response(wanted.frequencies, values, poles, weights, waves)
    if not all(lines.converged for lines in found):
        raise wanted.failure("S(q, ω)", result)
    return result


def _scaled_into_range(
    space: VectorSpace, psi: Numbers, name: str, entries: Entries
) -> tuple[jax.Array, float]:
    """A working vector along a user's state, whose squares can be summed, and the state's norm."""
    state = checked_state(space, psi, name, entries)
    vector = space.embed(state)
    if is_in_range(size := length(vector), space.dtype):
        return vector, size
    if split_axes(state):
        largest = float(abs(vector).max()) or 1.0
        vector = rescale(largest**-0.5, rescale(largest**-0.5, vector))  # 1 / largest may underflow
    else:  # the host also keeps subnormal numbers, and digits beyond the precision of the basis
        given = np.asarray(psi, complex)[: space.dim]
        largest = float(np.abs(given).max(initial=0)) or 1.0
        vector = space.embed(checked_state(space, given / largest, name, entries))
    return vector, largest * length(vector)


def _energy_of_eigenstate(H: LinearMap, vector: jax.Array, broadening: float) -> float:
    """Refuse a state whose spread in energy shows on the scale of the lines or of the couplings."""
    energy, spread = next(lanczos_coefficients(H, scaled(1, vector), [1]))
    rounding, bound = epsilon(H.space.dtype), float(H.norm_bound())
    scale = min(bound, 10 * max(float(H.weakest_term()), broadening))
    allowed = max(min(10 * rounding**0.5 * scale, broadening / 10), 100 * rounding * bound)
    if spread > allowed:
        raise ValueError(
            f"psi must be an eigenstate of H, but ‖Hψ - Eψ‖ = {spread:.1e}, above {allowed:.0e}"
        )
    return energy
