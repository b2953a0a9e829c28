"""Small systems and dense linear algebra shared by the tests."""

import json
from pathlib import Path

import numpy as np

import jaxanyons as ja
from jaxanyons.models._names import by_name

VALUES = json.loads((Path(__file__).parent / "data" / "values.json").read_text())


def case_name(case):
    keys = ("model", "anyons", "lattice", "size", "periodic", "ends", "momentum", "V", "flux")
    return "-".join(str(case[key]).replace(" ", "") for key in keys if key in case)


def case_basis(case, **options):
    lattice = getattr(ja.lattices, case["lattice"])(
        *case["size"], case.get("periodic", (True, True))
    )
    options = {"momentum": case.get("momentum"), "ends": case.get("ends"), **options}
    return ja.Basis(by_name(case["model"]), lattice, case["anyons"], **options)


def case_hamiltonian(case, **options):
    basis = case_basis(case, **options)
    H = ja.hopping(basis, flux=case.get("flux", (0, 0)))
    if "V" in case:
        H += case["V"] * ja.repulsion(basis)
    for charge, coupling in case.get("channels", {}).items():
        H += coupling * ja.fusion_projector(basis, charge)
    return H


def dense(H):
    return H.to_scipy().toarray()


def spectrum(H):
    """All levels, after checking that the matrix is Hermitian."""
    matrix = dense(H)
    np.testing.assert_allclose(matrix, matrix.conj().T, atol=1e-12)
    return np.linalg.eigvalsh(matrix)


def random_state(dim, seed=0):
    rng = np.random.default_rng(seed)
    state = rng.normal(size=dim) + 1j * rng.normal(size=dim)
    return state / np.linalg.norm(state)


def momenta(lattice):
    along = [range(n) if p else [None] for n, p in zip(lattice.size, lattice.periodic, strict=True)]
    return [(nx, ny) for nx in along[0] for ny in along[1]]
