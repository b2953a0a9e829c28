"""Which sectors of an operator have the same spectrum, and which its turns split.

A rotation with the matrix M relates the sectors k and Mᵀk. A mirror reverses the braiding, but so
does complex conjugation, so the two together relate k and -Mᵀk. The model must allow the motion,
and it must keep the sites and the couplings. Only this map on momenta is needed, not the operator.
A symmetry that needs a gauge transformation, or that is in any doubt, is left unused.

So in a magnetic sector no rotation is used. There the translation Y relates q sectors.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ..common.arguments import split_key
from ..common.types import SectorKey
from ..lattices.motions import Motion, determinant, keeps_axis, linear_parts, motions, on_momenta
from ..lattices.rotations import FULL_TURN, turns_of
from ..symmetry.group import Symmetry
from ..symmetry.magnetic import MagneticGroup
from ..symmetry.rotations import Rotations, largest_turns, moved_rotation
from .polynomial import Expression
from .supports import Supports, by_kind, is_invariant, on_sites, period_sites
from .term import Constant
from .term_sum import TermSum
from .turned_couplings import symmetrised

Key = TypeVar("Key", bound=SectorKey)


class _SectorMap(NamedTuple):
    """A symmetry, which takes (nx, ny) to matrix @ (nx, ny) + offset."""

    matrix: np.ndarray
    offset: tuple[int, int]
    motion: Motion
    antiunitary: bool = False


def equal_sectors(H: Expression, keys: Sequence[Key]) -> dict[Key, Key]:
    """For each of `keys`, the first of them that a symmetry of H relates to it."""
    symmetry, maps = H.target.symmetry.translations, []
    if len(keys) > 1 and (kept := supports_to_keep(H)):
        maps = _sector_maps(symmetry, kept)
    sources: dict[SectorKey, Key] = {}
    for key in keys:
        if sources.setdefault(key, key) == key:
            for own in maps:
                sources.setdefault(_image(symmetry, own, key), key)
    return {key: sources[key] for key in keys}


def _image(symmetry: Symmetry, own: _SectorMap, key: SectorKey) -> SectorKey:
    """The sector itself, if its image is not known."""
    momentum, rotation = split_key(key)
    sector = symmetry.sector_at(own.matrix @ [n or 0 for n in momentum or (0, 0)] + own.offset)
    if rotation is None:
        return symmetry.momentum(sector)
    image = moved_rotation(symmetry, rotation, own.motion, own.antiunitary, sector)
    return key if image is None else (symmetry.momentum(sector), image)


def split_by_rotation(H: Expression, keys: Sequence[SectorKey]) -> list[SectorKey]:
    """With the sectors of the largest turn that keeps it and H in place of each plain momentum."""
    symmetry, kept = H.target.symmetry.translations, supports_to_keep(H)

    @functools.cache
    def keeps_couplings(order: int) -> bool:
        turn = turns_of(symmetry.lattice).motion(FULL_TURN // order)
        if not all(own.rotates and is_invariant(symmetry, own, turn, False) for own in kept):
            return False
        try:  # it also refuses some terms whose couplings are 0
            for terms in H.sums():
                symmetrised(Rotations(symmetry, order), terms.couplings)
        except ValueError:
            return False
        return True

    return largest_turns(symmetry, keys, keeps_couplings) if kept else list(keys)


def supports_to_keep(H: Expression) -> list[Supports]:
    """`all_supports` of H; or none, if some term does not say where it acts."""
    sums = list(_supports(H))
    known = [own for own in sums if own is not None]
    return all_supports(H.target.symmetry, known) if len(known) == len(sums) else []


def _supports(H: Expression) -> Iterator[list[Supports] | None]:
    """Those of each sum of terms among its factors. A coefficient counts as a constant."""
    if isinstance(H, TermSum):
        yield H.supports()
        return
    for coefficient, factors in H.products:
        yield [on_sites(H.target.symmetry, Constant(), np.asarray(coefficient))]
        yield from (own for factor in factors for own in _supports(factor))


def _sector_maps(symmetry: Symmetry, kept: list[Supports]) -> list[_SectorMap]:
    if symmetry.magnetic:
        return _powers_of_y(symmetry, symmetry.magnetic, kept)
    maps = []
    for matrix in linear_parts(symmetry.lattice):
        for antiunitary in (False, True):
            if motion := next(symmetries(symmetry, kept, matrix, antiunitary), None):
                on_numbers = (-1 if antiunitary else 1) * on_momenta(symmetry.lattice, matrix)
                maps.append(_SectorMap(on_numbers, (0, 0), motion, antiunitary))
    return maps


def all_supports(symmetry: Symmetry, sums: Sequence[Sequence[Supports]]) -> list[Supports]:
    """What a symmetry must keep: the sites, and each kind of term in each sum."""
    terms = [supports for own in sums for supports in by_kind(symmetry, own)]
    return [on_sites(symmetry, "site", 1.0), *terms]


def symmetries(
    symmetry: Symmetry, kept: Sequence[Supports], matrix: np.ndarray, antiunitary: bool
) -> Iterator[Motion]:
    """Those with one linear part, up to the sector's translations."""
    is_rotation = determinant(matrix) > 0 and not antiunitary
    is_known = all(own.rotates and (own.mirrors or is_rotation) for own in kept)
    if is_known and _is_allowed(symmetry, matrix, antiunitary):
        for motion in motions(symmetry.lattice, matrix, period_sites(symmetry).reshape(-1, 3)):
            if all(is_invariant(symmetry, supports, motion, antiunitary) for supports in kept):
                yield motion


def _powers_of_y(
    symmetry: Symmetry, group: MagneticGroup, kept: list[Supports]
) -> list[_SectorMap]:
    """Those that keep the couplings. Each Y lowers nx by N F / gy."""
    identity, cell, maps = np.eye(2, dtype=int), period_sites(symmetry)[0, 0], []
    for power in range(1, group.q):
        motion = Motion(
            identity, cell + np.array([0, power * symmetry.lattice.size[1] // group.gy, 0])
        )
        if all(is_invariant(symmetry, supports, motion, False) for supports in kept):
            offset = -power * group.quanta // group.gy % group.gx, 0
            maps.append(_SectorMap(identity, offset, motion))
    return maps


def _is_allowed(symmetry: Symmetry, matrix: np.ndarray, antiunitary: bool) -> bool:
    """Whether the motion takes the system's states to its own, and its translations to its own."""
    if sum(symmetry.resolved) == 1 and not keeps_axis(matrix, symmetry.resolved.index(True)):
        return False
    model, labels = symmetry.system.model.topological_part
    if not labels[list(symmetry.system.counts)].any():  # ordinary particles, whose braiding is real
        return True
    # Without a braiding, nothing turns a chain round, and conjugation changes a complex F.
    if not model.is_braided or antiunitary != (determinant(matrix) < 0):
        return False
    if symmetry.system.ends is not None:
        # Swapping the two boundaries takes the ends (a, b) to (b̄, ā).
        (first, last), across = symmetry.system.ends, symmetry.lattice.periodic.index(False)
        if not any(symmetry.lattice.periodic) and first == 0:  # a disk has only its outer boundary
            return True
        return bool(matrix[across, across] == 1) or first == model.antiparticle(last)
    # Fusion paths single out the loop in y. Only a modular S-matrix can trade it for another.
    return not all(symmetry.lattice.periodic) or keeps_axis(matrix, 1) or model.is_modular
