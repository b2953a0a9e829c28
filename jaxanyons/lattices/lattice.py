"""A finite lattice and the numbering of its sites and bonds."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from ..common.arguments import has_length, integer
from ..common.types import Json
from .cell import Bond, Position, blocked_bond, checked_bonds, checked_sites

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Links(NamedTuple):
    """Every bond of every cell, as arrays of shape (Lx, Ly, bonds per cell, ..)."""

    start: np.ndarray  # site numbers
    end: np.ndarray
    exists: np.ndarray  # False where an open edge cuts the bond
    origin: np.ndarray  # (.., 2), in units of the lattice vectors
    step: np.ndarray  # (.., 2)
    winding: np.ndarray  # (.., 2): signed crossings of the x and y seams


class Lattice:
    """Lx × Ly copies of a unit cell.

    Args:
        Lx, Ly: the number of cells along each lattice vector.
        sites: positions (x, y) in the cell, in units of the lattice vectors, each in [0, 1).
        bonds: (from, to, dX, dY) joins site `from` of a cell to site `to` of the cell (dX, dY)
            away, along a straight line, in both directions. Only ordinary bosons and fermions can
            have a bond that runs through a third site.
        periodic: for x and for y. An open direction drops the bonds that would wrap.
        vectors: the two lattice vectors, right-handed. Only plots and distances use them.

    Attributes:
        size: (Lx, Ly). `periodic`, `sites` and `bonds` are those given, as tuples.

    Example:
        >>> diagonals = [(0, 0, 1, 0), (0, 0, 0, 1), (0, 0, 1, 1), (0, 0, 1, -1)]
        >>> Lattice(4, 3, [(0, 0)], diagonals).shape
        (4, 3)
    """

    size: tuple[int, int]
    periodic: tuple[bool, bool]
    sites: tuple[Position, ...]
    bonds: tuple[Bond, ...]
    vectors: np.ndarray
    _name: str

    def __init__(
        self,
        Lx: int,
        Ly: int,
        sites: Sequence[Sequence[float]],
        bonds: Sequence[Sequence[int]],
        periodic: Sequence[bool] = (True, True),
        *,
        vectors: Sequence[Sequence[float]] = ((1, 0), (0, 1)),
        name: str = "custom",
    ) -> None:
        size = (integer("Lx", Lx, 1), integer("Ly", Ly, 1))
        if np.shape(periodic) != (2,) or np.asarray(periodic).dtype != bool:
            raise TypeError(f"periodic must be two booleans, for x and y, got {periodic!r}")
        vars(self).update(
            size=size, periodic=tuple(map(bool, periodic)), sites=checked_sites(sites)
        )
        vars(self).update(bonds=checked_bonds(bonds, self.sites), _name=str(name))
        vars(self).update(vectors=np.array(vectors, dtype=float))
        if self.vectors.shape != (2, 2) or not 0 < np.linalg.det(self.vectors) < np.inf:
            raise ValueError(f"vectors must be a right-handed pair of 2D vectors, got {vectors!r}")
        self._refuse_loops()

    def _refuse_loops(self) -> None:
        for axis, length, periodic in zip("xy", self.size, self.periodic, strict=True):
            # A tilted cluster may be one cell wide, with bonds that slant past that cell's images.
            if periodic and length == 1 and self._joins_images(axis):
                raise ValueError(
                    f"a periodic length of 1 (in {axis}) makes a site its own neighbour, or joins "
                    "it to two images of another. For one dimension use lattices.chain(L), or make "
                    "that direction open."
                )
        for bond in self.bonds:
            spans = zip(bond[2:], self.size, self.periodic, strict=True)
            if bond[0] == bond[1] and all((d % n if wraps else d) == 0 for d, n, wraps in spans):
                raise ValueError(f"bond {bond} wraps round to its own site; use more cells")

    def _joins_images(self, axis: str) -> bool:
        """Whether two steps from one site differ only in their number of cells along `axis`."""
        steps = [*self.bonds, *((b, a, -dx, -dy) for a, b, dx, dy in self.bonds)]
        return len({(a, b, dy if axis == "x" else dx) for a, b, dx, dy in steps}) < len(steps)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an array over the sites: (Lx, Ly), or (Lx, Ly, sites per cell)."""
        return self.size if len(self.sites) == 1 else (*self.size, len(self.sites))

    @property
    def n_sites(self) -> int:
        """The number of sites in all the cells."""
        return self.size[0] * self.size[1] * len(self.sites)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the sites, bonds and seams, and return the Matplotlib axes."""
        import matplotlib.pyplot as plt  # it is slow to import
        from matplotlib.collections import LineCollection

        ax, links, cell = ax or plt.subplots()[1], self.links, np.array(self.sites)
        ax.set(aspect="equal", title=str(self), xmargin=0.1, ymargin=0.1)
        ax.set_axis_off()
        segments = np.stack([links.origin, links.origin + links.step], axis=-2) @ self.vectors
        for wraps, style in enumerate(("solid", "dotted")):
            lines = list(segments[(links.winding.any(axis=-1) == wraps) & links.exists])
            ax.add_collection(LineCollection(lines, colors="0.6", linestyles=style, zorder=1))
        x, y = (self.positions @ self.vectors).T
        ax.scatter(x, y, s=18, color="0.15", zorder=2)
        # A seam lies midway between the sites of two cells.
        corner = (cell.min(axis=0) + cell.max(axis=0) - 1) / 2 + self.size
        for axis in np.flatnonzero(self.periodic):
            seam = np.array([corner - np.diag(self.size)[1 - axis], corner]) @ self.vectors
            ax.plot(*seam.T, "--", color=f"C{3 * axis}", label=f"{'xy'[axis]} seam")
            ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        return ax

    # The rest is for the other layers.

    def site_coordinates(self, site: object) -> tuple[int, ...]:
        """A user's site as integers, one for each axis of `shape`. It may lie outside."""
        if self.shape[1:] == (1,) and (has_length(site, 1) or not np.iterable(site)):
            site = (*site, 0) if np.iterable(site) else (site, 0)
        form = "(x, y)" if len(self.shape) == 2 else "(x, y, s)"
        if not has_length(site, len(self.shape)):
            raise ValueError(f"a site of this lattice is {form}, got {site!r}")
        entries = cast(Iterable[object], site)
        return tuple(integer(f"each coordinate of site {site}", entry) for entry in entries)

    def site_number(self, site: object) -> int:
        index = self.site_coordinates(site)
        if not all(0 <= i < n for i, n in zip(index, self.shape, strict=True)):
            raise ValueError(f"site {index} lies outside the lattice, whose shape is {self.shape}")
        return int(np.ravel_multi_index(index, self.shape))

    @cached_property
    def positions(self) -> np.ndarray:
        """(n_sites, 2), in units of the lattice vectors."""
        cells = np.indices(self.size).reshape(2, -1).T
        return (cells[:, None] + np.array(self.sites)).reshape(-1, 2)

    @cached_property
    def links(self) -> Links:
        sites, bonds = np.array(self.sites), np.array(self.bonds, dtype=int).reshape(-1, 4)
        cells = np.moveaxis(np.indices(self.size), 0, -1)[:, :, None]
        winding, reached = np.divmod(cells + bonds[:, 2:], self.size)
        strides = (self.size[1] * len(sites), len(sites))
        start, end = cells @ strides + bonds[:, 0], reached @ strides + bonds[:, 1]
        exists, origin = ((winding == 0) | self.periodic).all(axis=-1), cells + sites[bonds[:, 0]]
        # Not a difference of positions, which would round differently in each cell.
        step = bonds[:, 2:] + (sites[bonds[:, 1]] - sites[bonds[:, 0]])
        return Links(start, end, exists, origin, np.broadcast_to(step, origin.shape), winding)

    @property
    def is_chain(self) -> bool:
        """Whether it is one row of cells, in which each bond joins neighbours in the order by x."""
        rank = [sorted(self.sites).index(site) for site in self.sites]
        steps = {abs(rank[b] - rank[a] + dx * len(rank)) for a, b, dx, dy in self.bonds if not dy}
        return self.size[1] == 1 and not self.periodic[1] and steps <= {1}

    @cached_property
    def blocked_bond(self) -> str | None:
        return blocked_bond(self.bonds, self.sites)

    def identity(self) -> dict[str, Json]:
        """What stored files record: all but the name and the vectors."""
        return {
            "size": list(self.size),
            "periodic": list(self.periodic),
            "sites": [list(site) for site in self.sites],
            "bonds": [list(bond) for bond in self.bonds],
        }

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a Lattice cannot be changed")

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Lattice)
            and (self.identity(), self._name) == (other.identity(), other._name)
            and np.array_equal(self.vectors, other.vectors)
        )

    def __hash__(self) -> int:
        return hash((self.size, self.periodic, self.sites, self.bonds))

    def __str__(self) -> str:
        surface = {
            (True, True): "torus",
            (True, False): "ring" if self.size[1] == 1 else "cylinder (periodic in x)",
            (False, True): "cylinder (periodic in y)",
            (False, False): "disk",
        }[self.periodic]
        return f"{self.size[0]}×{self.size[1]} {self._name} {surface}"

    def __repr__(self) -> str:
        return f"<Lattice: {self}, {self.n_sites} sites>"
