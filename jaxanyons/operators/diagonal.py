"""Terms that only count anyons, and so are one number for each row."""

from typing import Any

import numpy as np

from ..basis.space import Space


def bond_counts(space: Space, sites: np.ndarray) -> np.ndarray:
    """Σ_bonds n n for configurations (N, count)."""
    forward = space.rows.braiding.walks.partners
    counts = np.zeros(sites.shape[1], dtype=np.min_scalar_type(len(sites) ** 2 * len(forward)))
    for neighbours in forward.astype(sites.dtype):
        for site in sites:
            counts += (neighbours.take(site) == sites).sum(axis=0, dtype=counts.dtype)
    return counts


def repulsion_table(space: Space) -> Any:
    if "repulsion" not in space.tables:
        space.tables["repulsion"] = space.per_row(lambda sites: bond_counts(space, sites))
    return space.tables["repulsion"]


def diagonal_of(space: Space, couplings: dict[str, np.ndarray], sites: np.ndarray) -> np.ndarray:
    total = np.zeros(sites.shape[1], dtype=complex)
    if "repulsion" in couplings:
        total += couplings["repulsion"] * bond_counts(space, sites)
    if "potential" in couplings:
        total += couplings["potential"][sites].sum(axis=0)
    return total
