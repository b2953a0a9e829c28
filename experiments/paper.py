"""What the scripts for the paper's table and figures share: particles, options, kept results."""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np

import jaxanyons as ja
from jaxanyons.storage import archive

# The paper halves the bosons' coupling in y; the other particles hop isotropically.
PARTICLES = {
    "fermions": (ja.models.fermion, (1, 1)),
    "hard-core bosons": (ja.models.boson, (1, 0.5)),
    "semions": (ja.models.semion, (1, 1)),
    "Fibonacci anyons": (ja.models.fibonacci, (1, 1)),
    "Ising anyons": (ja.models.ising, (1, 1)),
}


def options(description: str | None, paper_sizes: bool = True) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    if paper_sizes:
        parser.add_argument("--paper-sizes", action="store_true", help="the published sizes")
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder to write to")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    return arguments


def kept(folder: Path, name: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """An earlier run's result, or a new one that is kept so that a stopped script resumes."""
    path = folder / f"{name.replace(' ', '-')}.npz"
    if not path.exists():
        archive.write(path, "experiment", {"name": name}, {"values": compute()})
    with archive.opened(path) as stored:
        return stored.arrays["values"]
