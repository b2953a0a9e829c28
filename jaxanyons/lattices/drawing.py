"""A picture of a lattice."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from .lattice import Lattice


def draw_lattice(lattice: "Lattice", ax: Any = None) -> Any:
    import matplotlib.pyplot as plt
    from matplotlib.collections import LineCollection

    ax = ax or plt.subplots()[1]
    links, vectors = lattice._links, lattice._vectors
    segments = np.stack([links.origin, links.origin + links.step], axis=-2) @ vectors
    wraps = links.winding.any(axis=-1)
    for chosen, style in ((~wraps, "solid"), (wraps, "dotted")):
        lines = segments[chosen & links.exists]
        ax.add_collection(LineCollection(list(lines), colors="0.6", linestyles=style, zorder=1))
    ax.scatter(*(lattice._positions @ vectors).T, s=18, color="0.15", zorder=2)

    cell = np.array(lattice.sites)
    high = (cell.min(axis=0) + cell.max(axis=0) - 1) / 2 + lattice.size
    for axis in np.flatnonzero(lattice.periodic):
        start = high.copy()
        start[1 - axis] -= lattice.size[1 - axis]
        seam = np.array([start, high]) @ vectors
        ax.plot(*seam.T, "--", color=f"C{3 * axis}", label=f"{'xy'[axis]} seam")
    if any(lattice.periodic):
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    ax.set(aspect="equal", title=str(lattice))
    ax.margins(0.1)
    ax.set_axis_off()
    return ax
