"""One sector of a system: what a `Basis` wraps, and the solvers' `VectorSpace`."""

import dataclasses
import weakref
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from ..arrays.gathers import lookup, padded
from ..arrays.traced import is_traced, numpy_for
from ..common.types import Array, Charge, Json, Momentum, SectorKey
from ..interface.protocols import Placement
from ..interface.states import from_flat
from ..kernels.embedding import Embedding, SectorArrays, padded_matrix
from ..kernels.flat_order import FlatOrder, Run
from ..kernels.occupation import occupation_moment, place_in_period
from ..lattices.rotations import FULL_TURN, turns_of
from ..runtime.devices import Devices
from ..runtime.forks import require_jax
from ..runtime.transfers import LazyArray, from_device, on_host, split_axes
from ..runtime.x64 import require_precision
from ..symmetry.group import Symmetry
from . import sizes
from . import states as flat
from .configuration_rows import ConfigurationRows
from .half_rows import HalfRows
from .path_rows import PathRows, has_path_rows
from .rows import EmptyRows, Rows, kept_with_rows
from .setup import Setup

_Static = tuple[Setup, tuple[int, ...], tuple[int, ...], tuple[float, ...]]


@jax.tree_util.register_pytree_node_class
class Sector:
    """A pytree of its `arrays`, so that sectors of one dimension share their compiled code."""

    def __init__(self, setup: Setup, tails: tuple[int, ...], arrays: SectorArrays) -> None:
        """`tails` is how many states the short orbits of each device have."""
        self.setup, self._tails, self.arrays, self.rows = setup, tails, arrays, rows_of(setup)
        self.symmetry, self.system, self.dtype = setup.symmetry, setup.system, setup.dtype
        self.layout = layout = self.rows.layout
        self.dim = layout.all_full_orbits * layout.fusion_dim + sum(tails)
        self.size = setup.devices.parts * layout.length if setup.sharded else self.dim
        self.order = FlatOrder(layout, tails)

    @classmethod
    def of(cls, setup: Setup, number: int) -> Self:
        rows = rows_of(setup)
        return cls(setup, rows.tails(number), _arrays(rows, number))

    @classmethod
    def if_it_fits(cls, setup: Setup, number: int) -> Self:
        require_room(setup, number)
        return cls.of(setup, number)

    def tree_flatten(self) -> tuple[tuple[SectorArrays], _Static]:
        # The setup stands for the rows, so that JAX's caches keep no table alive.
        listed, fields = self.system.listed, tuple(self.system.own_fields.values())
        return (self.arrays,), (self.setup, self._tails, listed, fields)

    @classmethod
    def tree_unflatten(cls, static: _Static, children: tuple[SectorArrays]) -> Self:
        return cls(*static[:2], *children)

    def __reduce__(self) -> tuple[object, ...]:
        """For multiprocessing: the description is pickled, and the rows are rebuilt."""
        if self.setup.devices.members:  # a pickled array forgets its devices
            return Sector.of, (self.setup, self.number)
        return Sector, (self.setup, self._tails, self.arrays)

    @property
    def number(self) -> int:
        """Which of the symmetry's sectors it is."""
        if self.symmetry.n_sectors == 1:
            return 0
        if is_traced(self.arrays.number):
            raise TypeError(
                "this needs the operator's momentum, which is traced here: "
                "build the operator inside the function from its Basis, or call this outside jit"
            )
        return int(np.asarray(self.arrays.number))

    @property
    def momentum(self) -> Momentum | None:
        return self.symmetry.momentum(self.number)

    @property
    def wave_numbers(self) -> np.ndarray:
        return self.symmetry.wave_numbers(self.number)

    @property
    def key(self) -> SectorKey:
        return self.symmetry.key(self.number)

    def in_sector(self, key: object) -> "Sector":
        """That of a momentum, or of (momentum, rotation), whether or not this has a rotation."""
        return Sector.if_it_fits(*self.setup.with_key(key))

    def without_rotation(self) -> "Sector":
        """The whole momentum sector."""
        return self.in_sector(self.momentum) if self.symmetry.order > 1 else self

    def dims_at(self, keys: Iterable[SectorKey]) -> list[int]:
        """Those of other sectors, which are not built."""
        sectors = list(map(self.setup.with_key, keys))
        rows = {setup: rows_of(setup) for setup in {setup for setup, _ in sectors}}
        return [rows[setup].dim(number) for setup, number in sectors]

    def at_wave_numbers(self, numbers: np.ndarray) -> "Sector":
        translations = self.symmetry.translations
        return self.in_sector(translations.momentum(translations.sector_at(numbers)))

    def is_same(self, other: "Sector") -> bool | Array:
        """Traced if a sector's number is."""
        numbers = self.arrays.number, other.arrays.number
        same = self.setup == other.setup and self.dim == other.dim
        return same and numpy_for(numbers).array_equal(*numbers)

    @property
    def placement(self) -> Placement:
        return Placement(self.devices, self.setup.sharded, self.layout.length, self.setup.advice)

    @property
    def devices(self) -> Devices:
        """Those of the system, or the one to which a sweep has moved this sector."""
        counts, devices = self.arrays.counts, self.layout.devices
        if devices.parts > 1 or is_traced(counts) or not isinstance(counts, jax.Array):
            return devices
        moved = counts.committed and len(counts.devices()) == 1
        return Devices(tuple(counts.devices())) if moved else devices

    def embed(self, state: Array) -> jax.Array:
        layout, devices, traced = self.layout, self.devices, is_traced(state)
        if devices.parts == 1:
            if not isinstance(state, jax.Array):
                return devices.put([padded(np.asarray(state, self.dtype), layout.length)])
            vector = padded(state.astype(self.dtype), layout.length)
            return vector if traced else devices.put([vector])
        # Only the host can take a process's own array to the devices of other processes.
        by_host = devices.spans_processes and not traced and not split_axes(state)
        if isinstance(state, jax.Array) and not by_host:
            whole = padded(state.astype(self.dtype), devices.parts * layout.length)
            return self.order.to_working(whole)
        return self._from_parts(partial(self.order.part_of, on_host(state)))

    def _from_parts(self, part: Callable[[int], np.ndarray]) -> jax.Array:
        devices = self.devices
        vector = devices.put(map(part, devices.own_parts))
        return devices.split(vector) if devices.parts > 1 else vector

    def extract(self, vector: jax.Array) -> jax.Array:
        layout = self.layout
        require_precision(self.dtype)
        if layout.devices.parts == 1:
            return vector if self.dim == layout.length else vector[: self.dim]
        if self.setup.sharded:
            return self.order.to_flat(vector)
        if is_traced(vector):
            return layout.devices.whole(self.order.to_flat(vector))[: self.dim]
        pieces = map(partial(self._read, vector), self.order.runs())
        return from_flat(self, LazyArray.from_pieces((self.dim,), self.dtype, pieces))

    def _read(self, vector: jax.Array, run: Run) -> np.ndarray:
        """Some entries of a working vector, on the host of every process."""
        if run.working.start == run.working.stop:  # this spares fetching a share for nothing
            return np.zeros(0, vector.dtype)
        if not isinstance(vector, jax.Array):  # in a forked process
            return vector[run.working]
        devices = self.layout.devices
        holders = devices.members if devices.parts > 1 else list(vector.devices())
        return from_device(vector, holders[run.part], run.working)

    def density(self, vector: jax.Array, charge: Charge | None = None) -> jax.Array:
        """<n_i> of a working vector, in an array of `lattice.shape`."""
        cell = self.moment(vector, charge)
        return self.symmetry.every_period(cell).reshape(self.system.lattice.shape)

    def moment(self, vector: jax.Array, *charges: Charge | None) -> jax.Array:
        """<n_i n_j ..>, each n counting one charge or all; see `occupation_moment`."""
        require_jax()
        system, lattice = self.system, self.system.lattice
        wanted = [system.order if c is None else [system.present(c)] for c in charges]
        anyons = tuple(tuple(i for i, a in enumerate(system.order) if a in own) for own in wanted)
        shape, sites = (*lattice.size, len(lattice.sites)), self.rows.sites_on_devices
        moment = occupation_moment(
            self.layout, shape, self.symmetry.periods, anyons, self.arrays.embedding, sites, vector
        )
        return moment if self.symmetry.order == 1 else _over_turns(self.symmetry, moment)

    def describe(self) -> dict[str, Json]:
        return self.symmetry.identity() | self.symmetry.label(self.number)

    def stored_layout(self) -> dict[str, np.ndarray]:
        return flat.stored_layout(self.rows)

    def to_stored(self, vector: jax.Array) -> LazyArray:
        return flat.to_stored(self.rows, self.number, partial(self._read, vector), self.dtype)

    def from_stored(self, stored: LazyArray, layout: Mapping[str, np.ndarray]) -> jax.Array:
        return self._from_parts(flat.from_stored(self.rows, self.number, stored, layout))

    def chosen_basis(self) -> sparse.csr_array:
        return self.rows.embedding(self.number)

    def __str__(self) -> str:
        words, parts, number = [str(self.symmetry)], self.layout.devices.parts, self.arrays.number
        if isinstance(number, np.ndarray) and not number.ndim:
            labels = {"momentum": self.momentum, "rotation": self.symmetry.rotation(self.number)}
            words += [f"{name}={value}" for name, value in labels.items() if value]
        words += [f"dim={self.dim:,}", str(self.dtype)] + [f"{parts} devices"] * (parts > 1)
        return ", ".join(words + ["sharded"] * self.setup.sharded)


