"""The order of the entries in a state, and which device holds them.

A *flat* state has a *head* of d path amplitudes for each full orbit, and then a *tail* with the
states of the short orbits. A *working* vector gives each device an equal share of both, and pads it
with zeros to a length that is the same in every sector.
"""

from dataclasses import dataclass

import numpy as np

from ..runtime.devices import Devices

# Offsets into a longer vector than this are computed in 64 bits.
NARROW_LIMIT = 2**31 - 1


@dataclass(frozen=True)
class Layout:
    """The sizes that compiled code depends on. Those without `all_` are of one device's part."""

    devices: Devices
    dtype: np.dtype
    fusion_dim: int
    all_full_orbits: int
    all_short_orbits: int
    tail: int = 0  # room for the states of the short orbits

    @property
    def full_orbits(self) -> int:
        return -(-self.all_full_orbits // self.devices.parts)

    @property
    def short_orbits(self) -> int:
        return -(-self.all_short_orbits // self.devices.parts)

    @property
    def rows(self) -> int:
        return self.full_orbits + self.short_orbits

    @property
    def all_rows(self) -> int:
        return self.all_full_orbits + self.all_short_orbits

    @property
    def head(self) -> int:
        return self.full_orbits * self.fusion_dim

    @property
    def length(self) -> int:
        return self.head + self.tail

    @property
    def index_dtype(self) -> type[np.signedinteger]:
        return np.int64 if (self.rows + 1) * self.fusion_dim > NARROW_LIMIT else np.int32

    def by_amplitude(self) -> "Layout":
        """The same path amplitudes, each as a row of its own. The devices' padding counts too."""
        parts, d = self.devices.parts, self.fusion_dim
        return Layout(self.devices, self.dtype, 1, parts * self.head, parts * self.short_orbits * d)

    def amplitude_rows(self, rows: np.ndarray, paths: np.ndarray) -> np.ndarray:
        """The rows of `by_amplitude` that hold some paths of some rows."""
        padding = self.devices.parts * self.full_orbits - self.all_full_orbits
        shifted = rows.astype(np.int64) + padding * (rows >= self.all_full_orbits)
        return shifted * self.fusion_dim + paths

    def rows_of(self, part: int) -> tuple[range, range]:
        """The full orbits and the short orbits of a device."""
        full = range(self.all_full_orbits)
        short = range(full.stop, full.stop + self.all_short_orbits)
        return (
            full[part * self.full_orbits :][: self.full_orbits],
            short[part * self.short_orbits :][: self.short_orbits],
        )

    def homes(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The device of each row, and its number there."""
        short = rows >= self.all_full_orbits
        share = np.where(short, self.short_orbits, self.full_orbits)
        part, place = np.divmod(rows - short * self.all_full_orbits, share)
        return part, place + short * self.full_orbits
