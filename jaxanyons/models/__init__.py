"""Anyon models: their charges, fusion rules, F-moves and R-moves."""

from .builtin import boson, cyclic, fermion, fibonacci, ising, semion, toric_code
from .files.loading import load
from .model import AnyonModel
from .products import product
from .su2_k import su2

__all__ = [
    "AnyonModel",
    "boson",
    "cyclic",
    "fermion",
    "fibonacci",
    "ising",
    "load",
    "product",
    "semion",
    "su2",
    "toric_code",
]
