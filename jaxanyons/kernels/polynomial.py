"""Sums of products of kernels, applied factor by factor."""

from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import jax

from ..basis.layout import Layout
from ..common.types import Array
from ..interface.protocols import Orthogonalise
from .matvec import Matvec


@partial(jax.tree_util.register_dataclass, data_fields=["products"], meta_fields=[])
@dataclass(frozen=True)
class PolynomialMatvec:
    """The `Kernel` of Σ_i Π_j products[i][j]. The last factor of each product acts first."""

    products: tuple[tuple["AnyMatvec", ...], ...]

    @property
    def layout(self) -> Layout:
        return self.products[0][0].layout

    @property
    def shards(self) -> int:
        return self.layout.devices.parts

    def apply(self, vector: jax.Array) -> jax.Array:
        return self.accumulate(vector, None)

    def accumulate(self, vector: jax.Array, start: jax.Array | None) -> jax.Array:
        for leftmost, *others in self.products:
            image = vector
            for factor in reversed(others):
                image = factor.apply(image)
            start = leftmost.accumulate(image, start)
        assert start is not None
        return start

    def scaled(self, factor: Array) -> "PolynomialMatvec":
        return PolynomialMatvec(
            tuple((first.scaled(factor), *rest) for first, *rest in self.products)
        )

    def native_orthogonalise(self) -> Orthogonalise | None:
        offered = (own.native_orthogonalise() for factors in self.products for own in factors)
        return next(filter(None, offered), None)

    def random(self, key: jax.Array) -> jax.Array:
        return self.products[0][0].random(key)

    def temporaries(self, platform: str) -> float:
        """As for a `Matvec`. XLA may work on all the products at once."""
        numbers = 0.0
        for factors in self.products:
            between = sorted(factor.layout.length for factor in factors[1:])
            numbers += sum(between[-2:]) + max(
                f.temporaries(platform) * f.layout.length for f in factors
            )
        return numbers / max(self.layout.length, 1)


AnyMatvec: TypeAlias = Matvec | PolynomialMatvec
