"""What every term must pass. A new file in `operators/terms/` needs a line in `TERMS`."""

import json
import pkgutil

import jax
import numpy as np
import pytest
from gauges import random_gauge
from systems import all_sectors, dense, random_state, spectrum

import jaxanyons as ja
from jaxanyons.interface.protocols import linear_map
from jaxanyons.lattices import square
from jaxanyons.operators import terms
from jaxanyons.operators.operator import terms_of

# {name: the term, linear in g, which may be traced, and as symmetric as the lattice}
TERMS = {
    "hopping": lambda basis, g: ja.hopping(basis, g * np.array([1, 0.4j]), flux=(0.2, 0.1)),
    "repulsion": lambda basis, g: g * ja.repulsion(basis),
    "potential": lambda basis, g: ja.potential(basis, g),
    "fusion_projector": lambda basis, g: g * ja.fusion_projector(basis, "tau"),
    "repulsion, weighted": lambda basis, g: ja.repulsion(basis, g * np.array([1, -0.4])),
    "potential, of a charge": lambda basis, g: ja.potential(basis, {"tau": g}),
    "fusion_projector, weighted": lambda basis, g: ja.fusion_projector(basis, "1", [g, -2 * g]),
    "interaction": lambda basis, g: ja.interaction(basis, lambda r: g / r),
    "cluster_projector": lambda basis, g: ja.cluster_projector(
        basis, [(0, 1), (0, 0), (-1, 0)], "tau", g
    ),
    "local": lambda basis, g: ja.local(
        basis, [(0, 1), (0, 0), (-1, 0)], {"1": -g, "tau": g * np.array([[1, 2j], [-2j, 0]])}
    ),
}
MODEL, LATTICE = ja.models.fibonacci(), square(4, 2)


@pytest.fixture(params=TERMS)
def term(request):
    return TERMS[request.param]


def make_basis(momentum=(2, 0), model=MODEL, **options):
    return ja.Basis(model, LATTICE, 4, momentum=momentum, **options)


def same(first, second):
    np.testing.assert_allclose(first, second, rtol=0, atol=1e-12)


def test_every_file_is_listed():
    files = {module.name for module in pkgutil.iter_modules(terms.__path__)}
    listed = {getattr(ja, name.split(",")[0]).__module__.rpartition(".")[2] for name in TERMS}
    assert listed == files - {"exchange", "motions"}  # those are unitaries, with tests of their own


@pytest.mark.parametrize("kernel", ["", "xla"])
@pytest.mark.parametrize("devices", [None, 3])
def test_it_equals_its_matrix(term, kernel, devices, monkeypatch):
    monkeypatch.setenv("JAXANYONS_KERNEL", kernel)
    H = term(make_basis(devices=devices), 0.7)
    psi = random_state(H.shape[0])
    assert np.abs(dense(H)).max() > 0.1
    same(H @ psi, dense(H) @ psi)


def test_it_is_hermitian_and_knows_its_adjoint(term):
    H = term(make_basis(), 0.7)
    psi = random_state(H.shape[0])
    same(dense(H), dense(H).conj().T)
    same((1j * H).rmatvec(psi), -1j * dense(H) @ psi)
    same(dense((1j * H).adjoint()), -1j * dense(H))
    with pytest.raises(ValueError, match="not Hermitian"):
        ja.eigsh(1j * H)


def test_its_sectors_make_up_the_whole(term):
    whole = spectrum(term(make_basis(None), 0.7))
    same(all_sectors(lambda k: term(make_basis(k), 0.7), LATTICE), whole)


@pytest.mark.parametrize("name", [name for name in TERMS if name != "local"])
def test_its_spectrum_does_not_depend_on_the_gauge(name):
    """The matrices of `local` are given in one gauge."""
    term = TERMS[name]
    same(
        spectrum(term(make_basis(model=random_gauge(MODEL, 1)), 0.7)),
        spectrum(term(make_basis(), 0.7)),
    )


def test_its_norm_bound_holds(term):
    H = term(make_basis(None), -0.7)
    assert np.abs(spectrum(H)).max() <= linear_map(H).norm_bound() * (1 + 1e-12)


def test_it_is_differentiable(term):
    basis = make_basis()
    psi = random_state(basis.dim)
    slope = jax.jit(jax.grad(lambda g: ja.expectation(term(basis, g), psi)))(0.3)
    same(slope, (psi.conj() @ dense(term(basis, 1.0)) @ psi).real)


def test_traced_couplings_keep_single_precision(term):
    basis = make_basis(dtype=np.complex64)
    psi = np.ones(basis.dim, np.complex64)
    program = jax.make_jaxpr(lambda g: term(basis, g) @ psi)(np.float32(0.3))
    assert program.out_avals[0].dtype == np.complex64


def test_its_algebra_and_its_bound_work_under_vmap(term):
    basis = make_basis()

    def bound(g):
        return linear_map(2 * term(basis, g) + term(basis, 0.5)).norm_bound()

    same(jax.vmap(bound)(np.array([0.3, -1.0])), [bound(0.3), bound(-1.0)])


def test_its_description_tells_couplings_apart(term):
    one, again, other = (terms_of(term(make_basis(), g)).describe() for g in (0.7, 0.7, 0.8))
    assert json.dumps(one) == json.dumps(again) != json.dumps(other)
