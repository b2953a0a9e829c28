"""All momentum sectors of one system on its devices: what its bases and operators share."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from .._arrays import places_in_runs
from . import layout as layouts
from .layout import Layout, Sector
from .placement import Placement
from .rows import Rows
from .system import Momentum, System


@dataclass(frozen=True)
class SpaceKey:
    """Names a space without holding its tables, so that JAX's caches keep none alive."""

    system: System
    dtype: np.dtype
    placement: Placement = field(default_factory=Placement)

    def is_built(self) -> bool:
        return self in _LIVING

    def space(self) -> "Space":
        space = _LIVING.get(self)
        if space is None:
            space = _LIVING[self] = Space(self)
        return space


_LIVING: "weakref.WeakValueDictionary[SpaceKey, Space]" = weakref.WeakValueDictionary()


class Space:
    """The rows of a system, dealt out to devices in order."""

    def __init__(self, key: SpaceKey) -> None:
        self.key, self.system, self.dtype, self.placement = (
            key,
            key.system,
            key.dtype,
            key.placement,
        )
        self.rows = rows = Rows(self.system)
        self.tables: dict[str, Any] = {}  # filled by operators
        self._sectors: dict[Momentum | None, Sector] = {}

        parts, d = self.placement.parts, self.system.fusion_dim
        full, reduced = -(-rows.n_full // parts), -(-len(rows.kinds) // parts)
        census = np.zeros((parts, len(rows.reductions)), dtype=np.int64)
        np.add.at(census, (np.arange(len(rows.kinds)) // max(reduced, 1), rows.kinds), 1)
        states = np.zeros((len(rows.reductions), rows.orbits.n_shifts), dtype=np.int64)
        entries = np.zeros_like(states)
        for i, kind in enumerate(rows.reductions):
            states[i] = np.take([s.dim for s in kind.subspaces], kind.character)
            entries[i] = np.take([len(s.paths) for s in kind.subspaces], kind.character)
        self._tails = census @ states  # [part, momentum]
        self._most_entries = int((census @ entries).max())
        wide = (full + reduced + 1) * d > layouts.NARROW_LIMIT
        self.layout = Layout(self.placement, d, full, reduced, int(self._tails.max()), wide)

    def _number(self, momentum: Momentum | None) -> int:
        nx, ny = (n or 0 for n in momentum or (0, 0))
        return nx * self.system.periods[1] + ny

    def dim(self, momentum: Momentum | None) -> int:
        tail = int(self._tails[:, self._number(momentum)].sum())
        return self.rows.n_full * self.system.fusion_dim + tail

    def rows_of(self, part: int) -> tuple[range, range]:
        """The full rows and the reduced rows of a device."""
        n_full, layout = self.rows.n_full, self.layout
        full, reduced = range(n_full), range(n_full, self.rows.sites.shape[1])
        return (
            full[part * layout.full_rows :][: layout.full_rows],
            reduced[part * layout.reduced_rows :][: layout.reduced_rows],
        )

    def homes(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The device of each row, and its number there."""
        layout, reduced = self.layout, rows >= self.rows.n_full
        share = np.where(reduced, layout.reduced_rows, layout.full_rows)
        part, place = np.divmod(rows - reduced * self.rows.n_full, share)
        return part, place + reduced * layout.full_rows

    def per_row(self, function: Callable[[np.ndarray], np.ndarray]) -> jax.Array:
        """`function(sites (N, rows))`, of shape (rows, ..), placed beside the rows."""
        parts = []
        for part in self.placement.own_parts:
            shares = (self.layout.full_rows, self.layout.reduced_rows)
            values = (function(self.rows.sites[:, r.start : r.stop]) for r in self.rows_of(part))
            parts.append(
                np.concatenate([padded(*pair) for pair in zip(values, shares, strict=True)])
            )
        return self.placement.put(parts)

    def per_state(self, values: np.ndarray) -> np.ndarray:
        """A value for each row, repeated for each of its states in real space."""
        dims = np.array([kind.subspaces[0].dim for kind in self.rows.reductions], dtype=int)
        full = np.full(self.rows.n_full, self.system.fusion_dim)
        return np.repeat(values, np.concatenate([full, dims[self.rows.kinds]]))

    @cached_property
    def sites(self) -> jax.Array:
        """(rows, N) on the devices."""
        return self.per_row(np.transpose)

    def copy_on(self, device: Any, name: str, table: Any) -> Any:
        """A table on another device, copied there once."""
        if (key := f"{name} on {device!r}") not in self.tables:
            self.tables[key] = jax.device_put(table, device)
        return self.tables[key]

    def sector(self, momentum: Momentum | None) -> Sector:
        if momentum not in self._sectors:
            parts = [self._sector_part(momentum, part) for part in self.placement.own_parts]
            shifts = np.arange(self.rows.orbits.n_shifts)
            self._sectors[momentum] = Sector(
                np.array([-1 if n is None else n for n in momentum or (None, None)], np.int32),
                self.system.characters(momentum, shifts).astype(self.dtype),
                *map(self.placement.put, zip(*parts, strict=True)),
            )
        return self._sectors[momentum]

    def _sector_part(self, momentum: Momentum | None, part: int) -> tuple[np.ndarray, ...]:
        full, reduced = self.rows_of(part)
        index = self.layout.index_dtype
        embedding = self.embedding(momentum, reduced).tocoo()
        weights = self.weights(reduced).astype(np.finfo(self.dtype).dtype)
        return (
            np.array([len(full) * self.system.fusion_dim, embedding.shape[1]], dtype=index),
            padded(embedding.row.astype(index), self._most_entries),
            padded(embedding.col.astype(index), self._most_entries),
            padded(embedding.data.astype(self.dtype), self._most_entries),
            padded(weights, self.layout.reduced_rows, fill=1),
        )

    def _kinds(self, reduced: range | None) -> np.ndarray:
        if reduced is None:
            return self.rows.kinds
        return self.rows.kinds[reduced.start - self.rows.n_full :][: len(reduced)]

    def weights(self, reduced: range | None = None) -> np.ndarray:
        """√(order of the stabiliser) of some reduced rows, by default all."""
        return np.sqrt([kind.stabiliser for kind in self.rows.reductions])[self._kinds(reduced)]

    def embedding(
        self, momentum: Momentum | None, reduced: range | None = None
    ) -> sparse.csr_array:
        """The isometry from the states of some reduced rows to their path amplitudes."""
        kinds, d = self._kinds(reduced), self.system.fusion_dim
        if not len(kinds):
            return sparse.csr_array((0, 0), dtype=complex)
        number = self._number(momentum)
        subspaces = [kind.subspaces[kind.character[number]] for kind in self.rows.reductions]
        dims, *columns = zip(*subspaces, strict=True)
        sizes = np.array([len(s.paths) for s in subspaces])
        chosen = np.repeat((np.cumsum(sizes) - sizes)[kinds], sizes[kinds])
        chosen += places_in_runs(sizes[kinds])
        paths, states, amplitudes = (np.concatenate(column)[chosen] for column in columns)
        row_dims = np.take(dims, kinds)
        paths += np.repeat(np.arange(len(kinds)) * d, sizes[kinds])
        states += np.repeat(np.cumsum(row_dims) - row_dims, sizes[kinds])
        return sparse.csr_array((amplitudes, (paths, states)), (len(kinds) * d, row_dims.sum()))

    def _pieces(self, momentum: Momentum | None) -> list[tuple[slice, slice]]:
        """For each device, where its head and its tail lie in a flat state."""
        d = self.system.fusion_dim
        tails = self.rows.n_full * d + np.cumsum([0, *self._tails[:, self._number(momentum)]])
        heads = [self.rows_of(part)[0] for part in range(self.placement.parts)]
        return [
            (slice(rows.start * d, rows.stop * d), slice(int(tails[i]), int(tails[i + 1])))
            for i, rows in enumerate(heads)
        ]

    def embed(self, momentum: Callable[[], Momentum | None], state: Any) -> jax.Array:
        """Flat to working. The momentum is asked for only if it matters, since it may be traced."""
        layout, traced = self.layout, isinstance(state, jax.core.Tracer)
        if self.placement.parts == 1:
            if not isinstance(state, jax.Array):
                return self.placement.put([padded(np.asarray(state, self.dtype), layout.length)])
            vector = padded(state.astype(self.dtype), layout.length)
            return vector if traced else self.placement.put([vector])
        if isinstance(state, jax.Array) and not traced:
            state = self.placement.to_host(state)
        pieces, xp = self._pieces(momentum()), jnp if traced else np
        parts = [
            xp.concatenate([padded(state[head], layout.head), padded(state[tail], layout.tail)])
            for head, tail in (pieces if traced else [pieces[i] for i in self.placement.own_parts])
        ]
        if traced:
            vector = jnp.concatenate(parts).astype(self.dtype)
            return jax.lax.with_sharding_constraint(vector, self.placement.sharding)
        return self.placement.put([part.astype(self.dtype) for part in parts])

    def extract(self, momentum: Callable[[], Momentum | None], dim: int, vector: jax.Array) -> Any:
        """Working to flat. From several devices the result is gathered on the host."""
        if self.placement.parts == 1:
            return vector if dim == self.layout.length else vector[:dim]
        traced = isinstance(vector, jax.core.Tracer)
        parts = (vector if traced else self.placement.to_host(vector)).reshape(
            self.placement.parts, -1
        )
        heads, tails = [], []
        for part, (head, tail) in zip(parts, self._pieces(momentum()), strict=True):
            heads.append(part[: head.stop - head.start])
            tails.append(part[self.layout.head :][: tail.stop - tail.start])
        return (jnp if traced else np).concatenate(heads + tails)


def padded(array: Any, length: int, fill: int = 0) -> Any:
    """`array`, extended along its first axis."""
    if len(array) == length:
        return array
    widths = [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1)
    return (jnp if isinstance(array, jax.Array) else np).pad(array, widths, constant_values=fill)
