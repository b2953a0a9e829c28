"""An operator as a SciPy matrix, made on the host from the hop lists."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays.host import GrowingArray
from ..arrays.threads import batches, cores, spans, threaded
from ..kernels.layout import Layout
from ..runtime import memory
from ..space.sector import Sector
from .hops import HopLister, Hops, Stack
from .motion_hops import image_lister

# The block of some rows between path amplitudes, which any thread may then make.
LazyBlock = Callable[[], sparse.csr_array]
# A term's block for each of some ascending arrays of rows.
Blocks = Callable[[Iterator[np.ndarray]], Iterator[LazyBlock]]
# The rows whose entries are counted, to foresee the size of the whole matrix.
_SAMPLE_ROWS = 2048
# The entries of a block, and what making it holds for each.
_BLOCK_ENTRIES, _SCRATCH_BYTES = 2**19, 150


def to_csr(
    target: Sector, source: Sector, terms: Sequence[Blocks], weakest: float
) -> sparse.csr_matrix:
    """The sum of `terms`.

    What cancels to rounding, on the scale of the `weakest` coupling, is left out.
    """
    d, dim, dtype = target.layout.fusion_dim, target.dim, target.dtype
    n_full, n_rows = target.layout.all_full_orbits, target.rows.count
    head = source.layout.all_full_orbits * source.layout.fusion_dim
    expand, reduce = _weighted_embedding(source, 1), _weighted_embedding(target, -1).conj().T

    def blocks_of(first: int, last: int, step: int) -> Iterator[tuple[LazyBlock, ...]]:
        chunks = spans(first, last, step)
        return zip(*(term(itertools.starmap(np.arange, chunks)) for term in terms), strict=True)

    def on_paths(blocks: Sequence[LazyBlock]) -> sparse.csr_array:
        first, *others = (block() for block in blocks)
        return sum(others, first)

    def on_states(blocks: Sequence[LazyBlock]) -> sparse.csr_array:
        block = on_paths(blocks)
        if not source.layout.all_short_orbits:
            return block
        return sparse.hstack([block[:, :head], block[:, head:] @ expand], "csr")

    sample = np.unique(np.linspace(0, n_rows - 1, min(n_rows, _SAMPLE_ROWS)).astype(np.int64))
    sample = sample[:: -(-len(sample) * d // 2**16)]
    entries = on_paths([next(term(iter([sample]))) for term in terms]).nnz * n_rows // len(sample)
    index = np.dtype(np.int32 if max(1.5 * entries, dim, source.dim) < 2**31 else np.int64)
    scratch = _SCRATCH_BYTES * min(entries, cores() * _BLOCK_ENTRIES)
    memory.require(
        int(entries * (dtype.itemsize + index.itemsize) + 12 * dim + scratch),
        f"the CSR matrix of dimension {dim:,} with about {entries:,} entries",
        "The operator itself needs no matrix: use H @ psi, eigsh or evolve, or a smaller sector.",
    )

    def tidied(block: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        block.data[np.abs(block.data) < 1e-15 * weakest] = 0
        block.eliminate_zeros()
        block.sort_indices()
        values, columns = block.data.astype(dtype, copy=False), block.indices
        return values, columns.astype(index, copy=False), np.diff(block.indptr)

    def finished() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        step = max(_BLOCK_ENTRIES * n_rows // max(entries, 1), 1)
        yield from threaded(lambda own: tidied(on_states(own)), blocks_of(0, n_full, step))
        if blocks := list(threaded(on_states, blocks_of(n_full, n_rows, step))):
            yield tidied(sparse.csr_array(reduce @ sparse.vstack(blocks, "csr")))

    values, columns, lengths = GrowingArray(dtype), GrowingArray(index), [np.zeros(1, index)]
    for batch in batches(finished()):
        values.extend([own[0] for own in batch], entries)
        columns.extend([own[1] for own in batch], entries)
        lengths += [own[2] for own in batch]
    starts = np.cumsum(np.concatenate(lengths), dtype=np.int64)
    starts = starts.astype(index) if starts[-1] < 2**31 else starts
    # SciPy would copy what it sees to be a small view of a larger array.
    arrays = (np.asarray(own.values.data) for own in (values, columns))
    return sparse.csr_matrix((*arrays, starts), shape=(dim, source.dim))


def _weighted_embedding(sector: Sector, power: int) -> sparse.csr_array:
    """From the states of the short orbits to their paths, times a power of each row's weight."""
    weights = np.repeat(sector.rows.weights(), sector.layout.fusion_dim) ** power
    return sparse.diags(weights) @ sector.rows.embedding(sector.number)


class ListedBlock(NamedTuple):
    """The hops into some `rows`, whatever the couplings and the sector.

    `fields` are the coupling, the element and the further factor of each entry, and `words` the
    place of its word among the `matrices`. Sources beyond the last row count the `images`.
    """

    rows: np.ndarray
    hops: Hops
    fields: Sequence[np.ndarray]
    words: np.ndarray
    matrices: Stack | None
    d: int
    source: Layout
    images: "ListedBlock | None"

    def matrix(self, characters: np.ndarray, couplings: np.ndarray) -> sparse.csr_array:
        rows, hops, (coupling, element, numbers), words, matrices, d, source, images = self
        width = source.all_rows * source.fusion_dim
        if matrices is None:
            return sparse.csr_array((len(rows) * d, width), dtype=complex)
        hop, column, row, values = matrices.nonzeros(words.take(hops.entries))
        targets, sources = rows.searchsorted(hops.targets), hops.sources.astype(np.int64)
        places = targets[hop] * d + row, sources[hop] * source.fusion_dim + column
        factors = couplings[coupling] * characters[element] * numbers
        values = values.conj() * factors.take(hops.entries)[hop]
        if images is None:
            return sparse.csr_array((values, places), shape=(len(rows) * d, width))
        block = sparse.csr_array((values, places), (len(rows) * d, width + len(images.rows) * d))
        return block[:, :width] + block[:, width:] @ images.matrix(characters, np.ones(1))


def listed_blocks(lister: HopLister, chunks: Iterator[np.ndarray]) -> Iterator[ListedBlock]:
    ours, theirs = itertools.tee(chunks)
    source, (word, *fields) = lister.source_layout, lister.listed_entries()
    for rows, hops in zip(ours, lister.chunks(theirs), strict=True):
        if len(word) < len(lister.entries):
            word, *fields = lister.listed_entries()
        used = np.unique(word[np.flatnonzero(np.bincount(hops.entries))])
        matrices = Stack(lister.words.stack(used), source.fusion_dim) if len(used) else None
        words, d = used.searchsorted(word), lister.layout.fusion_dim
        images = None
        if (turned := hops.sources >= source.all_rows).any():
            numbers, places = np.unique(hops.sources[turned], return_inverse=True)
            hops.sources[turned] = source.all_rows + places
            making = image_lister(lister.rows, lister.rows.new_words(), numbers)
            images = next(listed_blocks(making, iter([np.arange(len(numbers))])))
        yield ListedBlock(rows, hops, fields, words, matrices, d, source, images)


def hop_blocks(
    listing: Callable[[Iterator[np.ndarray]], Iterator[ListedBlock]],
    characters: np.ndarray,
    couplings: np.ndarray,
    chunks: Iterator[np.ndarray],
) -> Iterator[LazyBlock]:
    """The `Blocks` of a term's hops, from the sector with those `characters`."""
    return (partial(own.matrix, characters, couplings) for own in listing(chunks))
