"""The C++ listing of configurations and hops, against the NumPy one that defines them."""

import gc

import numpy as np
import pytest
from symmetric_systems import HALF_TURN, pick, powers, random_cell
from systems import REP_A4, VALUES, case_hamiltonian, case_name, described

import jaxanyons as ja
from jaxanyons.fusion.words import SpelledWords
from jaxanyons.operators.terms.hopping import Hopping
from jaxanyons.space.basis import sector_of
from jaxanyons.space.configuration_rows import ConfigurationRows
from jaxanyons.symmetry.native import twins

pytestmark = pytest.mark.skipif(not twins.library(), reason="there is no native listing")
m, lattices = ja.models, ja.lattices


def listed(rows, words):
    """(targets, sources, the fields of each hop's entry), in several chunks."""
    lister = Hopping().lister(rows, words)
    chunks = list(lister.chunks(np.array_split(np.arange(rows.count), min(rows.count, 3))))
    targets, sources, numbers = map(np.concatenate, zip(*chunks, strict=True))
    return targets, sources, np.array(list(lister.entries))[numbers]


def assert_same_listing(setup, monkeypatch):
    monkeypatch.setattr(twins, "_LEAST_ROWS", np.inf)
    plain = ConfigurationRows(setup)
    monkeypatch.setattr(twins, "_LEAST_ROWS", 0)
    fast = ConfigurationRows(setup)
    assert fast.orbits.is_native and not plain.orbits.is_native
    np.testing.assert_equal(fast.orbits.representatives(), plain.orbits.representatives())
    np.testing.assert_equal((fast.sites, fast.kinds), (plain.sites, plain.kinds))
    np.testing.assert_equal(fast.orbits.native_index(), plain.orbits.native_index())
    # With one set of words, equal numbers are equal braids.
    words = SpelledWords(plain.braiding.generators, setup.system.order)
    np.testing.assert_equal(listed(fast, words), listed(plain, words))


@pytest.mark.parametrize(
    ("model", "lattice", "anyons", "momentum"),
    [
        (m.fibonacci(), lattices.square(4, 4), 4, (0, 0)),
        (m.semion(), lattices.square(6, 5), 6, (0, 0)),  # more than one chunk of candidates
        (m.semion(), lattices.square(4, 3), 10, (0, 0)),
        (m.semion(), lattices.square(2, 2), 2, (0, 0)),
        (m.fibonacci(), lattices.square(3, 4), 3, None),
        (m.fibonacci(), lattices.triangular(4, 3), 4, (None, 0)),
        (m.fibonacci(), lattices.triangular(3, 4), 4, (0, None)),
        (m.ising(), lattices.honeycomb(3, 3), 4, (0, 0)),
        (m.cyclic(3, 2), lattices.kagome(3, 2), 3, (0, 0)),
        (m.fibonacci(), lattices.square(4, 3, (False, False)), 4, None),
        (m.fibonacci(), lattices.kagome(2, 2, (False, True)), 4, (None, 0)),
        (m.fibonacci(), lattices.ladder(6), 5, 0),
        (m.fermion(), lattices.square(5, 4), 5, (0, 0)),
        (m.boson(), lattices.honeycomb(4, 2), 4, (0, 0)),
        (m.fermion(), lattices.square(90, 91), 2, (0, 0)),  # nearly the most sites
        (m.boson(), lattices.chain(7), 1, 0),
        (REP_A4, lattices.square(3, 3), {REP_A4.charges[-1]: 3}, (0, 0)),
    ],
)
def test_the_same_rows_and_hops(model, lattice, anyons, momentum, monkeypatch):
    assert_same_listing(described(model, lattice, anyons, momentum=momentum), monkeypatch)


@pytest.mark.parametrize(
    ("model", "lattice", "anyons", "field", "momentum"),
    [
        (m.fibonacci(), lattices.square(4, 4), 4, 2, (0, 0)),
        (m.fibonacci(), lattices.triangular(6, 4), 3, -3, (0, None)),
        (m.semion(), lattices.square(4, 6), 4, 3, (0, 0)),  # no X
        (m.fermion(), lattices.honeycomb(4, 4), 2, 4, (0, 0)),
        (m.boson(), lattices.kagome(3, 3), 3, 6, (0, 0)),
    ],
)
def test_the_same_phases_in_a_field(model, lattice, anyons, field, momentum, monkeypatch):
    assert_same_listing(described(model, lattice, anyons, momentum, field=field), monkeypatch)


def test_more_configurations_than_32_bits_can_number():
    setup = described(m.fibonacci(), lattices.square(49, 49), 3, momentum=(0, 0))
    rows = ConfigurationRows(setup)
    # No translation fixes three anyons on 49×49, so every orbit is whole.
    assert (
        rows.orbits.is_native and rows.count * 49**2 == setup.system.count_configurations() > 2**31
    )
    words, some = (
        SpelledWords(rows.braiding.generators, setup.system.order),
        np.arange(0, rows.count, 97),
    )
    found = []
    for rows.orbits.is_native in (True, False):
        lister = Hopping().lister(rows, words)
        ((targets, sources, numbers),) = lister.chunks([some])
        found.append((targets, sources, np.array(list(lister.entries))[numbers]))
    np.testing.assert_equal(*found)
    np.testing.assert_equal(rows.orbits.locate(rows.sites[:, some])[0], some)


@pytest.mark.parametrize("seed", range(12))
def test_random_cells_with_long_bonds(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    for _ in range(100):
        cell, orbits = random_cell(rng, powers(HALF_TURN)[:1])
        bonds = [(a, b, dx * pick(rng, [1, 2]), dy) for own in orbits for _, (a, b, dx, dy) in own]
        periodic = pick(rng, [(True, True), (True, True), (True, False), (False, True)])
        momentum = tuple(pick(rng, [0, 0, None]) if own else None for own in periodic)
        try:
            lattice = lattices.Lattice(3, pick(rng, [2, 3]), np.array(cell) / 12, bonds, periodic)
            setup = described(m.fibonacci(), lattice, 3, momentum=momentum)
        except ValueError:
            continue
        return assert_same_listing(setup, monkeypatch)
    pytest.fail("no draw was a system")


@pytest.mark.parametrize("devices", [None, 3])
@pytest.mark.parametrize("case", [VALUES["sectors"][i] for i in (22, 24)], ids=case_name)
def test_it_gives_the_independent_levels(case, devices, monkeypatch):
    monkeypatch.setattr(twins, "_LEAST_ROWS", 0)
    gc.collect()  # rows are shared for as long as a basis lives
    H = case_hamiltonian(case, devices=devices)
    assert sector_of(H.basis).rows.orbits.is_native
    assert ja.eigsh(H, method="lanczos").energies[0] == pytest.approx(case["lowest"][0], abs=1e-9)


@pytest.mark.parametrize(
    ("model", "lattice", "anyons", "hard_core"),
    [
        (m.boson(), lattices.square(3, 3), 3, False),
        (m.toric_code(), lattices.square(3, 3), {"e": 2, "m": 2}, True),
        (m.boson(), lattices.square(128, 64), 1, True),
    ],
)
def test_numpy_lists_what_it_does_not_cover(model, lattice, anyons, hard_core, monkeypatch):
    monkeypatch.setattr(twins, "_LEAST_ROWS", 0)
    setup = described(model, lattice, anyons, momentum=(0, 0), hard_core=hard_core)
    assert not ConfigurationRows(setup).orbits.is_native
