"""Building the device tables of one term. Each process lists only its own devices' rows."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arrays import spans, threaded
from ..basis.placement import Placement
from ..basis.space import Space, padded
from .hops import HopLister, Hops
from .kernel import Exchange, Table, Tiles
from .layers import Layers
from .packing import Items, Plan, Shape, best_plan, narrow_plan, pack

# Below this many amplitudes, compiling takes longer than any run.
_SMALL = 2**15
_SAMPLE_ROWS = 2048
# Bytes of a tile's result. Tiles are as large as half a vector, which keeps all cores busy, up to
# what a CPU's allocator reuses without fresh pages, or to what fills an accelerator.
_LEAST_TILE, _TILE_ON_CPU, _TILE_ELSEWHERE = 2**18, 2**22, 2**29
# The pass that stays among a device's full rows. The others are numbered by their ring distance.
_DIRECT = -1


def table(space: Space, channel: int | None) -> Table:
    """The table of the hops (`channel` None), or of the projectors on that channel."""
    name = f"table {channel}"
    if name not in space.tables:
        space.tables[name] = _build(space, channel)
    return space.tables[name]


def sample_rows(space: Space) -> np.ndarray:
    count = space.rows.sites.shape[1]
    return np.unique(np.linspace(0, count - 1, min(count, _SAMPLE_ROWS)).astype(np.int64))


class _Pile:
    """Items of one shape. Byte arrays grow in place, and go back to the system when freed."""

    def __init__(self, shape: Shape) -> None:
        self.shape, self.count = shape, 0
        self._buffers = {name: bytearray() for name in Items._fields}

    def add(self, items: Items) -> None:
        self.count += len(items.targets)
        for buffer, array in zip(self._buffers.values(), items, strict=True):
            buffer += array.tobytes()

    def tiled(self, field: str, shape: tuple[int, ...], fill: int = 0) -> np.ndarray:
        """Give up one field of `Items`, padded to (tiles, items per tile, ..)."""
        buffer = self._buffers.pop(field)
        buffer += np.full(math.prod(shape) - len(buffer) // 4, fill, np.uint32).tobytes()
        return np.frombuffer(buffer, np.uint32).reshape(shape)


def _shared_targets(targets: list[np.ndarray], placement: Placement, fill: int) -> tuple[Any, Any]:
    """Each tile's distinct targets, and which of them each item has."""
    owners = [np.cumsum(np.diff(own, prepend=own[:, :1]) != 0, 1, np.uint32) for own in targets]
    (last,) = placement.largest([[own.max()] for own in owners])
    distinct = [np.full((len(own), last + 1), fill, np.uint32) for own in targets]
    for rows, places, own in zip(distinct, owners, targets, strict=True):
        np.put_along_axis(rows, places, own, axis=1)
    return placement.put(distinct), placement.put(owners)


class _Part:
    """What one device's rows gather."""

    def __init__(
        self, space: Space, part: int, lister: HopLister, layers: Layers, plans: Any
    ) -> None:
        self.piles = {key: [_Pile(shape) for shape in plan] for key, plan in plans.items()}
        self.writes: dict[int, np.ndarray] = {}
        indirect: dict[int, list[Hops]] = {key: [] for key in plans}
        targets = (
            np.arange(*span, dtype=np.int32 if rows.stop < 2**31 else np.int64)
            for rows in space.rows_of(part)
            for span in spans(rows.start, rows.stop, lister.rows_per_chunk)
        )

        def direct() -> Iterator[Hops]:
            for hops in lister.chunks(targets):
                layers.update()
                for key, share in _by_pass(space, hops).items():
                    if key == _DIRECT:
                        yield share
                    else:
                        indirect[key].append(share)

        for items in threaded(lambda hops: pack(hops, layers, plans[_DIRECT]), direct()):
            self._add(_DIRECT, items)
        for key, shares in indirect.items():
            if key != _DIRECT:
                written, read = (_rows_in([share[i] for share in shares]) for i in (0, 1))
                self.writes[key] = written.astype(np.uint32)
                for rows, sources, entries in shares:
                    hops = Hops(written.searchsorted(rows), read.searchsorted(sources), entries)
                    self._add(key, pack(hops, layers, plans[key]))

    def _add(self, key: int, items: tuple[Items, Items]) -> None:
        for pile, own in zip(self.piles[key], items, strict=True):
            pile.add(own)


def _rows_in(arrays: list[np.ndarray]) -> np.ndarray:
    return np.unique(np.concatenate([np.zeros(0, dtype=int), *map(np.unique, arrays)]))


