"""What flux through the torus does to the lowest levels."""

import dataclasses
from collections import Counter
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

from ..common.arguments import integer
from ..common.errors import ConvergenceError
from ..common.types import Array, Momentum, Numbers
from ..interface.budget import budget
from ..interface.protocols import linear_map
from ..interface.states import from_flat
from ..operators.algebra import in_sector
from ..operators.equal_sectors import equal_sectors
from ..operators.operator import Operator, terms_of
from ..operators.terms.hopping import with_flux
from ..operators.waves import flux_quantum
from ..runtime.progress import progress_bar
from ..runtime.transfers import LazyArray
from ..solvers.eigen.eigsh import eigsh
from ..solvers.scales import epsilon
from ..solvers.sweep import sweep
from ..solvers.updates import hidden_copies
from ..solvers.vectors import HIGHEST
from ..space.basis import sector_of
from ._common import axes, host_reals, require_eager

if TYPE_CHECKING:
    from tqdm import tqdm

# A plaquette whose four overlaps multiply to less than this has room for a Berry flux beyond π,
# which would be counted modulo 2π: its flux is at most -log of that product.
_LEAST_LOOP = 0.01
# Sectors that are equal at this flux are equal at every flux.
_GENERIC_FLUX = 0.1 * 2**0.5, 0.1 * np.pi


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SpectralFlow:
    """`energies` (points, k) at `fluxes` (points, 2)."""

    fluxes: np.ndarray
    energies: np.ndarray

    def plot(self, ax: Axes | None = None) -> Axes:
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
    energies = []
    with progress_bar("fluxes", len(points)) as bar:
        for point in points:
            energies.append(eigsh(with_flux(H, point), k, tol=tol, states=False).energies)
            bar.update()
    return SpectralFlow(points, np.array(energies))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ChernNumber:
    """The `value`; the Berry flux of each plaquette (`curvature`) and the `gaps`, (grid, grid)."""

    value: int
    curvature: np.ndarray
    gaps: np.ndarray

    def plot(self, ax: Axes | None = None) -> Axes:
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
    U_a(Φ) = det <ψ(Φ)|ψ(Φ + δa)>. If the gap above the multiplet closes, or the mesh is too
    coarse to tell, it raises ConvergenceError, whose `.result` has the gaps and the curvature.

    If H has a momentum, the multiplet is still the k lowest states of all the sectors together.
    They are solved one at a time, and their Berry fluxes are added.
    """
    require_eager("chern_number", H)
    k, grid = integer("k", k, 1), integer("grid", grid, 3)
    if not all(H.basis.lattice.periodic):
        raise ValueError(f"a Chern number needs a torus, got a {H.basis.lattice}")
    if H.basis.rotation:  # a flux breaks it
        H = Operator(in_sector(terms_of(H), H.basis.momentum))
    shares = _shares(H, k, tol)
    most = max(share for _, share in shares)
    # Three lines of multiplets, and room for one search or overlap. A TPU pads up to twofold.
    vectors = (3 * (grid + 1) * most + 2 * most + 12) * (2 if hidden_copies(H) else 1)
    budget(H).require(vectors, "The Chern number", "Use a coarser grid.", gathered=vectors)
    curvature, abrupt = np.zeros((grid, grid)), False
    with progress_bar("fluxes", grid**2 * len(shares)) as bar:
        mesh = _Mesh(grid, tol, bar)
        for (momentum, share), copies in shares.items():
            loops = mesh.loops(Operator(in_sector(terms_of(H), momentum)), share)
            curvature += copies * np.angle(loops)
            abrupt |= np.abs(np.angle(loops)).max() > np.pi / 2 or np.abs(loops).min() < _LEAST_LOOP
    gaps = mesh.above - mesh.below

    # A state is mixed with the one above by residual / gap.
    rounding = epsilon(H.space.dtype)
    noise = max(mesh.residual, rounding * float(H.norm_bound()))
    if gaps.min() <= max(10 * noise, rounding**0.5 * float(H.weakest_term())):
        place = tuple((np.array(np.unravel_index(gaps.argmin(), gaps.shape)) / grid).tolist())
        problem = f"the gap above the {k} lowest states closes at flux {place}"
    elif abrupt:
        problem = "the states change abruptly between fluxes: the gap may close there (raise grid)"
    else:
        problem = ""
    result = ChernNumber(round(curvature.sum() / (2 * np.pi)), curvature, gaps)
    if problem:
        raise ConvergenceError(f"{problem}, so the Chern number is unreliable", result)
    return result


def _shares(H: Operator, k: int, tol: float | None) -> Counter[tuple[Momentum | None, int]]:
    """{(a sector, how many of the k lowest states it has): how many sectors are like that}."""
    dims = dict(zip(H.basis.momenta, H.space.dims_at(H.basis.momenta), strict=True))
    if k >= (dim := sum(dims.values())):
        raise ValueError(f"the multiplet k={k} must be smaller than the dimension {dim}")
    if H.basis.momentum is None:
        return Counter([(None, k)])
    momenta = [own for own, dim in dims.items() if own and dim]
    sources = equal_sectors(terms_of(with_flux(H, _GENERIC_FLUX)), momenta)
    count = min(k // len(momenta) + 2, k)
    while True:
        found = sweep(H, count, momenta=momenta, tol=tol)
        levels = sorted((E, i) for i, own in enumerate(momenta) for E in found[own].energies)
        lowest = Counter(momenta[i] for _, i in levels[:k])
        # A sector whose levels were all taken may have more among the k.
        if count == k or max(lowest.values()) < count:
            return Counter((sources[own], lowest[own]) for own in momenta)
        count = min(2 * count, k)


class _Mesh:
    """Solves sectors at every flux, and keeps the nearest levels `below` and `above` the gap."""

    def __init__(self, grid: int, tol: float | None, bar: "tqdm") -> None:
        self._grid, self._tol, self._bar = grid, tol, bar
        self.below, self.above = np.full((grid, grid), -np.inf), np.full((grid, grid), np.inf)
        self.residual = 0.0

    def loops(self, H: Operator, share: int) -> np.ndarray:
        """U_x U_y / (U_x U_y) round each plaquette, for the `share` lowest states of a sector."""
        grid, space = self._grid, sector_of(H.basis)
        if not share:
            for i in range(grid):
                self._line(H, 0, i, grid)
            return np.ones((grid, grid))
        # A flux quantum adds N to the momentum. If that is another sector, the far edge is solved.
        returns = [space.system.n_anyons % period == 0 for period in space.symmetry.periods]

        def wound(states: Array, axis: int) -> Array:
            """One more flux quantum is the gauge transformation Π_j exp(2πi x_j / Lx)."""
            return states * from_flat(space, LazyArray.of(flux_quantum(H.basis, axis)[None]))

        def line(i: int) -> list[Array]:
            states = self._line(H, share, i, grid if returns[1] else grid + 1)
            return [*states, wound(states[0], 1)] if returns[1] else states

        first = previous = line(0)
        along_x, along_y = [], [list(map(_overlap, first[:-1], first[1:]))]
        for i in range(1, grid + 1):
            current = [wound(own, 0) for own in first] if i == grid and returns[0] else line(i)
            along_x.append(list(map(_overlap, previous, current)))
            along_y.append(list(map(_overlap, current[:-1], current[1:])))
            previous = current
        x, y = np.array(along_x), np.array(along_y)
        return x[:, :-1] * y[1:] * (x[:, 1:] * y[:-1]).conj()

    def _line(self, H: Operator, share: int, i: int, points: int) -> list[Array]:
        """The multiplets at the fluxes (i, j) / grid, for j < points."""
        grid, count, states = self._grid, min(share + 1, H.basis.dim), []
        for j in range(points):
            levels = eigsh(with_flux(H, (i / grid, j / grid)), count, tol=self._tol)
            # All the sectors together have the same levels after a flux quantum.
            place, energies = (i % grid, j % grid), np.asarray(levels.energies)
            self.below[place] = energies[:share].max(initial=self.below[place])
            self.above[place] = energies[share:].min(initial=self.above[place])
            self.residual = max(self.residual, levels.residuals.max())
            states.append(levels.states[:share])
            self._bar.update(int(max(i, j) < grid))
        return states


@jax.jit
def _overlaps(left: Array, right: Array) -> jax.Array:
    return jnp.matmul(left.conj(), right.T, precision=HIGHEST)


def _overlap(left: Array, right: Array) -> complex:
    return complex(np.linalg.det(np.asarray(_overlaps(left, right), complex)))
