"""What `spectrum --devices` does with several sectors."""

import json

import numpy as np
import pytest

from jaxanyons.cli import main, solving
from jaxanyons.interface.protocols import linear_map
from jaxanyons.runtime import memory

COMMAND = "spectrum --model fibonacci --lattice 4x4 --anyons 4 --json --devices 4"
# From an independent explicit-matrix calculation.
LOWEST = {(0, 0): -11.7388906794, (0, 2): -10.0475002286, (2, 2): -8.3395932216}


@pytest.mark.parametrize(
    ("fits", "split", "dealt", "note"),
    [(True, 1, 4, "each of 4 devices takes whole sectors"), (False, 4, None, "split over 4")],
)
def test_whole_sectors_if_they_fit(fits, split, dealt, note, monkeypatch, capsys):
    calls, sweep, require = [], solving.sweep, memory.Budget.require

    def spying(H, k, **options):
        calls.append((linear_map(H).kernel().shards, options["devices"]))
        return sweep(H, k, **options)

    def too_large(budget, *arguments, **options):
        if not calls:
            raise MemoryError
        require(budget, *arguments, **options)

    monkeypatch.setattr(solving, "sweep", spying)
    if not fits:
        monkeypatch.setattr("jaxanyons.solvers.eigen.eigsh._LANCZOS_FROM", 0)
        monkeypatch.setattr(memory.Budget, "require", too_large)
    assert main([*COMMAND.split(), "--momentum", "all"]) == 0
    printed = capsys.readouterr()
    assert calls == [(split, dealt)] and note in printed.err
    found = {
        tuple(own["momentum"]): own["energies"][0] for own in json.loads(printed.out)["sectors"]
    }
    np.testing.assert_allclose([found[k] for k in LOWEST], list(LOWEST.values()), atol=1e-9, rtol=0)


def test_one_sector_is_split(capsys):
    assert main([*COMMAND.split(), "--momentum", "0,2"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["sectors"][0]["energies"] == pytest.approx([LOWEST[0, 2]])
    assert not printed.err
