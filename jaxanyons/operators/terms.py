"""The terms of a Hamiltonian. Their couplings may be traced, and changing one rebuilds nothing."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..basis.basis import Basis
from .couplings import checked, is_traced, nearly_equal, numpy_for, provided
from .diagonal import repulsion_table
from .operator import Operator
from .tables import table


def hopping(basis: Basis, t: Any = 1.0, *, flux: Any = (0, 0), field: Any = 0) -> Operator:
    """H = -Σ_bonds (t e^(iφ) hop + h.c.), where each hop braids the anyons that it passes.

    Args:
        t: a number, one for each bond of the cell, or (Lx, Ly, bonds per cell); (L,) for a
            chain. A complex value is the amplitude along the bond's own direction.
        flux: (Φx, Φy) in flux quanta, spread evenly over the bonds, or {charge: (Φx, Φy)}. One
            particle on the square lattice has E = -2t Σ cos(2π(n - Φ)/L).
        field: a uniform magnetic field of field / (Lx Ly) flux quanta per cell, so that a
            counter-clockwise loop round a cell gains exp(2πi field / (Lx Ly)). On a torus it must
            be an integer.

    Example:
        >>> import jaxanyons as ja
        >>> basis = ja.Basis(ja.models.semion(), ja.lattices.square(4, 3), 2)
        >>> ja.hopping(basis, t=(1, 0.5), flux=(0.25, 0)).shape
        (132, 132)
    """
    require_basis(basis)
    forward = -_per_bond(basis, "t", t) * _phases(basis, flux, field)
    xp = numpy_for(forward)
    amplitudes = xp.stack([forward, xp.conj(forward)], axis=-1)
    return Operator._term(basis, "hopping", amplitudes, table(basis._space, None))


def repulsion(basis: Basis) -> Operator:
    """Σ_bonds n_i n_j, counting anyons of every charge."""
    require_basis(basis)
    return Operator._term(basis, "repulsion", np.ones(()), repulsion_table(basis._space))


def potential(basis: Basis, values: Any) -> Operator:
    """Σ_sites v_i n_i. `values` is a number, or has the lattice's shape; (L,) for a chain."""
    require_basis(basis)
    values, lattice = checked("values", values), basis.lattice
    xp = numpy_for(values)
    if values.shape == lattice.shape[:1] and lattice.shape[1:] == (1,):
        values = values[:, None]
    if values.shape not in ((), lattice.shape):
        raise ValueError(
            f"values must have the lattice's shape {lattice.shape}, got {values.shape}"
        )
    values = xp.broadcast_to(values, lattice.shape).reshape(*lattice.size, -1)
    values = xp.broadcast_to(_invariant(basis, "the potential", values), values.shape)
    return Operator._term(basis, "potential", values.ravel(), basis._space.sites)


def fusion_projector(basis: Basis, charge: Any) -> Operator:
    """Σ_bonds P, where P projects two anyons at the ends of a bond on their fusing to `charge`."""
    require_basis(basis)
    channel = basis.model._index(charge)
    weights = _per_bond(basis, "weights", 1.0)
    return Operator._term(basis, f"projector {channel}", weights, table(basis._space, channel))


def with_flux(H: Operator, flux: Any) -> Operator:
    """H with a further flux through the torus."""
    if "hopping" not in H._couplings:
        raise ValueError("H has no hopping, so a flux does not change it")
    phases = _phases(H.basis, flux, 0)
    phases = np.stack([phases, phases.conj()], axis=-1)
    return H._with({**H._couplings, "hopping": H._couplings["hopping"] * phases})


def _phases(basis: Basis, flux: Any, field: Any) -> Any:
    """e^(iφ) along each bond, (species, Lx, Ly, bonds per cell), over one period."""
    fluxes, field_turns = _fluxes(basis, flux), _field_turns(basis, field)
    steps = _one_period(basis, basis.lattice._links.step) / basis.lattice.size
    turns = (fluxes[:, None, None, None] * steps.astype(fluxes.dtype)).sum(axis=-1) + field_turns
    return numpy_for(turns).exp(2j * np.pi * turns)


