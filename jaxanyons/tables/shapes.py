"""The sizes of a table's arrays, agreed among all that must run one compiled program.

Those are the devices of a system, and the tables of a term's single places.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from ..arrays.gathers import padded
from ..runtime.devices import Devices


class CommonSizes:
    """For each name, the largest sizes that were asked for so far."""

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
