"""Anyon models: their charges, fusion rules, F-moves and R-moves."""

from ._builtin import boson, cyclic, fermion, fibonacci, ising, semion, toric_code
from ._load import load
from ._model import AnyonModel
from ._product import product
from ._su2 import su2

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
