"""Checks on a unit cell. Positions are in units of the lattice vectors."""

import itertools
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from ..common.arguments import has_length, integer

Position = tuple[float, float]
Bond = tuple[int, int, int, int]

# Nearer than this, a site counts as lying on a bond, or on another site.
TOUCHING = 1e-6
_LONGEST_BOND = 64
_DIGITS = 9


def checked_sites(sites: Sequence[Sequence[float]]) -> tuple[Position, ...]:
    expected = "sites must be a list of positions (x, y) in the cell, with 0 <= x, y < 1"
    try:
        given = np.array(sites, dtype=float)
        positions = np.round(given, _DIGITS)
    except (TypeError, ValueError):
        raise ValueError(f"{expected}, got {sites!r}") from None
    if positions.ndim != 2 or positions.shape[1] != 2 or not len(positions):
        raise ValueError(f"{expected}, got {sites!r}")
    if not np.all((positions >= 0) & (positions < 1)):
        raise ValueError(f"{expected}, got {sites!r}")
    for i, j in itertools.combinations(range(len(positions)), 2):
        offset = positions[i] - positions[j]
        if np.abs(offset - np.round(offset)).max() < TOUCHING:
            raise ValueError(f"sites {i} and {j} of the cell are at the same place")
    return tuple(zip(*map(_aligned, given.T), strict=True))


def _aligned(coordinates: np.ndarray) -> list[float]:
    """One number for all that agree to `_DIGITS`, as 1/3 and 1 - 2/3 do: they are one column.

    It keeps all its digits, since a shortened 1/3 would make equal bonds unequal.
    """
    chosen: dict[float, float] = {}
    rounded = np.round(coordinates, _DIGITS).tolist()
    for key, given in zip(rounded, coordinates.tolist(), strict=True):
        fraction = float(Fraction(key).limit_denominator(100))
        chosen.setdefault(key, fraction if np.round(fraction, _DIGITS) == key else given)
    return [chosen[key] for key in rounded]


def checked_bonds(bonds: Iterable[Sequence[int]], sites: tuple[Position, ...]) -> tuple[Bond, ...]:
    if isinstance(bonds, str) or not np.iterable(bonds):
        raise TypeError(f"bonds must be a list of (from, to, dX, dY), got {bonds!r}")
    checked: list[Bond] = []
    for given in bonds:
        if not has_length(given, 4):
            raise ValueError(f"a bond is (from, to, dX, dY), got {given!r}")
        start, end, dx, dy = (integer(f"each entry of bond {given}", entry) for entry in given)
        bond = (start, end, dx, dy)
        if not (0 <= start < len(sites) and 0 <= end < len(sites)):
            raise ValueError(f"bond {bond} names a site outside the cell's 0..{len(sites) - 1}")
        if start == end and dx == dy == 0:
            raise ValueError(f"bond {bond} joins a site to itself")
        if max(abs(dx), abs(dy)) > _LONGEST_BOND:
            raise ValueError(f"bond {bond} spans more than {_LONGEST_BOND} cells")
        if bond in checked or (end, start, -dx, -dy) in checked:
            raise ValueError(f"bond {bond} is listed twice (each bond already goes both ways)")
        checked.append(bond)
    if not checked:
        raise ValueError("a lattice needs at least one bond")
    return tuple(checked)


def blocked_bond(bonds: Iterable[Bond], sites: tuple[Position, ...]) -> str | None:
    for bond in bonds:
        distance, site = clearance(bond, sites)
        if distance < TOUCHING:
            return f"bond {bond} runs through site {site[2]} of the cell at offset {site[:2]}"
    return None


def clearance(bond: Bond, sites: tuple[Position, ...]) -> tuple[float, tuple[int, int, int]]:
    """The distance from a bond to the nearest third site, and that site as (dX, dY, s)."""
    start, end, dx, dy = bond
    cell = np.array(sites)
    near = (
        np.mgrid[min(dx, 0) - 1 : max(dx, 0) + 2, min(dy, 0) - 1 : max(dy, 0) + 2, : len(cell)]
        .reshape(3, -1)
        .T
    )
    for own in ((0, 0, start), (dx, dy, end)):
        near = near[np.not_equal(near, own).any(axis=1)]
    points = near[:, :2] + cell[near[:, 2]] - cell[start]
    step = cell[end] + (dx, dy) - cell[start]
    along = np.clip(points @ step / (step @ step), 0, 1)
    distances = np.linalg.norm(points - along[:, None] * step, axis=1)
    x, y, s = near[distances.argmin()].tolist()
    return float(distances.min()), (x, y, s)
