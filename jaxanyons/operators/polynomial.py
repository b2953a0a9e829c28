"""Sums of products of operators. Nothing is multiplied out: the factors act one after another."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from ..arrays.traced import is_traced, numpy_for, product, provided
from ..basis import sizes
from ..basis.sector import Sector
from ..common.types import Array, Json, Momentum, MomentumLike
from ..interface.protocols import LinearMap
from ..kernels.polynomial import PolynomialMatvec
from ..runtime import memory
from .constant import Constant
from .supports import Supports, on_sites
from .symmetry import equal_sectors
from .term_sum import TermSum, checked_couplings, if_same_bases, require_one_basis

# What rounding may leave in an entry of (H - H†) ψ, in units of ε ‖H‖ and of the entries of ψ.
_ROUNDING = 16


class Product(NamedTuple):
    """coefficient × factors[0] @ factors[1] @ ... With a single factor, the coefficient is 1."""

    coefficient: Array
    factors: tuple["Expression", ...]

    def times(self, number: Array | complex) -> "Product":
        first, dtype = self.factors[0], self.factors[0].space.dtype
        if len(self.factors) == 1:
            return self._replace(factors=(first.__rmul__(number),))
        coefficient = product(dtype, numpy_for(number).asarray(number), self.coefficient)
        return self._replace(coefficient=checked_couplings(coefficient, dtype))

    def merged_with(self, other: "Product") -> "Product | None":
        """Their sum as one product, if at most one of their factors is not the very same."""
        if len(self.factors) != len(other.factors):
            return None
        pairs = list(zip(self.factors, other.factors, strict=True))
        different = [
            i for i, pair in enumerate(pairs) if len(pairs) == 1 or not _are_identical(*pair)
        ]
        if len(different) > 1:
            return None
        dtype, factors = self.factors[0].space.dtype, list(self.factors)
        if not different:
            return Product(
                checked_couplings(self.coefficient + other.coefficient, dtype), self.factors
            )
        ours, theirs = pairs[different[0]]
        factors[different[0]] = ours.__rmul__(self.coefficient) + theirs.__rmul__(other.coefficient)
        return Product(np.ones((), dtype), tuple(factors))


def _are_identical(first: "Expression", second: "Expression") -> bool:
    """Whether they hold the same array objects, which is all that can be known under tracing."""
    ours, theirs = jax.tree.flatten(first), jax.tree.flatten(second)
    return ours[1:] == theirs[1:] and all(map(operator.is_, ours[0], theirs[0]))


@jax.tree_util.register_pytree_node_class
class Polynomial:
    """A sum of `products`, of which at most one has a single factor. It is a `LinearMap`."""

    def __init__(self, products: Iterable[Product]) -> None:
        self.products = tuple(products)
        self._is_hermitian = False  # once that has been measured

    def tree_flatten(self) -> tuple[tuple[Product, ...], None]:
        return self.products, None

    @classmethod
    def tree_unflatten(cls, static: None, products: tuple[Product, ...]) -> Self:
        return cls(products)

    def __linear_map__(self) -> Self:
        return self

    @property
    def space(self) -> Sector:
        return self.products[0].factors[0].space

    @property
    def source(self) -> Sector:
        return self.products[0].factors[-1].source

    def __add__(self, other: LinearMap) -> "Polynomial":
        assert isinstance(other, TermSum | Polynomial)
        valid, products = if_same_bases(self, other), list(self.products)
        for new in _products_of(other):
            new = new.times(valid) if is_traced(valid) else new
            for i, old in enumerate(products):
                if (merged := old.merged_with(new)) is not None:
                    products[i] = merged
                    break
            else:
                products.append(new)
        return Polynomial(products)

    def __radd__(self, other: TermSum) -> "Polynomial":  # type: ignore[misc]
        return Polynomial(_products_of(other)) + self

    def __rmul__(self, factor: Array | complex) -> "Polynomial":
        return Polynomial(own.times(factor) for own in self.products)

    def adjoint(self) -> "Polynomial":
        return Polynomial(
            Product(coefficient.conj(), tuple(factor.adjoint() for factor in reversed(factors)))
            for coefficient, factors in self.products
        )

    def kernel(self) -> PolynomialMatvec:
        return PolynomialMatvec(
            tuple(
                (first.kernel().scaled(coefficient), *(factor.kernel() for factor in others))
                for coefficient, (first, *others) in self.products
            )
        )

    def to_scipy(self) -> sparse.csr_matrix:
        if is_traced([own.coefficient for own in self.products]):
            raise TypeError("to_scipy needs concrete couplings: call it outside jit, vmap and grad")
        first, *others = (
            functools.reduce(_sparse_product, (factor.to_scipy() for factor in factors))
            * np.asarray(coefficient)[()]
            for coefficient, factors in self.products
        )
        matrix = sum(others, first)
        matrix.sort_indices()
        return matrix

    def require_hermitian(self) -> Array | int:
        """P and Q do not tell whether P Q is Hermitian, so apply H - H† to a random vector."""
        if self._is_hermitian:
            return 1
        valid, dtype = require_one_basis(self), self.kernel().layout.dtype
        if not (is_traced(self) or np.isfinite(self.norm_bound())):
            raise ValueError("H is not finite: a coupling is NaN or inf")
        # The sums of terms cancel in their couplings, so a large penalty there hides nothing.
        difference, real = self + -1.0 * self.adjoint(), np.finfo(dtype)
        difference.budget().require(2, "Checking that H is Hermitian")
        allowed = (_ROUNDING * real.eps * difference.norm_bound()).astype(real.dtype)
        error = f"H is not Hermitian: {self.formula()} differs from its adjoint"
        valid = provided(_vanishes(difference.kernel(), allowed), valid, error)
        self._is_hermitian = not is_traced(valid)
        return valid

    def _bounds(self, of_factor: Callable[["Expression"], Array]) -> Array:
        xp = numpy_for(self)
        return xp.stack([xp.abs(c) * math.prod(map(of_factor, own)) for c, own in self.products])

    def norm_bound(self) -> Array:
        bounds = self._bounds(lambda factor: factor.norm_bound())
        return numpy_for(bounds).asarray(bounds.sum())

    def weakest_term(self) -> Array:
        bounds = self._bounds(lambda factor: factor.weakest_term())
        only_constant = self.terms is not None and list(self.terms.parts) == [Constant()]
        counts = np.array([len(own.factors) > 1 or not only_constant for own in self.products])
        return numpy_for(bounds).where((bounds > 0) & counts, bounds, bounds.max()).min()

    def distance(self, other: LinearMap) -> Array:
        """By ‖AB - A'B'‖ ≤ ‖A - A'‖ ‖B‖ + ‖A'‖ ‖B - B'‖."""
        assert isinstance(other, Polynomial)
        xp, distances = numpy_for(self, other), []
        for (c, factors), (other_c, others) in zip(self.products, other.products, strict=True):
            distance, other_bound = xp.abs(c - other_c), xp.abs(other_c)
            for ours, theirs in zip(factors, others, strict=True):
                distance = distance * ours.norm_bound() + other_bound * ours.distance(theirs)
                other_bound = other_bound * theirs.norm_bound()
            distances.append(distance)
        return xp.stack(distances).sum()

    def largest_dim(self) -> int:
        return max(factor.largest_dim() for own in self.products for factor in own.factors)

    def budget(self) -> memory.Budget:
        return sizes.budget(self.space, self.kernel().temporaries)

    def in_sector(self, momentum: MomentumLike, device: jax.Device | None = None) -> "Polynomial":
        def moved(factors: tuple[Expression, ...]) -> Iterator[Expression]:
            own = momentum
            for factor in factors:
                yield (factor := factor.in_sector(own, device))
                own = factor.source.momentum

        return Polynomial(Product(c, tuple(moved(factors))) for c, factors in self.products)

    def supports(self) -> list[list[Supports] | None]:
        """Those of every sum of terms among its factors. A coefficient counts as a constant."""
        found: list[list[Supports] | None] = []
        for coefficient, factors in self.products:
            found.append([on_sites(self.space.system, Constant(), np.asarray(coefficient))])
            found += [own for factor in factors for own in factor.supports()]
        return found

    def equal_sectors(self, momenta: Sequence[Momentum]) -> dict[Momentum, Momentum]:
        return equal_sectors(self.space.system, self.supports(), momenta)

    def describe(self) -> dict[str, Json]:
        described: dict[str, Json] = {}
        longer = [own for own in self.products if len(own.factors) > 1]
        for i, (coefficient, factors) in enumerate(longer, 1):
            described[f"product {i}"] = [float(coefficient.real), float(coefficient.imag)]
            for j, factor in enumerate(factors, 1):
                # The bases between the factors are not described by the operator's own basis.
                place = f"{factor.source.system.describe_anyons()} at {factor.source.momentum}"
                name = f"factor {j} of product {i}"
                described[f"the basis of {name}"] = place
                described |= {f"{term} in {name}": v for term, v in factor.describe().items()}
        return described | (self.terms.describe() if self.terms is not None else {})

    @property
    def terms(self) -> TermSum | None:
        """The summand with a single factor, if there is one."""
        single = (own.factors[0] for own in self.products if len(own.factors) == 1)
        return next((own for own in single if isinstance(own, TermSum)), None)

    def formula(self) -> str:
        def text(factor: Expression, alone: bool) -> str:
            formula = factor.formula()
            return formula if alone or " + " not in formula else f"({formula})"

        return " + ".join(
            " @ ".join(text(factor, len(factors) == 1) for factor in factors)
            for _, factors in self.products
        )


