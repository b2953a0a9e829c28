"""The one geometric rule: what a straight walk along a bond meets.

Sites are tilted to (x + εy, y), so that no two share an x, and ranked by that x. A walk is cut into
legs at the seams. On a leg it passes every site whose rank lies between the leg's ends, either
below or above it.
"""

from enum import IntEnum

import numpy as np

from .cell import TOUCHING, clearance
from .lattice import Lattice


class Seam(IntEnum):
    """What ends a leg: the bond's end, or a seam crossed in the named direction."""

    NONE = 0
    RIGHT = 1
    LEFT = 2
    UP = 3
    DOWN = 4


class Walks:
    """The walks along all directed bonds.

    Walk 2b follows bond b of the flattened (Lx, Ly, bonds per cell), and walk 2b + 1 goes back.

    Attributes:
        rank: (n_sites,) each site's place in the order by x, then y.
        column: (n_sites,) equal for sites of one untilted x.
        outgoing: (most neighbours, n_sites) the walks that leave a site, padded with -1.
        neighbours: the same shape: the sites that those walks reach, or -1.
        partners: `neighbours` along the bonds' own directions only, so each bond counts once.
        rightward: (walks,) whether the tilted x grows.
        seam: (legs, walks) the `Seam` that ends each leg.
        sites_left: (legs, walks) the number of sites to the left of that crossing.
        points, step: (n_sites, 2) the tilted positions, and (walks, 2) their change along a walk.
        origins: (legs, walks, 2) where a walk starts, in the copy of the lattice that a leg is in.
    """

    def __init__(self, lattice: Lattice) -> None:
        links, size = lattice.links, np.array(lattice.size)
        x, y = lattice.positions.T
        self.points = np.stack([x + _tilt(lattice) * y, y], axis=1)
        self.rank = np.argsort(np.argsort(self.points[:, 0]))
        self.column = np.unique(x, return_inverse=True)[1]

        start = np.stack([links.start, links.end], axis=-1).ravel()
        end = np.stack([links.end, links.start], axis=-1).ravel()
        winding = np.stack([links.winding, -links.winding], axis=-2).reshape(-1, 2)
        origin = self.points[start]
        self.step = self.points[end] + winding * size - origin
        self.rightward = self.step[:, 0] > 0
        self.outgoing = _outgoing(start, np.repeat(links.exists.ravel(), 2), lattice.n_sites)
        self.neighbours = np.append(end, -1)[self.outgoing]
        self.partners = np.where(self.outgoing % 2 == 0, self.neighbours, -1)

        cell = np.array(lattice.sites)
        corner = (cell.min(axis=0) + cell.max(axis=0) - 1) / 2
        ordered_x = np.sort(self.points[:, 0])
        every = np.arange(len(start))
        origins, seams, sites_left = [], [], []
        for _ in range(np.abs(winding).sum(axis=1).max(initial=0) + 1):
            with np.errstate(divide="ignore", invalid="ignore"):
                reach = (corner + size * (winding > 0) - origin) / self.step
            reach[winding == 0] = np.inf
            axis = reach.argmin(axis=1)
            sense = np.sign(winding[every, axis])
            crossing = origin[:, 0] + np.minimum(reach[every, axis], 1) * self.step[:, 0]
            origins.append(origin.copy())
            seams.append(np.where(sense == 0, Seam.NONE, 1 + 2 * axis + (sense < 0)))
            sites_left.append(np.searchsorted(ordered_x, crossing))
            origin[every, axis] -= sense * size[axis]
            winding[every, axis] -= sense
        self.origins = np.array(origins)
        self.seam = np.array(seams, dtype=np.int8)
        self.sites_left = np.array(sites_left)

    def passes_below(self, leg: int, walks: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """Whether each walk, on that leg, is below the site as it passes the site's x."""
        offset = self.points.take(sites, axis=0) - self.origins[leg].take(walks, axis=0)
        step = self.step.take(walks, axis=0)
        return (step[:, 0] * offset[:, 1] > step[:, 1] * offset[:, 0]) == (step[:, 0] > 0)


def _tilt(lattice: Lattice) -> float:
    """An ε too small to swap two columns or to move a site across a bond."""
    columns = np.unique([x for x, _ in lattice.sites])
    gaps = np.diff(columns, append=columns[0] + 1).tolist()
    clearances = (clearance(bond, lattice.sites)[0] for bond in lattice.bonds)
    # A bond through a site is for ordinary particles, which may pass it on either side.
    gaps += [distance for distance in clearances if distance >= TOUCHING]
    return min(gaps) / (8 * lattice.size[1])


def _outgoing(start: np.ndarray, exists: np.ndarray, n_sites: int) -> np.ndarray:
    walks = np.flatnonzero(exists)
    walks = walks[np.argsort(start[walks], kind="stable")]
    sites = start[walks]
    place = np.arange(len(walks)) - np.searchsorted(sites, sites)
    table = np.full((place.max(initial=0) + 1, n_sites), -1, dtype=np.int32)
    table[place, sites] = walks
    return table
