"""The interface of the propagators that `evolve` runs from Python."""

import dataclasses
from collections.abc import Iterator
from typing import Protocol

import jax
import numpy as np


@dataclasses.dataclass
class Tally:
    """What a run carries from step to step, and so what a checkpoint holds beside the state."""

    error: float = 0.0
    matvecs: int = 0
    # An interval that holds the spectrum (Chebyshev), or the extreme Ritz values so far (Krylov).
    lowest: float | None = None
    highest: float | None = None
    # The next step of a Magnus integration.
    step: float | None = None
    # The part of `error` from before later times were added to the run.
    inherited: float = 0.0


class Propagator(Protocol):
    """Takes steps whose errors add up to less than a tolerance, and counts them in `tally`."""

    tally: Tally

    def step(
        self, vector: jax.Array, time: float, targets: np.ndarray
    ) -> Iterator[tuple[float, jax.Array]]:
        """Move on from `vector` at `time`, towards `targets`, which lead away from that time.

        Yields (time, vector) at each target that the step passes, and at its end. The caller may
        keep the vectors, and `vector` is left as it is. A propagator that cannot advance makes
        the error in `tally` infinite or NaN.
        """
