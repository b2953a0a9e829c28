"""Showing that no level lies at or below some energy, beside the states already found.

Lanczos vectors have norm 1, and hold p_j(E) times the start's amplitude of a level E, where p_j is
the Lanczos polynomial. Below all its roots, |p_j| grows as E falls. So once p_j(ceiling) is large,
a level below the ceiling can exist only if a random start held next to none of it. This needs no
basis and no orthogonality, and ends long before any Ritz vector has converged.
"""

import dataclasses
import math

from ..tridiagonal import next_pivot

# A level is missed only if the start held less than this share of its usual amplitude: a chance of
# the square of this number.
_LEAST_AMPLITUDE = 1e-5


@dataclasses.dataclass
class Exclusion:
    """The numbers of that argument, for a recurrence that is kept orthogonal to the found states.

    Attributes:
        ceiling: the highest energy at which a further level would matter.
        steps_left: until the attempt is given up.
        pivot, beta: the last of the LDLᵀ factors of T - ceiling, and of the Lanczos matrix T.
        growth: log |p_j(ceiling)|.
    """

    ceiling: float
    steps_left: int
    pivot: float = 1.0
    beta: float = 0.0
    growth: float = 0.0

    def add(self, alpha: float, beta: float) -> None:
        """Take the next Lanczos coefficients."""
        self.pivot = next_pivot(self.pivot, alpha - self.ceiling, self.beta)
        self.beta, self.steps_left = beta, self.steps_left - 1
        if self.pivot > 0 and beta > 0:
            self.growth += math.log(self.pivot / beta)

    def share_missed(self, dim: int) -> float:
        """The most that a missed state can have of its usual amplitude, over what is accepted."""
        return math.sqrt(dim) / _LEAST_AMPLITUDE * math.exp(-self.growth) if self.beta else 0.0

    def proven(self, dim: int) -> bool:
        return self.pivot > 0 and self.share_missed(dim) <= 1

    @property
    def failed(self) -> bool:
        """Whether a Ritz value has fallen below the ceiling, or the steps have run out."""
        return self.pivot <= 0 or self.steps_left <= 0
