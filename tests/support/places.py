"""Where the tests find things."""

import os
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT / "tests" / "data"
# For child processes, which import the package and these helpers.
PYTHONPATH = os.pathsep.join([str(ROOT), str(ROOT / "tests" / "support")])
