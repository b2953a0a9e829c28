"""Names for the types that all layers share. Input that has yet to be checked is an `object`."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np

if TYPE_CHECKING:
    import jax

# On the host or on a device; possibly traced.
Array: TypeAlias = Union[np.ndarray, "jax.Array"]
# One real number, likewise.
Real: TypeAlias = Union[float, np.ndarray, "jax.Array"]
# What a user may give for numbers: one number, an array, or nested lists.
Numbers: TypeAlias = Union[complex, np.generic, np.ndarray, "jax.Array", Sequence["Numbers"]]
# (nx, ny), with None for a direction that is not resolved.
Momentum: TypeAlias = tuple[int | None, int | None]
# As a user may give it: a pair, or one integer where one direction is periodic.
MomentumLike: TypeAlias = Sequence[int | None] | np.ndarray | int | None
# (m, n): the sector m of the turn by 2π/n. A user may give m alone.
Rotation: TypeAlias = tuple[int, int]
RotationLike: TypeAlias = Sequence[int] | np.ndarray | int | None
# What names a sector: its momentum, alone or with its rotation.
SectorKey: TypeAlias = Momentum | tuple[Momentum | None, Rotation] | None
# A charge by its name or its number; in a product of models, a pair of those.
Charge: TypeAlias = str | float | tuple["Charge", ...]
Json: TypeAlias = bool | int | float | str | Sequence["Json"] | Mapping[str, "Json"] | None
PathLike: TypeAlias = str | os.PathLike[str]
