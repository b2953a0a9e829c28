"""What the analyses share: a check on arrays of real numbers, and axes to draw on."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def real_array(name: str, values: object) -> np.ndarray:
    """`values` as a host array of finite real numbers."""
    array = np.asarray(values)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be real numbers, got {values!r:.60}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but has NaN or infinite entries")
    return array


def axes(ax: "Axes | None") -> "Axes":
    """`ax`, or for None the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots()[1]
