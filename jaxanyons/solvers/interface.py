"""All that a solver knows about an operator.

A user's state is *flat*: exactly `dim` entries. Solvers iterate on *working* vectors instead:
complex 1-D arrays that may be longer, in another order, and split over devices. The map between
the two is an isometry, and the extra entries are exact zeros that `Kernel.apply` keeps at zero.
Working vectors and kernels have one shape in all the momentum sectors of a system, so code that is
jitted over them (not over the operator, and not over `dim`) compiles once for a sweep.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

import jax
import numpy as np

Momentum = tuple[int | None, int | None]


class Kernel(Protocol):
    """A pytree of device arrays. Pass it to jitted code as an argument; never close over it."""

    def apply(self, vector: jax.Array) -> jax.Array:
        """H @ vector, on a working vector. Traceable, and differentiable in both modes."""

    def accumulate(self, vector: jax.Array, start: jax.Array) -> jax.Array:
        """start + H @ vector. Where `start` is donated, this needs no further vector."""

    def random(self, key: jax.Array) -> jax.Array:
        """A working vector of independent complex Gaussians with E|z|² = 1. Traceable."""


@runtime_checkable
class LinearMap(Protocol):
    """An operator: a pytree of tables and couplings. The couplings may be tracers.

    Time evolution also adds operators and multiplies them by numbers.
    """

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def to_scipy(self) -> Any:
        """The CSR matrix on flat states."""

    def _kernel(self) -> Kernel:
        """The arrays of the matvec. Traceable and differentiable."""

    def _embed(self, state: Any) -> jax.Array:
        """Flat to working. Traceable; the caller has checked the state."""

    def _extract(self, vector: jax.Array) -> jax.Array:
        """Working to flat. Traceable."""

    def _observer(self, observe: Callable[[jax.Array], Any]) -> Callable[[jax.Array], Any]:
        """A user's function of a flat state, as a function of a working vector."""

    def _require_hermitian(self) -> Any:
        """Raise ValueError if H is not Hermitian or not finite.

        Traced couplings cannot raise, so this returns a factor for results: 1, or NaN.
        """

    def _norm_bound(self) -> jax.Array:
        """A rigorous, possibly loose, upper bound on the spectral radius. Traceable."""

    def _require_vectors(self, count: float, job: str, remedy: str = "") -> None:
        """Raise MemoryError unless `count` more working vectors fit beside the tables."""

    def _vectors_that_fit(self) -> int:
        """How many more working vectors fit beside the tables."""

    def _momenta(self) -> Sequence[Momentum]:
        """All the momentum sectors of the system."""

    def _in_sector(self, momentum: Any, device: Any = None) -> "LinearMap":
        """The same terms in another sector, on the same tables; optionally on another device."""

    def _sector(self) -> Momentum | None:
        """The momentum, reduced modulo the lattice; None in real space."""

    def _system(self) -> dict[str, Any]:
        """JSON that identifies the basis (model data, lattice, anyons, sector) for ever."""

    def _terms(self) -> dict[str, Any]:
        """JSON that identifies the terms and their couplings for ever."""

    def _stored_layout(self) -> dict[str, np.ndarray]:
        """Arrays that say what each entry of a stored vector means. Store them beside it."""

    def _to_stored(self, vector: jax.Array) -> np.ndarray:
        """Working to stored: a host array that does not depend on the devices or the kernel.

        Under `jax.distributed` every process must call this.
        """

    def _from_stored(self, stored: np.ndarray, layout: Mapping[str, np.ndarray]) -> jax.Array:
        """Stored, by this or an earlier release, to working."""
