"""Pictures of arrays over sites, bonds, wave vectors and times. Each returns its axes."""

import numpy as np
from matplotlib.axes import Axes

from ..common.types import Numbers
from ..lattices import Lattice
from . import _common

__all__ = ["bonds", "currents", "quench", "sites", "structure_factor"]


def _shaped(values: Numbers, shape: tuple[int, ...]) -> np.ndarray:
    array = _common.host_reals("values", values)
    if array.shape != shape:
        raise ValueError(f"values must have shape {shape}, got {array.shape}")
    return array


def _on_bonds(lattice: Lattice, values: Numbers) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The start, the step and the value of each bond that exists, in Cartesian coordinates."""
    links, vectors = lattice.links, lattice.vectors
    values = _shaped(values, (*lattice.size, len(lattice.bonds)))
    start, step = (array[links.exists] @ vectors for array in (links.origin, links.step))
    return start, step, values[links.exists]


def sites(lattice: Lattice, values: Numbers, ax: Axes | None = None) -> Axes:
    """Colour the sites by `values` of `lattice.shape`, such as a density or correlations[x, y]."""
    values, ax = _shaped(values, lattice.shape), lattice.plot(ax)
    x, y = (lattice.positions @ lattice.vectors).T
    dots = ax.scatter(x, y, c=values.ravel(), s=min(250, 12000 / lattice.n_sites), zorder=3)
    ax.figure.colorbar(dots, ax=ax, shrink=0.6)
    return ax


def bonds(lattice: Lattice, values: Numbers, ax: Axes | None = None) -> Axes:
    """Colour the bonds by `values` (Lx, Ly, bonds per cell), such as a fusion probability."""
    from matplotlib.collections import LineCollection

    (start, step, values), ax = _on_bonds(lattice, values), lattice.plot(ax)
    segments = list(np.stack([start, start + step], axis=1))
    lines = LineCollection(segments, array=values, linewidths=4, zorder=1.5)
    ax.figure.colorbar(ax.add_collection(lines), ax=ax, shrink=0.6)
    return ax


def currents(lattice: Lattice, values: Numbers, ax: Axes | None = None) -> Axes:
    """Draw `bond_currents` as arrows; the longest is the largest current."""
    (start, step, values), ax = _on_bonds(lattice, values), lattice.plot(ax)
    largest = np.abs(values).max(initial=0)
    arrows = 0.8 * step * values[:, None] / max(largest, 1e-12)
    x, y = (start + step / 2).T
    ax.quiver(
        x,
        y,
        *arrows.T,
        angles="xy",
        scale_units="xy",
        scale=1,
        pivot="middle",
        color="C1",
        zorder=3,
    )
    ax.set_title(f"largest current {largest:.3g}")
    return ax


def structure_factor(values: Numbers, ax: Axes | None = None) -> Axes:
    """Draw S(q) of shape (Lx, Ly), leaving out the trivial peak at q = 0."""
    array = _common.host_reals("values", values)
    if array.ndim != 2:
        raise ValueError(f"values must have shape (Lx, Ly), got {array.shape}")
    array[0, 0], ax = np.nan, _common.axes(ax)
    ax.figure.colorbar(ax.imshow(array.T, origin="lower", cmap="magma"), ax=ax, label="$S(q)$")
    ax.set(xlabel="$n_x$", ylabel="$n_y$")
    ax.locator_params(integer=True)
    return ax


def quench(times: Numbers, density: Numbers, ax: Axes | None = None) -> Axes:
    """Draw the anyons per column against time, from densities (len(times), Lx, ..)."""
    times, density = _common.host_reals("times", times), _common.host_reals("density", density)
    if density.ndim < 2 or density.shape[:1] != times.shape:
        raise ValueError(f"density must have shape ({times.size}, Lx, ..), got {density.shape}")
    times, first = np.unique(times, return_index=True)
    columns, ax = density.reshape(*density.shape[:2], -1).sum(axis=2)[first], _common.axes(ax)
    image = ax.pcolormesh(range(columns.shape[1]), times, columns, vmin=0, cmap="magma")
    ax.figure.colorbar(image, ax=ax, label="anyons per column")
    ax.set(xlabel="column", ylabel="time")
    return ax
