"""Showing that no level lies at or below some energy, beside the states already found.

Lanczos vectors have norm 1, and hold p_j(E) times the start's amplitude of a level E, where p_j is
the Lanczos polynomial. Below all its roots, |p_j| grows as E falls. So once p_j(ceiling) is large,
a level below the ceiling can exist only if a random start held next to none of it. This needs no
basis and no orthogonality, and ends long before any Ritz vector has converged.
"""

import dataclasses
import math

# A level is missed only if the start held less than this share of its usual amplitude: a chance of
# the square of this number.
_CLEARANCE = 1e-5
# The states already found grow back in the Lanczos vectors, and are removed at this amplitude.
_LARGEST_LEAK = 1e-3


@dataclasses.dataclass
class Exclusion:
    """The scalars of that argument.

    Attributes:
        ceiling: the highest energy at which a further level would matter.
        lowest: the lowest level found, which grows back fastest.
        steps_left: until the attempt is given up.
        pivots: the last of the LDLᵀ factors of T - ceiling and T - lowest; T is the Lanczos matrix.
        growth: log |p_j(ceiling)|.
        leak: a bound on the amplitude of the found states in the latest vector.
    """

    ceiling: float
    lowest: float
    steps_left: int
    pivots: list[float] = dataclasses.field(default_factory=lambda: [1.0, 1.0])
    beta: float = 0.0
    growth: float = 0.0
    leak: float = 0.0

    def advance(self, alpha: float, beta: float, residual: float) -> None:
        """Take a Lanczos step. `residual` is that of the found states."""
        pairs = zip((self.ceiling, self.lowest), self.pivots, strict=True)
        self.pivots = [alpha - energy - self.beta**2 / pivot for energy, pivot in pairs]
        self.beta, self.steps_left = beta, self.steps_left - 1
        if min(self.pivots) > 0 and beta > 0:
            self.growth += math.log(self.pivots[0] / beta)
            self.leak = (self.leak * self.pivots[1] + residual) / beta

    def proven(self, dim: int) -> bool:
        enough = math.log(math.sqrt(dim) / _CLEARANCE)
        return min(self.pivots) > 0 and (self.beta == 0 or self.growth >= enough)

    @property
    def failed(self) -> bool:
        """Whether a Ritz value has fallen below the ceiling, or the steps have run out."""
        return min(self.pivots) <= 0 or self.steps_left <= 0

    @property
    def leaking(self) -> bool:
        return self.leak > _LARGEST_LEAK
