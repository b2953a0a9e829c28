"""What flux through the torus does to the lowest levels."""

import dataclasses
import warnings
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from ..common.arguments import integer
from ..common.types import Array, Numbers
from ..interface.protocols import linear_map
from ..interface.results import Eigenpairs
from ..operators.operator import Operator
from ..operators.terms.hopping import with_flux
from ..operators.waves import flux_quantum
from ..runtime import memory
from ..runtime.progress import progress_bar
from ..runtime.transfers import LazyArray
from ..solvers.eigen.eigsh import eigsh
from ..solvers.precision import epsilon
from ..solvers.updates import hidden_copies
from ..solvers.vectors import HIGHEST
from ._common import axes, host_reals, require_eager

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A plaquette whose four overlaps multiply to less than this has room for a Berry flux beyond π,
# which would be counted modulo 2π: its flux is at most -log of that product.
_LEAST_LOOP = 0.01
# What is kept for each flux of the mesh: a gap, a residual, two links and their products.
_FLUX_BYTES = 150


def _guess(levels: Eigenpairs) -> Array:
    """A start for the next flux, with a share of every level of this one."""
    return levels.states.sum(axis=0)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SpectralFlow:
    """`energies` (points, k) at `fluxes` (points, 2)."""

    fluxes: np.ndarray
    energies: np.ndarray

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the levels against the flux that varies most. Returns the axes."""
        ax, axis = axes(ax), int(np.ptp(self.fluxes, axis=0).argmax())
        ax.plot(self.fluxes[:, axis], self.energies, ".-", color="C0", linewidth=0.8)
        ax.set(xlabel=f"$Φ_{'xy'[axis]}$", ylabel="$E$")
        return ax

    def __repr__(self) -> str:
        return f"SpectralFlow(fluxes: {self.fluxes.shape}, energies: {self.energies.shape})"


def spectral_flow(
    H: Operator, fluxes: Numbers, k: int = 1, *, tol: float | None = None
) -> SpectralFlow:
    """The k lowest levels of H as each of `fluxes`, a list of (Φx, Φy), is added to its own."""
    linear_map(H).require_hermitian()
    points, k = host_reals("fluxes", fluxes), integer("k", k, 1)
    if points.ndim != 2 or points.shape[1] != 2 or not len(points):
        raise ValueError(f"fluxes must be a list of pairs (Φx, Φy), got shape {points.shape}")
    with_flux(H, np.abs(points).max(axis=0))  # refuses an open direction before any work
    energies, start = [], None
    # The states are wanted only as guesses, which must not take the room of the search.
    budget = linear_map(H).budget()
    roomy = budget.fits() >= 12 * k + 40 * (k > 1)
    if budget.gathered_bytes:
        on_host = memory.available() // budget.gathered_bytes
        roomy = budget.least_of_all(int(on_host)) >= 2 * k + 4 and roomy
    with progress_bar("fluxes", len(points)) as bar:
        for point in points:
            levels = eigsh(with_flux(H, point), k, tol=tol, states=roomy, start=start)
            energies.append(levels.energies)
            start = _guess(levels) if roomy else None
            del levels
            bar.update()
    return SpectralFlow(points, np.array(energies))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ChernNumber:
    """The `value`; the Berry flux of each plaquette (`curvature`) and the `gaps`, (grid, grid)."""

    value: int
    curvature: np.ndarray
    gaps: np.ndarray

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the Berry curvature over the fluxes. Returns the axes."""
        ax, edges = axes(ax), np.linspace(0, 1, len(self.curvature) + 1)
        image = ax.pcolormesh(edges, edges, self.curvature.T * self.curvature.size / (2 * np.pi))
        ax.figure.colorbar(image, ax=ax, label="Berry curvature / 2π")
        ax.set(xlabel="$Φ_x$", ylabel="$Φ_y$", title=f"C = {self.value}", aspect="equal")
        return ax

    def __repr__(self) -> str:
        return f"ChernNumber(value={self.value}, least gap={self.gaps.min():.3g})"


