"""Draws the manual's diagrams into docs/figures. `make tutorial` runs it."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxanyons as ja

Point = tuple[float, float]
ANYON, LABEL, MOVER = "C0", "C1", "C3"


def panels(widths: Sequence[float], height: float) -> tuple[Figure, list[Axes]]:
    size, options = (sum(widths), height), {"width_ratios": widths, "layout": "constrained"}
    figure, axes = plt.subplots(1, len(widths), figsize=size, squeeze=False, **options)
    for ax in axes[0]:
        ax.set_aspect("equal")
        ax.set_axis_off()
    return figure, list(axes[0])


def line(ax: Axes, points: Sequence[Point], colour: str, style: str = "-") -> None:
    ax.plot(*np.transpose(points), style, color=colour, linewidth=2.2)


def text(ax: Axes, x: float, y: float, words: str, colour: str = "black", size: int = 13) -> None:
    ax.text(x, y, words, color=colour, fontsize=size, ha="center", va="center")
    ax.update_datalim([(x, y)])


def anyon(ax: Axes, x: float, y: float, name: str, colour: str = ANYON) -> None:
    ax.plot(x, y, "o", color=colour, markersize=21, zorder=4, clip_on=False)
    ax.text(x, y, name, color="white", fontsize=12, ha="center", va="center", zorder=5)


def arrow(ax: Axes, start: Point, end: Point, gap: float = 12) -> None:
    style = {"arrowstyle": "-|>", "color": MOVER, "linewidth": 2.2, "shrinkA": gap, "shrinkB": gap}
    ax.annotate("", end, start, arrowprops=style | {"mutation_scale": 18}, zorder=3)


def tree() -> Figure:
    figure, (ax,) = panels([3.6], 2.7)
    joints = [(i / 2, -i / 2) for i in range(4)]
    line(ax, joints[:2], ANYON)
    line(ax, [*joints[1:], (1.5, -2.1)], LABEL)
    for i, (x, y) in enumerate(joints):
        line(ax, [(i, 0), (x, y)], ANYON)
        anyon(ax, i, 0, f"$a_{i + 1}$")
        if i:
            text(ax, x - 0.03 - 0.2 * (i == 3), y - 0.4, f"$f_{i}$", LABEL)
    text(ax, 2.3, -1.9, "total charge", LABEL, 11)
    return figure


def path() -> Figure:
    figure, (ax,) = panels([4.8], 1.6)
    line(ax, [(0, 0), (5, 0)], LABEL)
    for i in range(5):
        text(ax, i + 0.5, -0.25, f"$x_{i}$", LABEL)
        if i:
            line(ax, [(i, 0), (i, 0.9)], ANYON)
            anyon(ax, i, 0.9, f"$a_{i}$")
    ax.margins(0.02, 0.2)
    return figure


def seams() -> Figure:
    figure, (ax,) = panels([5.6], 3.2)
    ja.lattices.square(4, 3).plot(ax)
    ax.set_title("")
    for number, site in enumerate([(0, 0), (1, 2), (3, 1)], 1):
        anyon(ax, *site, str(number))
    arrow(ax, (3, 1), (4.1, 1))
    arrow(ax, (1, 2), (1, 3.1))
    text(ax, 4.0, 1.3, "to (0, 1)", MOVER, 10)
    text(ax, 1.55, 2.8, "to (1, 0)", MOVER, 10)
    return figure


def hop() -> Figure:
    """The tilt is exaggerated."""
    figure, (plane, braid) = panels([4.2, 3.4], 3)
    tilted = {(x, y): (x + 0.25 * y, y) for x, y in np.ndindex(3, 3)}
    for first, second in itertools.combinations(tilted, 2):
        if np.abs(np.subtract(first, second)).sum() == 1:
            plane.plot(*np.transpose([tilted[first], tilted[second]]), ".-", color="0.75")
    for name, site in (("a", (0, 1)), ("b", (0, 2)), ("c", (1, 0))):
        x, y = tilted[site]
        anyon(plane, x, y, f"${name}$", MOVER if name == "a" else ANYON)
        plane.plot([x, x], [y, -0.5], ":", color="0.4")
        text(plane, x, -0.7, f"${name}$")
    arrow(plane, tilted[0, 1], tilted[1, 1], gap=3)
    plane.set_title("$a$ hops below $b$ and above $c$", fontsize=11)

    # Time runs upwards. The anyon that is lower in the plane is drawn in front.
    u = np.linspace(0, 1, 50)
    swap = (1 - np.cos(np.pi * u)) / 2
    strands = [(1 - swap, u, ANYON), (swap, u, MOVER), (1 + swap, 1 + u, MOVER)]
    for x, y, colour in [*strands, (2 - swap, 1 + u, ANYON)]:
        braid.plot(x[5:-5], y[5:-5], color="white", linewidth=9)
        braid.plot(x, y, color=colour, linewidth=2.2)
    line(braid, [(2, 0), (2, 1)], ANYON)
    line(braid, [(0, 1), (0, 2)], ANYON)
    for x, (before, after) in enumerate(zip("abc", "bca", strict=True)):
        text(braid, x, -0.2, f"${before}$")
        text(braid, x, 2.2, f"${after}$")
    text(braid, 2.9, 0.5, "counter-\nclockwise", size=10)
    text(braid, 2.9, 1.5, "clockwise", size=10)
    braid.set_title("its braid, with time upwards", fontsize=11)
    braid.set_xlim(-0.2, 3.5)
    return figure


DIAGRAMS = (tree, path, seams, hop)

if __name__ == "__main__":
    for draw in DIAGRAMS:
        draw().savefig(Path(__file__).parents[1] / "figures" / f"{draw.__name__}.png", dpi=100)
