"""Which momentum sectors of an operator have the same spectrum.

A rotation with the matrix M relates the sectors k and Mᵀk. A mirror reverses the braiding, but so
does complex conjugation, so the two together relate k and -Mᵀk. The model must allow the motion,
and it must keep the sites and the couplings. Only this map on momenta is needed, not the operator.
A symmetry that needs a gauge transformation, or that is in any doubt, is left unused.

So in a magnetic sector no rotation is used. There the translation Y relates q sectors.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..common.types import Momentum
from ..lattices.motions import Motion, determinant, keeps_axis, linear_parts, motions, on_momenta
from ..symmetry.group import Symmetry
from ..symmetry.magnetic import MagneticGroup
from .polynomial import Expression
from .supports import Supports, by_kind, is_invariant, on_sites, period_sites
from .term import Constant
from .term_sum import TermSum

# (matrix, offset), for (nx, ny) → matrix @ (nx, ny) + offset.
_MomentumMap = tuple[np.ndarray, tuple[int, int]]


def equal_sectors(H: Expression, momenta: Sequence[Momentum]) -> dict[Momentum, Momentum]:
    """For each of `momenta`, the first of them that a symmetry of H relates to it."""
    symmetry, maps = H.target.symmetry, []
    if len(momenta) > 1:
        sums = list(_supports(H))
        if len(known := [own for own in sums if own is not None]) == len(sums):
            maps = _momentum_maps(symmetry, known)
    sources: dict[Momentum, Momentum] = {}
    for momentum in momenta:
        if sources.setdefault(momentum, momentum) == momentum:
            for matrix, offset in maps:
                image = matrix @ [n or 0 for n in momentum] + offset
                sources.setdefault(
                    symmetry.momentum(symmetry.sector_at(image)) or momentum, momentum
                )
    return {momentum: sources[momentum] for momentum in momenta}


def _supports(H: Expression) -> Iterator[list[Supports] | None]:
    """Those of each sum of terms among its factors. A coefficient counts as a constant."""
    if isinstance(H, TermSum):
        yield H.supports()
        return
    for coefficient, factors in H.products:
        yield [on_sites(H.target.symmetry, Constant(), np.asarray(coefficient))]
        yield from (own for factor in factors for own in _supports(factor))


def _momentum_maps(symmetry: Symmetry, sums: Sequence[Sequence[Supports]]) -> list[_MomentumMap]:
    """How the symmetries act on (nx, ny)."""
    kept = all_supports(symmetry, sums)
    if symmetry.magnetic:
        return _powers_of_y(symmetry, symmetry.magnetic, kept)
    maps = []
    for matrix in linear_parts(symmetry.lattice):
        for antiunitary in (False, True):
            if next(symmetries(symmetry, kept, matrix, antiunitary), None):
                maps.append(
                    ((-1 if antiunitary else 1) * on_momenta(symmetry.lattice, matrix), (0, 0))
                )
    return maps


def all_supports(symmetry: Symmetry, sums: Sequence[Sequence[Supports]]) -> list[Supports]:
    """What a symmetry must keep: the sites, and each kind of term in each sum."""
    terms = [supports for own in sums for supports in by_kind(symmetry, own)]
    return [on_sites(symmetry, "site", 1.0), *terms]


def symmetries(
    symmetry: Symmetry, kept: Sequence[Supports], matrix: np.ndarray, antiunitary: bool
) -> Iterator[Motion]:
    """Those with one linear part, up to the sector's translations."""
    if all(supports.rotates for supports in kept) and _is_allowed(symmetry, matrix, antiunitary):
        for motion in motions(symmetry.lattice, matrix, period_sites(symmetry).reshape(-1, 3)):
            if all(is_invariant(symmetry, supports, motion, antiunitary) for supports in kept):
                yield motion


def _powers_of_y(
    symmetry: Symmetry, group: MagneticGroup, kept: list[Supports]
) -> list[_MomentumMap]:
    """Those that keep the couplings. Each Y lowers nx by N F / gy."""
    identity, cell, maps = np.eye(2, dtype=int), period_sites(symmetry)[0, 0], []
    for power in range(1, group.q):
        motion = Motion(
            identity, cell + np.array([0, power * symmetry.lattice.size[1] // group.gy, 0])
        )
        if all(is_invariant(symmetry, supports, motion, False) for supports in kept):
            maps.append((identity, (-power * group.quanta // group.gy % group.gx, 0)))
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
