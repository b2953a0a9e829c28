"""A term's hops where the rows are fusion paths: its words, applied to each path's labels."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy import sparse

from .._arrays import distinct, threaded
from ..basis.path_rows import PathRows
from ..fusion.paths import ZERO
from ..fusion.words import SpelledWords
from .hops import Entry, HopLister, Hops, ListerFor

# Amplitudes count as equal if they agree on this grid.
_GRID = 2.0**-46


class Amplitudes:
    """Words of a single number."""

    dim = 1

    def __init__(self) -> None:
        self._numbers: dict[tuple[int, int], int] = {}
        self._values: list[complex] = []

    def number(self, values: np.ndarray) -> np.ndarray:
        keys = [np.rint(part / _GRID).astype(np.int64) for part in (values.real, values.imag)]
        examples, groups = distinct([distinct([key - key.min(initial=0)])[1] for key in keys])
        for i in examples:
            if self._numbers.setdefault((keys[0][i], keys[1][i]), len(self._values)) == len(
                self._values
            ):
                self._values.append(values[i])
        return np.array([self._numbers[keys[0][i], keys[1][i]] for i in examples], int)[groups]

    def last_stage(self, word: int) -> tuple[int, int | None]:
        return word, None

    def stack(self, words: Sequence[int] | np.ndarray) -> sparse.csr_array:
        return sparse.csr_array(np.array(self._values, complex)[words, None])

    factors = stack


class PathLister(HopLister):
    def __init__(self, rows: PathRows, lister_for: ListerFor) -> None:
        self._paths, self._amplitudes = rows, Amplitudes()
        super().__init__(rows, self._amplitudes)
        words = SpelledWords(rows.braiding.generators, rows.system.order)
        on_configuration = lister_for(rows, words)
        (hops,), entries = on_configuration.chunks([np.zeros(1, int)]), on_configuration.entries
        listed: list[Entry] = [list(entries)[number] for number in hops.entries]
        self._spelled = [(words.spelling(entry.word), entry.coupling) for entry in listed]

    def chunks(self, targets: Iterable[np.ndarray]) -> Iterator[Hops]:
        for rows, sources, amplitudes, couplings, shifts in threaded(self._images, targets):
            fields = [self._amplitudes.number(amplitudes), couplings, shifts, np.ones_like(shifts)]
            yield Hops(rows, sources, self.number(fields))

    def _images(self, targets: np.ndarray) -> tuple[np.ndarray, ...]:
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
        fields = [np.concatenate(field) for field in zip(*parts, strict=True)]
        order = np.argsort(fields[0].astype(np.min_scalar_type(len(own))), kind="stable")
        owners, codes, amplitudes, couplings = (field.take(order) for field in fields)
        sources, shifts = self._paths.locate(codes)
        return targets.take(owners), sources, amplitudes, couplings, shifts
