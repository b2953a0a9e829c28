"""A group beyond the translations is one subclass: rows, tables, kernels and solvers follow."""

import functools

import numpy as np
import pytest
from scipy import sparse
from systems import dense, random_state, spectrum

import jaxanyons as ja
from jaxanyons.configurations.system import System
from jaxanyons.fusion.generators import Generators, Letter, Move
from jaxanyons.runtime.devices import Devices
from jaxanyons.space.basis import basis_of
from jaxanyons.space.sector import Sector
from jaxanyons.space.setup import Setup
from jaxanyons.symmetry.group import Symmetry
from jaxanyons.symmetry.orbits import Orbits
from jaxanyons.symmetry.translations import Shifts


class EveryImage:
    """`Orbits` for any group, by brute force."""

    is_native = False

    def __init__(self, symmetry):
        self._symmetry, self._plain = symmetry, Orbits(Shifts(symmetry.system, (1, 1)))

    def _ranks(self, sites):
        """(elements, count)."""
        elements = np.arange(self._symmetry.size).repeat(sites.shape[1])
        images = self._symmetry.moved(
            np.tile(np.sort(sites, axis=0), self._symmetry.size), elements
        )
        return self._plain.ranking.rank(images).reshape(self._symmetry.size, -1)

    def representatives(self):
        ranks = self._ranks(sites := self._plain.representatives()[0])
        least = ranks[0] == ranks.min(axis=0)
        return sites[:, least], (ranks[1:] == ranks[0]).any(axis=0)[least]

    def index(self, rows):
        self._row = np.full(self._plain.ranking.size, -1)
        self._row[self._ranks(rows)[0]] = np.arange(rows.shape[1])

    def locate(self, sites):
        rows = self._row[self._ranks(sites)]
        return rows.max(axis=0), rows.argmax(axis=0)

    def stabilisers(self, sites):
        ranks = self._ranks(sites)
        return np.sort((ranks == ranks[0]) * np.arange(len(ranks))[:, None], axis=0)


class HalfTurn(Symmetry):
    """The translations at k = 0, each with or without a half turn before it.

    On a disk the turn exchanges every pair once. On a torus this is right only for bosons.
    """

    def __init__(self, system):
        super().__init__(system, system.lattice.periodic)
        self.size, self.n_sectors = 2 * self.n_translations, 2

    def moved(self, sites, elements):
        turned, shifts = np.divmod(elements, self.n_translations)
        sites = np.where(turned, self.lattice.n_sites - 1 - sites[::-1], sites)
        return super().moved(sites, shifts)

    def words(self, braiding, words, start, sites, elements):
        result = start
        for last in reversed(range(len(sites))):
            for place in range(last):
                result = words.then(result, Move.COUNTERCLOCKWISE, place)
        return np.where(elements, result, start)

    def new_orbits(self):
        return EveryImage(self)

    def characters(self, sector, elements):
        # With no total charge, a whole turn is 1 / Π θ.
        spin = self.system.model.spins[self.system.order[0]] ** (-self.system.n_anyons / 2)
        return np.where(elements >= self.n_translations, (-1) ** sector * spin, 1 + 0j)

    def wave_numbers(self, sector):
        return np.zeros(2, int)

    def label(self, sector):
        return super().label(sector) | {"half turn": sector}


@functools.cache
def half_turn_matrix(model):
    def matrix(space):
        generators, product = Generators(model, space.ends), sparse.identity(space.dim)
        for last in reversed(range(len(space.order))):
            for place in range(last):
                product = generators.move(space.order, Move.COUNTERCLOCKWISE, place)[1] @ product
        return sparse.csr_array(product)

    return matrix


class HalfTurnAsOneMatrix(HalfTurn):
    """As the modular S matrix would be given."""

    def words(self, braiding, words, start, sites, elements):
        letter = Letter((), None, 0, whole=half_turn_matrix(self.system.model))
        empty = braiding.start(words, braiding.lineup(sites).keys)
        return np.where(elements, words.sandwiched(empty, letter, start, 0 * start), start)


DISK, TORUS = ja.lattices.square(3, 3, periodic=(False, False)), ja.lattices.square(4, 3)
CASES = {
    "fibonacci": (HalfTurn, ja.models.fibonacci(), DISK, 5),
    "fibonacci, one matrix": (HalfTurnAsOneMatrix, ja.models.fibonacci(), DISK, 5),
    "ising": (HalfTurn, ja.models.ising(), DISK, 4),
    "bosons at k = 0": (HalfTurn, ja.models.boson(), TORUS, 4),
}


def hamiltonian(basis):
    return ja.hopping(basis, (1, 0.7)) + 0.4 * ja.repulsion(basis) + ja.fusion_projector(basis, "1")


def halves(case):
    group, *physics = CASES[case]
    setup = Setup(group(System(*physics)), np.dtype(complex), Devices(), False)
    return [basis_of(Sector.of(setup, m)) for m in (0, 1)]


def whole(case):
    _, model, lattice, count = CASES[case]
    return ja.Basis(model, lattice, count, momentum=(0, 0) if lattice == TORUS else None)


@pytest.mark.parametrize("case", CASES)
def test_the_two_sectors_share_out_the_levels(case):
    parts = [spectrum(hamiltonian(basis)) for basis in halves(case)]
    exact = spectrum(hamiltonian(whole(case)))
    assert min(map(len, parts)) > 0.3 * len(exact)
    np.testing.assert_allclose(np.sort(np.concatenate(parts)), exact, atol=1e-12)


@pytest.mark.parametrize("kernel", ["native", "xla"])
def test_both_kernels_and_lanczos(kernel, monkeypatch):
    monkeypatch.setenv("JAXANYONS_KERNEL", kernel.replace("native", ""))
    H = hamiltonian(halves("fibonacci")[1])
    psi = random_state(H.shape[0])
    np.testing.assert_allclose(H @ psi, dense(H) @ psi, atol=1e-12)
    assert ja.eigsh(H, method="lanczos").energies[0] == pytest.approx(spectrum(H)[0], abs=1e-10)


def test_a_state_is_read_in_real_space_and_stored_under_its_label(tmp_path):
    bases = [*halves("fibonacci"), whole("fibonacci")]
    *grounds, exact = (ja.eigh(hamiltonian(basis)) for basis in bases)
    m = int(grounds[1].energies[0] < grounds[0].energies[0])
    found, expected = (
        ja.entanglement(basis, levels.states[0], range(1)).entropy
        for basis, levels in ((bases[m], grounds[m]), (bases[2], exact))
    )
    assert found == pytest.approx(expected, abs=1e-10)
    ja.save(tmp_path / "state.npz", grounds[m].states[0], bases[m])
    with pytest.raises(ValueError, match="half turn"):
        ja.load(tmp_path / "state.npz", bases[1 - m])
