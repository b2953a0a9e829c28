"""Lattices: a unit cell of sites and bonds, repeated on a torus, a cylinder or a disk."""

from .builtin import chain, honeycomb, kagome, ladder, square, triangular
from .lattice import Lattice

__all__ = ["Lattice", "chain", "honeycomb", "kagome", "ladder", "square", "triangular"]
