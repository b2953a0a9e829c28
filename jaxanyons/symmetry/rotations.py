"""`Rotations`: translations together with a turn, and which turns a system allows."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np

from ..common.arguments import has_length, integer, split_key
from ..common.types import Json, Rotation, SectorKey
from ..lattices.motions import Motion, determinant, keeps_axis, keeps_boundaries, on_momenta
from ..lattices.rotations import FULL_TURN, turns_of
from .group import Symmetry
from .orbits import Orbits
from .turned_orbits import TurnedOrbits
from .turns import total_spin, turned_cells

# The n of every turn by 2π/n that a lattice can have, from the largest.
ORDERS = 6, 4, 3, 2


class Rotations(Symmetry):
    """Element j · n_translations + t is U^j, and then the translation t. U turns by 2π / `order`.

    Only the momenta that U keeps have sectors. Sector m has U = exp(-2πi (m + Σ h) / order).
    """

    def __init__(self, translations: Symmetry, order: int) -> None:
        super().__init__(translations.system, translations.resolved)
        self.order, self._translations = order, translations
        every = np.arange(self.n_translations)
        self._kept = every[keeps_momenta(translations, order, every)].tolist()
        self.size, self.n_sectors = order * self.n_translations, order * len(self._kept)

    @property
    def translations(self) -> Symmetry:
        return self._translations

    def moved(self, sites: np.ndarray, elements: np.ndarray) -> np.ndarray:
        powers, shifts = np.divmod(elements, self.n_translations)
        return super().moved(self._orbits.turned(sites, powers), shifts)

    def new_orbits(self) -> TurnedOrbits:
        return TurnedOrbits(self.shifts, self.order)

    @cached_property
    def _orbits(self) -> TurnedOrbits:
        return self.new_orbits()

    def characters(self, sector: int, elements: np.ndarray) -> np.ndarray:
        powers, shifts = np.divmod(np.asarray(elements, np.int64), self.n_translations)
        angular_momentum = sector % self.order + self._spin
        turn = np.exp(-2j * np.pi * angular_momentum * powers / self.order)
        return super().characters(sector, shifts) * turn

    @cached_property
    def _spin(self) -> float:
        return total_spin(self.system)

    def label(self, sector: int) -> dict[str, Json]:
        return super().label(sector) | {"rotation": list(self.rotation(sector))}

    def wave_numbers(self, sector: int) -> np.ndarray:
        return super().wave_numbers(self._kept[sector // self.order])

    def rotation(self, sector: int) -> Rotation:
        return sector % self.order, self.order

    def sector_with(self, of_translations: int, m: int) -> int:
        return self._kept.index(of_translations) * self.order + m % self.order


def turned_images(
    symmetry: Symmetry, orbits: Orbits, sites: np.ndarray, powers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The configurations that stand for rows after so many turns, and the elements back to them."""
    turns = powers.astype(np.int64) * symmetry.n_translations
    shifts = orbits.by_translation.locate(turned := symmetry.moved(sites, turns))[1]
    # The way back is the rest of a full turn, and then the opposite of the turned translation.
    back = -turns % symmetry.size
    angles, cells = symmetry.motions(back + shifts)
    cells = -turned_cells(symmetry.lattice, angles, cells) % np.array(symmetry.periods)[:, None]
    elements = back + cells[0] * symmetry.periods[1] + cells[1]
    return symmetry.translations.moved(turned, shifts), elements


def group_and_sector(
    translations: Symmetry, momentum: object, rotation: object
) -> tuple[Symmetry, int]:
    """Those of a user's momentum and rotation."""
    sector = translations.sector(momentum)
    if rotation is None:
        return translations, sector
    if has_length(rotation, 2):
        m, order = integer("the m of rotation", rotation[0]), checked_order(rotation[1])
    elif np.iterable(rotation):
        raise ValueError(f"rotation must be an integer m or a pair (m, n), got {rotation!r}")
    else:
        m = integer("rotation", rotation)
        order = next(_orders(translations, sector), 2)  # which says why there is none
    if order == 1:
        return translations, sector
    require_turn(translations, order, sector)
    group = Rotations(translations, order)
    return group, group.sector_with(sector, m)


def _orders(translations: Symmetry, sector: int) -> Iterator[int]:
    return (order for order in ORDERS if not obstacle(translations, order, sector))


