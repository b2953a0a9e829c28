"""A term's hops where the rows are fusion paths: its words, applied to each path's labels."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy import sparse

from ..arrays.host import distinct
from ..arrays.threads import threaded
from ..fusion.paths import ZERO
from ..fusion.words import SpelledWords, Words
from ..space.path_rows import PathRows
from ..space.rows import Rows
from .hops import Entry, HopLister, Hops, ListerFor, Stack

# Amplitudes count as equal if they agree on this grid.
_GRID = 2.0**-46


def distinct_amplitudes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`distinct`, for complex numbers that may differ by rounding."""
    keys = (np.rint(part / _GRID).astype(np.int64) for part in (values.real, values.imag))
    digits = [distinct([key - key.min()])[1] for key in keys if key.any()]
    return distinct(digits or [np.zeros(len(values), int)])


class _Amplitudes(Stack):
    """Words of a single number, to which more can be added."""

    def __init__(self) -> None:
        super().__init__(sparse.csr_array((0, 1), dtype=complex), 1)
        self._known: dict[tuple[int, int], tuple[int, complex]] = {}

    def number(self, values: np.ndarray) -> np.ndarray:
        """The word of each of a few values."""
        numbers, count = [], len(self._known)
        for value in values.tolist():
            key = round(value.real / _GRID), round(value.imag / _GRID)
            numbers.append(self._known.setdefault(key, (len(self._known), value))[0])
        if len(self._known) > count:
            self.matrices = sparse.csr_array(np.array([[v] for _, v in self._known.values()]))
        return np.array(numbers, int)


class PathLister(HopLister):
    def __init__(self, rows: PathRows, lister_for: ListerFor) -> None:
        self._paths, self._amplitudes = rows, _Amplitudes()
        super().__init__(rows, self._amplitudes)
        self.rows_per_chunk *= 4  # each bond takes a chunk's rows alone
        words = SpelledWords(rows.braiding.generators, rows.system.order)
        on_configuration = lister_for(rows, words)
        (hops,), entries = on_configuration.chunks([np.zeros(1, int)]), on_configuration.entries
        listed: list[Entry] = [list(entries)[number] for number in hops.entries]
        self._spelled = [(words.spelling(entry.word), entry.coupling) for entry in listed]

    def chunks(self, targets: Iterable[np.ndarray]) -> Iterator[Hops]:
        for hops, (amplitudes, couplings, elements) in threaded(self._images, targets):
            fields = [
                self._amplitudes.number(amplitudes),
                couplings,
                elements,
                np.ones_like(elements),
            ]
            yield hops._replace(entries=self.number(fields).take(hops.entries))

    def _images(self, targets: np.ndarray) -> tuple[Hops, list[np.ndarray]]:
        """Hops whose entries are numbered among themselves, and the fields of those entries."""
        own = self._paths.paths.take(targets)
        nothing = np.zeros(0, int)
        parts = [(nothing, nothing, nothing + 0j, nothing)]
        diagonals: dict[int, np.ndarray] = {}
        for letters, coupling in self._spelled:
            owners, codes, amplitudes = self._paths.codes.apply(letters, own)
            stays = codes == own.take(owners)
            diagonal = diagonals.setdefault(coupling, np.zeros(len(own), complex))
            diagonal[owners[stays]] += amplitudes[stays]
            moves = np.flatnonzero(~stays)
            parts.append(
                (owners[moves], codes[moves], amplitudes[moves], np.full(len(moves), coupling))
            )
        for coupling, diagonal in diagonals.items():
            kept = np.flatnonzero(np.abs(diagonal) > ZERO)
            parts.append((kept, own[kept], diagonal[kept], np.full(len(kept), coupling)))
        owners, codes, amplitudes, couplings = map(np.concatenate, zip(*parts, strict=True))
        # Before sorting, while the paths of one bond still ascend, and the search is quick.
        sources, elements = self._paths.locate(codes)
        examples, entries = distinct([distinct_amplitudes(amplitudes)[1], couplings, elements])
        order = np.argsort(owners.astype(np.min_scalar_type(len(own))), kind="stable")
        hops = Hops(targets.take(owners.take(order)), sources.take(order), entries.take(order))
        return hops, [field[examples] for field in (amplitudes, couplings, elements)]


def new_lister(rows: Rows, lister_for: ListerFor, new_words: Callable[[], Words]) -> HopLister:
    """A term's own lister, or where the rows are paths one that applies its words to them."""
    if isinstance(rows, PathRows):
        return PathLister(rows, lister_for)
    return lister_for(rows, new_words())
