"""What the commands print and write."""

import argparse
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from .._files import atomic_write
from .._version import __version__
from ..basis.system import System
from ..operators.operator import Operator
from ..storage import archive


def table(heading: Sequence[str], rows: Sequence[Sequence[Any]], align: str = ">") -> str:
    cells = [list(map(str, row)) for row in (heading, *rows)]
    widths = [max(len(row[i]) for row in cells if i < len(row)) for i in range(len(heading))]
    lines = (
        "  ".join(f"{c:{align}{w}}" for c, w in zip(row, widths, strict=False)) for row in cells
    )
    return "\n".join(line.rstrip() for line in lines)


def sector_name(momentum: Any) -> str:
    return "real space" if momentum is None else f"({momentum[0]}, {momentum[1]})"


def report(
    arguments: argparse.Namespace, system: System, data: Mapping[str, Any], text: str
) -> None:
    if not arguments.json:
        print(f"{system.describe_anyons()} on a {system.lattice}\n\n{text}")
        return
    identity = {**system.identity(), "model": system.model.name}
    print(archive.to_json({**data, "system": identity, "version": __version__}))


def require_writable(arguments: argparse.Namespace) -> None:
    """Find a mistyped path before the run, not after it."""
    for flag in ("output", "plot"):
        if (name := getattr(arguments, flag, None)) is None:
            continue
        path = archive.checked_path(f"--{flag}", name)
        if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError(f"--{flag} must be a file in a folder that you can write to: {path}")
        if flag == "plot" and path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
            raise ValueError(f"--plot must end in .png, .pdf, .svg or .jpg, got {path}")


def write(
    arguments: argparse.Namespace,
    H: Operator,
    arrays: Mapping[str, Any],
    draw: Callable[[Any], Any] | None = None,
) -> None:
    """Save --output and --plot, where they were asked for."""
    if arguments.output is not None:
        header = {"system": H._system(), "terms": H._terms(), "parameters": vars(arguments)}
        archive.write(arguments.output, arguments.command, header, arrays)
    if draw is not None and arguments.plot is not None:
        from matplotlib.figure import Figure

        figure, path = Figure(layout="constrained"), Path(arguments.plot).expanduser()
        draw(figure)
        figure.suptitle(f"{H._space.system.describe_anyons()} on a {H.basis.lattice}")
        with atomic_write(path) as file:
            figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