@partial(jax.jit, static_argnums=0)
def _over_turns(symmetry: Symmetry, moment: jax.Array) -> jax.Array:
    """The mean of an `occupation_moment` over the turns, of which the rows show only one."""
    lattice, count = symmetry.lattice, moment.ndim // 3
    shape, every = (*lattice.size, len(lattice.sites)), np.arange(lattice.n_sites)
    sites = np.ix_(np.ravel(symmetry.one_period(every.reshape(shape))), *[every] * (count - 1))
    images = turns_of(lattice).images(FULL_TURN // symmetry.order)
    turned = place_in_period(shape, symmetry.periods, *map(images.take, sites)).ravel()
    copies = [moment.ravel()]
    for _ in range(1, symmetry.order):
        copies.append(jnp.asarray(lookup(copies[-1], turned)))
    return (sum(copies[1:], copies[0]) / symmetry.order).reshape(moment.shape)


_IN_USE: "weakref.WeakValueDictionary[Setup, Rows]" = weakref.WeakValueDictionary()


def require_room(setup: Setup, number: int) -> None:
    """Refuse at once a system that is too large for its Hamiltonian, unless it has been built."""
    if setup not in _IN_USE:
        sizes.require_room(setup, number)


def rows_of(setup: Setup) -> Rows:
    """The rows, which all bases and operators of a system share while one of them lives."""
    rows = _IN_USE.get(setup)
    if rows is None and setup.symmetry.unitary is not setup.symmetry:
        whole = rows_of(dataclasses.replace(setup, symmetry=setup.symmetry.unitary))
        rows = _IN_USE[setup] = HalfRows(setup, whole)
    elif rows is None:
        kind = PathRows if has_path_rows(setup.symmetry) else ConfigurationRows
        rows = _IN_USE[setup] = kind(setup) if setup.system.n_anyons else EmptyRows(setup)
    return rows


def resolved_momenta(sector: Sector) -> list[Momentum]:
    """Those of all the sectors like this one, which must not be in real space."""
    if not (momenta := [own for own in sector.symmetry.momenta() if own]):
        raise ValueError(
            "H is in real space, so it has no sectors: build its Basis with a momentum, "
            "such as momentum=(0, 0)"
        )
    return momenta


@kept_with_rows
def _arrays(rows: Rows, sector: int) -> SectorArrays:
    symmetry, layout, d = rows.symmetry, rows.layout, rows.layout.fusion_dim
    subspaces = [subspace for kind in rows.orbit_kinds for subspace in kind.subspaces]
    # The most entries in a row and in a column of any sector's isometry.
    per_path = max((np.bincount(s.paths).max(initial=0) for s in subspaces), default=0)
    per_state = max((np.bincount(s.states).max(initial=0) for s in subspaces), default=0)

    # Rows that keep every path need no matrix, if there are any.
    is_plain = np.array([kind.is_plain for kind in rows.orbit_kinds], bool)[rows.kinds]
    parts = np.arange(len(is_plain)) // max(layout.short_orbits, 1)
    wide = d * int(np.bincount(parts[~is_plain]).max(initial=0)) if is_plain.any() else None

    def on_device(part: int) -> tuple[np.ndarray, np.ndarray, Embedding]:
        full, short = layout.rows_of(part)
        embedding = rows.embedding(sector, short)
        weights = rows.weights(short).astype(np.finfo(layout.dtype).dtype)
        by_path = padded_matrix(embedding, (per_path, layout.short_orbits * d), layout, wide)
        by_state = padded_matrix(embedding.T.tocsr(), (per_state, layout.tail), layout, wide)
        return (
            np.array([len(full) * d, embedding.shape[1]], dtype=layout.index_dtype),
            padded(weights, layout.short_orbits, fill=1),
            Embedding(by_path, by_state),
        )

    own = map(on_device, layout.devices.own_parts)
    return SectorArrays(
        np.array(sector, np.int32),
        symmetry.characters(sector, np.arange(symmetry.size)).astype(layout.dtype),
        *jax.tree.map(lambda *arrays: layout.devices.put(arrays), *own),
    )
