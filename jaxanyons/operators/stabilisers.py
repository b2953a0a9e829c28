"""The sectors that a rotation or a mirror keeps, and so splits into blocks that do not mix.

Only a unitary motion splits one; with anyons, a mirror needs complex conjugation. A motion may need
a gauge transformation, so the phases of the hopping are taken apart from its amplitudes. With the
fluxes Φ_a, the motion must keep each up to whole quanta, and the momentum less Σ_a N_a Φ_a.

In a field, Φ is the flux on the lines through the centre of a half turn. Where a field may leave
some other symmetry, its sectors are not known, so all of them count as "perhaps" kept.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..common.types import Momentum, Rotation
from ..configurations.system import WHOLE_QUANTA
from ..lattices.motions import Motion, determinant, linear_parts, on_momenta
from ..lattices.rotations import FULL_TURN, turns_of
from ..symmetry.group import Symmetry
from ..symmetry.rotations import moved_rotation
from .equal_sectors import all_supports, symmetries
from .supports import Supports


def kept_sectors(
    symmetry: Symmetry,
    sums: Sequence[Sequence[Supports]],
    fluxes: np.ndarray,
    momenta: Sequence[Momentum | None],
) -> dict[Momentum | None, str]:
    """{sector: "a rotation" or "a mirror"}. `sums` lack the `fluxes` (species, 2) and the field."""
    counts, moduli = np.array(list(symmetry.system.counts.values())), np.array(symmetry.periods)
    if symmetry.magnetic and symmetry.resolved[0]:  # Y leads to the others
        moduli[0] //= symmetry.magnetic.q
    numbers = np.array([[n or 0 for n in momentum or (0, 0)] for momentum in momenta])
    kept, found = all_supports(symmetry, sums), dict[Momentum | None, str]()
    for motion, own in _unitary_symmetries(symmetry, kept, fluxes):
        change = on_momenta(symmetry.lattice, motion.matrix).T - np.eye(2)
        if _are_whole(own @ change).all():
            kind = "a rotation" if determinant(motion.matrix) > 0 else "a mirror"
            phase_over_2pi = (numbers - counts @ own) @ change / moduli * symmetry.resolved
            for i in np.flatnonzero(_are_whole(phase_over_2pi).all(axis=1)).tolist():
                found[momenta[i]] = max(kind, found.get(momenta[i], ""))
    if any(symmetry.system.own_fields.values()) and (doubt := _left_by_a_field(symmetry, kept)):
        return dict.fromkeys(momenta, f"perhaps {doubt}") | found
    return found


def kept_rotation_sector(
    symmetry: Symmetry, kept: Sequence[Supports], momentum: Momentum | None, rotation: Rotation
) -> str:
    """What keeps it beyond its own group: "a rotation", "a mirror" or "".

    Such a sector has no flux and no field, so no gauge transformation is needed.
    """
    lattice, sector, found = symmetry.lattice, symmetry.sector(momentum), ""
    angles = range(0, FULL_TURN, FULL_TURN // rotation[1])
    turns = list(map(turns_of(lattice).motion, angles))
    for matrix in linear_parts(lattice):
        image = symmetry.sector_at(on_momenta(lattice, matrix) @ symmetry.wave_numbers(sector))
        if image != sector or np.array_equal(matrix, np.eye(2)):
            continue
        for motion in symmetries(symmetry, kept, matrix, antiunitary=False):
            is_own = any(_is_translate(symmetry, motion, turn) for turn in turns)
            if is_own or _only_translates(symmetry, motion):
                continue
            if moved_rotation(symmetry, rotation, motion, False, sector) == rotation:
                found = max(found, "a rotation" if determinant(matrix) > 0 else "a mirror")
    return found


def _is_translate(symmetry: Symmetry, motion: Motion, other: Motion) -> bool:
    """Whether they differ only by one of the sector's translations."""
    *cells, site = motion.images[0] - other.images[0]
    return np.array_equal(motion.matrix, other.matrix) and not (
        site or np.mod(cells, symmetry.steps).any()
    )


def _left_by_a_field(symmetry: Symmetry, kept: Sequence[Supports]) -> str:
    """A symmetry beside the half turn that may keep some sectors, or ""."""
    lattice, model = symmetry.lattice, symmetry.system.model.topological_part[0]
    # A loop of an abelian charge undoes the flux that a shorter translation adds.
    if symmetry.magnetic and (model.quantum_dimensions[1:] == 1).any():
        return "a translation"
    # A mirror reverses the field, which changes nothing at half a quantum for each cell.
    halves = 2 * np.array(list(symmetry.system.own_fields.values())) / np.prod(lattice.size)
    for matrix in linear_parts(lattice):
        is_mirror = determinant(matrix) < 0 and _are_whole(halves).all()
        is_third_turn = matrix.trace() == -1 and all(lattice.periodic)
        if (is_mirror or is_third_turn) and next(symmetries(symmetry, kept, matrix, False), None):
            return "a mirror" if is_mirror else "a rotation"
    return ""


def _unitary_symmetries(
    symmetry: Symmetry, kept: Sequence[Supports], fluxes: np.ndarray
) -> Iterator[tuple[Motion, np.ndarray]]:
    """Those of the amplitudes, each with the fluxes about its centre."""
    lattice, fields = symmetry.lattice, np.array(list(symmetry.system.own_fields.values()))
    for matrix in linear_parts(lattice):
        is_half_turn = np.array_equal(matrix, -np.eye(2))
        is_known = is_half_turn or (determinant(matrix) > 0 and not any(lattice.periodic))
        if np.array_equal(matrix, np.eye(2)) or (fields.any() and not is_known):
            continue
        for motion in symmetries(symmetry, kept, matrix, antiunitary=False):
            if not _only_translates(symmetry, motion):
                *cell, s = motion.images[0]
                x, y = (np.add(lattice.sites[0], lattice.sites[s]) + cell) / 2 / lattice.size
                yield motion, fluxes + np.outer(fields, (-y, x)) * lattice.periodic
            if not fields.any():  # its translates keep the same sectors
                break


def _only_translates(symmetry: Symmetry, motion: Motion) -> bool:
    """Whether it moves all the sites alike, as the mirror in the line of a chain does."""
    shape = (*symmetry.lattice.size, len(symmetry.lattice.sites))
    sites = np.argwhere(np.ones(shape))
    steps = (motion.moved(sites) - sites) % shape
    return bool((steps == steps[0]).all() and steps[0, 2] == 0)


def _are_whole(numbers: np.ndarray) -> np.ndarray:
    return np.abs(numbers - np.rint(numbers)) < WHOLE_QUANTA
