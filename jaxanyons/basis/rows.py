"""The rows of a system: one configuration for each orbit, shared by all momentum sectors.

A *full* row carries all d fusion states. A *reduced* row carries fewer, because a translation fixes
its configuration or because anyons share a site there. Full rows come first.
"""

import dataclasses
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import TypeVar, cast

import jax
import numpy as np
from scipy import sparse

from ..arrays.gathers import padded
from ..arrays.host import places_in_runs, spans, threaded
from ..common.types import Momentum
from ..runtime.x64 import require_precision
from .arrangement import by_columns, centred
from .braiding import Braiding
from .layout import Layout
from .orbits import Orbits
from .reductions import classify, shared_sites
from .system import System

Cached = TypeVar("Cached")


class Rows:
    """All that is built once for a system. `sector.rows_of` gives them.

    Attributes:
        sites: (N, rows) the configurations.
        reductions, kinds: the kinds of reduced rows, and the kind of each.
        layout: how many rows there are of each sort, and which device has them.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self.orbits, self.braiding = Orbits(system), Braiding(system)
        self._cache: dict[Hashable, object] = {}
        d = self._find()
        n_reduced = len(self.kinds)
        layout = Layout(system.devices, system.dtype, d, self.count - n_reduced, n_reduced)
        census = np.zeros((system.devices.parts, len(self.reductions)), dtype=np.int64)
        np.add.at(census, (np.arange(n_reduced) // max(layout.reduced_rows, 1), self.kinds), 1)
        states = np.zeros((len(self.reductions), self.orbits.n_shifts), dtype=np.int64)
        for i, kind in enumerate(self.reductions):
            states[i] = np.take([s.dim for s in kind.subspaces], kind.character)
        self._tails = census @ states  # [device, momentum]
        self.layout = dataclasses.replace(layout, tail=int(self._tails.max()))
        require_precision(layout.index_dtype)

    def _find(self) -> int:
        """Sets `sites`, `reductions` and `kinds`, and returns the length of a full row."""
        system = self.system
        sites, symmetric = self.orbits.representatives()
        if self.orbits.n_shifts > 1:
            sites = np.hstack(
                list(threaded(partial(centred, system, self.orbits), _columns(sites)))
            )

        suspect = symmetric
        if not system.hard_core and not self.braiding.trivial:
            suspect = symmetric | shared_sites(self.braiding, self.braiding.lineup(sites).keys).any(
                axis=0
            )
        suspects = np.flatnonzero(suspect)
        self.reductions, kinds = classify(self.orbits, self.braiding, sites[:, suspects])
        states = np.array([sum(s.dim for s in kind.subspaces) for kind in self.reductions], int)
        plain = np.array([kind.stabiliser == 1 for kind in self.reductions], bool)
        whole = (plain & (states == system.fusion_dim))[kinds]
        reduced = ~whole & (states[kinds] > 0)
        suspect[suspects[whole]] = False

        full = np.flatnonzero(~suspect)
        full = full[by_columns(system, sites.take(full, axis=1))]
        self.sites = sites.take(np.concatenate([full, suspects[reduced]]), axis=1)
        self.kinds = kinds[reduced]
        if not self.sites.size:
            raise ValueError(
                f"{system.describe_anyons()} do not fit on {system.lattice.n_sites} sites: "
                "only mutual bosons can share a site"
            )
        self.orbits.index(self.sites)
        return system.fusion_dim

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

    def per_state(self, values: np.ndarray) -> np.ndarray:
        """A value for each row, repeated for each of its states in real space."""
        dims = np.array([kind.subspaces[0].dim for kind in self.reductions], dtype=int)
        full = np.full(self.layout.all_full_rows, self.layout.fusion_dim)
        return np.repeat(values, np.concatenate([full, dims[self.kinds]]))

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
        number = self._number(momentum)
        subspaces = [kind.subspaces[kind.character[number]] for kind in self.reductions]
        dims, *columns = zip(*subspaces, strict=True)
        sizes = np.array([len(s.paths) for s in subspaces])
        chosen = np.repeat((np.cumsum(sizes) - sizes)[kinds], sizes[kinds])
        chosen += places_in_runs(sizes[kinds])
        paths, states, amplitudes = (np.concatenate(column)[chosen] for column in columns)
        row_dims = np.take(dims, kinds)
        paths += np.repeat(np.arange(len(kinds)) * d, sizes[kinds])
        states += np.repeat(np.cumsum(row_dims) - row_dims, sizes[kinds])
        return sparse.csr_array((amplitudes, (paths, states)), (len(kinds) * d, row_dims.sum()))


def _columns(sites: np.ndarray) -> list[np.ndarray]:
    return [sites[:, start:stop] for start, stop in spans(0, sites.shape[1], 2**14)]
