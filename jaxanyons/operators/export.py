"""An operator as a SciPy matrix, made on the host from the hop lists."""

from typing import Any

import numpy as np
from scipy import sparse

from .. import _memory
from .._arrays import spans
from ..basis.space import Space
from ..basis.system import Momentum
from .diagonal import diagonal_of
from .hops import HopLister, Hops, channel_of
from .tables import sample_rows


def to_csr(space: Space, momentum: Momentum | None, couplings: dict[str, np.ndarray]) -> Any:
    d, sites, dim = space.system.fusion_dim, space.rows.sites, space.dim(momentum)
    listers = {
        name: HopLister(space.rows, channel_of(name))
        for name in couplings
        if name not in ("potential", "repulsion")
    }
    n_full, n_rows = space.rows.n_full, sites.shape[1]
    weights, embedding = np.repeat(space.weights(), d), space.embedding(momentum)
    expand, reduce = (
        sparse.diags(weights) @ embedding,
        embedding.conj().T @ sparse.diags(1 / weights),
    )

    def on_paths(rows: np.ndarray) -> Any:
        values = np.repeat(diagonal_of(space, couplings, sites[:, rows]), d)
        places = np.arange(len(values)), (rows[:, None] * d + np.arange(d)).ravel()
        block = sparse.csr_array((values, places), shape=(len(values), n_rows * d))
        for name, lister in listers.items():
            (hops,) = lister.chunks([rows])
            block = block + _block(space, momentum, lister, couplings[name].ravel(), hops, rows)
        return block

    def on_states(rows: np.ndarray) -> Any:
        block = on_paths(rows)
        if n_full == n_rows:
            return block
        return sparse.hstack([block[:, : n_full * d], block[:, n_full * d :] @ expand], "csr")

    sample = sample_rows(space)
    sample = sample[:: -(-len(sample) * d // 2**16)]
    entries = on_paths(sample).nnz * n_rows // len(sample)
    index = np.dtype(np.int32 if max(1.5 * entries, dim) < 2**31 else np.int64)
    _memory.require(
        int(entries * (space.dtype.itemsize + index.itemsize) + 12 * dim),
        f"the CSR matrix of dimension {dim:,} with about {entries:,} entries",
        "The operator itself needs no matrix: use H @ psi, eigsh or evolve, or a smaller sector.",
    )

    # Byte arrays grow in place, so the matrix is never held twice.
    values, columns, lengths = bytearray(), bytearray(), [np.zeros(1, dtype=index)]

    def append(block: Any) -> None:
        block.data[np.abs(block.data) < 1e-15 * np.abs(block.data).max(initial=0)] = 0
        block.eliminate_zeros()
        block.sort_indices()
        values.extend(block.data.astype(space.dtype).tobytes())
        columns.extend(block.indices.astype(index).tobytes())
        lengths.append(np.diff(block.indptr).astype(index))

    step = max(2**20 * n_rows // max(entries, 1), 1)
    for span in spans(0, n_full, step):
        append(on_states(np.arange(*span)))
    if n_full < n_rows:
        blocks = [on_states(np.arange(*span)) for span in spans(n_full, n_rows, step)]
        append(sparse.csr_array(reduce @ sparse.vstack(blocks, "csr")))
    starts = np.cumsum(np.concatenate(lengths), dtype=np.int64)
    starts = starts.astype(index) if starts[-1] < 2**31 else starts
    arrays = np.frombuffer(values, space.dtype), np.frombuffer(columns, index), starts
    return sparse.csr_matrix(arrays, shape=(dim, dim))


def _block(
    space: Space,
    momentum: Momentum | None,
    lister: HopLister,
    couplings: np.ndarray,
    hops: Hops,
    rows: np.ndarray,
) -> Any:
    """The hops into `rows` as a matrix between path amplitudes."""
    d = space.system.fusion_dim
    shape = (len(rows) * d, space.rows.sites.shape[1] * d)
    if not len(hops.entries):
        return sparse.csr_array(shape, dtype=complex)
    word, coupling, shift, crowding = np.array(list(lister.entries))[hops.entries].T
    factors = couplings[coupling] * space.system.characters(momentum, shift) * np.sqrt(crowding)
    used, which = np.unique(word, return_inverse=True)
    entries = lister.words.stack(used)[(which[:, None] * d + np.arange(d)).ravel()].tocoo()
    hop, column = np.divmod(entries.row, d)
    targets, sources = rows.searchsorted(hops.targets), hops.sources.astype(np.int64)
    places = targets[hop] * d + entries.col, sources[hop] * d + column
    return sparse.csr_array((entries.data.conj() * factors[hop], places), shape=shape)
