"""Rules, numbers and keys as physicists type them."""

import cmath
import math

import numpy as np
import pytest
from model_texts import GOLDEN, MODELS, assert_same, tables

from jaxanyons import models
from jaxanyons.models.files.expressions import CONSTANTS, DEFAULTS, evaluate
from jaxanyons.models.files.labels import key_labels, outcomes

pytestmark = pytest.mark.filterwarnings("error")

NAMES = CONSTANTS | DEFAULTS
PHI = (1 + math.sqrt(5)) / 2
SPELLINGS = {
    cmath.exp(0.8j * math.pi): [
        "e^(4πi/5)",
        "e^(4 pi i / 5)",
        "exp(i4π/5)",
        "e**(4j*np.pi/5)",
        "exp(4ipi/5)",
        "exp(4im*π/5)",
        "exp(2π·i×2/5)",
        "exp((4/5)πi)",
        "E^((4 I Pi)/5)",
        "Exp[4 I Pi/5]",
        "(−1)^(4/5)",
        r"$e^{4\pi i/5}$",
        r"e^{\frac{4\pi i}{5}}",
        "cos(4π/5) + isin(4π/5)",
    ],
    PHI**-0.5: ["1/√φ", "1/√ϕ", "phi^-0.5", "φ^(-½)", "√(φ⁻¹)", r"\frac{1}{\sqrt{\varphi}}"],
    math.sqrt(0.5): ["1/√2", "√2/2", "½√2", "1/sqrt2", "1/Sqrt[2]", "√2√3/√12", "√ 2 / 2"],
    2 * math.pi: ["2pi", "2 π", "2(pi)", "(1+1)(π)"],
    4j: ["4i", "4 i", "4j", "4I", "i4", "4√-1", "2²i", "40*^-1 I"],
    -0.81 - 0.59j: ["-0.81-0.59i", "−0.81 – 0.59i", "(-0.81-0.59j)", "-.81-i0.59", "-81e-2-.59i"],
    complex(-0.5, math.sqrt(0.75)): ["-1/2+√3i/2", "(-1+i√3)/2"],
    512: ["2^3^2"],
    2: ["1-2+3", "5-2-1", "8/2/2", "8/8*2"],
    -0.5j: ["1/2j"],
}


@pytest.mark.parametrize(
    ("text", "value"), [(text, value) for value, texts in SPELLINGS.items() for text in texts]
)
def test_numbers(text, value):
    assert evaluate(text, NAMES) == pytest.approx(value, abs=1e-14)


@pytest.mark.parametrize(
    "text", ["1/2π", "1/2i", "√3/2 i", "1/2√2", "e^iπ", "e^2πi/3", "√2π", "1½", "1/2(1+i)", "abc"]
)
def test_ambiguous_formulas_are_refused(text):
    with pytest.raises(ValueError, match="ambiguous"):
        evaluate(text, NAMES | dict.fromkeys(["a", "ab", "bc", "c"], 2))


@pytest.mark.parametrize(
    "text", ["", "2 3", "0,618", "phi2", "eⁱ", "sin π", "(1}", "1+", "√", "1.2.3", "(" * 299]
)
def test_broken_formulas_are_refused(text):
    with pytest.raises(ValueError, match=r"cannot read|not allowed|too deeply"):
        evaluate(text, NAMES)


def test_random_text_gives_a_value_or_a_clear_error():
    rng = np.random.default_rng(0)
    pieces = [*"0129.+-*/^(){}[]√πiej ²⁻½\\", "exp", "sqrt", r"\frac", "1e308"]
    outcomes = set()
    for length in rng.integers(1, 7, 3000):
        try:
            outcomes.add(cmath.isfinite(evaluate("".join(rng.choice(pieces, length)), NAMES)))
        except ValueError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *(
            ('"τ τ" =', f"{key} =")
            for key in (
                '"tau x tau"',
                '"Tau X TAU"',
                '"τ⊗τ"',
                '"tau*tau"',
                '"τ·τ"',
                '"τxτ"',
                '"ττ"',
                '"τ²"',
                '"(τ, τ)"',
                r"'\tau \otimes \tau'",
                "tau x tau",
            )
        ),
        *(('"1 + τ"', rule) for rule in ('"1⊕τ"', '"𝟙 ⊕ 1*τ"', r"'1 \oplus \tau'", "1 + τ # N")),
        ('"τ τ 1"', '"τ x τ -> 1"'),
        ('"τ τ τ τ"', '"τττ; τ"'),
        ('["1", "τ"]', '"1, τ"'),
        ('phi = "(1 + sqrt(5))/2"', ""),
        ('phi = "(1 + sqrt(5))/2"', "φ = (1+√5)/2"),
        ('phi = "(1 + sqrt(5))/2"', 'e = 5\nphi = "(1 + √e)/2"\nnote = "the golden ratio"'),
        ('"golden"', "“golden”"),
        ("[fusion]", "[Fusion]"),
        ("[R]", '[r]\ncomment = "counter-clockwise"'),
        ("name =", 'description = "Fibonacci"\nAuthors = ["A", "B"]\nName ='),
        (
            GOLDEN[GOLDEN.index("[constants]") : GOLDEN.index("[F]")],
            'fusion = ["tau x tau = 1 + tau"]\n',
        ),
    ],
)
def test_the_toml_form(load, old, new):
    assert old in GOLDEN
    assert_same(load(GOLDEN.replace(old, new)), models.fibonacci())


