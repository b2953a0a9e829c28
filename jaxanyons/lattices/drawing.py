"""The parts of a lattice's picture. Matplotlib is slow to import, so it loads on first use."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .cell import Position
from .links import Links

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def blank_axes(ax: "Axes | None", title: str) -> "Axes":
    """`ax`, or new axes, with no frame and one scale for x and y."""
    import matplotlib.pyplot as plt

    ax = ax or plt.subplots()[1]
    ax.set(aspect="equal", title=title)
    ax.margins(0.1)
    ax.set_axis_off()
    return ax


def draw_graph(ax: "Axes", positions: np.ndarray, links: Links, vectors: np.ndarray) -> None:
    """The sites and the bonds. Bonds that cross a seam are dotted."""
    from matplotlib.collections import LineCollection

    segments = np.stack([links.origin, links.origin + links.step], axis=-2) @ vectors
    wraps = links.winding.any(axis=-1)
    for chosen, style in ((~wraps, "solid"), (wraps, "dotted")):
        lines = segments[chosen & links.exists]
        ax.add_collection(LineCollection(list(lines), colors="0.6", linestyles=style, zorder=1))
    x, y = (positions @ vectors).T
    ax.scatter(x, y, s=18, color="0.15", zorder=2)


def draw_seams(
    ax: "Axes",
    sites: Sequence[Position],
    size: tuple[int, int],
    periodic: tuple[bool, bool],
    vectors: np.ndarray,
) -> None:
    """A dashed line where each periodic direction closes, midway between the cells' `sites`."""
    cell = np.array(sites)
    high = (cell.min(axis=0) + cell.max(axis=0) - 1) / 2 + size
    for axis in np.flatnonzero(periodic):
        start = high.copy()
        start[1 - axis] -= size[1 - axis]
        seam = np.array([start, high]) @ vectors
        ax.plot(*seam.T, "--", color=f"C{3 * axis}", label=f"{'xy'[axis]} seam")
    if any(periodic):
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
