"""A user's numbers of flux quanta, checked."""

from collections.abc import Collection, Mapping

import numpy as np

from ..arrays.numbers import real_array
from ..arrays.traced import check_or_nan, is_traced, numpy_for
from ..common.types import Array
from ..lattices.lattice import Lattice
from ..models.model import AnyonModel

# A number of flux quanta counts as whole within this.
WHOLE_QUANTA = 1e-9
# By the bits of a float: the most quanta that leave a phase with ten digits, or with four.
_MOST_QUANTA = {64: 10**6, 32: 10**3}


def checked_quanta(name: str, given: object) -> Array:
    """A user's numbers of flux quanta."""
    quanta = real_array(name, given)
    most = _MOST_QUANTA[np.finfo(quanta.dtype).bits]
    error = f"{name} is at most {most:,} flux quanta, beyond which rounding spoils the phases"
    return check_or_nan(
        (numpy_for(quanta).abs(quanta) <= most).all(), quanta, f"{error}; got {given!r:.60}"
    )


def checked_fields(
    model: AnyonModel, lattice: Lattice, field: object, named: Collection[int]
) -> tuple[float, ...]:
    """A user's field, for each charge of the model. A mapping may have the `named` charges."""
    charges = range(len(model.charges))
    if not isinstance(field, Mapping):
        return (_checked_field(lattice, field),) * len(charges)
    given = {model.charge_index(name): own for name, own in field.items()}
    if len(given) < len(field):
        raise ValueError(f"field names a charge twice: {', '.join(map(repr, field))}")
    if absent := [model.charges[a] for a in given if a not in named]:
        raise ValueError(f"field names the charge {absent[0]!r}, but no anyon has that charge")
    return tuple(_checked_field(lattice, given.get(a, 0)) for a in charges)


def _checked_field(lattice: Lattice, given: object) -> float:
    if is_traced(given):
        raise TypeError("the field of a Basis cannot be traced: in real space, give it to hopping")
    if (array := checked_quanta("field", given)).shape:
        raise ValueError(f"field must be a number, got shape {array.shape}")
    quanta = float(array)
    if not all(lattice.periodic):
        return quanta
    if abs(quanta - round(quanta)) >= WHOLE_QUANTA:
        raise ValueError(f"a torus holds a whole number of flux quanta, got {given}")
    return round(quanta)
