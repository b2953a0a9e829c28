"""A sector on the devices: its characters, and the embedding of its short orbits' states."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from ..arrays.gathers import padded, take
from ..arrays.host import places_in_runs
from ..arrays.multilinear import Arguments, contract
from ..common.types import Array
from ..runtime.devices import SPLIT, WHOLE
from .layout import Layout


class PaddedMatrix(NamedTuple):
    """A sparse matrix with the same number of entries in every row: arrays (entries, rows).

    With `links`, those hold only the rows that do more than copy an entry of the vector. Each row
    of the matrix then links into their results, which a zero and the vector follow.
    """

    columns: Array
    values: Array
    links: Array | None = None


class Embedding(NamedTuple):
    """The isometry <path of a short orbit|state of the tail> of one sector, in both directions."""

    by_path: PaddedMatrix
    by_state: PaddedMatrix


def padded_matrix(
    matrix: sparse.csr_array, shape: tuple[int, int], layout: Layout, wide: int | None
) -> PaddedMatrix:
    """On the host. At most `wide` of its rows do more than copy, if that is known."""
    lengths, links = np.diff(matrix.indptr), None
    if wide is not None:
        single = np.flatnonzero(lengths == 1)
        copies = single[matrix.data[matrix.indptr[single]] == 1]
        others = np.setdiff1d(np.flatnonzero(lengths), copies, assume_unique=True)
        links = np.full(shape[1], wide, layout.index_dtype)
        links[copies] = wide + 1 + matrix.indices[matrix.indptr[copies]]
        links[others] = np.arange(len(others))
        matrix, lengths, shape = matrix[others], lengths[others], (shape[0], wide)
    places = places_in_runs(lengths), np.repeat(np.arange(len(lengths)), lengths)
    columns, values = np.zeros(shape, layout.index_dtype), np.zeros(shape, layout.dtype)
    columns[places], values[places] = matrix.indices, matrix.data
    return PaddedMatrix(columns, values, links)


@dataclasses.dataclass(frozen=True)
class _EmbeddingForm:
    """F(paths, states) = Σ paths[p] <p|s> states[s]."""

    def contract(
        self, slot: int, arguments: Arguments, embedding: Embedding, *_: object
    ) -> jax.Array:
        vector, (columns, values, links) = arguments[1 - slot], embedding[slot]
        assert vector is not None
        sums = jnp.zeros(columns.shape[1], vector.dtype)
        if columns.size and vector.size:
            sums = (values * take(vector, jnp.asarray(columns))).sum(axis=0)
        if links is None:
            return sums
        return take(jnp.concatenate([padded(sums, len(sums) + 1), vector]), jnp.asarray(links))


def expand(layout: Layout, embedding: Embedding, vector: jax.Array) -> jax.Array:
    """The path amplitudes of the short orbits of a vector: (short orbits · d,)."""
    paths = jax.ShapeDtypeStruct((layout.short_orbits * layout.fusion_dim,), vector.dtype)
    return contract(
        _EmbeddingForm(), [paths, padded(vector[layout.head :], layout.tail)], embedding
    )


def reduce(layout: Layout, embedding: Embedding, paths: jax.Array) -> jax.Array:
    """The adjoint of `expand`, without the head: (tail,)."""
    states = jax.ShapeDtypeStruct((layout.tail,), paths.dtype)
    return contract(_EmbeddingForm(), [paths.conj(), states], embedding).conj()


class SectorArrays(NamedTuple):
    """All that compiled code knows of a sector. The shapes are the same for every one."""

    number: Array
    characters: Array  # (group elements,)
    counts: jax.Array  # (2,): the entries in use in a device's head and in its tail
    weights: jax.Array  # (short orbits,): √(order of the stabiliser)
    embedding: Embedding


SECTOR_SPECS = SectorArrays(WHOLE, WHOLE, SPLIT, SPLIT, SPLIT)  # type: ignore[arg-type]
