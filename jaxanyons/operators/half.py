"""Half of a sector for Lanczos: the states with A ψ = ψ, in vectors of about half the length.

A user's states, and those in files, are always of the whole sector.
"""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from ..arrays.traced import in_traced_code
from ..common.types import Array, Json
from ..interface.budget import room
from ..interface.halves import NotInHalf
from ..interface.protocols import Kernel, LinearMap, Placement
from ..interface.states import apply_kernel
from ..kernels.matvec import Matvec, Sides
from ..kernels.projection import projected
from ..runtime import memory
from ..runtime.forks import jax_can_run
from ..runtime.transfers import LazyArray
from ..space import sizes
from ..space.half_rows import HalfRows, conjugates_of
from ..space.rows import Rows, kept_with_rows
from ..space.sector import Sector, require_room
from ..symmetry.conjugations import Conjugations
from ..tables.building import table_form
from ..tables.half_tables import projection_of, unfolding_table
from . import norms
from .algebra import on_device, on_other_rows, with_each_sum
from .antiunitary import conjugations
from .hermiticity import require_hermitian
from .polynomial import Expression
from .term import Constant

# Measured: beyond these, half a sector is not much faster than the whole. They are the share of the
# rows that A fixes, and the d at which its words may have the S matrix.
_MOST_FIXED, _LARGEST_WITH_S = 0.15, 20
# The rows from which that share is estimated.
_SAMPLE = 1024
# A half's tables outlive its search only if the free memory would hold them this many times.
_ROOM_TO_KEEP = 8


def halving(H: Expression) -> Conjugations | None:
    """The group under which Lanczos should search H, if that pays."""
    if not sizes.is_large(H.target.layout) or not jax_can_run() or in_traced_code(H):
        return None
    return next(filter(partial(_pays, H.target.rows), conjugations(H)), None)


def _pays(rows: Rows, group: Conjugations) -> bool:
    if group.motion.matrix[0, 1] and rows.layout.fusion_dim > _LARGEST_WITH_S:
        return False
    sample = np.random.default_rng(0).integers(rows.count, size=_SAMPLE)
    return bool((conjugates_of(group, rows, sample)[0] == sample).mean() <= _MOST_FIXED)


def has_room(sector: Sector, group: Conjugations) -> bool:
    """In every process. The half may lack it beside the tables of the whole, if those are built."""
    lacks = False
    try:
        require_room(dataclasses.replace(sector.setup, symmetry=group), sector.number)
    except MemoryError:
        lacks = True
    return not sector.setup.devices.largest([[lacks]])[0]


@kept_with_rows
def _latest(rows: Rows) -> dict[Conjugations, Rows]:
    """The half that was last searched, whose tables the next search may need."""
    return {}


class Half:
    """H as a `LinearMap` over the reals, on the tables or on copies of them on a `device`."""

    def __init__(
        self,
        H: Expression,
        group: Conjugations,
        device: jax.Device | None,
        whole: Callable[[], LinearMap],
    ) -> None:
        sector, latest = H.target, _latest(H.target.rows)
        if group not in latest:
            latest.clear()
        half = Sector.of(dataclasses.replace(sector.setup, symmetry=group), sector.number)
        estimate = sizes.estimate(half.setup)
        vectors = _ROOM_TO_KEEP * estimate.tables / estimate.vector
        if not latest and room(half).fits(vectors) >= vectors:
            latest[group] = half.rows
        self._given = H
        self._terms = on_device(with_each_sum(H, partial(on_other_rows, sector=half)), device)
        self.space = HalfSpace(sector, self._terms.target, device, whole)

    def kernel(self) -> Kernel:
        return self._terms.kernel()

    def norm_bound(self) -> Array:
        return norms.norm_bound(self._terms)

    def weakest_term(self, significant: bool = False) -> Array:
        return norms.weakest_term(self._terms, significant)

    def to_scipy(self) -> sparse.csr_matrix:
        return self._given.to_scipy()

    def require_hermitian(self) -> Array | int:
        return require_hermitian(self._given)

    def describe(self) -> dict[str, Json]:
        return self._given.describe()


class HalfSpace:
    """A `RealSubspace` of a sector, whose working vectors are those of `entries`."""

    def __init__(
        self,
        sector: Sector,
        entries: Sector,
        device: jax.Device | None,
        whole: Callable[[], LinearMap],
    ) -> None:
        self._put = partial(jax.device_put, device=device) if device else lambda tree: tree
        self._sector, self.entries, self.whole = cast(Sector, self._put(sector)), entries, whole
        self.dim, self.size, self.dtype = sector.dim, sector.size, sector.dtype
        self._rows, self._form = cast(HalfRows, entries.rows), table_form(entries.layout)
        self._projection = self._put(projection_of(self._rows, self._form))

    @property
    def placement(self) -> Placement:
        return self.entries.placement

    def project(self, vector: jax.Array) -> jax.Array:
        if self._projection is None:
            return vector
        return projected(self._projection, self.entries.arrays, vector)

    def _unfolding(self, both_ways: bool = False) -> Matvec:
        whole, half = self._sector, self.entries
        both_ways |= whole.layout.devices.parts > 1  # each way says what the other one sends
        table = self._put(unfolding_table(self._rows, whole.layout, self._form, both_ways))
        scale, sides = np.full(1, 0.5**0.5, self.dtype), Sides(whole.layout, half.layout, 1)
        return Matvec((scale,), (table,), whole.arrays, half.arrays, (Constant(),), sides)

    def unfolded(self, vector: jax.Array) -> jax.Array:
        return apply_kernel(self._unfolding(), vector)

    def _folded(self, vector: jax.Array) -> jax.Array:
        """This uses up the buffer of `vector`."""
        unfolding = self._unfolding(both_ways=True)
        half = self.project(apply_kernel(unfolding.adjoint(), vector))
        if not _takes_all_of(unfolding, half, vector)[0]:
            raise NotInHalf
        return half

    def embed(self, state: Array) -> jax.Array:
        return self._folded(self._sector.embed(state).copy())

    def extract(self, vector: jax.Array) -> jax.Array:
        memory.release_freed()  # the search's vectors, which are too short to serve again
        return self._sector.extract(self.unfolded(vector))

    # What a checkpoint needs.

    def describe(self) -> dict[str, Json]:
        return self._sector.describe()

    def stored_layout(self) -> dict[str, np.ndarray]:
        return self._sector.stored_layout()

    def to_stored(self, vector: jax.Array) -> LazyArray:
        return self._sector.to_stored(self.unfolded(vector))

    def from_stored(self, stored: LazyArray, layout: Mapping[str, np.ndarray]) -> jax.Array:
        return self._folded(self._sector.from_stored(stored, layout))


@partial(jax.jit, donate_argnums=2)
def _takes_all_of(unfolding: Matvec, half: jax.Array, vector: jax.Array) -> tuple[jax.Array, ...]:
    """Whether `half` unfolds to `vector`; and the difference, so that it needs no other buffer."""
    allowed = float(jnp.finfo(half.dtype).eps) ** (2 / 3) * abs(half).max()
    rest = unfolding.accumulate(-half, vector)
    return abs(rest).max() <= allowed, rest
