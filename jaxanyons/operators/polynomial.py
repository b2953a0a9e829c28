"""Sums of products of operators. Nothing is multiplied out: the factors act one after another."""

import dataclasses
import functools
from collections.abc import Hashable, Iterator
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from scipy import sparse

from ..arrays.traced import is_traced
from ..common.types import Array, Json
from ..kernels.polynomial import PolynomialMatvec
from ..runtime import memory
from ..runtime.forks import require_jax
from ..space.sector import Sector
from .term_sum import Remembered, TermSum


class Product(NamedTuple):
    """coefficient × factors[0] @ factors[1] @ ... With a single factor, the coefficient is 1."""

    coefficient: Array
    factors: tuple["Expression", ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(eq=False, repr=False)
class Polynomial(Remembered):
    """A sum of `products`, which all map the sector `source` to `target`."""

    products: list[Product]

    def __post_init__(self) -> None:
        self.source: Sector = self.products[0].factors[-1].source
        self.target: Sector = self.products[0].factors[0].target
        # Where `algebra.add` looks for a product that a new one may join.
        self.places: dict[Hashable, int] | None = None
        self._kernel: PolynomialMatvec | None = None

    @functools.cached_property
    def degree(self) -> int:
        """The most sums of terms that act one after another."""
        return max(sum(factor.degree for factor in own.factors) for own in self.products)

    @functools.cached_property
    def depth(self) -> int:
        return 1 + max(factor.depth for own in self.products for factor in own.factors)

    @functools.cached_property
    def n_sums(self) -> int:
        """How many sums of terms one matvec applies."""
        return sum(factor.n_sums for own in self.products for factor in own.factors)

    def kernel(self) -> PolynomialMatvec:
        require_jax()
        if self._kernel is not None:
            return self._kernel
        kernel = PolynomialMatvec.of(
            [
                (first.kernel().scaled(coefficient), *(factor.kernel() for factor in others))
                for coefficient, (first, *others) in self.products
            ]
        )
        if any(kernel.picks) and not is_traced(kernel):  # stacking takes longer than a matvec
            self._kernel = kernel
        return kernel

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

    @property
    def constant(self) -> Array | float:
        return 0.0 if self.terms is None else self.terms.constant

    def sums(self) -> Iterator[TermSum]:
        """Every sum of terms among its factors, however deep."""
        return (terms for own in self.products for f in own.factors for terms in f.sums())

    def summands(self) -> list["Expression"]:
        return [
            summand
            for own in self.products
            for summand in (
                own.factors[0].summands() if len(own.factors) == 1 else [Polynomial([own])]
            )
        ]

    def coupling_groups(self) -> list[list[Array]]:
        groups = []
        for coefficient, factors in self.products:
            groups += [[coefficient], *(g for factor in factors for g in factor.coupling_groups())]
        # A sum of products is linear in none of those, so each coupling is in a second group.
        return groups + [[own for group in groups for own in group]] * (len(self.products) > 1)

    def describe(self) -> dict[str, Json]:
        described: dict[str, Json] = {}
        for i, (coefficient, factors) in enumerate(self.beside_terms, 1):
            described[f"product {i}"] = [float(coefficient.real), float(coefficient.imag)]
            for j, factor in enumerate(factors, 1):
                # The bases between the factors are not described by the operator's own basis.
                place = f"{factor.source.system.describe_anyons()} at {factor.source.momentum}"
                rotation = factor.source.symmetry.rotation(factor.source.number)
                if rotation != self.target.symmetry.rotation(self.target.number):
                    place += f" with the rotation {rotation}"
                name = f"factor {j} of product {i}"
                described[f"the basis of {name}"] = place
                described |= {f"{term} in {name}": v for term, v in factor.describe().items()}
        return described | (self.terms.describe() if self.terms is not None else {})

    @property
    def terms(self) -> TermSum | None:
        """The first summand with a single factor. Only one of another `direction` can follow."""
        single = (own.factors[0] for own in self.products if len(own.factors) == 1)
        return next((own for own in single if isinstance(own, TermSum)), None)

    @property
    def beside_terms(self) -> list[Product]:
        """All the products but that of `terms`."""
        terms = self.terms
        return [own for own in self.products if len(own.factors) > 1 or own.factors[0] is not terms]

    def formula(self) -> str:
        def text(factor: Expression, alone: bool) -> str:
            formula = factor.formula()
            return formula if alone or " + " not in formula else f"({formula})"

        return " + ".join(
            " @ ".join(text(factor, len(factors) == 1) for factor in factors)
            for _, factors in self.products
        )


Expression: TypeAlias = TermSum | Polynomial


def _sparse_product(left: sparse.csr_matrix, right: sparse.csr_matrix) -> sparse.csr_matrix:
    pairs = int(np.bincount(left.indices, minlength=left.shape[1]) @ np.diff(right.indptr))
    entries = min(pairs, left.shape[0] * right.shape[1])
    job = f"the CSR matrix of a product, with up to {entries:,} entries,"
    memory.require(entries * (left.dtype.itemsize + 8), job, "The operator itself needs no matrix.")
    return left @ right
