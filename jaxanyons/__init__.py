"""Exact simulation of anyons hopping on two-dimensional lattices, after arXiv:2206.14730."""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

from ._version import __version__

if TYPE_CHECKING:
    from . import lattices, models
    from ._cache import enable_cache
    from ._errors import ConvergenceError
    from .analysis import plots
    from .analysis.flux import chern_number, spectral_flow
    from .analysis.levels import gap_ratio_density, gap_ratios
    from .analysis.observables import (
        bond_currents,
        density_correlations,
        expectation,
        fusion_probabilities,
        structure_factor,
    )
    from .analysis.response import dynamical_structure_factor
    from .analysis.thermal import density_of_states, thermodynamics
    from .basis.basis import Basis
    from .operators.blocks import momentum_blocks
    from .operators.operator import Operator
    from .operators.terms import fusion_projector, hopping, potential, repulsion
    from .solvers.eigen.dense import eigvalsh
    from .solvers.eigen.eigsh import eigsh
    from .solvers.eigen.ground_energy import ground_energy
    from .solvers.eigen.sweep import sweep
    from .solvers.evolution.evolve import evolve
    from .storage.saving import load, save

if "JAX_ENABLE_X64" not in os.environ:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"

# Names load on first use, so that `jaxanyons --help` does not wait for JAX.
_MODULES = {"models": "models", "lattices": "lattices", "plots": "analysis.plots"}
_HOMES = {
    "Basis": "basis.basis",
    "Operator": "operators.operator",
    "hopping": "operators.terms.hopping",
    "repulsion": "operators.terms.repulsion",
    "potential": "operators.terms.potential",
    "fusion_projector": "operators.terms.fusion_projector",
    "momentum_blocks": "operators.blocks",
    "enable_cache": "_cache",
    "expectation": "analysis.observables",
    "density_correlations": "analysis.observables",
    "structure_factor": "analysis.observables",
    "bond_currents": "analysis.observables",
    "fusion_probabilities": "analysis.observables",
    "dynamical_structure_factor": "analysis.response",
    "spectral_flow": "analysis.flux",
    "chern_number": "analysis.flux",
    "ConvergenceError": "_errors",
    "eigvalsh": "solvers.eigen.dense",
    "eigsh": "solvers.eigen.eigsh",
    "ground_energy": "solvers.eigen.ground_energy",
    "sweep": "solvers.eigen.sweep",
    "save": "storage.saving",
    "load": "storage.saving",
    "gap_ratios": "analysis.levels",
    "gap_ratio_density": "analysis.levels",
    "evolve": "solvers.evolution.evolve",
    "thermodynamics": "analysis.thermal",
    "density_of_states": "analysis.thermal",
}

__all__ = [
    "Basis",
    "ConvergenceError",
    "Operator",
    "__version__",
    "bond_currents",
    "chern_number",
    "density_correlations",
    "density_of_states",
    "dynamical_structure_factor",
    "eigsh",
    "eigvalsh",
    "enable_cache",
    "evolve",
    "expectation",
    "fusion_probabilities",
    "fusion_projector",
    "gap_ratio_density",
    "gap_ratios",
    "ground_energy",
    "hopping",
    "lattices",
    "load",
    "models",
    "momentum_blocks",
    "plots",
    "potential",
    "repulsion",
    "save",
    "spectral_flow",
    "structure_factor",
    "sweep",
    "thermodynamics",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f".{_MODULES[name]}", __name__)
    if name in _HOMES:
        return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
