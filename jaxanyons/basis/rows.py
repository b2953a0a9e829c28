"""The rows of a system: one configuration for each orbit, shared by all momentum sectors.

A *full* row carries all d fusion states. A *reduced* row carries fewer, because a translation fixes
its configuration or because anyons share a site there. Full rows come first.
"""

import abc
import dataclasses
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property
from typing import TypeVar, cast

import jax
import numpy as np
from scipy import sparse

from ..arrays.gathers import padded
from ..arrays.host import places_in_runs
from ..common.types import Momentum
from ..runtime.transfers import LazyArray
from ..runtime.x64 import require_precision
from .braiding import Braiding
from .layout import Layout
from .magnetic import Gauge
from .orbits import Orbits
from .reductions import Reduction
from .subspaces import Subspace
from .system import System

Cached = TypeVar("Cached")


class Rows(abc.ABC):
    """All that is built once for a system. `sector.rows_of` gives them.

    Attributes:
        sites: (N, rows) the configurations.
        reductions, kinds: the kinds of reduced rows, and the kind of each.
        layout: how many rows there are of each sort, and which device has them.
    """

    sites: np.ndarray
    reductions: list[Reduction]
    kinds: np.ndarray

    def __init__(self, system: System) -> None:
        self.system = system
        self._cache: dict[Hashable, object] = {}
        d = self._find()
        n_reduced = len(self.kinds)
        layout = Layout(system.devices, system.dtype, d, self.count - n_reduced, n_reduced)
        rows_by_kind = np.zeros((system.devices.parts, len(self.reductions)), dtype=np.int64)
        np.add.at(
            rows_by_kind, (np.arange(n_reduced) // max(layout.reduced_rows, 1), self.kinds), 1
        )
        states = np.zeros((len(self.reductions), system.n_shifts), dtype=np.int64)
        for i, kind in enumerate(self.reductions):
            states[i] = np.take([s.dim for s in kind.subspaces], kind.character)
        self._tails = rows_by_kind @ states  # [device, momentum]
        self.layout = dataclasses.replace(layout, tail=int(self._tails.max()))
        require_precision(layout.index_dtype)

    @abc.abstractmethod
    def _find(self) -> int:
        """Sets `sites`, `reductions` and `kinds`, and returns the length of a full row."""

    @abc.abstractmethod
    def on_rows(
        self, momentum: Momentum | None, sites: np.ndarray, amplitudes: LazyArray, part: int
    ) -> np.ndarray:
        """A new array (layout.rows, d) of the amplitudes of one device's rows.

        They come from the d `amplitudes` of each of some configurations (N, count). These may be
        any members of their orbits, at most one of each.
        """

    def on_configurations(
        self, momentum: Momentum | None, amplitudes: Iterator[np.ndarray]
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
        return Orbits(self.system)

    @cached_property
    def braiding(self) -> Braiding:
        return Braiding(self.system)

    @cached_property
    def gauge(self) -> Gauge:
        return self.system.gauge()

    def bloch_phases(
        self, momentum: Momentum | None, sites: np.ndarray, shifts: np.ndarray
    ) -> np.ndarray:
        """The u in ψ(c) = u · word† ψ(c moved by its shift), for configurations c (N, count)."""
        gauge = self.gauge.factors(-self.gauge.of_shifts(sites, shifts))
        return self.system.characters(momentum, shifts) * gauge

    @property
    def count(self) -> int:
        return self.sites.shape[1]

    def cached(self, key: Hashable, build: Callable[[], Cached]) -> Cached:
        """Something that is built from the rows, such as a table, kept for as long as they live."""
        if key not in self._cache:
            self._cache[key] = build()
        return cast(Cached, self._cache[key])

    def _number(self, momentum: Momentum | None) -> int:
        nx, ny = (n or 0 for n in momentum or (0, 0))
        return nx * self.system.periods[1] + ny

    def tails(self, momentum: Momentum | None) -> np.ndarray:
        """How many states the reduced rows of each device have in a sector."""
        return self._tails[:, self._number(momentum)]

    def dim(self, momentum: Momentum | None) -> int:
        return self.layout.all_full_rows * self.layout.fusion_dim + int(self.tails(momentum).sum())

    def on_devices(self, function: Callable[[np.ndarray], np.ndarray]) -> jax.Array:
        """`function(sites (N, rows))`, of shape (k, rows), with each row's values on its device."""
        layout, parts = self.layout, []
        for part in layout.devices.own_parts:
            values = (function(self.sites[:, r.start : r.stop]).T for r in layout.rows_of(part))
            pairs = zip(values, (layout.full_rows, layout.reduced_rows), strict=True)
            parts.append(np.hstack([padded(*pair).T for pair in pairs]))
        return layout.devices.put(parts)

    @cached_property
    def sites_on_devices(self) -> jax.Array:
        return self.on_devices(lambda sites: sites)

    def per_state(self, momentum: Momentum | None, values: np.ndarray) -> np.ndarray:
        """A value for each row, repeated for each of its states."""
        dims = np.array([subspace.dim for subspace in self._subspaces(momentum)], dtype=int)
        full = np.full(self.layout.all_full_rows, self.layout.fusion_dim)
        return np.repeat(values, np.concatenate([full, dims[self.kinds]]))

    def _subspaces(self, momentum: Momentum | None) -> list[Subspace]:
        """The states of each kind of reduced row."""
        return [kind.subspaces[kind.character[self._number(momentum)]] for kind in self.reductions]

    def _kinds(self, reduced: range | None) -> np.ndarray:
        if reduced is None:
            return self.kinds
        return self.kinds[reduced.start - self.layout.all_full_rows :][: len(reduced)]

    def weights(self, reduced: range | None = None) -> np.ndarray:
        """√(order of the stabiliser) of some reduced rows, by default all."""
        return np.sqrt([kind.stabiliser for kind in self.reductions])[self._kinds(reduced)]

    def embedding(
        self, momentum: Momentum | None, reduced: range | None = None
    ) -> sparse.csr_array:
        """The isometry from the states of some reduced rows to their path amplitudes."""
        kinds, d = self._kinds(reduced), self.layout.fusion_dim
        if not len(kinds):
            return sparse.csr_array((0, 0), dtype=complex)
        subspaces = self._subspaces(momentum)
        dims, *columns = zip(*subspaces, strict=True)
        sizes = np.array([len(s.paths) for s in subspaces])
        chosen = np.repeat((np.cumsum(sizes) - sizes)[kinds], sizes[kinds])
        chosen += places_in_runs(sizes[kinds])
        paths, states, amplitudes = (np.concatenate(column)[chosen] for column in columns)
        row_dims = np.take(dims, kinds)
        paths += np.repeat(np.arange(len(kinds)) * d, sizes[kinds])
        states += np.repeat(np.cumsum(row_dims) - row_dims, sizes[kinds])
        return sparse.csr_array((amplitudes, (paths, states)), (len(kinds) * d, row_dims.sum()))
