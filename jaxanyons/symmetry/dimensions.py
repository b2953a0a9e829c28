"""The dimensions of the sectors, with nothing built."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..configurations.braiding import Braiding
from ..lattices.rotations import FULL_TURN
from .group import Symmetry
from .turns import moved_sites, turned_cells

# Above this d, a trace over the fusion space takes too long; and one with the S matrix.
_LARGEST_TRACE, _LARGEST_TURNED_TRACE = 4000, 400


def exact_dimensions(symmetry: Symmetry, sectors: Sequence[int]) -> list[int] | None:
    """dim = Σ_g conj(χ(g)) tr U_g / |G| of each sector, or None where that is slow to compute."""
    system, braiding = symmetry.system, None
    if not system.hard_core or symmetry.lattice.n_sites > 10**5:
        return None
    total, traces = (
        system.count_configurations() * system.fusion_dim,
        np.zeros(symmetry.size, complex),
    )
    largest = _LARGEST_TURNED_TRACE if symmetry.order > 2 else _LARGEST_TRACE
    for elements, order in _conjugacy_classes(symmetry):
        for count, sites in _fixed_configurations(symmetry, elements[:1], order):
            if system.fusion_dim > largest or total > 10**20:
                return None
            braiding = braiding or Braiding(system)
            words = braiding.new_words(turns=symmetry.order > 2)
            start = braiding.start(words, braiding.lineup(sites).keys)
            (word,) = symmetry.words(braiding, words, start, sites, elements[:1])
            phase = symmetry.gauge.factors(symmetry.phases(sites, elements[:1]))
            traces[elements] += count * words.matrix(word).diagonal().sum() * phase
    every = np.arange(symmetry.size)
    symmetric = (np.vdot(symmetry.characters(k, every), traces).real for k in sectors)
    return [(total + round(part)) // symmetry.size for part in symmetric]


def _conjugacy_classes(symmetry: Symmetry) -> Iterator[tuple[np.ndarray, int]]:
    """Elements that have one trace, with their order. Those that fix nothing may be left out."""
    (px, py), count = symmetry.periods, symmetry.n_translations
    for a, b in np.ndindex(px, py):
        order = math.lcm(px // math.gcd(a, px), py // math.gcd(b, py))
        if order > 1 and not any(own % order for own in symmetry.system.counts.values()):
            yield np.array([a * py + b]), order
    # Moving the centre of a turn M by v adds the translation (1 - M) v.
    cells = symmetry.motions(np.arange(count))[1]
    for power in range(1, symmetry.order):
        angles, left = np.full(count, power * FULL_TURN // symmetry.order), np.ones(count, bool)
        x, y = cells - turned_cells(symmetry.lattice, angles, cells)
        while left.any():
            a, b = divmod(left.argmax(), py)
            members = np.unique((a + x) % px * py + (b + y) % py)
            left[members] = False
            yield power * count + members, symmetry.order // math.gcd(power, symmetry.order)


def _fixed_configurations(
    symmetry: Symmetry, element: np.ndarray, order: int
) -> Iterator[tuple[int, np.ndarray]]:
    """How many an element fixes, and one of them (N, 1), for each filling of its short cycles.

    Those can be deformed into one another while it still fixes them, so they have the same trace.
    A cycle of sites is short where it lies on a centre of a turn.
    """
    (angle,), cells = symmetry.motions(element)
    counts, images = list(symmetry.system.counts.values()), [np.arange(symmetry.lattice.n_sites)]
    step = moved_sites(symmetry.lattice, images[0], angle, cells)
    for _ in range(1, order):
        images.append(step.take(images[-1]))
    cycles = np.transpose(images)[images[0] == np.min(images, axis=0)]
    is_short = (cycles[:, 1:] == cycles[:, :1]).any(axis=1)
    short, cycles = list(map(np.unique, cycles[is_short])), cycles[~is_short]
    for filling in itertools.product(range(-1, len(counts)), repeat=len(short)):
        placed = [
            [site for own, a in zip(short, filling, strict=True) if a == species for site in own]
            for species in range(len(counts))
        ]
        taken, rest = np.divmod(np.subtract(counts, list(map(len, placed))), order)
        if rest.any() or taken.min() < 0 or taken.sum() > len(cycles):
            continue
        chosen = cycles[np.arange(taken.sum()) * len(cycles) // max(taken.sum(), 1)]
        pairs = zip(placed, np.split(chosen, taken.cumsum()[:-1]), strict=True)
        sites = np.array([site for own, whole in pairs for site in (*own, *whole.flat)])
        ways = math.perm(len(cycles), taken.sum()) // math.prod(map(math.factorial, taken))
        yield ways, sites[:, None]
