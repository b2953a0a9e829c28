"""Where the entries of a flat state lie in a working vector, and their exchange between devices.

A flat state has the heads of all devices, and then their tails. Split evenly, and padded with zeros
to the length of a working vector, it has nearly every entry on the device that works on it or on
the one before, unless the tails are long. So a change between the two orders usually sends little.
"""

import dataclasses
import itertools
from collections import defaultdict
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays.gathers import SHORTEST_TABLE, padded, take
from ..arrays.multilinear import Arguments, Platform, contract
from ..runtime.devices import AXIS, SPLIT
from .layout import Layout


class Run(NamedTuple):
    """Entries that are consecutive in both orders: a device's head, or its tail."""

    part: int
    working: slice  # within that device's part
    flat: slice


class _Move(NamedTuple):
    """`size` entries go from `start` on one device to `place` on another, or on the same."""

    sender: int
    start: int
    receiver: int
    place: int
    size: int

    def reversed(self) -> "_Move":
        return _Move(self.receiver, self.place, self.sender, self.start, self.size)


@dataclasses.dataclass(frozen=True)
class FlatOrder:
    """The `Form` F(vector, state) = Σ vector[p] state[the flat place of p], without the padding.

    `tails` is how many states the short orbits of each device have.
    """

    layout: Layout
    tails: tuple[int, ...]

    def runs(self) -> list[Run]:
        """In the flat order."""
        layout, parts = self.layout, range(len(self.tails))
        counts = [len(layout.rows_of(part)[0]) * layout.fusion_dim for part in parts]
        bounds = itertools.pairwise(itertools.accumulate([0, *counts, *self.tails]))
        homes = itertools.product((0, layout.head), parts)
        return [
            Run(part, slice(start, start + high - low), slice(low, high))
            for (start, part), (low, high) in zip(homes, bounds, strict=True)
        ]

    def part_of(self, state: np.ndarray, part: int) -> np.ndarray:
        """One device's part of the working vector of a flat state."""
        vector = np.zeros(self.layout.length, self.layout.dtype)
        for run in self.runs()[part :: len(self.tails)]:
            vector[run.working] = state[run.flat]
        return vector

    def to_working(self, state: jax.Array) -> jax.Array:
        """From a padded flat state on the devices. Its padding is never read."""
        return self._reordered(0, state)

    def to_flat(self, vector: jax.Array) -> jax.Array:
        """A flat state on the devices, with zeros in its padding."""
        return self._reordered(1, vector)

    def _reordered(self, slot: int, array: jax.Array) -> jax.Array:
        def reorder(array: jax.Array) -> jax.Array:
            wanted = jax.ShapeDtypeStruct(array.shape, array.dtype)
            return contract(self, [array, wanted] if slot else [wanted, array], None)

        devices = self.layout.devices
        return devices.giving_vectors(reorder)(devices.split(array))

    def _rounds(self) -> list[list[_Move]]:
        """The moves from flat to working. In one round no device sends or receives twice."""
        length, parts = self.layout.length, len(self.tails)
        rounds: dict[tuple[int, int], list[_Move]] = defaultdict(list)
        for number, (part, working, flat) in enumerate(self.runs()):
            start = flat.start
            while start < flat.stop:
                sender, offset = divmod(start, length)
                size, place = min(flat.stop - start, length - offset), working.start - flat.start
                move = _Move(sender, offset, part, place + start, size)
                rounds[number // parts, part - sender].append(move)
                start += size
        return list(rounds.values())

    def contract(
        self, slot: int, arguments: Arguments, tables: None, start: object, platform: Platform
    ) -> jax.Array:
        rounds = [[m.reversed() if slot else m for m in moves] for moves in self._rounds()]
        on_device = partial(_moved, self.layout, rounds, platform)
        return self.layout.devices.on_each_part(on_device, (SPLIT,), SPLIT)(arguments[1 - slot])


def _moved(
    layout: Layout, rounds: list[list[_Move]], platform: Platform, source: jax.Array
) -> jax.Array:
    """One device's part of the result. Every device handles a window of the same width."""
    result = jnp.zeros_like(source)
    source = padded(source, max(len(source), SHORTEST_TABLE * (platform == "tpu")))
    for moves in rounds:
        width = max(move.size for move in moves)
        numbers = np.zeros((layout.devices.parts, 4), layout.index_dtype)
        for sender, start, receiver, place, size in moves:
            corner = min(place, layout.length - width)
            numbers[sender, 0] = start - (place - corner)
            numbers[receiver, 1:] = corner, place - corner, place - corner + size
        first, corner, low, high = lax.dynamic_index_in_dim(numbers, lax.axis_index(AXIS), 0, False)
        index = lax.iota(layout.index_dtype, width)
        window = take(source, jnp.clip(first + index, 0, layout.length - 1))
        if moves[0].sender != moves[0].receiver:
            window = lax.ppermute(window, AXIS, [(move.sender, move.receiver) for move in moves])
        old = lax.dynamic_slice(result, (corner,), (width,))
        window = jnp.where((low <= index) & (index < high), window, old)
        result = lax.dynamic_update_slice(result, window, (corner,))
        if platform in ("gpu", "tpu"):  # or it would hold the windows of all rounds at once
            source, result = lax.optimization_barrier((source, result))
    return result
