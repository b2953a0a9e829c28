"""H as a sum of single terms and products, so that those which do not change can be set apart."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import jax
from jax.tree_util import PyTreeDef

from ...common.types import Array
from ...interface.protocols import LinearMap


class Value(LinearMap, Protocol):
    """An operator, as `evolve` takes it apart. The last two methods read no number."""

    def distance(self, other: Self) -> Array:
        """‖H - other‖ from above; 0 for the same."""

    def __add__(self, other: Self) -> Self: ...

    def __rmul__(self, factor: Array | complex) -> Self: ...

    def summands(self) -> Sequence[Self]:
        """Operators that add up to it, with the same leaves."""

    def coupling_groups(self) -> list[list[Array]]:
        """Its complex leaves, in groups. It is linear in one group, if no other has its leaves."""


class Summand(NamedTuple):
    """Its `places` say which leaves of H it has.

    Attributes:
        changing: the couplings of those groups in which any changes.
        degree: at least its degree as a polynomial in those. If that is 1, it is linear in them.
    """

    places: Value
    changing: list[int]
    degree: int

    def of(self, leaves: Sequence[Array]) -> Value:
        """The operator, given all the leaves of H."""
        return jax.tree.map(leaves.__getitem__, self.places)


def summands(structure: PyTreeDef, changes: Sequence[bool]) -> list[Summand]:
    """Those of an H with that `structure`. `changes` has an entry for each leaf."""
    found = []
    for places in jax.tree.unflatten(structure, range(len(changes))).summands():
        groups = [group for group in places.coupling_groups() if any(changes[i] for i in group)]
        found.append(Summand(places, sorted({i for group in groups for i in group}), len(groups)))
    return found
