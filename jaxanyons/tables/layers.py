"""Splitting the matrices of a term's entries into the layers of `kernels/pieces.py`."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..arrays.gathers import SHORTEST_TABLE, padded
from ..arrays.host import places_in_runs
from ..arrays.threads import spans
from ..fusion.paths import ZERO
from ..kernels.pieces import FIELDS, Entries, Matrices, layer_stride
from ..runtime import memory
from ..runtime.devices import Devices
from .hops import Factors, HopLister

# Words are split into layers this many of their rows at a time.
_BATCH_ROWS = 2**18


class CommonSizes:
    """For each name, the largest sizes so far, among tables that must run one compiled program."""

    def __init__(self, devices: Devices) -> None:
        self._devices, self._so_far = devices, dict[Hashable, list[int]]()

    def largest(
        self, name: Hashable, sizes: Sequence[Sequence[int | np.integer | np.bool_]]
    ) -> list[int]:
        """As `Devices.largest`, with all the earlier calls of that name. Short lists end in 0s."""
        lists = [np.array(own, np.int64) for own in (*sizes, self._so_far.get(name, []))]
        (length,) = self._devices.largest([[len(own)] for own in lists])
        self._so_far[name] = self._devices.largest([padded(own, length).tolist() for own in lists])
        return self._so_far[name]


def pair_counts(entries: Entries[np.ndarray]) -> np.ndarray:
    """Pairs are numbered entry by entry, from 1."""
    return np.maximum(entries.layers, 1)


class EntrySizes(NamedTuple):
    """What the types and the loops of a table must allow for."""

    entries: int
    most_layers: int  # of a stage
    last_pair: int
    layers: int  # in all; 0 if every entry is a multiple of the identity
    staged: int

    @classmethod
    def of(cls, entries: Entries[np.ndarray], sizes: CommonSizes) -> Self:
        own = [len(entries.layers), entries.layers.max(initial=1)]
        own += [pair_counts(entries).sum()]
        own += [(entries.first_layer + entries.layers).max(initial=0), entries.following.any()]
        return cls(*sizes.largest("entries", [own]))


def matrices_of(lister: HopLister, sizes: CommonSizes) -> tuple[Matrices, Entries[np.ndarray]]:
    """The matrices of all the entries that a lister has found, and its `Entries` on the host."""
    layout, d, source_d = lister.layout, lister.layout.fusion_dim, lister.source_layout.fusion_dim
    word, coupling, element, numbers = lister.listed_entries()
    factors, following = _stages(lister.words, word.tolist())
    words, which = np.unique(factors, return_inverse=True)
    stride = layer_stride(d, layout.dtype)
    # A generator has about two layers, held first here and then on the device.
    memory.require(
        len(words) * stride * (layout.dtype.itemsize + 4) * 4,
        f"storing {len(words):,} matrices on {d:,} fusion states",
        "Use fewer anyons.",
    )
    columns, values = bytearray(), bytearray()

    def append(layers: _Layers) -> None:
        more = (0, 0), (0, stride - d)
        columns.extend(np.pad(layers.columns * np.int32(layout.dtype.itemsize), more).tobytes())
        values.extend(np.pad(layers.values.astype(layout.dtype), more).tobytes())

    append(_Layers(_identity_columns(d, source_d)[None], np.ones((1, d)), *[np.zeros(0)] * 3))
    count, diagonal, scale = (np.zeros(len(words), kind) for kind in (int, int, complex))
    for start, stop in spans(0, len(words), max(_BATCH_ROWS // max(d, source_d), 1)):
        append(layers := _split(lister.words.factors(words[start:stop]), d, source_d))
        count[start:stop], diagonal[start:stop], scale[start:stop] = layers[2:]
    first = (1 + np.cumsum(count) - count) * (count > 0)

    factors, later = scale[which[: len(word)]] * numbers, following[: len(word)]
    while later.any():
        factors *= np.where(later, scale[which[later]], 1)
        later = np.where(later, following[later], 0)
    symmetry = lister.rows.symmetry
    conjugates = padded(symmetry.are_antiunitary(element), len(which))
    factors = np.where(conjugates[: len(word)], factors.conj(), factors)
    keys = np.column_stack([coupling, element, factors.real, factors.imag])
    keys, coefficient = np.unique(keys, axis=0, return_inverse=True)
    keys = np.vstack([np.zeros(4), keys, np.zeros((max(SHORTEST_TABLE - 1 - len(keys), 0), 4))])
    coefficient = padded(1 + coefficient.ravel(), len(which))
    entries = Entries(
        coefficient, first[which], count[which], diagonal[which], following, conjugates
    )
    counts, by_entry = pair_counts(entries), [coefficient, entries.first_layer, conjugates]
    pairs = np.zeros((3, max(1 + counts.sum(), SHORTEST_TABLE)), np.int32)
    pairs[:, 1 : 1 + counts.sum()] = np.repeat(by_entry, counts, axis=1)
    pairs[1, 1 : 1 + counts.sum()] += places_in_runs(counts)
    coupling, element, real, imaginary = keys.T
    arrays = [
        coupling.astype(np.int32),
        element.astype(np.int32),
        (real + 1j * imaginary).astype(layout.dtype),
        *pairs[:2],
        pairs[2].astype(bool),
        np.column_stack(entries).astype(np.int32).ravel(),
        np.frombuffer(columns, np.int32),
        np.frombuffer(values, np.finfo(layout.dtype).dtype),
    ]
    # Each process has found its own entries, but all must run the same program.
    lengths = sizes.largest("matrices", [[max(len(array), FIELDS) for array in arrays]])
    copies = (
        [padded(*p)] * len(layout.devices.own_parts) for p in zip(arrays, lengths, strict=True)
    )
    matrices = Matrices(*map(layout.devices.put, copies))
    if symmetry.unitary is symmetry:
        matrices = matrices._replace(pair_conjugates=None)
    return matrices, entries


def _stages(words: Factors, listed: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The factor of each entry and the entry after it, with further entries for those stages.

    An entry is a word's adjoint, so it starts with the word's last stage.
    """
    queue, places, stages = list(listed), dict[int, int](), []
    for word in queue:
        factor, before = words.last_stage(word)
        if before is not None and before not in places:
            places[before] = len(queue)
            queue.append(before)
        stages.append((factor, 0 if before is None else places[before]))
    factors, following = np.array(stages, dtype=np.int64).reshape(-1, 2).T
    return factors, following


