"""The site finds the equations in plain text, and leaves the prose alone."""

import runpy

import pytest
from places import ROOT

MATHS = runpy.run_path(str(ROOT / "docs" / "site" / "plain_maths.py"))


@pytest.mark.parametrize(
    ("text", "equations"),
    [
        ("Solve i dψ/dt = H ψ from ψ(0), and stop.", ["i dψ/dt = H ψ", "ψ(0)"]),
        ("H = -Σ_bonds (t hop + h.c.), where each hop braids", ["H = -Σ_bonds (t hop + h.c.)"]),
        ("It is <n_i n_j> / sites (with k_B = 1).", ["<n_i n_j> / sites", "k_B = 1"]),
        ("takes |ab → c, α> to a state", ["|ab → c, α>"]),
        ("Set max_step on x86_64 to 2 or 3 (see [this](a_b.md)).", []),
    ],
)
def test_equations_are_found(text, equations):
    assert [text[start:end] for start, end in MATHS["equation_spans"](text)] == equations


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("Σ_(i<j) δ_(n-1)²", r"\sum_{i<j}δ_{n-1}^{2}"),
        ("<ψ|H|ψ> < √(2π)", r"\langleψ|H|ψ\rangle<\sqrt{2π}"),
        ("e^(-H/T)/Lx", "e^{{-}H/T}/{L_x}"),
    ],
)
def test_equations_become_latex(text, latex):
    assert MATHS["to_latex"](text).replace(" ", "") == latex
