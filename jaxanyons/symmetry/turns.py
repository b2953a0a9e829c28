"""What a turn of the torus does to many configurations, as a word.

A *motion* is U^angle about the lattice's centre, and then a translation by cells. Its matrix is
a product of shears and quarter turns of the flat layout, whose words are known. Those fix it up to
full turns, each of which is the number Π 1/θ over the anyons. Adding up their angles tells how many
are missing, if the shear (x, y) → (x, y - x) counts as -1: after a quarter turn it makes a sixth.
An antiunitary motion begins with complex conjugation, and its word acts on conjugated amplitudes.
"""

import numpy as np

from ..configurations.braiding import Braiding
from ..configurations.system import System
from ..fusion.conjugation import conjugation_of_paths
from ..fusion.generators import Move
from ..fusion.modular import HALF_TURN_OF_PATHS, modular_s, modular_t, phase_over_2pi
from ..fusion.words import Words
from ..lattices import Lattice
from ..lattices.motions import Motion, determinant, on_momenta
from ..lattices.rotations import FULL_TURN, HALF_TURN, QUARTER_TURN, turns_of
from .translations import translation_words

# Heights are compared on this grid, in units of the torus.
_GRID = 2.0**-28


def total_spin(system: System) -> float:
    """Σ h over the anyons, with θ = exp(2πi h) and -½ < h ≤ ½. Ordinary particles have none."""
    labels, label_of = system.model.topological_part
    return sum(phase_over_2pi(labels.spins[label_of[charge]]) for charge in system.order)