class _Layers(NamedTuple):
    columns: np.ndarray  # (layers, d), of one matrix after another
    values: np.ndarray
    counts: np.ndarray  # (matrices,)
    diagonal: np.ndarray  # whether a matrix's first layer is
    scale: np.ndarray  # the number, where a matrix is a multiple of the identity; otherwise 1


def _identity_columns(d: int, source_d: int) -> np.ndarray:
    """Where a source row is shorter, they only pad, and must not lead out of it."""
    return np.minimum(np.arange(d, dtype=np.int32), source_d - 1)


def _split(stack: sparse.csr_array, d: int, source_d: int) -> _Layers:
    """Split stacked matrices' adjoints into layers. The diagonal gets its own if that adds none."""
    n, found = stack.shape[0] // source_d, stack.tocoo()
    matrix, column = np.divmod(found.row.astype(np.int64), source_d)
    line = matrix * d + found.col
    on_diagonal = (column == found.col) & (d == source_d)
    order = np.argsort(2 * line + ~on_diagonal, kind="stable")
    matrix, column, line, on_diagonal = (a[order] for a in (matrix, column, line, on_diagonal))
    numbers = found.data[order].conj()

    per_line = np.bincount(line, minlength=n * d)
    diagonal = np.zeros(n * d, dtype=complex)
    diagonal[line[on_diagonal]] = numbers[on_diagonal]
    count = per_line.reshape(n, d).max(axis=1, initial=d != source_d)
    apart = (per_line - (diagonal != 0)).reshape(n, d).max(axis=1, initial=d != source_d) < count
    depth = places_in_runs(per_line) + (apart[matrix] & (diagonal[line] == 0))
    spread = np.abs(diagonal.reshape(n, d) - diagonal[::d, None]).max(axis=1)
    scalar = (count == 0) | (apart & (count == 1) & (spread < ZERO))

    count, kept = count * ~scalar, ~scalar[matrix]
    where = ((np.cumsum(count) - count)[matrix] + depth)[kept], line[kept] % d
    columns = np.tile(_identity_columns(d, source_d), (count.sum(), 1))
    values = np.zeros(columns.shape, dtype=complex)
    columns[where], values[where] = column[kept], numbers[kept]
    return _Layers(columns, values, count, apart & ~scalar, np.where(scalar, diagonal[::d], 1))
