"""What the eigensolvers share: the task, and the interface of a search."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np

from ...common.types import Json
from ...interface.protocols import Hermitian
from ..scales import Scales

# A vector that is made or read only when it is needed.
LazyVector: TypeAlias = Callable[[], jax.Array]
# The vectors and the data of a checkpoint. The data are any mixture of arrays and JSON.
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

    def job(self, solver: str) -> dict[str, Json]:
        """What a checkpoint must share with this task. The limits may change between runs."""
        names = ["k", "tol", "states", "seed"] + ["near"] * (self.near is not None)
        return {"solver": solver, **{name: getattr(self, name) for name in names}}


class Search(Protocol):
    """An iterative eigensolver. It has `finished` once it has `converged`, has `exhausted` its
    matvecs, or rounding keeps its residual from falling."""

    task: Task
    scales: Scales
    finished: bool
    converged: bool
    exhausted: bool

    @property
    def H(self) -> Hermitian: ...

    @property
    def matvecs(self) -> int: ...

    @property
    def expected_matvecs(self) -> int | None:
        """An estimate of how many it will have taken in the end, once it has advanced."""

    @property
    def error(self) -> float:
        """The latest estimate of the residual, over ‖H‖."""

    def advance(self) -> None:
        """Queue one Lanczos step. The host waits for the device only now and then."""

    def levels(self) -> tuple[np.ndarray, np.ndarray, list[LazyVector]]:
        """The energies, residuals and working vectors, once `finished`."""

    def snapshot(self) -> Snapshot:
        """Restart vectors and counters, whose names are part of the file format.

        The rest is a cache, which spares repeating a pass or a round. `resume` can do without it.
        """

    def resume(self, vectors: Mapping[str, LazyVector], data: SavedData) -> None: ...


def saved_scales(scales: Scales) -> dict[str, Json]:
    """The part of a checkpoint's data that `resumed_scales` reads."""
    least_beta = min(scales.least_beta, scales.norm)
    return {"scale": float(scales.norm), "betas seen": [float(least_beta), float(scales.width)]}


def resumed_scales(scales: Scales, data: SavedData) -> Scales:
    least_beta, width = data.get("betas seen", (math.inf, 0.0))  # part of the cache
    return scales._replace(norm=data["scale"], least_beta=least_beta, width=width)


def require_representable(H: Hermitian, size: float) -> None:
    """Refuse an H whose typical energy, `size`, would over- or underflow in sums of squares."""
    limit = float(np.finfo(H.space.dtype).max) ** 0.25
    if 1 / limit < size < limit:
        return
    bound = float(H.norm_bound())
    if not math.isfinite(size) or size >= limit or 0 < bound < 1e3 / limit:
        raise ValueError(
            f"the energies of H, of order {bound:.0e}, are out of range for {H.space.dtype}. "
            "Give the couplings in units that make them of order 1."
        )
