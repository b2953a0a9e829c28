"""A finite lattice and the numbering of its sites and bonds."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._arguments import has_length, integer
from .cell import checked_bonds, checked_sites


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
            away, along a straight line, in both directions.
        periodic: for x and for y. An open direction drops the bonds that would wrap.
        vectors: the two lattice vectors, right-handed. Only plots use them.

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
            if periodic and length == 1:
                raise ValueError(
                    f"a periodic length of 1 (in {axis}) makes each cell its own neighbour. "
                    "For one dimension use lattices.chain(L), or make that direction open."
                )
        for bond in self.bonds:
            spans = zip(bond[2:], self.size, self.periodic, strict=True)
            if bond[0] == bond[1] and all((d % n if wraps else d) == 0 for d, n, wraps in spans):
                raise ValueError(f"bond {bond} wraps round to its own site; use more cells")

    @property
    def size(self) -> tuple[int, int]:
        """(Lx, Ly)."""
        return self._size

    @property
    def periodic(self) -> tuple[bool, bool]:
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
        return self.size[0] * self.size[1] * len(self.sites)

    def plot(self, ax: Any = None) -> Any:
        """Draw the sites, bonds and seams, and return the Matplotlib axes."""
        from .drawing import draw_lattice

        return draw_lattice(self, ax)

    def _number(self, site: Any) -> int:
        """A user's site as its place in a flattened array of `shape`."""
        if self.shape[1:] == (1,) and (has_length(site, 1) or not np.iterable(site)):
            site = (*site, 0) if np.iterable(site) else (site, 0)
        form = "(x, y)" if len(self.shape) == 2 else "(x, y, s)"
        if not has_length(site, len(self.shape)):
            raise ValueError(f"a site of this lattice is {form}, got {site!r}")
        index = tuple(integer(f"each coordinate of site {site}", entry) for entry in site)
        if not all(0 <= i < n for i, n in zip(index, self.shape, strict=True)):
            raise ValueError(f"site {index} lies outside the lattice, whose shape is {self.shape}")
        return int(np.ravel_multi_index(index, self.shape))

    @cached_property
    def _positions(self) -> np.ndarray:
        """(n_sites, 2), in units of the lattice vectors."""
        cells = np.indices(self.size).reshape(2, -1).T
        return (cells[:, None] + np.array(self.sites)).reshape(-1, 2)

    @cached_property
    def _links(self) -> Links:
        bonds = np.array(self.bonds, dtype=int).reshape(-1, 4)
        sites = np.array(self.sites)
        cells = np.moveaxis(np.indices(self.size), 0, -1)[:, :, None]
        winding, reached = np.divmod(cells + bonds[:, 2:], self.size)
        strides = (self.size[1] * len(sites), len(sites))
        origin = cells + sites[bonds[:, 0]]
        return Links(
            start=cells @ strides + bonds[:, 0],
            end=reached @ strides + bonds[:, 1],
            exists=((winding == 0) | self.periodic).all(axis=-1),
            origin=origin,
            step=cells + bonds[:, 2:] + sites[bonds[:, 1]] - origin,
            winding=winding,
        )

    def _identity(self) -> dict[str, Any]:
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