def require_basis(basis: Any) -> None:
    if not isinstance(basis, Basis):
        raise TypeError(f"basis must be a jaxanyons.Basis, got {type(basis).__name__}")


def _one_period(basis: Basis, array: Any) -> Any:
    """The cells of an array (Lx, Ly, ..) that the sector's translations do not repeat."""
    along_x, along_y = basis._space.system.translations
    return array[: 1 if along_x else None, : 1 if along_y else None]


def _invariant(basis: Basis, name: str, values: Any) -> Any:
    """Values (Lx, Ly, ..) over one period. The mean gives each cell its share of a gradient."""
    for axis in np.flatnonzero(basis._space.system.translations).tolist():
        mean = values.mean(axis=axis, keepdims=True)
        values = provided(
            nearly_equal(values, mean),
            mean,
            f"{name} breaks the translation symmetry in {'xy'[axis]}, which the sector "
            f"{basis.momentum} needs. Give None for the momentum in {'xy'[axis]}.",
        )
    return values


def _per_bond(basis: Basis, name: str, value: Any) -> Any:
    values, shape = checked(name, value), (*basis.lattice.size, len(basis.lattice.bonds))
    if values.shape == shape[:1] and shape[1:] == (1, 1):
        values = values.reshape(shape)
    if values.shape not in ((), shape[2:], shape):
        raise ValueError(
            f"{name} must be a number, one for each bond of the cell ({shape[2]}), or an "
            f"array of shape {shape}, got shape {values.shape}"
        )
    if values.shape == shape:
        return _invariant(basis, name, values)
    return _one_period(basis, numpy_for(values).broadcast_to(values, shape))


def _fluxes(basis: Basis, flux: Any) -> Any:
    """(species, 2)."""
    system = basis._space.system
    given = dict.fromkeys(system.counts, flux)
    if isinstance(flux, Mapping):
        given = dict.fromkeys(system.counts, (0, 0))
        given.update({system.present(charge): pair for charge, pair in flux.items()})
    pairs = [checked("flux", pair, real=True) for pair in given.values()]
    if any(pair.shape != (2,) for pair in pairs):
        raise ValueError(f"flux must be a pair (Φx, Φy) or {{charge: pair}}, got {flux!r}")
    xp = numpy_for(pairs)
    fluxes = xp.stack(pairs)
    fluxes = fluxes.astype(
        float if xp is np else xp.result_type(fluxes, np.finfo(basis.dtype).dtype)
    )
    for axis in np.flatnonzero(np.logical_not(basis.lattice.periodic)).tolist():
        error = f"the lattice is open in {'xy'[axis]}, so no flux can thread that way: got {flux!r}"
        fluxes = provided((fluxes[:, axis] == 0).all(), fluxes, error)
    return fluxes


def _field_turns(basis: Basis, field: Any) -> Any:
    """∫A·dl / 2π along each bond, in a Landau gauge that keeps the periodic direction uniform."""
    lattice, field = basis.lattice, checked("field", field, real=True)
    if field.shape:
        raise ValueError(f"field must be a number, got shape {field.shape}")
    if all(lattice.periodic):
        if basis.momentum is not None and (is_traced(field) or field != 0):
            raise ValueError(
                "a field on a torus breaks the translation symmetry that a momentum sector needs: "
                "leave out momentum, or use a cylinder"
            )
        whole = abs(field - numpy_for(field).rint(field)) < 1e-9
        field = provided(whole, field, f"a torus holds a whole number of flux quanta, got {field}")
    links = lattice._links
    middle, end = links.origin + links.step / 2, links.origin + links.step
    if lattice.periodic == (True, False):
        area = -middle[..., 1] * links.step[..., 0]
    else:
        area = middle[..., 0] * links.step[..., 1]
        area -= links.winding[..., 0] * lattice.size[0] * end[..., 1]
    area = _one_period(basis, area) / np.prod(lattice.size)
    return field * (area if numpy_for(field) is np else area.astype(np.finfo(basis.dtype).dtype))
