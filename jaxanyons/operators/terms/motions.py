"""The rotations and the translations of the lattice, as unitary operators."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...arrays.traced import numpy_for
from ...common.arguments import has_length, integer
from ...common.types import Array
from ...configurations.system import System
from ...fusion.words import Words
from ...lattices.rotations import FULL_TURN, turns_of
from ...space.basis import Basis, sector_of
from ...space.path_rows import has_path_rows
from ...space.rows import Rows
from ...space.sector import Sector
from ...symmetry.rotations import checked_order, require_turn
from ...symmetry.turns import motion_words, moved_sites, total_spin, turned_cells
from ...tables.hops import HopLister
from ...tables.motion_hops import MotionLister, Motions
from ..operator import Operator, single_term
from ..term import Constant, HopTerm


def rotation(basis: Basis, n: int) -> Operator:
    """U, which turns everything on a torus counter-clockwise by 2π/n. Uⁿ = Π 1/θ over the anyons.

    The centre is the site (0, 0), or the hexagon at (⅔, ⅔) on a honeycomb and at (½, ½) on a kagome
    lattice. A quarter turn acts on the loops of the torus by the modular S matrix, so only a
    modular model has more than a half turn. U must keep the momentum of the basis.

    Example:
        >>> import jaxanyons as ja
        >>> basis = ja.Basis(ja.models.boson(), ja.lattices.square(3, 3), 1)
        >>> turned = ja.rotation(basis, 4) @ basis.product_state([(1, 0)])
        >>> float(basis.density(turned)[0, 1])
        1.0
    """
    sector, order = sector_of(basis), checked_order(n)
    if order > 1:
        term = LatticeMotion(FULL_TURN // order, (0, 0))
        term.require_kept(sector)
    elif not all(basis.lattice.periodic):
        raise ValueError(f"rotations need a torus, and a {basis.lattice} has open boundaries")
    full_turn = np.exp(-2j * np.pi * total_spin(sector.system))
    if order == 1:
        return single_term(sector, Constant(), np.asarray(full_turn))
    return single_term(sector, term, _senses(full_turn if order == 2 else None))


def translation(basis: Basis, cells: Sequence[int] | int) -> Operator:
    """T_x^dx T_y^dy, which moves everything by `cells` = (dx, dy).

    In the sector (nx, ny), T_x = exp(-2πi nx / Lx). A lattice with one periodic direction also
    takes one integer. With `ends`, going all the way round is a ratio of their spins.
    """
    sector, lattice = sector_of(basis), basis.lattice
    if not np.iterable(cells) and sum(lattice.periodic) == 1:
        cells = [cells if periodic else 0 for periodic in lattice.periodic]  # type: ignore[misc]
    if not has_length(cells, 2):
        raise ValueError(f"cells must be a pair of integers (dx, dy), got {cells!r}")
    steps = [integer(f"cells in {axis}", own) for axis, own in zip("xy", cells, strict=True)]
    for axis, step, periodic in zip("xy", steps, lattice.periodic, strict=True):
        if step and not periodic:
            raise ValueError(f"the lattice is open in {axis}, so there is no translation in {axis}")
    if all(lattice.periodic) and any(sector.system.own_fields.values()):
        raise ValueError(
            "translation is not supported on a torus with a magnetic field. The `momentum` of a "
            "Basis resolves the magnetic translations."
        )
    (rounds_x, dx), (rounds_y, dy) = map(divmod, steps, lattice.size)
    twist = np.exp(2j * np.pi * sector.symmetry.twist)
    term = LatticeMotion(0, (dx, dy))
    term.require_kept(sector)
    square_rounds, square = np.divmod((2 * dx, 2 * dy), lattice.size)
    senses = _senses(None if square.any() else twist ** square_rounds.sum())
    return single_term(sector, term, senses * twist ** (rounds_x + rounds_y))


def _senses(square: complex | None) -> np.ndarray:
    """The couplings of U. If its `square` is a number, they show when a multiple is Hermitian."""
    return np.array([1, 0] if square is None else [0.5, 0.5 * square])


@dataclass(frozen=True)
class LatticeMotion(HopTerm):
    """A turn by `angle` or a translation by `cells`, and its inverse: two couplings."""

    angle: int
    cells: tuple[int, int]
    keeps_turns = True

    def label(self, system: System) -> str:
        return f"rotation({FULL_TURN // self.angle})" if self.angle else f"translation{self.cells}"

    def norm_bound(self, rows: Rows) -> float:
        return 2

    def norm_bound_with(self, rows: Rows, couplings: Array) -> Array:
        return numpy_for(couplings).abs(couplings).sum()

    def adjoint(self, couplings: Array) -> Array:
        return couplings.conj()[..., ::-1]

    def require_kept(self, sector: Sector) -> None:
        symmetry, lattice = sector.symmetry, sector.system.lattice
        if self.angle:
            translations = symmetry.translations
            number = translations.sector_at(sector.wave_numbers)
            require_turn(translations, FULL_TURN // self.angle, number)
            if has_path_rows(symmetry):
                raise ValueError(
                    f"on a full lattice with {sector.system.fusion_dim:,} fusion states, rotation "
                    "is not supported unless the Basis has a momentum in y"
                )
        elif symmetry.order > 1:
            turned = turns_of(lattice).matrix_of(FULL_TURN // symmetry.order) @ self.cells
            if ((turned - self.cells) % symmetry.steps).any():
                raise ValueError(
                    f"a translation by {self.cells} moves the centre of the rotation, so it does "
                    "not keep this basis. Give the Basis a momentum, or no rotation."
                )

    def lister(self, rows: Rows, words: Words) -> HopLister:
        return MotionLister(rows, words, partial(self._motions, rows))

    def _motions(self, rows: Rows, targets: np.ndarray) -> Motions:
        """Two for each row. A row gathers along the inverse of the motion that acts."""
        lattice, own = rows.system.lattice, rows.sites.take(targets, axis=1)
        cells = np.array(self.cells)[:, None]
        moved = [moved_sites(lattice, own, way * self.angle, way * cells) for way in (-1, 1)]
        sources, elements = rows.orbits.locate(np.stack(moved, axis=-1).reshape(len(own), -1))
        if has_path_rows(rows.symmetry):  # the path that the word leads to gives the element
            elements = 0 * elements
        couplings, (angles, shifts) = np.arange(len(sources)) % 2, rows.symmetry.motions(elements)
        ways = 2 * couplings - 1
        shifts += turned_cells(lattice, angles, ways * cells)
        hops = np.repeat(targets, 2), sources, couplings, elements
        spelled = partial(motion_words, angles=angles + ways * self.angle, cells=shifts)
        return Motions(*hops, np.repeat(own, 2, axis=1), spelled)