@pytest.mark.parametrize("typed", ["2*3", "2 × 3", "2 x 3", "2·3", "2 3", "2(3)"])
def test_a_multiplicity(load, typed):
    text = (MODELS / "rep_a4.toml").read_text().replace("3 + 3", typed)
    assert load(text).fusion_rules[3, 3].tolist() == [1, 1, 1, 2]


def test_names_of_charges_win_over_signs():
    charges = ["1", "2", "x", "3*", "2c", "c", "12"]
    assert key_labels("x x", charges, 2) == key_labels("x x x", charges, 2) == (2, 2)
    assert key_labels("3* x 3*", charges, 2) == (3, 3)
    assert outcomes("2c + 2*c + c*2 + 2x + 3*", charges) == [4, 5, 5, 5, 5, 2, 2, 3]
    assert outcomes("1 2 c", charges) == [0, 1, 5]
    with pytest.raises(ValueError, match=r'ambiguous.*"2\*c" or "2 \+ c"'):
        outcomes("1 + 2 c", charges)
    with pytest.raises(ValueError, match='ambiguous; write "1 2c" or "12 c"'):
        key_labels("12c", charges, 2)
    with pytest.raises(ValueError, match="multiplicity is at most"):
        outcomes("999999999*c", charges)


@pytest.mark.parametrize(
    ("old", "new", "meant"),
    [
        ("[F]", "[F_symbols]", "F"),
        ("[F]", "[FF]", "F"),
        ("[R]", "[R-matrices]", "R"),
        ("[fusion]", "[fusion_rules]", "fusion"),
        ("[constants]", "[Constant]", "constants"),
        ("name", "nmae", "name"),
    ],
)
def test_a_near_miss_of_a_key_is_refused(load, old, new, meant):
    with pytest.raises(ValueError, match=f"Did you mean '{meant}'"):
        load(GOLDEN.replace(old, new))


def test_a_key_that_might_matter_is_ignored_aloud(load):
    with pytest.warns(UserWarning, match="unknown keys are ignored: chirality"):
        assert_same(load("chirality = -1\n" + GOLDEN), models.fibonacci())


def test_a_constant_has_no_default_above_its_definition(load):
    with pytest.raises(ValueError, match="'phi' is not allowed"):
        load(GOLDEN.replace("phi =", 'a = "1/phi"\nphi ='))


def test_two_digits_are_read_but_are_too_few(load):
    with pytest.raises(ValueError, match="rounded values need six digits"):
        load(GOLDEN.replace("exp(-4*pi*i/5)", "-0.81-0.59i"))


@pytest.mark.parametrize("form", ["{}{}{}i", "({}{}{}j)", "{} {} {}im", "{} {} {} I", '"{}{}{}*I"'])
def test_a_table_with_one_column_of_complex_values(load, form):
    def joined(line):
        *labels, real, imaginary = line.split()
        sign = "-" if imaginary.startswith("-") else "+"
        return " ".join([*labels, form.format(real, sign, imaginary.lstrip("-"))])

    f, r = ("\n".join(map(joined, text.splitlines())) for text in tables(models.ising()))
    assert_same(load(f, "a b c value\n" + r), models.ising())


def test_a_table_with_formulas(load):
    f = "2 2 2 2 1 1 1/φ\n2 2 2 2 1 2 1/√φ\n2 2 2 2 2 1 1/√φ\n2 2 2 2 2 2 -1/φ\n2 2 2 1 2 2 1"
    r = "2 2 1 cos(4π/5) -sin(4π/5)\n2 2 2 cos(3π/5) sin(3π/5)"
    assert_same(load(f, r), models.fibonacci())
    with pytest.raises(ValueError, match="Re and Im must be real"):
        load(f, r.replace("-sin", "-i*sin"))


def test_fusion_rules_are_not_taken_for_a_braiding(load):
    with pytest.raises(ValueError, match="lacks Im, or holds fusion rules"):
        load("2 2 2 2 1 1 1 0", "1 1 1 1\n1 2 2 1\n2 1 2 1\n2 2 1 1")


def test_a_spreadsheets_negative_number_is_not_taken_as_positive(load):
    with pytest.raises(ValueError, match="may mean a minus"):
        load("2 2 2 2 1 1 1 0", "2 2 1 (1.0) 0")
