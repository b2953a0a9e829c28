"""The order of the entries in a state.

A *flat* state holds d path amplitudes for each full row, then the states of the reduced rows. A
*working* vector gives each device an equal share of both kinds of row, and pads with zeros to a
length that is the same in every sector. On one device it is the flat state followed by zeros.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .placement import Placement

# Offsets into a longer vector than this are computed in 64 bits.
NARROW_LIMIT = 2**31 - 1


@dataclass(frozen=True)
class Layout:
    """The sizes of one device's part of a working vector."""

    placement: Placement
    fusion_dim: int
    full_rows: int
    reduced_rows: int
    tail: int  # room for the states of the reduced rows
    wide: bool

    @property
    def head(self) -> int:
        return self.full_rows * self.fusion_dim

    @property
    def length(self) -> int:
        return self.head + self.tail

    @property
    def index_dtype(self) -> Any:
        return np.int64 if self.wide else np.uint32


class Sector(NamedTuple):
    """What differs between momenta. Shapes do not. All but the first two are split over devices."""

    momentum: Any  # (2,), with -1 for None
    characters: Any  # (shifts,)
    counts: Any  # (2,): the entries in use in the head and in the tail
    paths: Any  # the non-zero <path of a reduced row|state of the tail>: their paths,
    states: Any  # their states,
    amplitudes: Any  # and their values
    weights: Any  # (reduced rows,): √(order of the stabiliser)


def expand(layout: Layout, sector: Sector, tail: jax.Array) -> jax.Array:
    """The tail's states as path amplitudes, (reduced rows, d)."""
    amplitudes = sector.amplitudes * tail.at[sector.states].get(mode="clip")
    paths = jax.ops.segment_sum(amplitudes, sector.paths, layout.reduced_rows * layout.fusion_dim)
    return paths.reshape(layout.reduced_rows, layout.fusion_dim)


def reduce(sector: Sector, paths: jax.Array, length: int) -> jax.Array:
    """The adjoint of `expand`, giving the first `length` entries of the tail."""
    amplitudes = jnp.conj(sector.amplitudes) * paths.ravel()[sector.paths]
    return jax.ops.segment_sum(amplitudes, sector.states, length)


def path_amplitudes(layout: Layout, sector: Sector, vector: jax.Array) -> jax.Array:
    """One device's part of a working vector as (full + reduced rows, d)."""
    head = vector[: layout.head].reshape(layout.full_rows, layout.fusion_dim)
    if not layout.reduced_rows:
        return head
    return jnp.concatenate([head, expand(layout, sector, vector[layout.head :])])


def from_path_amplitudes(layout: Layout, sector: Sector, paths: jax.Array) -> jax.Array:
    """The adjoint of `path_amplitudes`."""
    head = paths[: layout.full_rows].ravel()
    if not layout.reduced_rows:
        return head
    return jnp.concatenate([head, reduce(sector, paths[layout.full_rows :], layout.tail)])
