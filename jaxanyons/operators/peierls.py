"""The phases that fluxes and a magnetic field give to the bonds."""

import numpy as np

from ..arrays.numbers import real_array
from ..arrays.traced import in_precision, is_traced, numpy_for, provided
from ..basis.sector import Sector
from ..common.types import Array
from ..lattices import geometry
from .bonds import one_period, per_charge


def peierls_phases(sector: Sector, flux: object, field: object) -> Array:
    """e^(iφ) along each bond, (species, Lx, Ly, bonds per cell), over one period."""
    fluxes, fields = _fluxes(sector, flux), per_charge(sector.system, "field", field, 0)
    by_species = [_field_turns(sector, own) for own in fields.values()]
    field_turns = numpy_for(by_species).stack(by_species)
    steps = one_period(sector.system, geometry.links(sector.system.lattice).step) / np.array(
        sector.system.lattice.size
    )
    turns = (fluxes[:, None, None, None] * steps.astype(fluxes.dtype)).sum(axis=-1) + field_turns
    # Whole turns go first, so that rounding to a lower precision costs no more than it must.
    xp = numpy_for(turns)
    return xp.exp(
        2j * np.pi * in_precision(turns if xp is np else turns - xp.rint(turns), sector.dtype)
    )


def _fluxes(sector: Sector, flux: object) -> Array:
    """(species, 2)."""
    given = per_charge(sector.system, "flux", flux, (0, 0))
    pairs = [real_array("flux", pair) for pair in given.values()]
    if any(pair.shape != (2,) for pair in pairs):
        raise ValueError(f"flux must be a pair (Φx, Φy) or {{charge: pair}}, got {flux!r}")
    fluxes = numpy_for(pairs).stack(pairs)
    for axis in np.flatnonzero(np.logical_not(sector.system.lattice.periodic)).tolist():
        error = f"the lattice is open in {'xy'[axis]}, so no flux can thread that way: got {flux!r}"
        fluxes = provided((fluxes[:, axis] == 0).all(), fluxes, error)
    return fluxes


def _field_turns(sector: Sector, given: object) -> Array:
    """∫A·dl / 2π along each bond, in a Landau gauge that keeps the periodic direction uniform."""
    lattice, field = sector.system.lattice, real_array("field", given)
    if field.shape:
        raise ValueError(f"field must be a number, got shape {field.shape}")
    if all(lattice.periodic):
        if any(sector.system.translations) and (is_traced(field) or field != 0):
            raise ValueError(
                "a field on a torus breaks the translation symmetry that a momentum sector needs: "
                "leave out momentum, or use a cylinder"
            )
        whole = abs(field - numpy_for(field).rint(field)) < 1e-9
        field = provided(whole, field, f"a torus holds a whole number of flux quanta, got {given}")
    links = geometry.links(lattice)
    middle, end = links.origin + links.step / 2, links.origin + links.step
    if lattice.periodic == (True, False):
        area = -middle[..., 1] * links.step[..., 0]
    else:
        area = middle[..., 0] * links.step[..., 1]
        area -= links.winding[..., 0] * lattice.size[0] * end[..., 1]
    area = one_period(sector.system, area) / np.prod(lattice.size)
    return field * area
