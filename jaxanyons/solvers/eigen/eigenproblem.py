"""What the eigensolvers share: the task, and the form of a checkpoint."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np

from ...common.types import Json

# A vector that is made or read only when it is needed.
LazyVector: TypeAlias = Callable[[], jax.Array]
# Energies, residuals and working vectors.
Levels: TypeAlias = tuple[np.ndarray, np.ndarray, list[LazyVector]]
# A checkpoint has vectors, and data that are arrays or JSON. Its restart vectors and counters are
# the file format. The rest is a cache, without which a search only repeats a pass or a round.
SavedData: TypeAlias = Mapping[str, Any]
Snapshot: TypeAlias = tuple[Mapping[str, jax.Array | LazyVector], SavedData]


@dataclasses.dataclass(frozen=True)
class Task:
    """A user's request, checked.

    Attributes:
        vectors: how many working vectors the solver may hold.
        dense: whether to use the matrix and LAPACK in place of Lanczos.
        one_pass: whether one level's energy may be taken from Lanczos without making its state.
        saved: whether the search will be asked for snapshots.
        near: the energy that the levels are to be nearest; None for the lowest.
        limits: `max_matvecs` and `max_vectors`, as the user gave them.
        method: as the user gave it.
        symmetry: whether LAPACK may use an antiunitary one. Lanczos does if it is given a half.
    """

    k: int
    tol: float
    states: bool
    seed: int
    max_matvecs: int
    vectors: int
    dense: bool = False
    one_pass: bool = False
    saved: bool = False
    near: float | None = None
    limits: tuple[int | None, int | None] = (None, None)
    method: str | None = None
    symmetry: bool = True

    def job(self, solver: str) -> dict[str, Json]:
        """What a checkpoint must share with this task. The limits may change between runs."""
        names = ["k", "tol", "states", "seed"] + ["near"] * (self.near is not None)
        return {"solver": solver, **{name: getattr(self, name) for name in names}}
