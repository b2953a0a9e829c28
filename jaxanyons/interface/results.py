"""What the solvers return, and `save` stores."""

import dataclasses
import re
from typing import Any

import jax
import numpy as np

from ..common.digits import energy_texts
from ..common.types import Array, SectorKey


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Eigenpairs:
    """The lowest levels of H, ascending, each as often as its multiplicity.

    Attributes:
        energies: NumPy array of shape (k,).
        states: (k, basis.size) with orthonormal rows, or None. From several devices, unless the
            basis is sharded, a NumPy array.
        residuals: ‖Hψ - Eψ‖ of each state, shape (k,). A level of H is at least this near to E.
            For one level without its state, it may be an upper estimate.
        matvecs: how many times H was applied.
        copied_from: in a `sweep`, the sector that was solved in place of this one, or None.
    """

    energies: np.ndarray
    states: Any
    residuals: np.ndarray
    matvecs: int
    copied_from: SectorKey = None

    def __repr__(self) -> str:
        texts = energy_texts(self.energies, self.residuals.max(initial=0))
        plain = [re.sub(r"(?<=\.)(\d*?)0+(?=e|$)", r"\1", text) for text in texts]
        energies = np.array2string(
            np.array(plain), separator=", ", prefix=12 * " ", formatter={"all": str}
        )
        states = None if self.states is None else f"{self.states.dtype}{list(self.states.shape)}"
        copied = "" if self.copied_from is None else f"  copied from {self.copied_from}\n"
        return (
            f"Eigenpairs(\n  energies  {energies}\n  states    {states}\n"
            f"  residuals at most {self.residuals.max(initial=0):.1e}\n"
            f"  matvecs   {self.matvecs}\n{copied})"
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Evolution:
    """The result of `evolve`.

    Attributes:
        times: the output times, as given.
        observed: what `observe` returned, each leaf stacked over the times.
        state: the state at the last of `times`, of shape (basis.size,).
        error: an estimate of the largest ‖computed - exact‖ / ‖exact‖ among the states.
        matvecs: how many times H was applied.
    """

    times: Array
    observed: Any
    state: Array
    error: float | jax.Array
    matvecs: int | jax.Array

    def __repr__(self) -> str:
        shapes = jax.tree.map(np.shape, self.observed)
        error = f"{self.error:.1e}" if isinstance(self.error, float) else self.error
        return (
            f"Evolution(times: {np.shape(self.times)}, observed: {shapes}, "
            f"state: {np.shape(self.state)}, error={error}, matvecs={self.matvecs})"
        )
