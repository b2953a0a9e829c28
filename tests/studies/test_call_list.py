"""The benchmark of every call leaves none out, and its calls run."""

import pytest

import jaxanyons as ja
from experiments.benchmarks.call_list import CALLS, System, commands
from experiments.benchmarks.calls import measured
from jaxanyons.cli.parser import _build

NOT_TIMED = {"__version__", "ConvergenceError", "models.AnyonModel", "enable_cache"}


def test_every_public_name_and_command_is_timed():
    modules = {"models": ja.models, "lattices": ja.lattices, "plots": ja.plots}
    names = set(ja.__all__) - modules.keys()
    names |= {f"{own}.{name}" for own, module in modules.items() for name in module.__all__}
    assert names - {name.split(",")[0] for name in CALLS} == NOT_TIMED
    assert commands(0).keys() == _build()[1].keys()


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_each_call_runs_at_the_least_size(name, tmp_path):
    call = CALLS[name]
    figures = measured(call, System(call.kind, 0, tmp_path))
    assert sum(own is not None and own > 0 for own in figures) == (5 if call.traced else 2)
