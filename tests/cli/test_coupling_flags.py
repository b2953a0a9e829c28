"""The flags for weights, charges, interactions and clusters."""

import json
import shlex

import numpy as np
import pytest
from systems import spectrum

import jaxanyons as ja
from jaxanyons.cli import main

GOLDEN = "--model fib --lattice chain:12 --anyons 12"
BOSONS = "--model boson --lattice chain:6 --boundary open --anyons 4"
MIXTURE = "--model ising --lattice 3x2 --anyons sigma=2,psi=1"


def levels(capsys, flags, count):
    assert main(shlex.split(f"spectrum {flags} --levels {count} --json")) == 0
    return json.loads(capsys.readouterr().out)["sectors"][0]["energies"]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (f"{GOLDEN} --channel 1={','.join(['-1,-0.5'] * 6)}", [-7.33714979, -7.33572153]),
        (f"{GOLDEN} --cluster 0/1/2:tau=-1", [-12] * 4 + [-11.82680588]),
        (f"{BOSONS} --shared-sites --interaction 0=2", [-5.57853079, -4.75932246]),
    ],
)
def test_flags_reach_the_reference_values(capsys, flags, expected):
    np.testing.assert_allclose(levels(capsys, flags, len(expected)), expected, rtol=0, atol=1e-8)


def test_flags_mean_what_the_library_does(capsys):
    basis = ja.Basis(ja.models.ising(), ja.lattices.square(3, 2), {"sigma": 2, "psi": 1})
    site = np.eye(6)[3].reshape(3, 2)
    H = ja.hopping(basis, {"sigma": (1, 0.5j), "psi": 2}, field={"psi": 1})
    H += ja.repulsion(basis, (1, -2)) + ja.interaction(basis, lambda r: 2 / r**3 + 0.5 * (r > 1))
    H += ja.potential(basis, {"psi": -site}) + ja.potential(basis, 0.3 * site)
    H += 0.7 * ja.cluster_projector(basis, [(-1, 0), (0, 0), (0, 1)], "psi")
    flags = (
        "--t sigma=1,0.5j --t psi=2 --field psi=1 --repulsion 1,-2 --power-law 2,3 "
        "--interaction 1.414=0.5 --potential psi:1,1=-1 --potential 1,1=0.3 "
        "--cluster -1,0/0,0/0,1:psi=0.7"
    )
    found = levels(capsys, f"{MIXTURE} {flags}", 3)
    np.testing.assert_allclose(found, spectrum(H)[:3], rtol=0, atol=1e-8)


def test_a_power_law_leaves_out_anyons_on_one_site(capsys):
    flags = "--model boson --lattice chain:3 --boundary open --anyons 2 --shared-sites --t 0"
    found = levels(capsys, f"{flags} --power-law 2,3", 6)
    np.testing.assert_allclose(found, [0, 0, 0, 2 / 2**3, 2, 2], rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (f"{MIXTURE} --t 1 --t psi=2", "once for each charge"),
        (f"{MIXTURE} --field psi=1 --field psi=2", "once for each charge"),
        (f"{MIXTURE} --interaction 1.4=1", "nearest distances are 1, 1.4142"),
        (f"{MIXTURE} --interaction 1=1 --interaction 1=2", "twice"),
        (f"{MIXTURE} --cluster 0,0/1,0", "like 0,0/1,0/1,1:tau=-1"),
        (f"{BOSONS} --interaction 0=2", "needs --shared-sites"),
    ],
)
def test_mistakes_are_named(capsys, flags, message):
    try:
        status = main(shlex.split(f"spectrum {flags}"))
    except SystemExit as exit:
        status = exit.code
    assert status and message in capsys.readouterr().err
