"""`jaxanyons check` passes on a sound device, and fails on one that is not."""

import json

import pytest

from jaxanyons.cli import main
from jaxanyons.cli.commands import check


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setattr(check, "_LENGTH", 4)


@pytest.mark.parametrize("flags", [[], ["--dtype", "complex64", "--devices", "2"]])
def test_it_reports_the_device_the_errors_and_the_speed(flags, capsys):
    assert main(["check", "--json", *flags]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["ok"] and "cpu" in report["device"] and report["product_seconds"] > 0
    assert set(report["errors"]) == {"product", "ground energy", "evolution"}


def test_a_wrong_answer_fails(monkeypatch, capsys):
    evolve = check.evolve
    monkeypatch.setattr(check, "evolve", lambda H, psi, times: evolve(-H, psi, times))
    assert main(["check"]) == 1
    printed = capsys.readouterr()
    assert "WRONG" in printed.out and "the evolution on this device" in printed.err
