"""Half of a sector for Lanczos: the states with A ψ = ψ, in vectors of about half the length.

A user's states, and those in files, are always of the whole sector.
"""

import contextlib
import dataclasses
from collections.abc import Mapping
from functools import cached_property, partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from ..arrays.traced import in_traced_code
from ..common.types import Array, Json
from ..interface.budget import room
from ..interface.protocols import Kernel, LinearMap, Placement
from ..interface.states import apply_kernel
from ..kernels.matvec import Matvec, Sides
from ..kernels.projection import projected
from ..runtime.forks import jax_can_run
from ..runtime.transfers import LazyArray
from ..space import sizes
from ..space.half_rows import HalfRows, conjugates_of
from ..space.rows import Rows, kept_with_rows
from ..space.sector import Sector
from ..symmetry.conjugations import Conjugations
from ..tables.building import table_form
from ..tables.half_tables import projection_of, unfolding_table
from .algebra import on_device, on_other_rows, with_each_sum
from .antiunitary import conjugations
from .operator import Operator, terms_of
from .polynomial import Expression
from .term import Constant

# Measured: beyond these, half a sector is not much faster than the whole. They are the share of the
# rows that A fixes, and the d at which its words may have the S matrix.
_MOST_FIXED, _LARGEST_WITH_S = 0.2, 20
# The rows from which that share is estimated.
_SAMPLE = 1024
# A half's tables outlive its search only if the free memory would hold them this many times.
_ROOM_TO_KEEP = 8


class NotInHalf(Exception):
    """A vector has no A ψ = ψ, as when a search of the whole sector has stored it."""


def halving(H: object) -> Conjugations | None:
    """The group under which Lanczos should search H, if that pays."""
    if not isinstance(H, Operator) or not sizes.is_large(H.space.layout):
        return None
    if not jax_can_run() or in_traced_code(H):
        return None
    return next(filter(partial(_pays, H.space.rows), conjugations(terms_of(H))), None)


def _pays(rows: Rows, group: Conjugations) -> bool:
    if group.motion.matrix[0, 1] and rows.layout.fusion_dim > _LARGEST_WITH_S:
        return False
    sample = np.random.default_rng(0).integers(rows.count, size=_SAMPLE)
    return bool((conjugates_of(group, rows, sample)[0] == sample).mean() <= _MOST_FIXED)


def halved(H: LinearMap, device: jax.Device | None = None) -> LinearMap:
    """H on half of its sector, or else whole. With a `device`, on copies of the tables there."""
    if (group := halving(H)) is not None:
        # The half may lack room beside the tables of the whole, if those have been built.
        with contextlib.suppress(MemoryError):
            return Half(terms_of(H), group, device)
    return H if device is None else Operator(on_device(terms_of(H), device))


def whole(H: LinearMap) -> LinearMap:
    """What was `halved`."""
    return H.whole() if isinstance(H, Half) else H


@kept_with_rows
def _latest(rows: Rows) -> dict[Conjugations, Rows]:
    """The half that was last searched, whose tables the next search may need."""
    return {}


class Half:
    """A `LinearMap` over the reals, whose levels are those of H. It may be on another `device`."""

    def __init__(
        self, H: Expression, group: Conjugations, device: jax.Device | None = None
    ) -> None:
        sector, latest = H.target, _latest(H.target.rows)
        if group not in latest:
            latest.clear()
        half = Sector.if_it_fits(dataclasses.replace(sector.setup, symmetry=group), sector.number)
        estimate = sizes.estimate(half.setup)
        vectors = _ROOM_TO_KEEP * estimate.tables / estimate.vector
        if not latest and room(half).fits(vectors) >= vectors:
            latest[group] = half.rows
        self._given, self._device = Operator(H), device
        terms = on_device(with_each_sum(H, partial(on_other_rows, sector=half)), device)
        self._half, self.space = Operator(terms), HalfSpace(sector, terms.target, device)

    def whole(self) -> Operator:
        return Operator(on_device(terms_of(self._given), self._device))

    def kernel(self) -> Kernel:
        return self._half.kernel()

    def norm_bound(self) -> Array:
        return self._half.norm_bound()

    def weakest_term(self, significant: bool = False) -> Array:
        return self._half.weakest_term(significant)

    def to_scipy(self) -> sparse.csr_matrix:
        return self._given.to_scipy()

    def require_hermitian(self) -> Array | int:
        return self._given.require_hermitian()

    def describe(self) -> dict[str, Json]:
        return self._given.describe()


class HalfSpace:
    """A `RealSubspace` of the sector `whole`, whose working vectors are those of `entries`."""

    def __init__(self, whole: Sector, entries: Sector, device: jax.Device | None) -> None:
        self._put = partial(jax.device_put, device=device) if device else lambda tree: tree
        self.whole, self.entries = cast(Sector, self._put(whole)), entries
        self.dim, self.size, self.dtype = whole.dim, whole.size, whole.dtype
        self._rows, self._form = cast(HalfRows, entries.rows), table_form(entries.layout)
        self._projection = self._put(projection_of(self._rows, self._form))

    @property
    def placement(self) -> Placement:
        return self.entries.placement

    def project(self, vector: jax.Array) -> jax.Array:
        if self._projection is None:
            return vector
        return projected(self._projection, self.entries.arrays, vector)

    @cached_property
    def _unfolding(self) -> Matvec:
        table = self._put(unfolding_table(self._rows, self.whole.layout, self._form))
        scale, sectors = np.full(1, 0.5**0.5, self.dtype), (self.whole.arrays, self.entries.arrays)
        sides = Sides(self.whole.layout, self.entries.layout, 1)
        return Matvec((scale,), (table,), *sectors, (Constant(),), sides)

    def unfolded(self, vector: jax.Array) -> jax.Array:
        """As a working vector of the whole sector."""
        return apply_kernel(self._unfolding, vector)

    def _folded(self, vector: jax.Array) -> jax.Array:
        half = self.project(apply_kernel(self._unfolding.adjoint(), vector))
        if not _agree(self.unfolded(half), vector):
            raise NotInHalf
        return half

    def embed(self, state: Array) -> jax.Array:
        return self._folded(self.whole.embed(state))

    def extract(self, vector: jax.Array) -> jax.Array:
        return self.whole.extract(self.unfolded(vector))

    # What a checkpoint needs.

    def describe(self) -> dict[str, Json]:
        return self.whole.describe()

    def stored_layout(self) -> dict[str, np.ndarray]:
        return self.whole.stored_layout()

    def to_stored(self, vector: jax.Array) -> LazyArray:
        return self.whole.to_stored(self.unfolded(vector))

    def from_stored(self, stored: LazyArray, layout: Mapping[str, np.ndarray]) -> jax.Array:
        return self._folded(self.whole.from_stored(stored, layout))


@jax.jit
def _agree(first: jax.Array, second: jax.Array) -> jax.Array:
    allowed = float(jnp.finfo(first.dtype).eps) ** (2 / 3)
    return abs(first - second).max() <= allowed * abs(second).max()
