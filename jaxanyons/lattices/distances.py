"""Distances between sites, across the periodic boundaries where that is shorter."""

import numpy as np

from . import geometry
from .lattice import Lattice


def nearest_distances(lattice: Lattice, sites: np.ndarray) -> np.ndarray:
    """(len(sites), n_sites): from each of `sites` to the nearest image of every site."""
    vectors, positions = geometry.vectors(lattice), geometry.positions(lattice)
    across, up = np.array(lattice.size)[:, None] * vectors
    offsets = np.round(positions - positions[sites, None], 9) @ vectors
    # In a slanted strip the nearest image may be several periods away.
    height = abs(np.linalg.det([across, up])) / np.linalg.norm(up)
    reach = int(1 + np.linalg.norm([across, up], axis=1).sum() / height) * lattice.periodic[0]
    nearest = np.full(offsets.shape[:2], np.inf)
    for turns in range(-reach, reach + 1):
        images = offsets + turns * across
        images -= np.rint(images @ up / (up @ up))[..., None] * up * lattice.periodic[1]
        np.minimum(nearest, np.linalg.norm(images, axis=-1), out=nearest)
    # So that a test such as r == 1 means what it says.
    return np.where(np.abs(nearest - np.rint(nearest)) < 1e-12, np.rint(nearest), nearest)
