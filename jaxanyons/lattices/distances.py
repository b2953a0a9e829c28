"""Distances between sites, across the periodic boundaries where that is shorter."""

import math
from fractions import Fraction

import numpy as np

from .lattice import Lattice
from .rounded import SAME

# Enough for the squared distances of sites at halves, thirds, quarters and sixths of a cell.
_LARGEST_DENOMINATOR = 144


def nearest_distances(lattice: Lattice, sites: np.ndarray) -> tuple[list[float], np.ndarray]:
    """The distinct distances, ascending, from `sites` to the nearest image of every site.

    Also which of them each pair has, flattened from (len(sites), n_sites). Distances that are
    equal in exact arithmetic are one number, so that no function of them can break a symmetry.
    """
    values, places = np.unique(_computed(lattice, sites).ravel(), return_inverse=True)
    is_new = np.diff(values, prepend=-1) > SAME * values
    return list(map(_simplest, values[is_new].tolist())), (np.cumsum(is_new) - 1)[places]


def _computed(lattice: Lattice, sites: np.ndarray) -> np.ndarray:
    vectors, size = lattice.vectors, np.array(lattice.size)
    x, y, s = np.indices((*size, len(lattice.sites))).reshape(3, -1)
    # Whole cells are kept apart from places in the cell, so that wrapping them costs no digits.
    cells, within = (
        own - own[sites, None] for own in (np.stack([x, y], axis=1), np.array(lattice.sites)[s])
    )
    across, up = size[:, None] * vectors
    # In a slanted strip the nearest image may be several periods away.
    height = abs(np.linalg.det([across, up])) / np.linalg.norm(up)
    reach = int(1 + np.linalg.norm([across, up], axis=1).sum() / height) * lattice.periodic[0]
    nearest = np.full(cells.shape[:2], np.inf)
    for turns in range(-reach, reach + 1):
        images = cells + np.array([turns * size[0], 0.0])
        if lattice.periodic[1]:
            images[..., 1] -= size[1] * np.rint((images + within) @ (vectors @ up) / (up @ up))
        np.minimum(nearest, np.linalg.norm((images + within) @ vectors, axis=-1), out=nearest)
    return nearest


def _simplest(distance: float) -> float:
    """The short decimal, the fraction or the root of one that it stands for, if there is one.

    So math.floor(r), say, does not fall short of a whole distance.
    """
    fraction, square = (
        Fraction(x).limit_denominator(_LARGEST_DENOMINATOR) for x in (distance, distance**2)
    )
    candidates = float(f"{distance:.6g}"), float(fraction), math.sqrt(square)
    return next((r for r in candidates if abs(r - distance) <= SAME * distance), distance)
