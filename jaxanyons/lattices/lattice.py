"""A finite lattice and the numbering of its sites and bonds."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np

from ..common.arguments import has_length, integer
from ..common.types import Json
from .cell import blocked_bond, checked_bonds, checked_sites
from .drawing import blank_axes, draw_graph, draw_seams
from .links import Links, repeat_bonds

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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

    Example:
        >>> diagonals = [(0, 0, 1, 0), (0, 0, 0, 1), (0, 0, 1, 1), (0, 0, 1, -1)]
        >>> Lattice(4, 3, [(0, 0)], diagonals).shape
        (4, 3)
    """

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
        self._size = (integer("Lx", Lx, 1), integer("Ly", Ly, 1))
        if np.shape(periodic) != (2,) or np.asarray(periodic).dtype != bool:
            raise TypeError(f"periodic must be two booleans, for x and y, got {periodic!r}")
        self._periodic = (bool(periodic[0]), bool(periodic[1]))
        self._sites = checked_sites(sites)
        self._bonds = checked_bonds(bonds, self._sites)
        self._vectors = np.array(vectors, dtype=float)
        if self._vectors.shape != (2, 2) or not 0 < np.linalg.det(self._vectors) < np.inf:
            raise ValueError(f"vectors must be a right-handed pair of 2D vectors, got {vectors!r}")
        self._name = str(name)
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
    def size(self) -> tuple[int, int]:
        """(Lx, Ly)."""
        return self._size

    @property
    def periodic(self) -> tuple[bool, bool]:
        """Whether x and y are periodic."""
        return self._periodic

    @property
    def sites(self) -> tuple[tuple[float, float], ...]:
        """The positions in the cell."""
        return self._sites

    @property
    def bonds(self) -> tuple[tuple[int, int, int, int], ...]:
        """The bonds of the cell."""
        return self._bonds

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
        ax = blank_axes(ax, str(self))
        draw_graph(ax, self._positions, self._links, self._vectors)
        draw_seams(ax, self.sites, self.size, self.periodic, self._vectors)
        return ax

    # Other layers reach what follows through `geometry.py`, which says what each part means.

    def _coordinates(self, site: object) -> tuple[int, ...]:
        if self.shape[1:] == (1,) and (has_length(site, 1) or not np.iterable(site)):
            site = (*site, 0) if np.iterable(site) else (site, 0)
        form = "(x, y)" if len(self.shape) == 2 else "(x, y, s)"
        if not has_length(site, len(self.shape)):
            raise ValueError(f"a site of this lattice is {form}, got {site!r}")
        entries = cast(Iterable[object], site)
        return tuple(integer(f"each coordinate of site {site}", entry) for entry in entries)

    def _number(self, site: object) -> int:
        index = self._coordinates(site)
        if not all(0 <= i < n for i, n in zip(index, self.shape, strict=True)):
            raise ValueError(f"site {index} lies outside the lattice, whose shape is {self.shape}")
        return int(np.ravel_multi_index(index, self.shape))

    @cached_property
    def _positions(self) -> np.ndarray:
        cells = np.indices(self.size).reshape(2, -1).T
        return (cells[:, None] + np.array(self.sites)).reshape(-1, 2)

    @cached_property
    def _links(self) -> Links:
        return repeat_bonds(self.sites, self.bonds, self.size, self.periodic)

    @cached_property
    def _blocked_bond(self) -> str | None:
        return blocked_bond(self.bonds, self.sites)

    def _identity(self) -> dict[str, Json]:
        return {
            "size": list(self.size),
            "periodic": list(self.periodic),
            "sites": [list(site) for site in self.sites],
            "bonds": [list(bond) for bond in self.bonds],
        }

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Lattice)
            and (self._identity(), self._name) == (other._identity(), other._name)
            and np.array_equal(self._vectors, other._vectors)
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
