"""Cells, their checks and their pictures; and the ranking of configurations on them."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest

from jaxanyons import Basis, lattices, models
from jaxanyons.arrays.host import distinct, sort_columns
from jaxanyons.configurations.ranking import Ranking
from jaxanyons.lattices import Lattice


@pytest.mark.parametrize(
    ("name", "neighbours"), [("square", 4), ("triangular", 6), ("honeycomb", 3), ("kagome", 4)]
)
def test_every_site_has_its_nearest_neighbours(name, neighbours):
    lattice = getattr(lattices, name)(3, 4)
    links = lattice.links
    assert set(np.bincount([*links.start.flat, *links.end.flat])) == {neighbours}
    assert np.ptp(np.linalg.norm(links.step @ lattice.vectors, axis=-1)) < 1e-8


def test_open_edges_drop_bonds():
    assert lattices.square(4, 3, (False, False)).links.exists.sum() == 3 * 3 + 4 * 2
    assert lattices.ladder(5).links.exists.sum() == 15
    assert lattices.chain(5, periodic=False).links.exists.sum() == 4


@pytest.mark.parametrize(
    ("sites", "bonds", "message"),
    [
        ([(0, 0)], [(0, 0, 1, 0), (0, 0, -1, 0)], "listed twice"),
        ([(0, 0)], [(0, 1, 1, 0)], "outside the cell"),
        ([(0, 0)], [(0, 0, 0, 0)], "to itself"),
        ([(0, 0)], [(0, 0, 1)], "from, to, dX, dY"),
        ([(0, 0), (0, 0)], [], "same place"),
        ([(0, 1.0)], [], "0 <= x, y < 1"),
        ([(0, np.nan)], [], "0 <= x, y < 1"),
    ],
)
def test_bad_cells_are_named(sites, bonds, message):
    with pytest.raises(ValueError, match=message):
        Lattice(4, 4, sites, bonds)


@pytest.mark.parametrize(
    ("sites", "bonds", "message"),
    [
        ([(0, 0)], [(0, 0, 2, 0)], r"bond \(0, 0, 2, 0\) runs through site 0"),
        ([(0, 0), (0.5, 0.5)], [(0, 0, 1, 1)], r"bond \(0, 0, 1, 1\) runs through site 1"),
    ],
)
def test_anyons_cannot_have_a_bond_through_a_site(sites, bonds, message):
    with pytest.raises(ValueError, match=message):
        Basis(models.semion(), Lattice(4, 4, sites, bonds), 2)


def test_a_picture_has_the_sites_bonds_and_seams():
    ax = lattices.kagome(3, 2, (True, False)).plot()
    assert len(ax.collections[2].get_offsets()) == 18
    assert sum(len(lines.get_segments()) for lines in ax.collections[:2]) == 30
    assert [line.get_label() for line in ax.lines] == ["x seam"]
    plt.close("all")


@pytest.mark.parametrize("hard_core", [True, False])
def test_ranks_number_the_anchored_configurations(hard_core):
    ranking = Ranking(6, [2, 1, 2], [not hard_core, False, False], hard_core, anchor_sites=2)
    first = itertools.combinations if hard_core else itertools.combinations_with_replacement
    species = (
        first(range(6), 2),
        itertools.combinations(range(6), 1),
        itertools.combinations(range(6), 2),
    )
    expected = [sum(parts, ()) for parts in itertools.product(*species)]
    expected = [c for c in expected if c[0] < 2 and (len(set(c)) == 5 or not hard_core)]
    sites = ranking.unrank(0, ranking.size)
    assert list(map(tuple, sites.T.tolist())) == expected
    assert ranking.rank(sites).tolist() == list(range(len(expected)))


@pytest.mark.parametrize("count", [1, 2, 3, 5, 8, 11, 20])
def test_the_sorting_network_sorts(count):
    array = np.random.default_rng(count).integers(0, 30, (count, 2000))
    expected = np.sort(array, axis=0)
    sort_columns(array)
    np.testing.assert_array_equal(array, expected)


@pytest.mark.parametrize("radix", [3, 1000, 2**40])
def test_distinct_groups_like_unique(radix):
    rng = np.random.default_rng(0)
    digits = rng.integers(0, radix, (3, 4000))[:, rng.integers(0, 4000, 9000)]
    values, inverse = np.unique(digits, axis=1, return_inverse=True)
    examples, groups = distinct(list(digits))
    np.testing.assert_array_equal(digits[:, examples], values)
    np.testing.assert_array_equal(groups, inverse.ravel())
