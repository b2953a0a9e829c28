"""Small systems and dense linear algebra shared by the tests."""

import contextlib
import itertools
import json

import jax
import numpy as np
from places import DATA

import jaxanyons as ja
from jaxanyons.configurations.system import System
from jaxanyons.models.names import by_name
from jaxanyons.space.setup import Setup

VALUES = json.loads((DATA / "values.json").read_text())
REP_A4 = ja.models.load(DATA / "models" / "rep_a4.toml")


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


def one_particle_matrix(lattice, t=1.0, flux=(0, 0)):
    """The tight-binding matrix, straight from the cell."""
    size, cell = np.array(lattice.size), np.array(lattice.sites)
    matrix = np.zeros((*size, len(cell)) * 2, dtype=complex)
    t = np.broadcast_to(t, (*size, len(lattice.bonds)))
    for x, y in np.ndindex(*size):
        for b, (start, end, dx, dy) in enumerate(lattice.bonds):
            goal = np.array([x + dx, y + dy])
            if np.all((goal == goal % size) | lattice.periodic):
                phase = np.exp(
                    2j * np.pi * np.dot(flux, (cell[end] - cell[start] + (dx, dy)) / size)
                )
                matrix[(*goal % size, end, x, y, start)] -= t[x, y, b] * phase
    matrix = matrix.reshape(lattice.n_sites, -1)
    return matrix + matrix.conj().T


def level_sums(levels, count, repeats=False):
    choose = itertools.combinations_with_replacement if repeats else itertools.combinations
    return np.sort([sum(chosen) for chosen in choose(levels, count)])


def all_sectors(build, lattice):
    """The levels of build(momentum) in every sector, together."""
    operators = [build(momentum) for momentum in momenta(lattice)]
    return np.sort(np.concatenate([spectrum(H) for H in operators]))


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each program that JAX compiles: its name, in newer JAX."""
    events, listening = [], [True]

    def listen(event, duration, fun_name=None, **_):
        if listening and event.endswith("backend_compile_duration"):
            events.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        listening.clear()


def described(model, lattice, anyons, momentum=None, dtype=None, **physics):
    """What a `Basis` with those arguments would be built from."""
    return Setup.of(System(model, lattice, anyons, **physics), momentum, dtype)
