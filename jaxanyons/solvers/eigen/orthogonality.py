"""When a Lanczos vector needs orthogonalising against the whole basis (Simon's partial scheme).

The overlaps of a new vector with the earlier ones obey the Lanczos recurrence themselves, driven by
rounding. Following it on the host shows when they are about to matter.
"""

import dataclasses

import numpy as np


@dataclasses.dataclass
class Overlaps:
    """Estimates of <row i|v> for the `latest` Lanczos vector and the one `before` it.

    Attributes:
        noise: what each step adds to them, in units of rounding; raised when it proves too low.
        sweeps_due: how many of the next vectors must be orthogonalised in any case.
        skipped: whether any vector was not.
    """

    latest: np.ndarray
    before: np.ndarray
    noise: float = 1.0
    sweeps_due: int = 1
    skipped: bool = False

    def restart(self) -> None:
        """The latest vector is orthogonal to a new set of rows, and H couples it to them all."""
        self.latest, self.before, self.sweeps_due = np.zeros(0), np.zeros(0), 1

    def advance(self, lower: np.ndarray, beta: float, rounding: float, allowed: float) -> bool:
        """Take a step, and say whether the new vector needs a sweep.

        `lower` is the lower triangle of H among the rows, and `rounding` is ε ‖H‖.
        """
        j = len(lower) - 1
        matrix = lower + np.tril(lower, -1).T
        latest, before = (np.pad(o, (0, j - len(o))) for o in (self.latest, self.before))
        new = matrix[:j, :j] @ latest - matrix[j, j] * latest - matrix[j, j - 1] * before
        new = np.append(new, 0)
        new += np.copysign(self.noise * rounding, new)
        if not self.sweeps_due and np.linalg.norm(new) >= allowed * beta:
            self.sweeps_due = 2  # the latest vector passes its overlaps on to the one after next
        due = self.sweeps_due > 0
        self.before, self.latest = latest, np.zeros(j + 1) if due else new / beta
        self.sweeps_due, self.skipped = self.sweeps_due - due, self.skipped or not due
        return due

    def measured(self, overlap: float, allowed: float) -> None:
        """Take the true overlap that a sweep removed."""
        if overlap > 4 * allowed > 0:
            self.noise = min(self.noise * overlap / allowed, 1e16)
