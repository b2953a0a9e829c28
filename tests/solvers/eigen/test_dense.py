import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from toy_operator import ToyOperator, random_hermitian

import jaxanyons as ja
from jaxanyons.runtime import memory
from jaxanyons.solvers.eigen.band import to_band


class Ring(ToyOperator):
    """One particle on a ring with a phase on every bond, without the dense matrix."""

    def __init__(self, length, phase):
        super().__init__(np.eye(1))
        self.length, self.phase = length, phase

    @property
    def shape(self):
        return (self.length, self.length)

    def to_scipy(self):
        sites = np.random.default_rng(0).permutation(self.length)
        values = np.full(self.length, -np.exp(1j * self.phase))
        hop = scipy.sparse.csr_matrix((values, (sites, np.roll(sites, 1))))
        return hop + hop.conj().T

    def levels(self):
        return np.sort(-2 * np.cos(2 * np.pi * np.arange(self.length) / self.length + self.phase))


@pytest.mark.parametrize("dim", [1, 2, 40])
def test_the_spectrum_is_the_one_that_was_put_in(dim):
    levels = np.linspace(1, 3, dim)
    energies = ja.eigvalsh(ToyOperator(random_hermitian(dim, levels=levels)))
    assert isinstance(energies, np.ndarray)
    np.testing.assert_allclose(energies, levels, rtol=0, atol=1e-13)


@pytest.mark.parametrize("dtype", [np.complex128, np.float64, np.complex64, np.float32])
@pytest.mark.parametrize("dim", [3, 8, 9, 17, 64, 301])
def test_the_band_keeps_the_spectrum(dim, dtype):
    matrix = random_hermitian(dim)
    matrix = matrix if np.dtype(dtype).kind == "c" else matrix.real
    shares = []
    band = to_band(np.asfortranarray(np.tril(matrix), dtype), 8, shares.append)
    np.testing.assert_allclose(
        scipy.linalg.eigvals_banded(band, lower=True),
        np.linalg.eigvalsh(matrix),
        rtol=0,
        atol=200 * np.finfo(dtype).eps,
    )
    assert sum(shares) == pytest.approx(1)


@pytest.mark.parametrize(("phase", "itemsize"), [(0.3, 16), (np.pi, 8)])
def test_a_large_spectrum_is_exact_and_holds_one_matrix(phase, itemsize):
    ring = Ring(1601, phase)
    tracemalloc.start()
    energies = ja.eigvalsh(ring)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(energies, ring.levels(), rtol=0, atol=1e-12)
    assert peak < 1.3 * itemsize * 1601**2


@pytest.mark.parametrize("phase", [1e-8, 1e-12])
def test_a_faint_phase_is_not_taken_for_rounding(phase):
    """It splits the pairs ±k in first order."""
    ring = Ring(12, phase)
    np.testing.assert_allclose(ja.eigvalsh(ring), ring.levels(), rtol=0, atol=1e-13)


@pytest.mark.long
def test_a_matrix_that_cannot_fit_is_refused_before_it_is_built():
    with pytest.raises(MemoryError, match=r"10,000,000 needs about 1\.6 PB.*eigsh"):
        ja.eigvalsh(Ring(10**7, 0.3))


def test_a_complex_matrix_is_refused_where_only_a_real_one_fits(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda device=None: 12 * 3000**2)
    with pytest.raises(MemoryError, match="3,000"):
        ja.eigvalsh(Ring(3000, 0.3))


def test_only_hermitian_operators_are_taken():
    with pytest.raises(TypeError, match="ndarray"):
        ja.eigvalsh(np.eye(2))
    with pytest.raises(ValueError, match="Hermitian"):
        ja.eigvalsh(ToyOperator(np.triu(np.ones((2, 2)))))
