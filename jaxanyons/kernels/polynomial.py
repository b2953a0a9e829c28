"""Sums of products of kernels, applied factor by factor."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays.traced import is_traced
from ..common.types import Array
from ..interface.protocols import Orthogonalise
from ..runtime import meshes
from .layout import Layout
from .matvec import Matvec

Factors: TypeAlias = tuple["AnyMatvec", ...]
# By the place of a leaf that is a stack: which of its entries each product takes.
Picks: TypeAlias = dict[int, Array]
# From so many products of one shape on, they share a loop, if their stacks are no larger than this.
_FEWEST_ALIKE, _STACKED_BYTES = 8, 2**27


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PolynomialMatvec:
    """The `Kernel` of Σ_i Π_j products[i][j]. The last factor of each product acts first.

    One that has `picks` stands for many products of one shape, which are compiled once.
    """

    products: tuple[Factors, ...]
    picks: tuple[Picks, ...]

    @classmethod
    def of(cls, products: Sequence[Factors]) -> "PolynomialMatvec":
        alike = defaultdict[Hashable, list[Factors]](list)
        may_stack = len(products) >= _FEWEST_ALIKE and products[0][0].shards == 1
        for factors in products:
            leaves, structure = jax.tree.flatten(factors if may_stack else ())
            kinds = tuple((np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
            alike[structure, kinds].append(factors)
        found: list[tuple[Factors, Picks]] = []
        for group in alike.values():
            stacked = _stacked(group) if may_stack else None
            found += [stacked] if stacked else [(factors, {}) for factors in group]
        return cls(*zip(*found, strict=True))

    @property
    def layout(self) -> Layout:
        return self.products[0][0].layout

    @property
    def shards(self) -> int:
        return self.layout.devices.parts

    def apply(self, vector: jax.Array) -> jax.Array:
        return self.accumulate(vector, None)

    def accumulate(self, vector: jax.Array, start: jax.Array | None) -> jax.Array:
        for factors, picks in zip(self.products, self.picks, strict=True):
            if picks:
                start = _add_each(factors, picks, vector, start)
            else:
                start = _add_product(factors, vector, start)
        assert start is not None
        return start

    def scaled(self, factor: Array) -> "PolynomialMatvec":
        products = tuple((first.scaled(factor), *rest) for first, *rest in self.products)
        return replace(self, products=products)

    @property
    def _examples(self) -> list[Factors]:
        """Products with the shapes of those that are applied."""

        def blank(stack: Array, _: Array) -> Array:
            return np.broadcast_to(np.zeros((), stack.dtype), stack.shape[1:])

        return [_picked(*pair, blank) for pair in zip(self.products, self.picks, strict=True)]

    def native_orthogonalise(self) -> Orthogonalise | None:
        offered = (own.native_orthogonalise() for factors in self.products for own in factors)
        return next(filter(None, offered), None)

    def random(self, key: jax.Array) -> jax.Array:
        return _picked(self.products[0], self.picks[0], lambda stack, _: stack[0])[0].random(key)

    def temporaries(self, platform: str) -> float:
        """As for a `Matvec`. XLA may work on all the products, and all the diagonals, at once."""
        numbers = float(self.stored_diagonals(platform))
        for factors in self._examples:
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
        return sum(f.stored_diagonals(platform) for factors in self._examples for f in factors)


AnyMatvec: TypeAlias = Matvec | PolynomialMatvec


def _stacked(group: list[Factors]) -> tuple[Factors, Picks] | None:
    """Each leaf is stacked, but for what the products share. None if that would not pay."""
    columns = list(zip(*map(jax.tree.leaves, group), strict=True))
    distinct = [list({id(leaf): leaf for leaf in column}.values()) for column in columns]
    size = sum(len(own) * np.size(own[0]) * 16 for own in distinct if len(own) > 1)
    if len(group) < _FEWEST_ALIKE or not 0 < size <= _STACKED_BYTES:
        return None
    leaves, picks = [own[0] for own in distinct], Picks()
    for i, (column, own) in enumerate(zip(columns, distinct, strict=True)):
        if len(own) > 1:
            places = {id(leaf): place for place, leaf in enumerate(own)}
            picks[i] = np.array([places[id(leaf)] for leaf in column], np.int32)
            leaves[i] = jnp.stack(own) if is_traced(own) else np.stack(own)
            if isinstance(leaves[i], np.ndarray) and isinstance(own[0], jax.Array):
                with jax.ensure_compile_time_eval():  # a table stays on its device
                    leaves[i] = jax.device_put(
                        leaves[i], own[0].sharding if own[0].committed else None
                    )
    return jax.tree.unflatten(jax.tree.structure(group[0]), leaves), picks


def _picked(factors: Factors, picks: Picks, pick: Callable[[Array, Array], Array]) -> Factors:
    leaves, structure = jax.tree.flatten(factors)
    for i, places in picks.items():
        leaves[i] = pick(leaves[i], places)
    return jax.tree.unflatten(structure, leaves)


def _add_product(factors: Factors, vector: jax.Array, start: jax.Array | None) -> jax.Array:
    for factor in reversed(factors[1:]):
        vector = factor.apply(vector)
    return factors[0].accumulate(vector, start)


def _add_each(
    factors: Factors, picks: Picks, vector: jax.Array, start: jax.Array | None
) -> jax.Array:
    # A gradient works each product's vectors out again, rather than keep them all.
    @partial(jax.checkpoint, prevent_cse=False)
    def add(total: jax.Array, places: Picks) -> tuple[jax.Array, None]:
        own = _picked(
            factors, places, lambda stack, i: lax.dynamic_index_in_dim(stack, i, 0, False)
        )
        return _add_product(own, vector, total), None

    start = jnp.zeros(factors[0].layout.length, vector.dtype) if start is None else start
    return lax.scan(add, meshes.varying_like(start, factors, vector), picks)[0]
