"""Equal distances are one number, right to rounding."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from systems import dense, spectrum

import jaxanyons as ja
from jaxanyons.lattices import Lattice, honeycomb, kagome, square, triangular

HEXAGONAL = ((1, 0), (0.5, 3**0.5 / 2))
THIRDS = [(0, 0), (Fraction(1, 3), Fraction(1, 3))]
HALVES = [(0, 0), (Fraction(1, 2), 0), (0, Fraction(1, 2))]


def distances(lattice):
    met = []
    ja.interaction(ja.Basis(ja.models.boson(), lattice, 1), lambda r: met.append(r) or 0)
    return met


def count_pairs(lattice, test):
    return dense(ja.interaction(ja.Basis(ja.models.boson(), lattice, 2), test)).trace()


@pytest.mark.parametrize(
    ("build", "sites", "cosine"),
    [
        (square, [(0, 0)], 0),
        (triangular, [(0, 0)], 0.5),
        (honeycomb, THIRDS, 0.5),
        (kagome, HALVES, 0.5),
    ],
)
@pytest.mark.parametrize("periodic", [(True, True), (True, False), (False, True), (False, False)])
def test_each_distance_is_the_root_of_its_exact_square(build, sites, cosine, periodic):
    size, squares = (5, 3), set()
    turns = [range(-3 * p, 3 * p + 1) for p in periodic]
    for a, b, dx, dy in itertools.product(sites, sites, *(range(1 - n, n) for n in size)):
        images = (
            (b[0] - a[0] + dx + i * size[0], b[1] - a[1] + dy + j * size[1])
            for i, j in itertools.product(*turns)
        )
        squares.add(min(x * x + y * y + int(2 * cosine) * x * y for x, y in images))
    assert distances(build(*size, periodic)) == [math.sqrt(s) for s in sorted(squares - {0})]


def test_comparisons_find_every_bond():
    for test in (lambda r: r <= 0.5, lambda r: r == 0.5):
        assert count_pairs(kagome(3, 3), test) == 6 * 9
    assert count_pairs(honeycomb(3, 3), lambda r: r == 1) == 6 * 9
    for unit in (0.1, 2.46e-10, 1 / 7):
        bonds, vectors = [(0, 0, 1, 0)], unit * np.array(HEXAGONAL)
        scaled = Lattice(4, 4, [(0, 0)], bonds, vectors=vectors)
        assert count_pairs(scaled, lambda r, unit=unit: r == unit) == 3 * 16


def test_wrapping_a_long_ring_costs_no_digits():
    ring = Lattice(30_000, 1, [(0, 0), (2**-0.5, 0)], [(0, 1, 0, 0), (1, 0, 1, 0)], (True, False))
    met = []
    ja.interaction(ja.Basis(ja.models.boson(), ring, 1, momentum=0), lambda r: met.append(r) or 0)
    assert met[:3] == pytest.approx([1 - 2**-0.5, 2**-0.5, 1], rel=1e-15, abs=0)


def test_a_power_law_keeps_the_degeneracies_of_the_honeycomb():
    basis = ja.Basis(ja.models.boson(), honeycomb(3, 3), 3, momentum=(0, 0))
    gaps = np.diff(spectrum(ja.hopping(basis) + ja.interaction(basis, lambda r: r**-3)))
    assert (gaps < 1e-12).sum() == (gaps < 1e-6).sum() == 30


def test_sites_keep_their_digits_and_still_line_up_in_columns():
    def sites(*xs):
        cell = [(x, i / 8) for i, x in enumerate(xs)]
        return [x for x, _ in Lattice(2, 2, cell, [(0, 1, 0, 0)]).sites]

    assert sites(1 - 2 / 3, 1 / 3, 0.333333333, 0.1 + 0.2, -1e-17) == [1 / 3] * 3 + [0.3, 0]
    assert sites(2**-0.5, 2**0.5 / 2 + 1e-15) == [2**-0.5] * 2
