"""The rows of a system: one configuration for each orbit, shared by all momentum sectors.

A *full orbit* has all d fusion states. A *short orbit* has fewer, because a group element fixes its
configuration, or because anyons share a site there. Full orbits come first.
"""

import abc
import dataclasses
import weakref
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property
from typing import Concatenate, ParamSpec, TypeVar

import jax
import numpy as np
from scipy import sparse

from ..arrays.gathers import padded
from ..arrays.host import places_in_runs
from ..configurations.braiding import Braiding
from ..fusion.words import Words
from ..kernels.layout import Layout
from ..runtime.transfers import LazyArray
from ..runtime.x64 import require_precision
from ..symmetry.orbits import Orbits
from ..symmetry.rotations import turned_images
from .setup import Setup
from .subspaces import OrbitKind, Subspace

Key = ParamSpec("Key")
Built = TypeVar("Built")
SomeRows = TypeVar("SomeRows", bound="Rows")


class Rows(abc.ABC):
    """All that is built once for a system. `sector.rows_of` gives them.

    Attributes:
        sites: (N, rows) the configurations.
        orbit_kinds, kinds: the kinds of short orbits, and the kind of each.
        layout: how many rows there are of each sort, and which device has them.
    """

    sites: np.ndarray
    orbit_kinds: list[OrbitKind]
    kinds: np.ndarray

    def __init__(self, setup: Setup) -> None:
        self.setup, self.symmetry, self.system = setup, setup.symmetry, setup.system
        d = self._find()
        n_short = len(self.kinds)
        layout = Layout(setup.devices, setup.dtype, d, self.count - n_short, n_short)
        rows_by_kind = np.zeros((setup.devices.parts, len(self.orbit_kinds)), dtype=np.int64)
        np.add.at(rows_by_kind, (np.arange(n_short) // max(layout.short_orbits, 1), self.kinds), 1)
        states = np.zeros((len(self.orbit_kinds), self.symmetry.n_sectors), dtype=np.int64)
        for i, kind in enumerate(self.orbit_kinds):
            states[i] = np.take([s.dim for s in kind.subspaces], kind.character)
        self._tails = rows_by_kind @ states  # [device, sector]
        self.layout = dataclasses.replace(layout, tail=int(self._tails.max()))
        require_precision(layout.index_dtype)

    @abc.abstractmethod
    def _find(self) -> int:
        """Sets `sites`, `orbit_kinds` and `kinds`, and returns the length of a full orbit."""

    @abc.abstractmethod
    def on_rows(
        self, sector: int, sites: np.ndarray, amplitudes: LazyArray, part: int
    ) -> np.ndarray:
        """A new array (layout.rows, d) of the amplitudes of one device's rows.

        They come from the d `amplitudes` of each of some configurations (N, count). These may be
        any members of their orbits, at most one of each.
        """

    def on_configurations(
        self, sector: int, amplitudes: Iterator[np.ndarray]
    ) -> Iterator[np.ndarray]:
        """From the amplitudes of every row to the d of each of `configurations`, both in pieces."""
        return amplitudes

    @property
    def configurations(self) -> np.ndarray:
        """(N, count): one of each orbit."""
        return self.sites

    def path_numbers(self) -> np.ndarray | None:
        """Which fusion path each row is, or None where a row has all of them."""
        return None

    @cached_property
    def orbits(self) -> Orbits:
        return self.symmetry.new_orbits()

    def hop_index(self) -> Orbits:
        """What gives the row or the image that a hop leads to, and the translation there."""
        return self.orbits.by_translation

    @cached_property
    def braiding(self) -> Braiding:
        return Braiding(self.system)

    def new_words(self) -> Words:
        """For `words_of`."""
        return self.braiding.new_words(turns=self.symmetry.exchanges_loops)

    def words_of(self, words: Words, sites: np.ndarray, elements: np.ndarray) -> np.ndarray:
        """U_g, for configurations (N, count) and an element g for each."""
        start = self.braiding.start(words, self.braiding.lineup(sites).keys)
        if words.trivial:
            return start
        return self.symmetry.words(self.braiding, words, start, sites, elements)

    def images(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row of each image, its configuration, and the element from that to the row's.

        They are numbered as in `symmetry/turned_orbits.py`.
        """
        powers, rows = np.divmod(numbers, self.count)
        sites = self.sites.take(rows, axis=1)
        return rows, *turned_images(self.symmetry, self.orbits, sites, powers)

    @property
    def count(self) -> int:
        return self.sites.shape[1]

    def tails(self, sector: int) -> tuple[int, ...]:
        """How many states the short orbits of each device have in a sector."""
        return tuple(self._tails[:, sector].tolist())

    def dim(self, sector: int) -> int:
        return self.layout.all_full_orbits * self.layout.fusion_dim + sum(self.tails(sector))

    def on_devices(self, function: Callable[[np.ndarray], np.ndarray]) -> jax.Array:
        """`function(sites (N, rows))`, of shape (k, rows), with each row's values on its device."""
        layout, parts = self.layout, []
        for part in layout.devices.own_parts:
            values = (function(self.sites[:, r.start : r.stop]).T for r in layout.rows_of(part))
            pairs = zip(values, (layout.full_orbits, layout.short_orbits), strict=True)
            parts.append(np.hstack([padded(*pair).T for pair in pairs]))
        return layout.devices.put(parts)

    @cached_property
    def sites_on_devices(self) -> jax.Array:
        return self.on_devices(lambda sites: sites)

    def per_state(self, sector: int, values: np.ndarray) -> np.ndarray:
        """A value for each row, repeated for each of its states."""
        dims = np.array([subspace.dim for subspace in self._subspaces(sector)], dtype=int)
        full = np.full(self.layout.all_full_orbits, self.layout.fusion_dim)
        return np.repeat(values, np.concatenate([full, dims[self.kinds]]))

    def _subspaces(self, sector: int) -> list[Subspace]:
        """The states of each kind of short orbit."""
        return [kind.subspaces[kind.character[sector]] for kind in self.orbit_kinds]

    def _kinds(self, short: range | None) -> np.ndarray:
        if short is None:
            return self.kinds
        return self.kinds[short.start - self.layout.all_full_orbits :][: len(short)]

    def weights(self, short: range | None = None) -> np.ndarray:
        """√(order of the stabiliser) of some short orbits, by default all."""
        return np.sqrt([kind.stabiliser for kind in self.orbit_kinds])[self._kinds(short)]

    def embedding(self, sector: int, short: range | None = None) -> sparse.csr_array:
        """The isometry from the states of some short orbits to their path amplitudes."""
        kinds, d = self._kinds(short), self.layout.fusion_dim
        if not len(kinds):
            return sparse.csr_array((0, 0), dtype=complex)
        subspaces = self._subspaces(sector)
        dims, *columns = zip(*subspaces, strict=True)
        sizes = np.array([len(s.paths) for s in subspaces])
        chosen = np.repeat((np.cumsum(sizes) - sizes)[kinds], sizes[kinds])
        chosen += places_in_runs(sizes[kinds])
        paths, states, amplitudes = (np.concatenate(column)[chosen] for column in columns)
        row_dims = np.take(dims, kinds)
        paths += np.repeat(np.arange(len(kinds)) * d, sizes[kinds])
        states += np.repeat(np.cumsum(row_dims) - row_dims, sizes[kinds])
        return sparse.csr_array((amplitudes, (paths, states)), (len(kinds) * d, row_dims.sum()))


class EmptyRows(Rows):
    """A lattice with no anyons has one row, with an amplitude for each path (x_0,).

    Every translation fixes it, so it is a short orbit with states at momentum 0 alone.
    """

    def _find(self) -> int:
        d, size = self.system.fusion_dim, self.symmetry.size
        subspaces = [Subspace.of_first_paths(0), Subspace.of_first_paths(d)]
        self.orbit_kinds = [OrbitKind(size, subspaces, np.eye(1, size, dtype=int)[0])]
        self.sites, self.kinds = np.zeros((0, 1), np.int16), np.zeros(1, int)
        return d

    def on_rows(
        self, sector: int, sites: np.ndarray, amplitudes: LazyArray, part: int
    ) -> np.ndarray:
        return np.array(np.asarray(amplitudes)[None] * (part == 0), self.layout.dtype)


def kept_with_rows(
    build: Callable[Concatenate[SomeRows, Key], Built],
) -> Callable[Concatenate[SomeRows, Key], Built]:
    """`functools.cache` for as long as the rows live. The result must not refer to them."""
    kept = weakref.WeakKeyDictionary[Rows, dict[Hashable, Built]]()

    def built_once(rows: SomeRows, /, *key: Key.args, **named: Key.kwargs) -> Built:
        known = kept.setdefault(rows, {})
        if (name := (key, *named.items())) not in known:
            known[name] = build(rows, *key, **named)
        return known[name]

    return built_once
