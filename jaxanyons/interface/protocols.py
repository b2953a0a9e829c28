"""All that a solver knows about an operator and its states.

A user's state is *flat*: `dim` entries, and in a sharded basis zeros up to `size`. Solvers iterate
on *working* vectors instead: complex 1-D arrays that may be longer, in another order, and split
over devices. The map between the two is an isometry, and the extra entries are exact zeros that
`Kernel.apply` keeps at zero.

Working vectors and kernels have one shape in all the momentum sectors of a system, so code that is
jitted over them (not over the operator, and not over `dim`) compiles once for a sweep.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np
from scipy import sparse

from ..common.types import Array
from ..runtime.devices import Devices

# (vector, direction, [a, b]) -> (w - α v, α, ‖w - α v‖),
# with w = a vector, v = b direction and α = Re <v|w>.
Orthogonalise = Callable[[jax.Array, jax.Array, jax.Array], tuple[jax.Array, jax.Array, jax.Array]]


class Kernel(Protocol):
    """A pytree of device arrays. Pass it to jitted code as an argument; never close over it."""

    @property
    def shards(self) -> int:
        """The number of equal parts in which devices hold a working vector."""

    def apply(self, vector: jax.Array) -> jax.Array:
        """H @ vector, on a working vector. Traceable, and differentiable in both modes."""

    def accumulate(self, vector: jax.Array, start: jax.Array) -> jax.Array:
        """start + H @ vector. Where `start` is donated, this needs no further vector."""

    def scaled(self, factor: Array) -> "Kernel":
        """factor × H, for a real number. This costs no pass over a vector."""

    def native_orthogonalise(self) -> Orthogonalise | None:
        """For one CPU device with the native kernel. It has no derivative and is not exported."""

    def temporaries(self, platform: str) -> float:
        """The most that a product holds beside its argument and its result, in working vectors."""

    def random(self, key: jax.Array) -> jax.Array:
        """A working vector of independent complex Gaussians with E|z|² = 1. Traceable."""


class Placement(NamedTuple):
    """Where the vectors of a space live.

    Attributes:
        sharded: whether a flat state stays split over several devices.
        length: of one device's part of a working vector.
        advice: gives what would make a job smaller, in words.
    """

    devices: Devices
    sharded: bool
    length: int
    advice: Callable[[], str] = str

    @property
    def gathers(self) -> bool:
        """Whether flat states are gathered on the host."""
        return self.devices.parts > 1 and not self.sharded


class VectorSpace(Protocol):
    """The states of one sector."""

    @property
    def dim(self) -> int: ...

    @property
    def size(self) -> int:
        """The length of a flat state, with its padding."""

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def placement(self) -> Placement: ...

    def embed(self, state: Array) -> jax.Array:
        """Flat to working. Traceable; the caller has checked the state."""

    def extract(self, vector: jax.Array) -> jax.Array:
        """Working to flat. Traceable. If the placement `gathers`, a NumPy array."""


class Hermitian(Protocol):
    """All that Lanczos needs of an operator."""

    @property
    def space(self) -> VectorSpace: ...

    def kernel(self) -> Kernel:
        """The arrays of the matvec. Traceable and differentiable."""

    def norm_bound(self) -> Array:
        """A bound on ‖H‖, and on the rounding of H ψ over ε, that is not far above. Traceable."""

    def weakest_term(self, significant: bool = False) -> Array:
        """The norm of the weakest term that is not zero, or 0 if all are.

        The far weaker couplings within one term count as a term. `significant` leaves out terms
        that are what rounding left of a zero, or nearly so.
        """


@runtime_checkable
class LinearMap(Hermitian, Protocol):
    """An operator: a pytree of tables and couplings. The couplings may be tracers."""

    def to_scipy(self) -> sparse.csr_matrix:
        """The matrix on flat states."""

    def require_hermitian(self) -> Array | int:
        """Raise ValueError if H is not Hermitian or not finite.

        Traced couplings cannot raise, so this returns a factor for results: 1, or NaN.
        """


@runtime_checkable
class BasisLike(Protocol):
    """A user's basis, or an operator on one."""

    def __vector_space__(self) -> VectorSpace: ...


def linear_map(H: object, name: str = "H") -> LinearMap:
    """A user's operator, checked."""
    if not isinstance(H, LinearMap):
        raise TypeError(
            f"{name} must be an operator such as hopping(basis), got {type(H).__name__}"
        )
    return H


def vector_space(basis: object) -> VectorSpace:
    """What is behind a user's basis, or the basis of an operator."""
    if not isinstance(basis, BasisLike):
        raise TypeError(f"basis must be a Basis or an operator, got {type(basis).__name__}")
    return basis.__vector_space__()
