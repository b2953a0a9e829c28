"""An operator as the solvers and the stored files see it."""

import dataclasses
from typing import Self

import jax
from scipy import sparse

from ..common.types import Array, Json
from ..kernels.polynomial import AnyMatvec
from ..space.sector import Sector
from . import algebra, hermiticity, norms
from .polynomial import Expression


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class OperatorMap:
    """The `LinearMap` of an expression, which is also a `StoredMap` and a drive's `Value`."""

    expression: Expression

    def __linear_map__(self) -> Self:
        return self

    @property
    def space(self) -> Sector:
        return self.expression.target

    def kernel(self) -> AnyMatvec:
        return self.expression.kernel()

    def norm_bound(self) -> Array:
        return norms.norm_bound(self.expression)

    def weakest_term(self, significant: bool = False) -> Array:
        return norms.weakest_term(self.expression, significant)

    def to_scipy(self) -> sparse.csr_matrix:
        return self.expression.to_scipy()

    def require_hermitian(self) -> Array | int:
        return hermiticity.require_hermitian(self.expression)

    def describe(self) -> dict[str, Json]:
        return self.expression.describe()

    def distance(self, other: Self) -> Array:
        return norms.distance(self.expression, other.expression)

    def __add__(self, other: Self) -> Self:
        return type(self)(algebra.add(self.expression, other.expression))

    def __rmul__(self, factor: Array | complex) -> Self:
        return type(self)(algebra.scale(self.expression, factor))
