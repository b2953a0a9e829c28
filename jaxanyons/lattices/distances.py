"""Distances between sites, across the periodic boundaries where that is shorter.

They compare as exact numbers do: r == 1 / sqrt(3), however that root is rounded.
"""

import math
import operator
from collections.abc import Callable
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np

from .lattice import Lattice

Value = TypeVar("Value")
# A smaller relative difference between two distances comes from rounding.
SAME = 1e-12
# How many floats to either side another spelling of a root may lie.
_STEPS = 4
_COMPARISONS = np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal
# Enough for the squared distances of sites at halves, thirds, quarters and sixths of a cell.
_LARGEST_DENOMINATOR = 144


def nearest_distances(lattice: Lattice, sites: np.ndarray) -> tuple[list[float], np.ndarray]:
    """The distinct distances, ascending, from `sites` to the nearest image of every site.

    Also which of them each pair has, flattened from (len(sites), n_sites). Distances that are
    equal in exact arithmetic are one number, so that no function of them can break a symmetry.
    """
    values, places = np.unique(_computed(lattice, sites).ravel(), return_inverse=True)
    is_new = np.diff(values, prepend=-1) > SAME * values
    return list(map(_simplest, values[is_new].tolist())), (np.cumsum(is_new) - 1)[places]


def _computed(lattice: Lattice, sites: np.ndarray) -> np.ndarray:
    vectors, size = lattice.vectors, np.array(lattice.size)
    x, y, s = np.indices((*size, len(lattice.sites))).reshape(3, -1)
    # Whole cells are kept apart from places in the cell, so that wrapping them costs no digits.
    cells, within = (
        own - own[sites, None] for own in (np.stack([x, y], axis=1), np.array(lattice.sites)[s])
    )
    across, up = size[:, None] * vectors
    # In a slanted strip the nearest image may be several periods away.
    height = abs(np.linalg.det([across, up])) / np.linalg.norm(up)
    reach = int(1 + np.linalg.norm([across, up], axis=1).sum() / height) * lattice.periodic[0]
    nearest = np.full(cells.shape[:2], np.inf)
    for turns in range(-reach, reach + 1):
        images = cells + np.array([turns * size[0], 0.0])
        if lattice.periodic[1]:
            images[..., 1] -= size[1] * np.rint((images + within) @ (vectors @ up) / (up @ up))
        np.minimum(nearest, np.linalg.norm((images + within) @ vectors, axis=-1), out=nearest)
    return nearest


def _simplest(distance: float) -> float:
    """The short decimal, the fraction or the root of one that it stands for, if there is one.

    So math.floor(r), say, does not fall short of a whole distance.
    """
    fraction, square = (
        Fraction(x).limit_denominator(_LARGEST_DENOMINATOR) for x in (distance, distance**2)
    )
    candidates = float(f"{distance:.6g}"), float(fraction), math.sqrt(square)
    return next((r for r in candidates if abs(r - distance) <= SAME * distance), distance)


class Rounded(float):
    """A float that equals those within rounding of it. Arithmetic on it gives another.

    Attributes:
        spelling: the float whose hash it has.
        looked_up, found: whether its hash was taken, and whether it then proved equal to a key.
    """

    spelling: float | None = None
    looked_up = found = False

    def __hash__(self) -> int:
        self.looked_up = True
        return hash(float(self) if self.spelling is None else self.spelling)

    def __abs__(self) -> "Rounded":
        return Rounded(abs(float(self)))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc in _COMPARISONS and method == "__call__":
            pairs = zip(inputs, inputs[::-1], strict=True)
            inputs = tuple(self._beside(other) if own is self else own for own, other in pairs)
        return _rounded(getattr(ufunc, method)(*map(_plain, inputs), **options))

    def __array_function__(
        self, function: Callable[..., Any], _: object, arguments: tuple[Any, ...], options: Any
    ) -> Any:
        if function is np.isin and len(arguments) == 2 and arguments[0] is self:
            return np.any(self == np.asarray(arguments[1])) != options.get("invert", False)
        return function(*map(_plain, arguments), **{k: _plain(v) for k, v in options.items()})

    def _beside(self, other: Any) -> Any:
        """Its value, or that of `other` wherever they are the same but for rounding."""
        if not isinstance(other, int | float | np.number | np.ndarray):
            return float(self)
        same = np.isclose(float(self), _plain(other), SAME, 0)
        self.found |= self.looked_up and bool(same.any())
        if same.ndim:
            return np.where(same, other, float(self))
        return _plain(other if same else self)


def _plain(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    return float(value) if isinstance(value, Rounded) else value


def _rounded(value: Any) -> Any:
    return Rounded(value) if isinstance(value, float) else value


def _comparison(compare: Callable[[Any, Any], Any]) -> Callable[[Rounded, Any], Any]:
    return lambda self, other: compare(self._beside(other), _plain(other))


def _arithmetic(operation: Callable[..., Any], order: int) -> Callable[..., Any]:
    return lambda *operands: _rounded(operation(*map(_plain, operands[::order])))


for _name in ("eq", "ne", "lt", "le", "gt", "ge"):
    setattr(Rounded, f"__{_name}__", _comparison(getattr(operator, _name)))
for _name in ("add", "sub", "mul", "truediv", "pow"):
    setattr(Rounded, f"__{_name}__", _arithmetic(getattr(operator, _name), 1))
    setattr(Rounded, f"__r{_name}__", _arithmetic(getattr(operator, _name), -1))


def value_at(function: Callable[[float], Value], distance: float) -> Value:
    """function(distance), for a `Rounded` one.

    A dict or a set compares only keys of the same hash. So where the function looks the distance
    up in vain, it is called again with the hash of each neighbouring float.
    """
    for steps in sorted(range(-_STEPS, _STEPS + 1), key=abs):
        r = Rounded(distance)
        r.spelling = float((np.float64(distance).view(np.int64) + steps).view(np.float64))
        try:
            value = function(r)
        except KeyError:
            if not r.looked_up or r.found:
                raise
            continue
        if r.found or not r.looked_up:
            return value
    return function(Rounded(distance))
