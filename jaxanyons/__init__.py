"""Exact simulation of anyons hopping on two-dimensional lattices, after arXiv:2206.14730."""

import importlib
import os
import sys
from typing import Any

from ._version import __version__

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
    "hopping": "operators.terms",
    "repulsion": "operators.terms",
    "potential": "operators.terms",
    "fusion_projector": "operators.terms",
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
    "eigvalsh": "solvers.dense",
    "eigsh": "solvers.eigsh",
    "ground_energy": "solvers.ground_energy",
    "sweep": "solvers.sweep",
    "save": "solvers.saving",
    "load": "solvers.saving",
    "gap_ratios": "analysis.levels",
    "gap_ratio_density": "analysis.levels",
    "evolve": "solvers.evolve",
    "thermodynamics": "analysis.thermal",
    "density_of_states": "analysis.thermal",
}

__all__ = ["__version__", *_MODULES, *_HOMES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f".{_MODULES[name]}", __name__)
    if name in _HOMES:
        return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