Expression: TypeAlias = TermSum | Polynomial


def _products_of(H: Expression) -> tuple[Product, ...]:
    if isinstance(H, Polynomial):
        return H.products
    return (Product(np.ones((), H.space.dtype), (H,)),)


def multiplied(left: Expression, right: Expression) -> Polynomial:
    """left @ right. A sum among them stays one factor."""
    same = left.source.is_same(right.space)
    error = "the operators do not fit in A @ B"
    if not (is_traced(same) or same):
        error += f": B leads to {right.space}; but A acts on {left.source}"
    one = np.ones((), left.space.dtype)
    first, second = (
        products[0] if len(products := _products_of(own)) == 1 else Product(one, (own,))
        for own in (left, right)
    )
    both = Product(provided(same, first.coefficient, error), first.factors + second.factors)
    return Polynomial([both.times(second.coefficient)])


@jax.jit
def _vanishes(kernel: PolynomialMatvec, allowed: Array) -> jax.Array:
    kernel, allowed = jax.lax.stop_gradient((kernel, allowed))
    vector = kernel.random(jax.random.key(0))
    return jnp.abs(kernel.apply(vector)).max(initial=0) <= allowed * jnp.abs(vector).max(initial=0)


def _sparse_product(left: sparse.csr_matrix, right: sparse.csr_matrix) -> sparse.csr_matrix:
    pairs = int(np.bincount(left.indices, minlength=left.shape[1]) @ np.diff(right.indptr))
    entries = min(pairs, left.shape[0] * right.shape[1])
    job = f"the CSR matrix of a product, with up to {entries:,} entries,"
    memory.require(entries * (left.dtype.itemsize + 8), job, "The operator itself needs no matrix.")
    return left @ right