def turned_cells(lattice: Lattice, angles: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Vectors (2, count), each turned by its angle."""
    result = np.array(cells, np.int64)
    for angle in set(np.unique(angles).tolist()) - {0}:
        result[:, angles == angle] = turns_of(lattice).matrix_of(angle) @ cells[:, angles == angle]
    return result


def moved_sites(lattice: Lattice, sites: np.ndarray, angle: int, cells: np.ndarray) -> np.ndarray:
    """Each anyon of configurations (N, count) after a motion, whose `cells` are (2, count or 1)."""
    (length, width), cell = lattice.size, len(lattice.sites)
    turned = turns_of(lattice).images(angle) if angle else np.arange(lattice.n_sites)
    x, y, s = (own.take(sites) for own in np.unravel_index(turned, (length, width, cell)))
    return (((x + cells[0]) % length * width + (y + cells[1]) % width) * cell + s).astype(
        sites.dtype
    )


def motion_words(
    braiding: Braiding,
    words: Words,
    start: np.ndarray,
    sites: np.ndarray,
    angles: np.ndarray,
    cells: np.ndarray,
    conjugation: Motion | None = None,
) -> np.ndarray:
    """The words `start`, followed by a motion of each of the configurations `sites` (N, count).

    A `conjugation` comes before each motion, and moves the sites too.
    """
    result = start.copy()
    for angle in np.unique(angles).tolist() if not words.trivial else ():
        own = np.flatnonzero(angles == angle)
        given = braiding, words, start[own], sites.take(own, axis=1), cells.take(own, axis=1)
        is_plain = not angle and conjugation is None
        result[own] = translation_words(*given) if is_plain else _turned(*given, angle, conjugation)
    return result


def _turned(
    braiding: Braiding,
    words: Words,
    start: np.ndarray,
    sites: np.ndarray,
    cells: np.ndarray,
    angle: int,
    conjugation: Motion | None,
) -> np.ndarray:
    system, lattice = braiding.system, braiding.system.lattice
    before = conjugation.site_images(lattice).astype(sites.dtype)[sites] if conjugation else sites
    layout = _FlatLayout(braiding, words, start, sites, moved_sites(lattice, before, angle, cells))
    # Ordinary particles need only be sorted, which works with any boundaries.
    if conjugation and len(words.generators.labels.charges) > 1:
        sense = determinant(conjugation.matrix)
        layout.conjugate(mirrors=sense < 0)
        layout.transform(*_factorised(on_momenta(lattice, conjugation.matrix).T * (1, sense)))
    if angle:
        reverses, shears = _factorised(on_momenta(lattice, turns_of(lattice).matrix_of(angle)).T)
        missing = angle - HALF_TURN * reverses - QUARTER_TURN * (len(shears) - 1) + sum(shears)
        if missing:
            full_turns = np.exp(-2j * np.pi * total_spin(system) * (missing // FULL_TURN))
            layout.word = words.then_whole(layout.word, modular_t(0, complex(full_turns)))
        layout.transform(reverses, shears)
    return layout.settled()


def _factorised(matrix: np.ndarray) -> tuple[bool, list[int]]:
    """By Euclid: whether a half turn is first, then powers of the shear between quarter turns."""
    (a, b), (c, d) = matrix.tolist()
    shears = []
    while b:
        shears.append(power := -round(d / b))
        a, b, c, d = c + power * a, d + power * b, -a, -b
    return a < 0, [-a * c, *shears[::-1]]


class _FlatLayout:
    """Anyons on their way to the sites `goals`, on a torus that is the square from -½ to ½.

    Arrays are (N, count), in fusion order. A height y may lie outside, until the seam is crossed.
    """

    def __init__(
        self,
        braiding: Braiding,
        words: Words,
        start: np.ndarray,
        sites: np.ndarray,
        goals: np.ndarray,
    ) -> None:
        positions, size = braiding.system.lattice.positions, braiding.system.lattice.size
        points = ((positions - (positions.min(axis=0) + positions.max(axis=0)) / 2) / size).T
        self._words, self.word, self._points = words, start, points
        self._x, self._y = points.take(sites, axis=1)
        self._goals, self._keys = goals, braiding.keys(goals)
        self._rearrange(braiding.lineup(sites).places)

    def _rearrange(self, places: np.ndarray) -> None:
        """Anyon i goes to places[i]."""
        flat = places.astype(np.intp) * places.shape[1] + np.arange(places.shape[1])
        order = np.empty(flat.shape, np.intp)
        order.ravel()[flat] = np.arange(flat.size).reshape(flat.shape)
        self._x, self._y, self._goals, self._keys = (
            own.take(order) for own in (self._x, self._y, self._goals, self._keys)
        )

    def _then(self, times: np.ndarray, move: Move, first: int, step: int = 0) -> None:
        """The move, so many `times` for each configuration, from the position `first` on."""
        active = np.flatnonzero(times > 0)
        for done in range(times.max(initial=0)):
            active = active[times[active] > done]
            self.word[active] = self._words.then(self.word[active], move, first + done * step)

    def _sort(self, keys: np.ndarray, exchange: Move) -> np.ndarray:
        """Each anyon in turn passes those of larger keys on its left. Returns the new places."""
        places = np.zeros(keys.shape, np.int16)
        for i, key in enumerate(keys):
            larger = keys[:i] > key
            passed = larger.sum(axis=0, dtype=np.int16)
            self._then(passed, exchange, i - 1, -1)
            places[:i] += larger
            places[i] = i - passed
        return places

    def _cross_y(self) -> None:
        crossings = np.floor(self._y + 0.5)
        self._y = self._y - crossings
        for place, times in enumerate(crossings.astype(np.int16)):
            self._then(times, Move.UP, place)
            self._then(-times, Move.DOWN, place)

    def conjugate(self, mirrors: bool) -> None:
        self.word = self._words.then_whole(self.word, conjugation_of_paths(mirrors))
        self._y = -self._y if mirrors else self._y

    def transform(self, reverses: bool, shears: list[int]) -> None:
        """By a matrix, as `_factorised` gives it."""
        if reverses:
            self.half_turn()
        self.shear(shears[0])
        for power in shears[1:]:
            self.quarter_turn()
            self.shear(power)

    def half_turn(self) -> None:
        self.word = self._words.then_whole(self.word, HALF_TURN_OF_PATHS)
        self._x, self._y = -self._x[::-1], -self._y[::-1]
        self._goals, self._keys = self._goals[::-1], self._keys[::-1]

    def shear(self, power: int) -> None:
        if power:
            self.word = self._words.then_whole(self.word, modular_t(power))
            self._y = self._y - power * self._x

    def quarter_turn(self) -> None:
        self._cross_y()
        for stage in modular_s(len(self._x)):
            self.word = self._words.then_whole(self.word, stage)
        self._x, self._y = -self._y, self._x
        self._rearrange(self._sort(np.rint(self._x / _GRID), Move.COUNTERCLOCKWISE))

    def settled(self) -> np.ndarray:
        """The word, after the shortest translation that leads to the goals."""
        right, up = self._points.take(self._goals[0], axis=1) - (self._x[0], self._y[0])
        self._y = self._y + (up - np.floor(up + 0.5 + _GRID))
        self._cross_y()
        count = len(self._x)
        crossings = np.floor(self._x + right + 0.5).sum(axis=0).astype(np.int16) % count
        # All N crossing the x seam is the identity, so the fewer go.
        back = 2 * crossings > count
        self._then(crossings * ~back, Move.RIGHT, count - 1)
        self._then((count - crossings) * back, Move.LEFT, 0)
        places = (np.arange(count, dtype=np.int16)[:, None] - crossings) % count
        # Only those in one column can still be out of order: a lower one right of a higher one.
        self._sort(np.take_along_axis(self._keys, places, axis=0), Move.CLOCKWISE)
        return self.word
