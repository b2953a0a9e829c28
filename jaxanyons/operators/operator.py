"""`Operator`: what a user holds. It checks the arguments of `algebra.py`, and acts on states."""

import dataclasses
from typing import NoReturn, Self, cast, overload

import jax
import numpy as np
from scipy import sparse

from ..arrays.numbers import coupling_array
from ..arrays.traced import check_or_nan
from ..common.arguments import scalar
from ..common.types import Array, Json, Numbers
from ..interface.halves import RealMatrix
from ..interface.protocols import LinearMap, linear_map
from ..interface.states import apply_kernel, on_columns, own_copy
from ..kernels.polynomial import AnyMatvec
from ..runtime.transfers import on_host
from ..space.basis import Basis, basis_of
from ..space.sector import Sector
from . import norms
from .algebra import (
    add,
    adjoint,
    bases_text,
    multiply,
    on_device,
    require_one_basis,
    scale,
    within_limits,
)
from .half import Half, halving, has_room
from .hermiticity import require_hermitian
from .part import Part, checked_couplings
from .polynomial import Expression
from .real_matrix import real_matrix
from .term import Constant, Term
from .term_sum import TermSum
from .turned_couplings import for_one_term


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Operator:
    """A matrix-free operator, made by a term such as `hopping` or a map such as `pair_creation`.

    Operators add, subtract, scale and multiply: `A @ B` applies B and then A, and `A + 2` adds
    twice the identity. `H @ psi` takes a state (size,) or columns (size, n). An operator is a
    pytree: pass it to jitted functions as an argument, so that its tables do not become constants
    of the program. SciPy accepts it as a `LinearOperator`.
    """

    _terms: Expression
    # NumPy then leaves `number * H` to __rmul__.
    __array_ufunc__ = None

    def __deepcopy__(self, memo: object) -> Self:
        return self  # it never changes

    def __vector_space__(self) -> Sector:
        require_one_basis(self._terms)
        return self._terms.target

    @property
    def basis(self) -> Basis:
        """The basis that it acts on. A map between two bases has none."""
        if not self.__vector_space__().system.n_anyons:
            raise ValueError("this operator acts on a lattice with no anyons, which has no Basis")
        return basis_of(self._terms.target)

    @property
    def shape(self) -> tuple[int, int]:
        """(the dimension that it maps to, the one that it maps from)."""
        return self._terms.target.dim, self._terms.source.dim

    @property
    def dtype(self) -> np.dtype:
        """The precision of its basis."""
        return self._terms.target.dtype

    def __add__(self, other: "Operator | Numbers") -> "Operator":
        if isinstance(other, Operator):
            return Operator(within_limits(add(self._terms, other._terms)))
        if isinstance(number := scalar(other), int) and number == 0:  # as in sum(terms)
            return self
        return self + self._constant(other)

    __radd__ = __add__

    def _constant(self, value: object) -> "Operator":
        if np.iterable(value) or hasattr(value, "toarray"):
            raise TypeError(
                f"only an operator or one number adds to an operator, got {type(value).__name__}"
            )
        number = coupling_array("a constant added to an operator", value, self.dtype)
        return single_term(self._terms.target, Constant(), require_one_basis(self._terms) * number)

    def __mul__(self, factor: Numbers) -> "Operator":
        if isinstance(factor, Operator):
            raise TypeError("* scales an operator by a number; the product of two is A @ B")
        number = coupling_array("a factor of an operator", factor, self.dtype)
        if number.shape:
            raise ValueError(
                f"an operator is scaled by one number, got shape {number.shape}; "
                "apply it to a state with @"
            )
        return Operator(scale(self._terms, number))

    __rmul__ = __mul__

    def __neg__(self) -> "Operator":
        return self * -1

    def __sub__(self, other: "Operator | Numbers") -> "Operator":
        return self + -(other if isinstance(other, Operator) else self._constant(other))

    def __rsub__(self, other: Numbers) -> "Operator":
        return -self + other

    def __truediv__(self, divisor: Numbers) -> "Operator":
        number = coupling_array("a divisor of an operator", divisor, self.dtype)
        number = check_or_nan((number != 0).all(), number, "division of an operator by 0")
        return self * (1 / number)

    @overload
    def __matmul__(self, other: "Operator") -> "Operator": ...

    @overload
    def __matmul__(self, other: Numbers) -> jax.Array: ...

    def __matmul__(self, other: "Operator | Numbers") -> "Operator | Array":
        terms = self._terms
        if isinstance(other, Operator):
            return Operator(within_limits(multiply(terms, other._terms)))
        target, source = terms.target, terms.source
        takes_flat = (
            isinstance(terms, TermSum) and not terms.direction and target.layout.devices.parts == 1
        )

        def apply(state: Array) -> jax.Array:
            if takes_flat and target.dim:
                return apply_kernel(terms.kernel(), state)
            return target.extract(apply_kernel(terms.kernel(), source.embed(state)))

        return on_columns(apply, source, target, other)

    def __rmatmul__(self, bra: Numbers) -> jax.Array:
        given = own_copy("psi", bra, self.dtype)
        return (self.adjoint() @ given.conj().T).conj().T

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("an operator stores no matrix: use H.to_scipy().toarray(), or eigvalsh(H)")

    def adjoint(self) -> "Operator":
        """H†, on the same tables. For a map, source and target are exchanged."""
        return Operator(adjoint(self._terms))

    def matvec(self, psi: Numbers) -> np.ndarray:
        """H @ psi as a NumPy array with no padding, for SciPy."""
        return np.array(on_host(self @ psi)[: self.shape[0]])

    def rmatvec(self, psi: Numbers) -> np.ndarray:
        """H† @ psi as a NumPy array, for SciPy."""
        return self.adjoint().matvec(psi)

    def to_scipy(self) -> sparse.csr_matrix:
        """The matrix, in CSR form."""
        return self._terms.to_scipy()

    # The rest of a `LinearMap`, and what files, drives and halves need beside it.

    @property
    def space(self) -> Sector:
        return self._terms.target

    def kernel(self) -> AnyMatvec:
        return self._terms.kernel()

    def norm_bound(self) -> Array:
        return norms.norm_bound(self._terms)

    def weakest_term(self, significant: bool = False) -> Array:
        return norms.weakest_term(self._terms, significant)

    def require_hermitian(self) -> Array | int:
        return require_hermitian(self._terms)

    def halved(self, device: jax.Device | None = None) -> LinearMap:
        def whole() -> Operator:
            return self if device is None else Operator(on_device(self._terms, device))

        group = halving(self._terms)
        if group is None or not has_room(self.space, group):
            return whole()
        return Half(self._terms, group, device, whole)

    def made_real(self, matrix: sparse.csr_matrix) -> RealMatrix | None:
        return real_matrix(self._terms, matrix)

    def describe(self) -> dict[str, Json]:
        return self._terms.describe()

    def distance(self, other: Self) -> Array:
        return norms.distance(self._terms, other._terms)

    def summands(self) -> list["Operator"]:
        return list(map(Operator, self._terms.summands()))

    def coupling_groups(self) -> list[list[Array]]:
        return self._terms.coupling_groups()

    def __repr__(self) -> str:
        return f"<Operator: {self._terms.formula()}, {bases_text(self._terms)}>"


def single_term(
    sector: Sector, term: Term, couplings: Array, weights: Array | None = None
) -> Operator:
    """One term within a sector. Its table is shared by all the operators of the system.

    A `ClusterTerm` may have `weights`, one for each place, which are 0 where it does not act.
    """
    couplings = for_one_term(sector.symmetry, term, checked_couplings(couplings, sector.dtype))
    part = Part.of(term, sector.rows, couplings, weights)
    return Operator(TermSum(sector, sector, {term: part}))


def single_map(source: Sector, target: Sector, term: Term, couplings: Array) -> Operator:
    """One term from a sector to another. Its table has that of its adjoint too."""
    part = Part.of(term, target.rows, checked_couplings(couplings, target.dtype))
    return Operator(TermSum(source, target, {term: part}, direction=1))


def terms_of(H: object, name: str = "H") -> Expression:
    """The `TermSum` or `Polynomial` that an `Operator` wraps."""
    return cast(Operator, linear_map(H, name))._terms
