"""The sizes of a table's arrays, agreed among all that must run one compiled program.

Those are the devices of a system, and the tables of a term's single places.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from ..runtime.devices import Devices


class CommonSizes:
    """For each name, the largest sizes that were asked for so far."""

    def __init__(self, devices: Devices) -> None:
        self._devices, self._so_far = devices, dict[Hashable, np.ndarray]()

    def largest(
        self, name: Hashable, sizes: Sequence[Sequence[int | np.integer | np.bool_]]
    ) -> list[int]:
        """As `Devices.largest`, and with all the earlier calls of that name."""
        return self.own_largest(name, [np.array(self._devices.largest(sizes))]).tolist()

    def own_largest(self, name: Hashable, sizes: Sequence[np.ndarray]) -> np.ndarray:
        """The same within this process, for long arrays."""
        self._so_far[name] = np.max([*sizes, self._so_far.get(name, sizes[0])], axis=0)
        return self._so_far[name]
