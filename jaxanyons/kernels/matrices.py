"""The matrices of a term's entries, as padded tensors.

A sparse matrix is a sum of *layers*, each with at most one number in every row: a value, and
the column that it multiplies. A multiple of the identity has no layer, only a coefficient.
A *pair* is one layer of an entry, or the identity, together with that entry's coefficient.
"""

from typing import Generic, NamedTuple

import jax
import numpy as np

from ..arrays.gathers import SameArray, take
from ..common.types import Array

# A layer starts on a cache line, unless it is so short that the kernel copies it anyway.
_LINE_BYTES = 64


class Entries(NamedTuple, Generic[SameArray]):
    """What the kernels know of some entries. The native one reads the fields in this order."""

    coefficient: SameArray
    first_layer: SameArray
    layers: SameArray
    is_diagonal: SameArray  # whether the first layer is
    following: SameArray  # for a word in stages, the entry to apply next; or 0, as in padding


FIELDS = len(Entries._fields)


class Matrices(NamedTuple):
    """Coefficient i is couplings[coupling[i]] · characters[element[i]] · factor[i].

    Coefficient 0 is zero and layer 0 is the identity, so that pair 0 serves as padding.
    """

    coupling: jax.Array
    element: jax.Array
    factor: jax.Array
    pair_coefficient: jax.Array
    pair_layer: jax.Array
    entries: jax.Array  # (entries · FIELDS,): the `Entries`, one after another
    # These two are flat and real, since a TPU would copy them to reshape or to split them.
    offsets: jax.Array  # (layers · stride,): the columns, in bytes
    values: jax.Array  # (layers · stride · 2,): real and imaginary parts

    def entry(self, numbers: jax.Array) -> Entries[jax.Array]:
        return Entries(*(take(self.entries, FIELDS * numbers + i) for i in range(FIELDS)))

    def weights(self, characters: Array) -> jax.Array:
        """The coefficients if every coupling were 1."""
        return take(characters, self.element) * self.factor

    def coefficients(self, couplings: jax.Array, characters: Array) -> jax.Array:
        return take(couplings, self.coupling) * self.weights(characters)


def layer_stride(d: int, dtype: np.dtype) -> int:
    """The numbers from the start of one layer to the next."""
    line = _LINE_BYTES // dtype.itemsize if d > 2 else 1
    return -(-d // line) * line
