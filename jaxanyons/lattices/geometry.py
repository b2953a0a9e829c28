"""What the other layers read from a lattice. These are functions so that the class stays small."""

import numpy as np

from ..common.types import Json
from .lattice import Lattice
from .links import Links


def links(lattice: Lattice) -> Links:
    """Every bond of every cell."""
    return lattice._links


def positions(lattice: Lattice) -> np.ndarray:
    """(n_sites, 2), in units of the lattice vectors."""
    return lattice._positions


def vectors(lattice: Lattice) -> np.ndarray:
    """The two lattice vectors as rows, so that `positions @ vectors` is Cartesian."""
    return lattice._vectors


def site_coordinates(lattice: Lattice, site: object) -> tuple[int, ...]:
    """A user's site as integers, one for each axis of `lattice.shape`. It may lie outside."""
    return lattice._coordinates(site)


def site_number(lattice: Lattice, site: object) -> int:
    """A user's site as its place in a flattened array of `lattice.shape`."""
    return lattice._number(site)


def blocked_bond(lattice: Lattice) -> str | None:
    """In words, a bond that runs through a third site, if there is one."""
    return lattice._blocked_bond


def is_chain(lattice: Lattice) -> bool:
    """Whether it is one row of cells, in which each bond joins neighbours in the order by x."""
    rank = {site: i for i, site in enumerate(sorted(lattice.sites))}
    places = [rank[site] for site in lattice.sites]
    steps = (places[b] - places[a] + dx * len(places) for a, b, dx, dy in lattice.bonds if not dy)
    return (
        lattice.size[1] == 1 and not lattice.periodic[1] and all(abs(step) == 1 for step in steps)
    )


def identity(lattice: Lattice) -> dict[str, Json]:
    """What stored files record of a lattice: all but its name and its vectors."""
    return lattice._identity()
