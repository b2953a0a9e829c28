"""The public names load on first use. Each case needs a fresh interpreter."""

import os
import subprocess
import sys

import pytest
from places import ROOT

CASES = {
    "help does not import JAX": """
import contextlib, sys
from jaxanyons.cli import main
with contextlib.suppress(SystemExit):
    main(["--help"])
assert "jax" not in sys.modules
""",
    "modules come first": """
import sys, jaxanyons as ja
assert "numpy" not in sys.modules
assert ja.plots.sites and ja.lattices.square and ja.__version__[0].isdigit()
assert dir(ja) == sorted(ja.__all__) and not hasattr(ja, "absent")
assert all(callable(getattr(ja.models, name)) for name in ja.models.__all__)
""",
    "a star brings every name, in 64 bits": """
import jax, jaxanyons
from jaxanyons import *
assert {"plots", "Basis", "__version__"} <= set(jaxanyons.__all__) <= set(globals())
assert jax.numpy.ones(1).dtype == "float64"
""",
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.long
def test_names_load_lazily(case):
    environment = {key: value for key, value in os.environ.items() if key != "JAX_ENABLE_X64"}
    run = subprocess.run([sys.executable, "-c", CASES[case]], cwd=ROOT, env=environment)
    assert run.returncode == 0
