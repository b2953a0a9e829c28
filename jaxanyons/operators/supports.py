"""Where on the lattice a term acts, and with which couplings: all that its symmetries depend on."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from ..arrays.host import distinct
from ..lattices.motions import Motion
from ..symmetry.group import Symmetry

# Couplings are equal if they differ by this many roundings in double precision.
_ROUNDING = 4 * np.finfo(float).eps


class Supports(NamedTuple):
    """Σ_i couplings[i] × (an operator of one `kind` on sites[i]), and the sector's translates.

    A motion of the lattice must take the operator on some sites to that on their images. Those
    that reach beyond an open edge do not count.

    Attributes:
        sites: (count, sites of one operator, 3), each as (x, y, s).
        wraps: whether each site is known only modulo the lattice. Otherwise the operator acts
            along the straight lines between the sites, which are not wrapped.
        rotates: False if only translations are known to take the operator to that on the images.
        mirrors: False if that is known of rotations, but not of mirrors or complex conjugation.
    """

    kind: Hashable
    sites: np.ndarray
    couplings: np.ndarray
    wraps: bool = False
    rotates: bool = True
    mirrors: bool = True

    def both_ways(self) -> "Supports":
        """For operators that are the same with their sites in reverse order."""
        sites = np.concatenate([self.sites, self.sites[:, ::-1]])
        return self._replace(sites=sites, couplings=np.tile(self.couplings, 2))


def period_sites(symmetry: Symmetry) -> np.ndarray:
    """The sites that the sector's translations do not repeat: (cells in x, in y, s, 3)."""
    shape = *symmetry.steps, len(symmetry.lattice.sites)
    return np.moveaxis(np.indices(shape), 0, -1)


def on_sites(symmetry: Symmetry, kind: Hashable, couplings: np.ndarray | float) -> Supports:
    """From a number, or one for each of `period_sites`."""
    sites = period_sites(symmetry)
    values = np.broadcast_to(couplings, sites.shape[:-1])
    return Supports(kind, sites.reshape(-1, 1, 3), values.ravel())


def on_bonds(symmetry: Symmetry, kind: Hashable, couplings: np.ndarray) -> Supports:
    """From a number, or an array like that of `bonds.per_bond`. Each bond has its own direction."""
    ends = [[(0, 0, start), (dx, dy, end)] for start, end, dx, dy in symmetry.lattice.bonds]
    sites = period_sites(symmetry)[:, :, :1, None] + ends
    values = np.broadcast_to(couplings, sites.shape[:3])
    return Supports(kind, sites.reshape(-1, 2, 3), values.ravel())


def by_kind(symmetry: Symmetry, parts: Iterable[Supports]) -> list[Supports]:
    """One for each kind, with only the operators that lie on the lattice. The smallest is first."""
    kinds: dict[Hashable, list[Supports]] = {}
    for part in parts:
        kinds.setdefault(part.kind, []).append(part)
    merged = []
    for own in kinds.values():
        sites = np.concatenate([part.sites for part in own])
        couplings = np.concatenate([part.couplings for part in own]).astype(complex)
        inside = (
            sites[..., :2] == sites[..., :2] % symmetry.lattice.size
        ) | symmetry.lattice.periodic
        kept = inside.all(axis=(1, 2)) & (couplings != 0)
        if kept.any():
            mirrors = all(part.mirrors for part in own)
            merged.append(
                own[0]._replace(sites=sites[kept], couplings=couplings[kept], mirrors=mirrors)
            )
    return sorted(merged, key=lambda supports: supports.sites.size)


def numbered_with_images(symmetry: Symmetry, supports: Supports, motion: Motion) -> np.ndarray:
    """A number for each operator, and then for each one's image. Translates have the same."""
    sites = np.concatenate([supports.sites, motion.moved(supports.sites)])
    cells = sites[..., :2]
    periodic = symmetry.lattice.periodic
    size = np.array(symmetry.lattice.size)
    # Translate each operator, so that its first site is in the first period.
    cells -= cells[:, :1] // symmetry.steps * symmetry.steps * periodic
    if supports.wraps:
        cells -= cells // size * size * periodic
    return distinct(list((sites - sites.min()).reshape(len(sites), -1).T))[1]


def is_invariant(symmetry: Symmetry, supports: Supports, motion: Motion, antiunitary: bool) -> bool:
    """Whether the motion, with complex conjugation if it is `antiunitary`, keeps every coupling."""
    places = numbered_with_images(symmetry, supports, motion)
    moved = supports.couplings.conj() if antiunitary else supports.couplings
    values = np.concatenate([supports.couplings, -moved])
    difference = np.bincount(places, values.real) + 1j * np.bincount(places, values.imag)
    return bool((np.abs(difference) <= _ROUNDING * np.bincount(places, np.abs(values))).all())
