"""`levels` marks the sectors that a symmetry splits. Their own statistics show which those are."""

import json

import pytest

from jaxanyons.cli import main


def levels(capsys, flags):
    assert main(["levels", "--json", *flags.split()]) == 0
    return json.loads(capsys.readouterr().out)


def test_three_sectors_of_four_fibonacci_anyons_stay_out_of_the_pool(capsys):
    found = levels(capsys, "--model fib --lattice 4x4 --anyons 4 --momentum all --rotation none")
    kept = [tuple(own["momentum"]) for own in found["sectors"] if own["kept_by"] == "a rotation"]
    assert kept == [(0, 0), (0, 2), (2, 0), (2, 2)]
    assert found["pooled"]["sectors"] == 3
    assert found["pooled"]["mean_ratio"] == pytest.approx(0.531, abs=0.01)  # the GOE


@pytest.mark.parametrize(
    "flags",
    [
        "--lattice 5x4 --anyons 5 --momentum all",
        "--lattice 5x4 --anyons 5 --momentum all --flux 0.5,0.13",
        "--lattice 5x4 --anyons 5 --momentum all --flux 0.13,0.5",
        "--lattice 6x3 --anyons 5 --momentum all --field 3 --boundary cylinder-x",
        "--lattice 3x6 --anyons 5 --momentum all --field 1.5 --boundary cylinder-y",
        "--lattice 4x4 --anyons 5 --momentum all --field 4 --flux 0.5,0",
        "--lattice chain:17 --anyons 6 --momentum all --interaction 2=0.9",
        "--lattice 4x3 --anyons 5 --boundary disk",
        "--lattice 4x3 --anyons 5 --boundary disk --potential 0,0=1",
        "--lattice 4x3 --anyons 5 --boundary disk --field 1",
    ],
)
@pytest.mark.long
def test_a_sector_is_marked_just_where_its_levels_do_not_repel(capsys, flags):
    sectors = levels(capsys, f"--model boson --repulsion 0.7 {flags} --rotation none")["sectors"]
    for sector in sectors:
        # One block has a mean of 0.53 or more, and two have 0.42.
        assert bool(sector["kept_by"]) == (sector["mean_ratio"] < 0.48), sector["momentum"]


def test_where_a_field_may_leave_a_mirror_nothing_is_pooled(capsys):
    found = levels(capsys, "--model boson --lattice 5x4 --anyons 3 --field 10 --momentum all")
    assert all(sector["kept_by"] for sector in found["sectors"])
    assert found["pooled"]["mean_ratio"] is None
