"""Sums of products of kernels, applied factor by factor."""

from dataclasses import dataclass
from typing import TypeAlias

import jax

from ..common.types import Array
from ..interface.protocols import Orthogonalise
from .layout import Layout
from .matvec import Matvec


@jax.tree_util.register_dataclass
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
        """As for a `Matvec`. XLA may work on all the products, and all the diagonals, at once."""
        numbers = float(self.stored_diagonals(platform))
        for factors in self.products:
            between = sum(sorted(factor.layout.length for factor in factors[1:])[-2:])
            # With short orbits, the image of a diagonal factor is not fused into the next.
            apart = sum(f.layout.length for f in factors if f.is_diagonal and f.layout.short_orbits)
            own = sorted(
                f.temporaries(platform) * f.layout.length - f.stored_diagonals(platform)
                for f in factors
            )
            # Between GPUs, one factor's exchange overlaps with the next one's.
            at_once = 2 if self.shards > 1 and platform == "gpu" else 1
            numbers += max(between, apart * (len(factors) > 1)) + sum(own[-at_once:])
        return numbers / max(self.layout.length, 1)

    @property
    def is_diagonal(self) -> bool:
        return all(factor.is_diagonal for factors in self.products for factor in factors)

    def stored_diagonals(self, platform: str) -> int:
        return sum(f.stored_diagonals(platform) for factors in self.products for f in factors)


AnyMatvec: TypeAlias = Matvec | PolynomialMatvec
