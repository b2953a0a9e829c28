"""`Symmetry`: the group whose sectors a basis resolves.

An element g moves a configuration c to g·c, and acts on its fusion space by a word U_g, with a
phase. A state of the sector with the characters χ has ψ(c) = χ(g) (phase U_g)† ψ(g·c). So it is
known from one configuration of each orbit. Elements and sectors are known by their numbers, and
element 0 is the identity.
"""

from functools import cached_property
from types import ModuleType
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays.gathers import SameArray
from ..common.arguments import has_length, integer, scalar
from ..common.types import Array, Json, Momentum, Rotation, SectorKey
from ..configurations.braiding import Braiding
from ..configurations.system import System
from ..fusion.modular import phase_over_2pi
from ..fusion.words import Words
from ..lattices.lattice import Lattice
from ..lattices.rotations import FULL_TURN
from .magnetic import Gauge, MagneticGroup
from .orbits import Orbits
from .translations import Shifts
from .turns import motion_words


class Symmetry:
    """The translations in the `resolved` directions, which in a field are the magnetic ones.

    A larger group, as in `rotations.py`, overrides `size`, `n_sectors`, and the methods from
    `moved` to `label`. The rows, the tables and the kernels use nothing else.

    Attributes:
        periods, steps: the translations are Z_periods[0] × Z_periods[1], whose generators move the
            anyons by `steps` cells. That block of cells is the *first period*. Element
            a · periods[1] + b is T_x^a T_y^b, or in a field X^a Y^(qb).
        magnetic: the group of a torus with a field and a momentum, or else None.
        order: the n of its turn by 2π/n.
    """

    order = 1

    def __init__(
        self, system: System, resolved: tuple[bool, ...], magnetic: MagneticGroup | None = None
    ) -> None:
        self.system, self.lattice, self.resolved = system, system.lattice, resolved
        if all(self.lattice.periodic) and any(resolved) and any(system.fields):
            magnetic = magnetic or MagneticGroup.of(self.lattice, system.fields, system.counts)
        orders = (magnetic.gx, magnetic.gy // magnetic.q) if magnetic else self.lattice.size
        px, py = np.where(resolved, orders, 1).tolist()
        self.periods: tuple[int, int] = px, py
        self.magnetic = magnetic
        self.steps = (self.lattice.size[0] // px, self.lattice.size[1] // py)
        self.size = self.n_sectors = self.n_translations = px * py

    @classmethod
    def of(cls, system: System, momentum: object) -> Self:
        """The translations that a user's momentum resolves."""
        numbers = _checked_momentum(system.lattice, momentum)
        return cls(system, tuple(n is not None for n in numbers))

    @property
    def translations(self) -> "Symmetry":
        """The subgroup with no turn. Its elements have the same numbers."""
        return self

    @property
    def unitary(self) -> "Symmetry":
        """The subgroup with no complex conjugation. Its elements have the same numbers."""
        return self

    @property
    def point_order(self) -> int:
        """How many orbits of translations a full orbit joins."""
        return self.size // self.n_translations

    @property
    def exchanges_loops(self) -> bool:
        """Whether some words have the S matrix, which is half full."""
        return self.order > 2

    def are_antiunitary(self, elements: np.ndarray) -> np.ndarray:
        return np.zeros(len(elements), bool)

    def moved(self, sites: np.ndarray, elements: np.ndarray) -> np.ndarray:
        """g·c, for configurations c (N, count) and an element g for each."""
        return self.shifts.moved(sites, elements)

    def motions(self, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The angle of each element's turn, and the cells (2, count) of its translation after."""
        powers, shifts = np.divmod(elements, self.n_translations)
        cells = np.array(np.divmod(shifts, self.periods[1])) * np.array(self.steps)[:, None]
        return powers * (FULL_TURN // self.order), cells

    def words(
        self,
        braiding: Braiding,
        words: Words,
        start: np.ndarray,
        sites: np.ndarray,
        elements: np.ndarray,
    ) -> np.ndarray:
        """The words `start`, each followed by U_g on its configuration."""
        return motion_words(braiding, words, start, sites, *self.motions(elements))

    def phases(self, sites: np.ndarray, elements: np.ndarray) -> np.ndarray:
        """The phase that goes with each U_g, as an integer of `gauge`."""
        return self.gauge.of_shifts(sites, elements)

    def new_orbits(self) -> Orbits:
        """What finds a representative of each orbit, and the element that leads to it."""
        return Orbits(self.shifts)

    def characters(self, sector: int, elements: np.ndarray) -> np.ndarray:
        """χ(g): the eigenvalue of each element in a sector.

        Every eigenvalue of a translation carries the L-th root of the `twist`.
        """
        system, (px, py), twist = self.system, self.periods, self.twist * any(self.resolved)
        (nx, ny), (a, b) = self.wave_numbers(sector), np.divmod(np.asarray(elements, np.int64), py)
        twisted = twist * (a / px if system.encircles_an_end else b)  # where it is a, py = 1
        return np.exp(-2j * np.pi * ((nx * a * py + ny * b * px) % (px * py) / px - twisted) / py)

    @property
    def twist(self) -> float:
        """The phase over 2π of a translation all the way round, which with `ends` is not 0.

        T_y^Ly = θ(right) / θ(left), or T_x^Lx = θ(below) / θ(above).
        """
        if not (self.system.ends and any(self.lattice.periodic)):
            return 0.0
        spins = self.system.model.topological_part[0].spins
        first, last = self.system.ends[:: -1 if self.system.encircles_an_end else 1]
        return phase_over_2pi(spins[last] / spins[first])

    def label(self, sector: int) -> dict[str, Json]:
        """What names a sector in a stored file."""
        momentum = self.momentum(sector)
        return {"momentum": None if momentum is None else list(momentum)}

    def bloch_phases(self, sector: int, sites: np.ndarray, elements: np.ndarray) -> np.ndarray:
        """The number u in ψ(c) = u U_g† ψ(g·c)."""
        return self.characters(sector, elements) * self.gauge.factors(-self.phases(sites, elements))

    def wave_numbers(self, sector: int) -> np.ndarray:
        """The momentum of a sector, with 0 for a direction that is not resolved."""
        return np.array(divmod(sector % self.n_translations, self.periods[1]))

    def rotation(self, sector: int) -> Rotation | None:
        """(m, n), if the group has a turn."""
        return None

    def sector_at(self, wave_numbers: np.ndarray) -> int:
        return int((wave_numbers % self.periods) @ (self.periods[1], 1))

    def momentum(self, sector: int) -> Momentum | None:
        """None is real space."""
        pairs = zip(self.wave_numbers(sector).tolist(), self.resolved, strict=True)
        nx, ny = (n if resolved else None for n, resolved in pairs)
        return (nx, ny) if any(self.resolved) else None

    def key(self, sector: int) -> SectorKey:
        momentum, rotation = self.momentum(sector), self.rotation(sector)
        return (momentum, rotation) if rotation else momentum

    def momenta(self) -> list[Momentum | None]:
        return list(map(self.translations.momentum, range(self.n_translations)))

    def sector(self, momentum: object) -> int:
        """That of a user's momentum, which must resolve the same directions as this group."""
        numbers = _checked_momentum(self.lattice, momentum)
        if tuple(n is not None for n in numbers) != self.resolved:
            raise ValueError(
                f"momentum {momentum!r} is not one of this basis's sectors, which are like "
                f"{self.momentum(0)}; build a new Basis for it"
            )
        return self.sector_at(np.array([n or 0 for n in numbers]))

    def one_period(self, array: Array) -> Array:
        """The cells of an array (Lx, Ly, ..) that the translations do not repeat."""
        return array[: self.steps[0], : self.steps[1]]

    def every_period(self, array: SameArray) -> SameArray:
        """An array over the cells of one period, repeated to (Lx, Ly, ..)."""
        xp: ModuleType = jnp if isinstance(array, jax.Array) else np
        return xp.tile(array, self.periods + (1,) * (array.ndim - 2))

    @property
    def fields(self) -> dict[int, int]:
        """{charge: flux quanta}, as far as the group depends on them."""
        return {a: round(own) if self.magnetic else 0 for a, own in self.system.own_fields.items()}

    @cached_property
    def gauge(self) -> Gauge:
        return Gauge(self.lattice, self.periods, self.system.order, self.fields)

    @cached_property
    def shifts(self) -> Shifts:
        return Shifts(self.system, self.periods)

    def identity(self) -> dict[str, Json]:
        """JSON for stored files, with the system's. Its keys and meanings must never change."""
        group: dict[str, Json] = {
            "field": self.system.named_fields(),
            "periods": list(self.periods),
        }
        return self.system.identity() | (group if self.magnetic else {})

    def _key(self) -> tuple[object, ...]:
        group = self.resolved, self.periods, self.order
        return type(self), self.system, *group, *self.fields.values()

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Symmetry) and self._key() == other._key())

    def __hash__(self) -> int:
        return hash(self._key())

    def __str__(self) -> str:
        return f"{self.system}" + f", momenta modulo {self.periods}" * bool(self.magnetic)


def _checked_momentum(lattice: Lattice, momentum: object) -> Momentum:
    """A user's momentum, reduced modulo the lattice."""
    if momentum is None:
        return None, None
    if not np.iterable(momentum) and sum(lattice.periodic) == 1:
        momentum = tuple(momentum if periodic else None for periodic in lattice.periodic)
    if not has_length(momentum, 2):
        raise ValueError(f"momentum must be a pair of integers (nx, ny), got {momentum!r}")
    reduced: list[int | None] = []
    for axis, n, length, periodic in zip(
        "xy", map(scalar, momentum), lattice.size, lattice.periodic, strict=True
    ):
        if n is not None and not periodic:
            raise ValueError(
                f"the lattice is open in {axis}, so there is no momentum in {axis}: "
                f"give None there, got {n!r}"
            )
        if isinstance(n, float):
            if not n.is_integer():
                raise ValueError(
                    f"momentum takes integers n, with k = 2πn/L, not radians: got {n!r} in {axis}"
                )
            n = int(n)
        reduced.append(None if n is None else integer(f"momentum in {axis}", n) % length)
    return reduced[0], reduced[1]