def largest_turns(
    translations: Symmetry, keys: Iterable[SectorKey], allowed: Callable[[int], bool] = bool
) -> list[SectorKey]:
    """With the sectors of its largest `allowed` turn in place of each plain momentum, if any."""
    found: list[SectorKey] = []
    for key in keys:
        momentum, rotation = split_key(key)
        orders = () if rotation else _orders(translations, translations.sector(momentum))
        if order := next(filter(allowed, orders), 0):
            found += [(momentum, (m, order)) for m in range(order)]
        else:
            found.append(key)
    return list(dict.fromkeys(found))


def moved_rotation(
    translations: Symmetry, rotation: Rotation, motion: Motion, antiunitary: bool, sector: int
) -> Rotation | None:
    """What a symmetry g, which leads to the momentum `sector`, makes of (m, n). None if in doubt.

    g U g⁻¹ turns about g(centre), so it is U or its inverse, and then a translation.
    """
    (m, order), lattice, sense = rotation, translations.lattice, determinant(motion.matrix)
    labels = translations.system.model.topological_part[0]
    if len(labels.charges) > 1 and antiunitary != (sense < 0):
        return None  # it moves the sites alone, while U turns the loops too
    turns, cell = turns_of(lattice), np.array(lattice.sites)
    before, after = (turns.matrix_of(way * FULL_TURN // order) for way in (1, sense))
    *cells, site = motion.images[0]
    centre = motion.matrix @ (turns.centre - cell[0]) + cells + cell[site]
    steps = (np.eye(2) - after) @ (centre - turns.centre) / translations.steps
    spin, wave = total_spin(translations.system), translations.wave_numbers(sector)
    own = (-1 if antiunitary else 1) * (m + spin) - order * (wave / translations.periods) @ steps
    numbers = np.append(steps, sense * own - spin)
    is_whole = np.allclose(numbers, np.rint(numbers), atol=1e-6)
    if not is_whole or not np.array_equal(motion.matrix @ before, after @ motion.matrix):
        return None
    return round(numbers[-1]) % order, order


def checked_order(n: object) -> int:
    if (order := integer("n, in a turn by 2π/n,", n, 1)) not in (1, *ORDERS):
        raise ValueError(f"no lattice has a turn by 2π/{order}: n is 1, 2, 3, 4 or 6")
    return order


def require_turn(translations: Symmetry, order: int, sector: int) -> None:
    if reason := obstacle(translations, order, sector):
        raise ValueError(f"there is no rotation by 2π/{order} here: {reason}")


def obstacle(translations: Symmetry, order: int, sector: int) -> str:
    """Why the turn by 2π / `order` does not keep a momentum sector, or "" if it does."""
    system, lattice, resolved = translations.system, translations.lattice, translations.resolved
    if not all(lattice.periodic):
        return f"rotations need a torus, and a {lattice} has open boundaries"
    if any(system.own_fields.values()):
        return "rotations are not supported in a magnetic field"
    if (turns := turns_of(lattice)).order % order:
        most = f"its largest turn is by 2π/{turns.order}" if turns.order > 1 else "it has no turn"
        return f"it does not keep the sites and bonds of a {lattice}; {most}"
    if not keeps_boundaries(lattice, matrix := turns.matrix_of(FULL_TURN // order)):
        return f"it does not keep the two lengths of a {lattice}"
    if order > 2 and not system.model.topological_part[0].is_modular:
        return (
            f"it exchanges the loops of the torus by the S matrix, but {system.model.name} is not "
            "modular. Only a half turn is possible"
        )
    is_mixed = sum(resolved) == 1 and not keeps_axis(matrix, resolved.index(True))
    if is_mixed or not keeps_momenta(translations, order, np.array([sector])):
        return f"it does not keep the momentum {translations.momentum(sector)}"
    return ""


def keeps_momenta(translations: Symmetry, order: int, sectors: np.ndarray) -> np.ndarray:
    lattice, numbers = translations.lattice, np.array(np.divmod(sectors, translations.periods[1]))
    turned = on_momenta(lattice, turns_of(lattice).matrix_of(FULL_TURN // order)) @ numbers
    return ~((turned - numbers).T % translations.periods).any(axis=1)