def _by_pass(space: Space, hops: Hops) -> dict[int, Hops]:
    """Hops by the pass that applies them, with rows numbered as on their own devices."""
    parts, full = space.placement.parts, space.layout.full_rows
    distance: Any = 0
    if parts > 1:
        (here, targets), (there, sources) = space.homes(hops.targets), space.homes(hops.sources)
        hops, distance = Hops(targets, sources, hops.entries), (here - there) % parts
    direct = (hops.targets < full) & (hops.sources < full) & (distance == 0)
    if direct.all():
        return {_DIRECT: hops}
    keys = np.where(direct, _DIRECT, distance).astype(np.int32)
    present = np.flatnonzero(np.bincount(keys - _DIRECT)) + _DIRECT
    return {key: Hops(*(array[keys == key] for array in hops)) for key in present.tolist()}


def _plans(space: Space, lister: HopLister, layers: Layers) -> dict[int, Plan]:
    """From a sample of all rows, so that every process comes to the same plans."""
    d, rows = space.system.fusion_dim, space.rows.sites.shape[1]
    plans = dict.fromkeys(range(_DIRECT, space.placement.parts), narrow_plan(d))
    if rows * d >= _SMALL:
        (sample,) = lister.chunks([sample_rows(space)])
        layers.update()
        for key, hops in _by_pass(space, sample).items():
            if len(hops.targets) > len(sample.targets) / 10:
                plans[key] = best_plan(hops, layers, d)
    return plans


def _build(space: Space, channel: int | None) -> Table:
    placement, layout = space.placement, space.layout
    lister = HopLister(space.rows, channel)
    layers = Layers(lister)
    plans = _plans(space, lister, layers)
    parts = [_Part(space, part, lister, layers, plans) for part in placement.own_parts]
    n_layers, n_coefficients = placement.largest([[layers.n_layers, len(layers.coefficients)]])
    layer = layers.layer.astype(np.min_scalar_type(n_layers))
    # No byte can overrun a table of 256, so the compiler drops the bounds check.
    n_coefficients = max(n_coefficients, 256)
    coefficient = layers.coefficient.astype(np.min_scalar_type(n_coefficients - 1))
    nowhere = layout.full_rows + layout.reduced_rows
    row_bytes = layout.fusion_dim * space.dtype.itemsize
    largest = _TILE_ON_CPU if placement.device.platform == "cpu" else _TILE_ELSEWHERE
    length = min(max(row_bytes * (nowhere + 1) // 2, _LEAST_TILE), largest) // row_bytes + 1

    def tiles(piles: list[_Pile], overflow: bool) -> Iterator[Tiles]:
        (count,) = placement.largest([[pile.count] for pile in piles])
        if not count:
            return
        shape, n_tiles = piles[0].shape, -(-count // length)
        grid = (n_tiles, -(-count // n_tiles), sum(shape))
        own = [pile.tiled("targets", grid[:2], nowhere) for pile in piles]
        targets, owners = (
            _shared_targets(own, placement, nowhere) if overflow else (placement.put(own), None)
        )
        own = [pile.tiled("sources", grid) for pile in piles]
        for rows in own:
            rows *= 1 if layout.wide else layout.fusion_dim
        sources = placement.put(own)
        del own, rows
        pieces = [pile.tiled("pieces", grid) for pile in piles]
        yield Tiles(
            targets,
            owners,
            sources,
            placement.put([_looked_up(coefficient, own) for own in pieces]),
            placement.put([_looked_up(layer, own[..., shape[0] :]) for own in pieces]),
            shape,
        )

    def groups(key: int) -> tuple[Tiles, ...]:
        return tuple(
            t for i in (0, 1) for t in tiles([part.piles[key][i] for part in parts], i == 1)
        )

    def rows(key: int) -> Any:
        (count,) = placement.largest([[len(part.writes[key])] for part in parts])
        return placement.put([padded(part.writes[key], count, nowhere) for part in parts])

    # Hops are reversible, so the rows that write from one neighbour are those that it reads.
    exchanges = tuple(
        Exchange(rows(-key % placement.parts), rows(key), found, key)
        for key in range(placement.parts)
        if (found := groups(key))
    )

    def shared(array: Any, length: int, dtype: Any) -> Any:
        return placement.put([padded(np.asarray(array, dtype), length)] * len(parts))

    columns, values = layers.tensors()
    couplings, shifts, factors = zip(*layers.coefficients, strict=True)
    return Table(
        shared(couplings, n_coefficients, np.int32),
        shared(shifts, n_coefficients, np.int32),
        shared(factors, n_coefficients, space.dtype),
        shared(columns, n_layers, columns.dtype),
        shared(values, n_layers, space.dtype),
        groups(_DIRECT),
        exchanges,
    )


def _looked_up(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Tile by tile, because `take` first widens its indices to 64 bits."""
    result = np.empty(indices.shape, dtype=values.dtype)
    for out, tile in zip(result, indices, strict=True):
        values.take(tile, out=out, mode="clip")
    return result
