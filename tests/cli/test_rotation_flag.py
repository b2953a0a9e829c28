"""`--rotation`, and the blocks of `levels`."""

import json

import numpy as np
import pytest

import jaxanyons as ja
from jaxanyons.cli import main

THREE = "--model fib --lattice 4x4 --anyons 3"
# From tests/data/rotations.json.
DIMS, LOWEST = [32, 38, 32, 38], [-6.20232586, -8.56261155, -7.06674531, -9.60896914]


def run(capsys, command):
    assert main([*command.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_every_sector_of_a_momentum(capsys, tmp_path):
    flags = f"{THREE} --momentum 0,0 --rotation all"
    found = run(capsys, f"spectrum {flags} --output {tmp_path}/out.npz")["sectors"]
    assert [own["rotation"] for own in found] == [[m, 4] for m in range(4)]
    assert [own["energies"][0] for own in found] == pytest.approx(LOWEST, abs=1e-8)
    sizes = run(capsys, f"info {flags}")
    assert [own["dim"] for own in found] == [own["dim"] for own in sizes["sectors"]] == DIMS
    assert sizes["exact"]
    basis = ja.Basis(ja.models.fibonacci(), ja.lattices.square(4, 4), 3, momentum=(0, 0))
    assert ja.load(tmp_path / "out.npz", basis)["rotations"].tolist() == [[m, 4] for m in range(4)]


def test_named_sectors(capsys):
    found = run(capsys, f"spectrum {THREE} --momentum 0,0 --rotation -1 --rotation 0,2")["sectors"]
    assert [own["rotation"] for own in found] == [[3, 4], [0, 2]]
    assert [own["energies"][0] for own in found] == pytest.approx([LOWEST[3], LOWEST[2]], abs=1e-8)
    assert main(f"spectrum {THREE} --momentum 0,0 --rotation 1".split()) == 0
    assert "(0, 0) m=1 of 4" in capsys.readouterr().out
    quench = run(capsys, f"quench {THREE} --rotation 1 --sites 1,0 2,0 0,0 --time 1 --steps 1")
    np.testing.assert_allclose(np.array(quench["density"])[0, :, 0], [1, 0.25, 0.5, 0.25])


@pytest.mark.parametrize(
    ("flags", "orders"),
    [("--t 1,0.5", {2}), ("--flux 0.1,0", {1}), ("--cluster 0,0/1,0/2,0:1=1", {2}), ("", {4})],
)
def test_the_couplings_decide_the_turn(capsys, flags, orders):
    (found,) = run(capsys, f"levels {THREE} --momentum 0,0 {flags}")["sectors"]
    assert {block["rotation"][1] for block in found["blocks"]} == orders
    (whole,) = run(capsys, f"levels {THREE} --momentum 0,0 {flags} --rotation none")["sectors"]
    np.testing.assert_allclose(found["energies"], whole["energies"], atol=1e-10)
    assert found["dim"] == whole["dim"] == sum(DIMS)


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("--momentum 1,0 --rotation 0", "does not keep the momentum"),
        ("--momentum 0,0 --rotation 0 --t 1,2", "hopping breaks the rotation"),
        ("--rotation all --rotation 1", "cannot be combined"),
        ("--rotation 0,4,1", "a pair"),
    ],
)
def test_what_is_refused(capsys, flags, reason):
    assert main(f"spectrum {THREE} {flags}".split()) != 0
    assert reason in capsys.readouterr().err


def test_levels_refuse_sectors_that_overlap_and_explain_tiny_ones(capsys):
    assert main(f"levels {THREE} --momentum 0,0 --rotation 0,2 --rotation 0,4".split()) == 1
    assert "overlap" in capsys.readouterr().err
    assert main(f"levels {THREE.replace('4x4', '2x2')} --momentum 0,0".split()) == 1
    assert "--rotation none" in capsys.readouterr().err


def test_real_space_beside_its_own_sector(capsys):
    flags = "--model fib --lattice 3x3 --anyons 2 --rotation 0,1 --rotation 1"
    assert run(capsys, f"spectrum {flags}")["sectors"][0]["dim"] == 108


def test_a_momentum_that_the_couplings_leave_whole_does_not_end_the_splitting(capsys, tmp_path):
    flags = "--model fib --lattice triangular:3x3 --anyons 3 --t 1,0.5,2 --momentum all"
    first = run(capsys, command := f"levels {flags} --checkpoint {tmp_path}/run")
    assert len(first["sectors"][0]["blocks"]) == 2
    assert run(capsys, command) == first


def test_anyons_pool_every_block(capsys, tmp_path):
    flags = f"--model fib --lattice 4x4 --anyons 4 --momentum all --output {tmp_path}/out.npz"
    found = run(capsys, f"levels {flags} --plot {tmp_path}/out.png")
    sectors = {tuple(own["momentum"]): own for own in found["sectors"]}
    assert len(sectors) == 16
    assert not any(own["kept_by"] for own in sectors.values())
    assert (sectors[2, 0]["copied_from"], sectors[0, 0]["copied_from"]) == ([0, 2], None)
    assert found["pooled"]["sectors"] == 3 + 4 + 4 + 2
    assert found["pooled"]["mean_ratio"] == pytest.approx(0.531, abs=0.015)  # the GOE
    stored = ja.load(tmp_path / "out.npz")
    assert (len(stored["dims"]), len(stored["block_dims"])) == (16, 12 + 4 + 4 + 2 + 2)


def test_ordinary_particles_keep_their_mirrors(capsys):
    flags = "--model boson --lattice 5x5 --anyons 6 --momentum 0,0 --repulsion 0.7"
    found = run(capsys, f"levels {flags}")
    blocks = found["sectors"][0]["blocks"]
    assert [own["kept_by"] for own in blocks] == ["a mirror", None, "a mirror", None]
    assert blocks[3]["copied_from"] == [[0, 0], [1, 4]]
    assert found["pooled"]["sectors"] == 1
    for block in blocks:  # one block has a mean of 0.53, and two have 0.42
        assert bool(block["kept_by"]) == (block["mean_ratio"] < 0.48)


def test_a_half_turn_leaves_the_quarter_turn(capsys):
    (found,) = run(capsys, f"levels {THREE} --momentum 0,0 --rotation 0,2")["sectors"]
    assert found["kept_by"] == "a rotation"


def test_the_levels_near_an_energy_are_those_of_the_whole_momentum(capsys):
    flags = f"levels {THREE} --momentum 0,0 --near -3 --levels 6"
    (found,), (whole,) = (run(capsys, flags + own)["sectors"] for own in ("", " --rotation none"))
    np.testing.assert_allclose(found["energies"], whole["energies"], atol=1e-9)
    assert [len(block["energies"]) for block in found["blocks"]] == [6] * 4


@pytest.mark.parametrize("flags", ["", "--near -3 --levels 6"])
def test_a_checkpoint_of_whole_momenta_goes_on_as_it_began(capsys, tmp_path, flags):
    command = f"levels {THREE} --momentum 0,0 {flags} --checkpoint {tmp_path}"
    assert run(capsys, f"{command}/whole --rotation none") == run(capsys, f"{command}/whole")
    split = run(capsys, f"{command}/split")
    assert len(split["sectors"][0]["blocks"]) == 4
    assert run(capsys, f"{command}/split") == split
