"""Showing that no level lies at or below some energy, other than the states already found.

Lanczos vectors have norm 1, and hold p_j(E) times the start's amplitude of a level E, where p_j is
the Lanczos polynomial. Below all its roots, |p_j| grows as E falls. So once p_j(ceiling) is large,
a level below the ceiling can exist only if a random start had almost no overlap with it. This needs
no basis and no orthogonality, and ends long before any Ritz vector has converged. See van
Dorsselaer, Hochstenbach and van der Vorst, SIAM J. Matrix Anal. Appl. 22, 837 (2001).
"""

import dataclasses
import math

from ...interface.halves import is_real
from ...interface.protocols import VectorSpace
from ..tridiagonal import next_pivot

# A level is missed only if its amplitude in the start is as small as it is with this probability.
_CHANCE = 1e-10


def rare_amplitude(chance: float, space: VectorSpace) -> float:
    """A random amplitude is below this share of a typical one with about that `chance`."""
    return chance if is_real(space) else math.sqrt(chance)


@dataclasses.dataclass
class Exclusion:
    """The state of that test, for a recurrence that is kept orthogonal to the states found.

    Attributes:
        ceiling: the highest energy at which a further level would matter.
        steps_left: until the attempt is given up.
        pivot, beta: the last pivot in T - ceiling = LDLᵀ, and the last β of the Lanczos matrix T.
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

    def missed_bound(self, space: VectorSpace) -> float:
        """A bound on a missed state's amplitude in the start, in units of the accepted one."""
        accepted = rare_amplitude(_CHANCE, space) / math.sqrt(space.dim)
        return math.exp(-self.growth) / accepted if self.beta else 0.0

    def proven(self, space: VectorSpace) -> bool:
        return self.pivot > 0 and self.missed_bound(space) <= 1

    @property
    def failed(self) -> bool:
        """Whether a Ritz value has fallen below the ceiling, or the steps have run out."""
        return self.pivot <= 0 or self.steps_left <= 0