def chern_number(
    H: Operator, k: int = 1, *, grid: int = 6, tol: float | None = None
) -> ChernNumber:
    """The Chern number of the k lowest states together, over the torus of fluxes (Φx, Φy).

    C = Σ arg(U_x(Φ) U_y(Φ + δx) / (U_x(Φ + δy) U_y(Φ))) / 2π over a grid × grid mesh, with
    U_a(Φ) = det <ψ(Φ)|ψ(Φ + δa)>. A RuntimeWarning says if the gap above the multiplet closes, or
    if the mesh is too coarse to tell.
    """
    operator = linear_map(H)
    require_eager("chern_number", operator)
    basis, k, grid = H.basis, integer("k", k, 1), integer("grid", grid, 3)
    if not all(basis.lattice.periodic) or basis.momentum is not None:
        raise ValueError(
            "a Chern number needs a torus and a basis without momentum, "
            "since a flux quantum takes one sector to another"
        )
    if k >= basis.dim:
        raise ValueError(f"the multiplet k={k} must be smaller than the dimension {basis.dim}")
    memory.require(_FLUX_BYTES * grid**2, f"A mesh of {grid:,}² fluxes", "Use a coarser grid.")
    # Three lines of multiplets, and room for one search or overlap. A TPU pads up to twofold.
    vectors = (3 * (grid + 1) * k + 2 * k + 12) * (2 if hidden_copies(operator) else 1)
    operator.budget().require(vectors, "The Chern number", "Use a coarser grid.", gathered=vectors)
    gaps, links = np.zeros((grid, grid)), np.zeros((2, grid + 1, grid + 1), dtype=complex)
    residuals: list[float] = []

    def wound(states: Array, axis: int) -> Array:
        """One more flux quantum is the gauge transformation Π_j exp(2πi x_j / Lx)."""
        return states * operator.space.from_flat(LazyArray.of(flux_quantum(basis, axis)))

    def line(i: int) -> list[Array]:
        states, start = [], None
        for j in range(grid):
            levels = eigsh(with_flux(H, (i / grid, j / grid)), k + 1, tol=tol, start=start)
            gaps[i, j], start = levels.energies[k] - levels.energies[k - 1], _guess(levels)
            residuals.append(levels.residuals.max())
            states.append(levels.states[:k])
            bar.update()
        return [*states, wound(states[0], 1)]

    with progress_bar("fluxes", grid**2) as bar:
        first = previous = line(0)
        for i in range(grid):
            current = line(i + 1) if i + 1 < grid else [wound(states, 0) for states in first]
            links[0, i] = list(map(_overlap, previous, current))
            links[1, i, :-1] = list(map(_overlap, previous[:-1], previous[1:]))
            previous = current
    links[1, -1] = links[1, 0]
    loops = links[0, :-1, :-1] * links[1, 1:, :-1] * (links[0, :-1, 1:] * links[1, :-1, :-1]).conj()
    curvature = np.angle(loops)

    # A state is mixed with the one above by residual / gap.
    rounding = epsilon(operator.space.dtype)
    noise = max(*residuals, rounding * float(operator.norm_bound()))
    if gaps.min() <= max(10 * noise, rounding**0.5 * float(operator.weakest_term())):
        place = tuple((np.array(np.unravel_index(gaps.argmin(), gaps.shape)) / grid).tolist())
        problem = f"the gap above the {k} lowest states closes at flux {place}"
    elif np.abs(curvature).max() > np.pi / 2 or np.abs(loops).min() < _LEAST_LOOP:
        problem = "the states change abruptly between fluxes: the gap may close there (raise grid)"
    else:
        problem = ""
    if problem:
        warnings.warn(f"{problem}, so the Chern number is unreliable", RuntimeWarning, stacklevel=2)
    return ChernNumber(round(curvature.sum() / (2 * np.pi)), curvature, gaps)


@jax.jit
def _overlaps(left: Array, right: Array) -> jax.Array:
    return jnp.matmul(left.conj(), right.T, precision=HIGHEST)


def _overlap(left: Array, right: Array) -> complex:
    return complex(np.linalg.det(np.asarray(_overlaps(left, right), complex)))
