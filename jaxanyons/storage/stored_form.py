"""What a file needs of a space and of an operator, beyond what a solver sees."""

from collections.abc import Mapping
from typing import Protocol, cast

import jax
import numpy as np
from scipy import sparse

from ..common.types import Json
from ..interface.protocols import LinearMap, VectorSpace, vector_space
from ..runtime.transfers import LazyArray


class StoredSpace(VectorSpace, Protocol):
    def describe(self) -> dict[str, Json]:
        """What identifies the basis: model data, lattice, anyons and sector."""

    def stored_layout(self) -> dict[str, np.ndarray]:
        """Arrays that say what each entry of a stored vector means. Store them beside it."""

    def to_stored(self, vector: jax.Array) -> LazyArray:
        """Working to stored, which depends on no device or kernel. Every process must read it."""

    def from_stored(self, stored: LazyArray, layout: Mapping[str, np.ndarray]) -> jax.Array: ...

    def chosen_basis(self) -> sparse.csr_array:
        """In columns, the states that the last entries of a flat state stand for."""

    def in_sector(self, key: object) -> "StoredSpace": ...


class StoredMap(LinearMap, Protocol):
    @property
    def space(self) -> StoredSpace: ...

    def describe(self) -> dict[str, Json]:
        """What identifies the terms and their couplings."""


def stored_space(basis: object) -> StoredSpace:
    return cast(StoredSpace, vector_space(basis))
