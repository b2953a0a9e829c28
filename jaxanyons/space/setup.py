"""`Setup`: all that the sectors of a basis share, checked. Nothing is built here."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Self

import numpy as np

from ..common.arguments import boolean, split_key
from ..common.types import Momentum
from ..configurations.system import System
from ..runtime.devices import Devices, checked_devices
from ..runtime.x64 import has_64_bits, require_precision
from ..symmetry.group import Symmetry
from ..symmetry.rotations import group_and_sector


@dataclasses.dataclass(frozen=True)
class Setup:
    """A system with its symmetry, the precision of its states, and where they live.

    `sharded` says whether a user's states stay split over several devices.
    """

    symmetry: Symmetry
    dtype: np.dtype
    devices: Devices
    sharded: bool

    @classmethod
    def of(
        cls,
        system: System,
        momentum: object = None,
        dtype: object = None,
        devices: object = None,
        sharded: object = False,
    ) -> Self:
        symmetry, where = Symmetry.of(system, momentum), Devices(checked_devices(devices))
        is_sharded = boolean("sharded", sharded) and where.parts > 1
        return cls(symmetry, checked_dtype(dtype, where.local.platform), where, is_sharded)

    @property
    def system(self) -> System:
        return self.symmetry.system

    def with_sector(self, momentum: object, rotation: object = None) -> tuple[Self, int]:
        """The setup of a user's sector, which has the same translations, and its number there."""
        symmetry, number = group_and_sector(self.symmetry.translations, momentum, rotation)
        same = symmetry == self.symmetry
        return self if same else dataclasses.replace(self, symmetry=symmetry), number

    def with_key(self, key: object) -> tuple[Self, int]:
        """The same for a momentum, or a pair (momentum, rotation)."""
        return self.with_sector(*split_key(key))

    def with_anyons(self, counts: Mapping[int, int], momentum: Momentum | None) -> Self:
        """With other anyons, and with the directions that `momentum` resolves."""
        symmetry = Symmetry.of(self.system.with_anyons(counts), momentum)
        return dataclasses.replace(self, symmetry=symmetry)

    def without_anyons(self) -> Self:
        """The empty lattice, with the same translations."""
        ours = self.symmetry
        symmetry = Symmetry(ours.system.without_anyons(), ours.resolved, ours.magnetic)
        return dataclasses.replace(self, symmetry=symmetry)

    def advice(self) -> str:
        """What would make a job smaller."""
        system, ways = self.system, []
        if self.symmetry.resolved != system.lattice.periodic:
            ways.append("a momentum sector")
        elif system.encircles_an_end and system.count_configurations() == 1:
            ways.append("either momentum or `ends` but not both")
        if self.dtype == np.complex128:
            ways.append("dtype=complex64")
        return f"It would help to use {', '.join([*ways, 'more devices'])} or a smaller system."


def checked_dtype(dtype: object, platform: str) -> np.dtype:
    """A user's `dtype`, or for None the most precise one that can be had on the platform."""
    if dtype is None:
        if platform == "tpu":
            warnings.warn(
                "a TPU has no complex128, so this basis is complex64, good for about six digits. "
                "Pass dtype=complex64 to say that you know.",
                stacklevel=4,
            )
        return np.dtype(np.complex128 if has_64_bits() and platform != "tpu" else np.complex64)
    try:
        chosen = np.dtype(dtype)  # type: ignore[call-overload]
    except TypeError:
        raise TypeError(f"dtype must be complex128 or complex64, got {dtype!r}") from None
    if chosen not in (np.complex64, np.complex128):
        raise ValueError(f"dtype must be complex128 or complex64, got {chosen}")
    if chosen == np.complex128 and platform == "tpu":
        raise ValueError(
            "a TPU has no complex128: use dtype=complex64, or a GPU, "
            "or the host with devices=jax.devices('cpu')"
        )
    require_precision(chosen)
    return chosen
