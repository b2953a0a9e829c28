"""From the symbols in a file to a checked model that is accurate to machine precision."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..builtin import listed_move
from ..checks import check
from ..equations import System
from ..model import AnyonModel
from ..polish import fix_vacuum_gauge, polish

# Six-digit values leave residuals of a few 1e-6. Anything above this is a wrong entry.
TOLERANCE = 5e-5
# Data that are this good are kept as they are.
_EXACT = 2e-14
# Data that are worse than this were visibly rounded, and the user is told.
_NOTICEABLE = 1e-11


class Symbols(NamedTuple):
    """What a reader found: checked fusion rules, and each F- and R-matrix by its labels."""

    name: str
    charges: Sequence[str]
    rules: np.ndarray
    matrices: Mapping[tuple[int, ...], np.ndarray]
    braided: bool
    doubt: str = ""  # what the user should hear of, though the file can be read


def checked_model(symbols: Symbols, source: str) -> AnyonModel:
    """The model of `symbols`. Errors and warnings begin with `source`."""
    if symbols.doubt:
        warnings.warn(f"{source}: {symbols.doubt}", stacklevel=3)
    system = System(symbols.rules, symbols.braided)

    def model(entries: np.ndarray) -> AnyonModel:
        moves = partial(listed_move, system.matrices(entries))
        return AnyonModel._build(
            *symbols[:3], moves, moves, braided=symbols.braided, built_in=False
        )

    entries = np.concatenate([symbols.matrices[key].ravel() for key in system.blocks])
    entries = fix_vacuum_gauge(system, entries.astype(complex))
    try:
        accuracy = given = check(model(entries), TOLERANCE, system)
        if given > _EXACT:
            entries = polish(system, entries)
            accuracy = check(model(entries), TOLERANCE, system)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    if given > _NOTICEABLE:
        outcome = (
            f"They were refined to the nearest exact solution, and now hold to {accuracy:.0e}."
            if accuracy < _NOTICEABLE
            else "The model is too large to refine. F and R were made unitary, but energies are "
            f"accurate only to about {accuracy:.0e} of the hopping; give more digits for more."
        )
        warnings.warn(
            f"{source}: the values are rounded, and satisfy the consistency equations only to "
            f"{given:.0e}. {outcome}",
            stacklevel=3,
        )
    return model(entries)
