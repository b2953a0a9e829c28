"""`Operator`: the algebra of terms, and their action on states, as a user sees them."""

from typing import NoReturn, Self, cast

import jax
import numpy as np
from scipy import sparse

from ..arrays.numbers import coupling_array
from ..arrays.traced import provided
from ..basis.basis import Basis, basis_of
from ..basis.sector import Sector
from ..common.arguments import scalar
from ..common.types import Array, Numbers
from ..interface.protocols import linear_map
from ..interface.states import on_columns, own_copy
from ..kernels.matvec import Matvec
from .sum import Part, TermSum
from .term import Term

_apply = jax.jit(Matvec.apply)


@jax.tree_util.register_pytree_node_class
class Operator:
    """A matrix-free operator, made by a term such as `hopping`.

    Operators on one basis add, subtract and scale. `H @ psi` takes a state (dim,) or columns
    (dim, n). An operator is a pytree: pass it to jitted functions as an argument, so that its
    tables do not become constants of the program. SciPy accepts it as a `LinearOperator`.
    """

    # NumPy then leaves `number * H` to __rmul__.
    __array_ufunc__ = None

    def __init__(self, terms: TermSum) -> None:
        self._terms = terms

    def tree_flatten(self) -> tuple[tuple[TermSum], None]:
        return (self._terms,), None

    @classmethod
    def tree_unflatten(cls, static: None, children: tuple[TermSum]) -> Self:
        return cls(*children)

    def __linear_map__(self) -> TermSum:
        return self._terms

    @property
    def basis(self) -> Basis:
        """The basis that it acts on."""
        return basis_of(self._terms.space)

    @property
    def shape(self) -> tuple[int, int]:
        """(dim, dim)."""
        return self._terms.space.dim, self._terms.space.dim

    @property
    def dtype(self) -> np.dtype:
        """The precision of its basis."""
        return self._terms.space.dtype

    def __add__(self, other: "Operator | int") -> "Operator":
        if isinstance(number := scalar(other), int) and number == 0:  # as in sum(terms)
            return self
        if not isinstance(other, Operator):
            raise TypeError(
                f"only operators add to an operator, got {type(other).__name__}. "
                "For a constant c, add potential(basis, c / N)."
            )
        return Operator(self._terms + other._terms)

    __radd__ = __add__

    def __mul__(self, factor: Numbers) -> "Operator":
        if isinstance(factor, Operator):
            _refuse_product()
        number = coupling_array("a factor of an operator", factor, self.dtype)
        if number.shape:
            raise ValueError(
                f"an operator is scaled by one number, got shape {number.shape}; "
                "apply it to a state with @"
            )
        return Operator(self._terms.__rmul__(number))

    __rmul__ = __mul__

    def __neg__(self) -> "Operator":
        return self * -1

    def __sub__(self, other: "Operator") -> "Operator":
        return self + (-other if isinstance(other, Operator) else other)

    def __truediv__(self, divisor: Numbers) -> "Operator":
        number = coupling_array("a divisor of an operator", divisor, self.dtype)
        return self * (1 / provided((number != 0).all(), number, "division of an operator by 0"))

    def __matmul__(self, psi: Numbers) -> jax.Array:
        if isinstance(psi, Operator):
            _refuse_product()
        sector = self._terms.space

        def apply(state: Array) -> jax.Array:
            if sector.layout.devices.parts > 1 or not sector.dim:
                return sector.extract(_apply(self._terms.kernel(), sector.embed(state)))
            return _apply(self._terms.kernel(), state)

        return cast(jax.Array, on_columns(apply, sector, sector.dim, psi))

    def __rmatmul__(self, bra: Numbers) -> jax.Array:
        given = own_copy("psi", bra, self.dtype)
        return (self.adjoint() @ given.conj().T).conj().T

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("an operator stores no matrix: use H.to_scipy().toarray(), or eigvalsh(H)")

    def adjoint(self) -> "Operator":
        """H†, on the same tables."""
        return Operator(self._terms.adjoint())

    def matvec(self, psi: Numbers) -> np.ndarray:
        """H @ psi as a NumPy array, for SciPy."""
        return np.array(self @ psi)

    def rmatvec(self, psi: Numbers) -> np.ndarray:
        """H† @ psi as a NumPy array, for SciPy."""
        return self.adjoint().matvec(psi)

    def to_scipy(self) -> sparse.csr_matrix:
        """The matrix, in CSR form."""
        return self._terms.to_scipy()

    def __repr__(self) -> str:
        return repr(self._terms)


def _refuse_product() -> NoReturn:
    raise TypeError("operators do not multiply; apply one after the other: A @ (B @ psi)")


def single_term(sector: Sector, term: Term, couplings: Array) -> Operator:
    """One term as an operator. Its table is built now, unless the system has it already."""
    terms = TermSum(sector, {term: Part(couplings, term.table(sector.rows))})
    return Operator(terms.with_couplings({term: couplings}))


def terms_of(H: object, name: str = "H") -> TermSum:
    """The inside of a user's operator."""
    terms = linear_map(H, name)
    if not isinstance(terms, TermSum):
        raise TypeError(f"{name} must be a sum of terms, got {type(H).__name__}")
    return terms
