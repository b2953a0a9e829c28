"""Models as the text of files, and the comparison of what is read back."""

import numpy as np
from numpy.testing import assert_allclose
from places import DATA

from jaxanyons.models import checks
from jaxanyons.models.equations import System
from jaxanyons.models.rules import check_rules, f_blocks, left_trees, right_trees

MODELS = DATA / "models"
GOLDEN = (MODELS / "fibonacci.toml").read_text(encoding="utf-8")


def tables(model, f_layout="abcdef", r_layout="abc", style=".17g"):
    """The text of an F file and an R file."""

    def line(layout, order, labels, value):
        columns = [str(labels[order.index(letter)] + 1) for letter in layout]
        return " ".join([*columns, format(value.real, style), format(value.imag, style)]) + "\n"

    rules = model.fusion_rules
    f = [
        line(f_layout, "abcdeαβfμν", (*key, *row, *column), model.f_move(*key)[i, j])
        for key in f_blocks(rules)
        for i, row in enumerate(left_trees(rules, *key))
        for j, column in enumerate(right_trees(rules, *key))
    ]
    r = [
        line(r_layout, "abcαμ", (*key, *place), value)
        for key in np.argwhere(rules * model.is_braided)
        for place, value in np.ndenumerate(model.r_move(*key))
    ]
    return "".join(f), "".join(r)


def assert_same(model, expected, atol=1e-14):
    np.testing.assert_array_equal(model.fusion_rules, expected.fusion_rules)
    assert model.is_braided == expected.is_braided
    system = System(expected.fusion_rules, expected.is_braided)
    assert_allclose(system.entries(model), system.entries(expected), atol=atol, rtol=0)


def check(model, tol=1e-12):
    """The largest residual in the whole checklist."""
    check_rules(model.fusion_rules, model.charges, model.is_braided)
    return checks.check(model, tol, System(model.fusion_rules, model.is_braided))
