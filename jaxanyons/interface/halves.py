"""What a solver knows of an antiunitary symmetry A, which an operator may offer.

On the states with A ψ = ψ, H is a real matrix with the same levels. They are *half* of a sector.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import jax
from scipy import sparse

from .protocols import LinearMap, VectorSpace


class RealMatrix(NamedTuple):
    """V† H V, and the unitary V, whose columns are flat states."""

    matrix: sparse.csr_matrix
    states: sparse.csr_array


@runtime_checkable
class MayHaveHalf(Protocol):
    def halved(self) -> LinearMap:
        """H on a `RealSubspace`, if there is one and it pays. Otherwise H itself."""

    def made_real(self, matrix: sparse.csr_matrix) -> RealMatrix | None:
        """From its `to_scipy`."""


@runtime_checkable
class RealSubspace(Protocol):
    """A `VectorSpace` over the reals. Its flat states, and those in files, are of the whole sector.

    Its working vectors are complex, with the inner product Re <x|y>. Rounding leads out of it, so
    each new vector of a recurrence must be projected.

    Attributes:
        entries: the complex space of the working vectors, to draw random ones from.
        whole: gives the operator that was halved.
    """

    entries: VectorSpace
    whole: Callable[[], LinearMap]

    def project(self, vector: jax.Array) -> jax.Array:
        """In the buffer of `vector`."""

    def unfolded(self, vector: jax.Array) -> jax.Array:
        """As a working vector of the whole sector."""


class NotInHalf(Exception):
    """A vector does not have A ψ = ψ, as when a search of the whole sector has stored it."""


def halved(H: LinearMap) -> LinearMap:
    return H.halved() if isinstance(H, MayHaveHalf) else H


def whole(H: LinearMap) -> LinearMap:
    return H.space.whole() if isinstance(H.space, RealSubspace) else H


def is_real(space: VectorSpace) -> bool:
    return isinstance(space, RealSubspace)


def projector(space: VectorSpace) -> Callable[[jax.Array], jax.Array]:
    return space.project if isinstance(space, RealSubspace) else lambda vector: vector
