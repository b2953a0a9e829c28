"""The phases that fluxes and a magnetic field give to the bonds."""

from collections.abc import Sequence

import jax
import numpy as np

from ..arrays.traced import check_or_nan, in_precision, is_traced, numpy_for
from ..common.types import Array
from ..configurations.system import WHOLE_QUANTA, checked_quanta
from ..space.sector import Sector
from ..symmetry.group import Symmetry
from .bonds import per_charge


def peierls_phases(sector: Sector, flux: object, fields: Sequence[Array]) -> Array:
    """e^(iφ) along each bond, (species, Lx, Ly, bonds per cell), over one period."""
    symmetry, fluxes = sector.symmetry, checked_fluxes(sector, flux)
    steps = symmetry.one_period(symmetry.lattice.links.step) / np.array(symmetry.lattice.size)
    of_flux = (fluxes[:, None, None, None] * steps[None].astype(fluxes.dtype)).sum(axis=-1)
    quanta = of_flux + numpy_for(fields).stack(fields)[:, None, None, None] * _areas(symmetry)[None]
    # Whole quanta go first, so that rounding to a lower precision costs no more than it must.
    xp = numpy_for(quanta)
    fraction = quanta if xp is np else quanta - xp.rint(quanta)
    return xp.exp(2j * np.pi * in_precision(fraction, sector.dtype))


def checked_fluxes(sector: Sector, flux: object) -> Array:
    """(species, 2)."""
    given = per_charge(sector.system, "flux", flux, (0, 0))
    pairs = [checked_quanta("flux", pair) for pair in given.values()]
    if any(pair.shape != (2,) for pair in pairs):
        raise ValueError(f"flux must be a pair (Φx, Φy) or {{charge: pair}}, got {flux!r}")
    fluxes = numpy_for(pairs).stack(pairs)
    if sector.symmetry.order > 1 and (is_traced(fluxes) or fluxes.any()):
        raise ValueError(
            f"a {'traced ' * is_traced(fluxes)}flux breaks the rotation, which this sector needs. "
            "Build the Basis with no rotation."
        )
    for axis in np.flatnonzero(np.logical_not(sector.system.lattice.periodic)).tolist():
        error = f"the lattice is open in {'xy'[axis]}, so no flux can thread that way: got {flux!r}"
        fluxes = check_or_nan((fluxes[:, axis] == 0).all(), fluxes, error)
    return fluxes


def hopping_fields(symmetry: Symmetry, field: object) -> list[Array]:
    """A user's field for each species. None stands for that of the basis."""
    given = per_charge(symmetry.system, "field", field, None)
    return [_checked_field(symmetry, charge, own) for charge, own in given.items()]


def _checked_field(symmetry: Symmetry, charge: int, given: object) -> Array:
    system = symmetry.system
    field = checked_quanta("field", system.fields[charge] if given is None else given)
    if field.shape:
        raise ValueError(f"field must be a number, got shape {field.shape}")
    if not all(system.lattice.periodic):
        return field
    if symmetry.order > 1 and (is_traced(field) or abs(float(field)) >= WHOLE_QUANTA):
        raise ValueError("rotations are not supported in a magnetic field: leave out one of them")
    if any(symmetry.resolved):
        if is_traced(field) or abs(float(field) - system.fields[charge]) >= WHOLE_QUANTA:
            raise ValueError(
                f"{'a traced field' if is_traced(field) else f'field={given}'} breaks the "
                f"translation symmetry of this sector, which is built for field="
                f"{system.fields[charge]} on the charge {system.model.charges[charge]!r}. Give the "
                "field to the Basis, or leave out momentum."
            )
        return np.array(float(system.fields[charge]))
    field = _without_derivative(field) if is_traced(field) else field
    whole = abs(field - numpy_for(field).rint(field)) < WHOLE_QUANTA
    return check_or_nan(whole, field, f"a torus holds a whole number of flux quanta, got {given}")


@jax.custom_jvp
def _without_derivative(field: Array) -> Array:
    return field


def _refuse_derivative(fields: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    if not isinstance(tangents[0], jax.custom_derivatives.SymbolicZero):
        raise ValueError(
            "a torus holds a whole number of flux quanta, so there is no derivative by `field`. "
            "Take differences between whole fields, or use a cylinder or a disk."
        )
    return fields[0], tangents[0]


_without_derivative.defjvp(_refuse_derivative, symbolic_zeros=True)


def _areas(symmetry: Symmetry) -> np.ndarray:
    """∫A·dl / 2π for one quantum, in a Landau gauge that keeps a periodic direction uniform."""
    lattice = symmetry.lattice
    links = lattice.links
    middle, end = links.origin + links.step / 2, links.origin + links.step
    if lattice.periodic == (True, False):
        area = -middle[..., 1] * links.step[..., 0]
    else:
        area = middle[..., 0] * links.step[..., 1]
        area -= links.winding[..., 0] * lattice.size[0] * end[..., 1]
    if symmetry.magnetic:  # Y adds whole turns at the seam, whose rounding would hide that symmetry
        area = area[:, np.arange(lattice.size[1]) % (lattice.size[1] // symmetry.magnetic.gy)]
    return np.asarray(symmetry.one_period(area)) / np.prod(lattice.size)
