"""The common lattices. `periodic` has an entry for x and one for y."""

from collections.abc import Sequence

from .lattice import Lattice

_HEXAGONAL = ((1.0, 0.0), (0.5, 3**0.5 / 2))


def square(Lx: int, Ly: int, periodic: Sequence[bool] = (True, True)) -> Lattice:
    """One site per cell; its bonds go along x, then along y."""
    return Lattice(Lx, Ly, [(0, 0)], [(0, 0, 1, 0), (0, 0, 0, 1)], periodic, name="square")


def triangular(Lx: int, Ly: int, periodic: Sequence[bool] = (True, True)) -> Lattice:
    """One site per cell; its bonds go along (1, 0), (0, 1) and (1, -1)."""
    bonds = [(0, 0, 1, 0), (0, 0, 0, 1), (0, 0, 1, -1)]
    return Lattice(Lx, Ly, [(0, 0)], bonds, periodic, vectors=_HEXAGONAL, name="triangular")


def honeycomb(Lx: int, Ly: int, periodic: Sequence[bool] = (True, True)) -> Lattice:
    """Two sites per cell, at (0, 0) and (1/3, 1/3), and three bonds."""
    sites = [(0, 0), (1 / 3, 1 / 3)]
    bonds = [(0, 1, 0, 0), (1, 0, 1, 0), (1, 0, 0, 1)]
    return Lattice(Lx, Ly, sites, bonds, periodic, vectors=_HEXAGONAL, name="honeycomb")


def kagome(Lx: int, Ly: int, periodic: Sequence[bool] = (True, True)) -> Lattice:
    """Three sites per cell, at (0, 0), (1/2, 0) and (0, 1/2), and six bonds."""
    sites = [(0, 0), (0.5, 0), (0, 0.5)]
    bonds = [(0, 1, 0, 0), (0, 2, 0, 0), (1, 2, 0, 0), (1, 0, 1, 0), (2, 0, 0, 1), (1, 2, 1, -1)]
    return Lattice(Lx, Ly, sites, bonds, periodic, vectors=_HEXAGONAL, name="kagome")


def chain(L: int, periodic: bool = True) -> Lattice:
    """L sites (x, 0) along x, with one bond per cell."""
    return Lattice(L, 1, [(0, 0)], [(0, 0, 1, 0)], (periodic, False), name="chain")


def ladder(L: int, legs: int = 2, periodic: bool = True) -> Lattice:
    """A square lattice of L rungs that is open in y."""
    return square(L, legs, (periodic, False))
