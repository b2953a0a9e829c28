"""What the commands print and write."""

import argparse
import contextlib
import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._version import __version__
from ..common.arguments import split_key
from ..common.files import atomic_write
from ..common.types import SectorKey
from ..operators.operator import Operator
from ..space.basis import sector_of
from ..storage import archive
from ..symmetry.group import Symmetry
from . import building

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_OUTPUTS = {"output": True, "plot": True, "checkpoint": False, "cache": False}  # is it a file?


class _Abandoned(Exception):
    """Ends a write that has begun well."""


def require_writable(arguments: argparse.Namespace) -> None:
    """Open each output's temporary file before the work. Permission bits would not tell.

    It is dropped at once, so that a run that is killed leaves none behind.
    """
    taken: dict[Path, str] = {}
    for flag in (own for own in _OUTPUTS if getattr(arguments, own, None) is not None):
        given = archive.checked_path(f"--{flag}", getattr(arguments, flag))
        if flag == "plot" and given.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
            raise ValueError(f"--plot must end in .png, .pdf, .svg or .jpg, got {given}")
        if (other := taken.setdefault(path := Path(os.path.realpath(given)), flag)) != flag:
            raise ValueError(f"--{other} and --{flag} are the same path: {given}")
        try:
            with contextlib.suppress(_Abandoned), contextlib.ExitStack() as stack:
                if not _OUTPUTS[flag]:  # a folder that is missing is made in a temporary one
                    old = next(own for own in (path, *path.parents) if os.path.lexists(own))
                    trial = stack.enter_context(tempfile.TemporaryDirectory(prefix=".", dir=old))
                    path = trial / path.relative_to(old) / "checkpoint.npz"
                    path.parent.mkdir(parents=True, exist_ok=True)
                os.write(stack.enter_context(atomic_write(path)).fileno(), b"trial")
                raise _Abandoned
        except OSError as error:
            cause = (error.__cause__ if isinstance(error.__cause__, OSError) else error).strerror
            wanted = "a file in " * _OUTPUTS[flag] + "a folder that you can write to"
            raise ValueError(f"--{flag} must be {wanted}: {given} ({cause})") from None


def table(heading: Sequence[str], rows: Sequence[Sequence[object]], align: str = ">") -> str:
    cells = [list(map(str, row)) for row in (heading, *rows)]
    widths = [max(len(row[i]) for row in cells if i < len(row)) for i in range(len(heading))]
    lines = (
        "  ".join(f"{c:{align}{w}}" for c, w in zip(row, widths, strict=False)) for row in cells
    )
    return "\n".join(line.rstrip() for line in lines)


def sector_name(key: SectorKey) -> str:
    momentum, rotation = split_key(key)
    name = "real space" if momentum is None else f"({momentum[0]}, {momentum[1]})"
    return name + (f" m={rotation[0]} of {rotation[1]}" if rotation else "")


def sector_labels(keys: Sequence[SectorKey]) -> list[dict[str, object]]:
    """For JSON. If any sector has a rotation, all have, with (0, 1) for no turn."""
    pairs = list(map(split_key, keys))
    turns = any(rotation for _, rotation in pairs)
    return [{"momentum": k} | ({"rotation": own or (0, 1)} if turns else {}) for k, own in pairs]


def sector_table(
    heading: Sequence[str], rows: Sequence[Sequence[object]], sources: Sequence[SectorKey]
) -> str:
    """A `table` whose last column, if any sector is a copy, says of which."""
    if not any(sources):
        return table(heading, rows)
    lines = [
        [*row, *[""] * (len(heading) - len(row)), sector_name(source) if source else ""]
        for row, source in zip(rows, sources, strict=True)
    ]
    return table([*heading, "copied from"], lines)


def _title(symmetry: Symmetry) -> str:
    """It has the field where the momenta depend on it."""
    system = symmetry.system
    return (
        str(symmetry) if symmetry.magnetic else f"{system.describe_anyons()} on a {system.lattice}"
    )


def report(
    arguments: argparse.Namespace, symmetry: Symmetry, data: Mapping[str, object], text: str
) -> None:
    if not arguments.json:
        print(f"{_title(symmetry)}\n\n{text}")
        return
    identity = {**symmetry.identity(), "model": symmetry.system.model.name}
    print(archive.to_json({**data, "system": identity, "version": __version__}))


def by_sector(
    keys: Sequence[SectorKey],
    dims: Sequence[int],
    sources: Sequence[SectorKey],
    **rows: Sequence[np.ndarray],
) -> dict[str, np.ndarray]:
    """Arrays with a row for each sector, padded with NaN. A momentum of None is -1.

    `copied_from` has the row of each sector's source, or -1 if it was solved itself.
    """
    momenta, rotations = zip(*map(split_key, keys), strict=True)
    numbers = [[-1 if n is None else n for n in momentum or (None, None)] for momentum in momenta]
    arrays = {"momenta": np.array(numbers), "dims": np.array(dims)}
    if any(rotations):
        arrays["rotations"] = np.array([own or (0, 1) for own in rotations])
    places = {key: i for i, key in enumerate(keys)}
    arrays["copied_from"] = np.array([places[source] if source else -1 for source in sources])
    for name, values in rows.items():
        arrays[name] = np.full((len(values), max(map(len, values))), np.nan)
        for row, sector in zip(arrays[name], values, strict=True):
            row[: len(sector)] = sector
    return arrays


def write(
    arguments: argparse.Namespace,
    H: Operator,
    arrays: Mapping[str, np.ndarray],
    draw: Callable[["Figure"], object] | None = None,
) -> None:
    """Save --output and --plot, where they were asked for."""
    if arguments.output is not None:
        system = H.space.describe()
        if building.splits(arguments):
            system.pop("rotation", None)
        header: dict[str, object] = {"system": system}
        header |= {"terms": H.describe(), "parameters": vars(arguments)}
        archive.write(arguments.output, arguments.command, header, arrays)
    if draw is not None and arguments.plot is not None:
        from matplotlib.figure import Figure

        figure, path = Figure(layout="constrained"), Path(arguments.plot).expanduser()
        draw(figure)
        figure.suptitle(_title(sector_of(H.basis).symmetry), parse_math=False)
        with atomic_write(path) as file:
            figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
