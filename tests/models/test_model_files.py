"""Models from files: clean, messy, wrong and oversized."""

import re

import catalogue
import numpy as np
import pytest
from gauges import random_gauge
from model_texts import GOLDEN, MODELS, assert_same, check, tables
from numpy.testing import assert_allclose

from jaxanyons import models
from jaxanyons.models import polish
from jaxanyons.models.files.expressions import CONSTANTS, evaluate

pytestmark = pytest.mark.filterwarnings("error")

# Complex gauges, in which a transposed or conjugated reading shows.
ISING = random_gauge(models.ising(), 3)
A4 = random_gauge(models.load(MODELS / "rep_a4.toml"), 3)


@catalogue.needs_catalogue
@pytest.mark.parametrize("row", catalogue.rows(), ids=lambda row: row.id)
def test_catalogue_models_match_their_index(row):
    model = row.load()
    assert model.charges == tuple(str(a + 1) for a in range(len(row.spins)))
    assert_allclose(model.quantum_dimensions, row.dimensions, atol=1e-10)
    assert_allclose(model.spins, row.spins, atol=1e-13)
    assert (model.is_modular, model.fusion_rules.max()) == (row.modular, row.max_multiplicity)
    assert check(model) < 1e-14


@pytest.mark.parametrize(
    ("model", "layouts"),
    [
        (ISING, ("abcdef", "abc")),
        (ISING, ("abcdαeβμfν", "abcαμ")),
        (ISING, ("abcdefαβμν", "abcαμ")),
        (A4, ("abcdαeβμfν", "abcαμ")),
        (A4, ("abcdefαβμν", "abcαμ")),
        (ISING, ("abcdeαβfμν", "abcαμ")),
        (A4, ("abcdeαβfμν", "abcαμ")),
    ],
)
def test_every_column_layout_is_recognised(load, model, layouts):
    assert_same(load(*tables(model, *layouts)), model)


def test_a_header_can_name_the_columns_in_any_order(load):
    f, r = tables(A4, "abcdeαβfμν", "αμabc")
    assert_same(load("a b c d e alpha beta f mu nu Re Im\n" + f, "α μ a b c Re Im\n" + r), A4)


def test_an_anyonwiki_folder_loads_and_its_parent_points_to_it(tmp_path):
    folder = tmp_path / "FR_3" / "cat_1"
    folder.mkdir(parents=True)
    for name, text in zip(("1_pentsol.txt", "1_hexsol.txt"), tables(ISING), strict=True):
        (folder / name).write_text(text)
    assert_same(models.load(str(folder)), ISING)
    with pytest.raises(ValueError, match="choose one of its folders cat_1"):
        models.load(folder.parent)
    with pytest.warns(UserWarning, match=r"give the R file too, such as .*1_hexsol"):
        assert not models.load(folder / "1_pentsol.txt").is_braided
    (folder / "1_hexsol.txt").unlink()
    assert not models.load(folder).is_braided


MESSES = {
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(" ", "\t"),
    "commas": lambda text: text.replace(" ", ","),
    "commas and spaces": lambda text: text.replace(" ", ", "),
    "empty cells": lambda text: text.replace(" ", ",").replace("\n", ",,\n,,,\n"),
    "decimal commas": lambda text: text.replace(" ", ";").replace(".", ","),
    "quoted": lambda text: re.sub(r"\S+", r'"\g<0>"', text).replace(".", ",").replace(" ", ","),
    "comments": lambda text: "# 1 2 3\n" + text.replace("\n", " # note\n\n"),
    "title and header": lambda text: "Ising anyons, version 2\nlabels value\n" + text,
    "repeated rows": lambda text: text + text,
    "reversed": lambda text: "\n".join(text.splitlines()[::-1]),
    "exponents": lambda text: re.sub(r"\S+", lambda x: f"{float(x[0]):.18e}", text),
    "fortran": lambda text: re.sub(r"\S+", lambda x: f"{float(x[0]):.18e}", text).replace("e", "D"),
    "typeset": lambda text: text.replace("-", "−").replace(" ", "\xa0"),
    "no vacuum rows": lambda text: re.sub(r"(?m)^(\d )?1 .*\n", "", text),
}


@pytest.mark.parametrize("mess", MESSES)
def test_messy_tables_load_like_clean_ones(load, mess):
    assert_same(load(*map(MESSES[mess], tables(ISING))), ISING)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"]
)
def test_every_unicode_encoding_loads(load, encoding):
    assert_same(load(*tables(ISING), encoding=encoding), ISING)
    assert load(GOLDEN, encoding=encoding).charges == ("1", "τ")


def test_the_fence_of_a_pasted_code_block_is_named(load):
    with pytest.raises(ValueError, match=r"line \d+.*It reads '```'"):
        load(*(f"```text\n{text}```\n" for text in tables(ISING)))
    with pytest.raises(ValueError, match="pasted code block"):
        load(f"```toml\n{GOLDEN}```\n")


def test_a_legacy_code_page_passes_in_comments_but_not_in_names(load):
    assert_same(load(*("# é\n" + text for text in tables(ISING)), encoding="cp1252"), ISING)
    with pytest.raises(ValueError, match="save the file as UTF-8"):
        load(GOLDEN, encoding="cp1253")


@pytest.mark.parametrize("model", [ISING, A4, models.su2(4)], ids=lambda model: model.name)
def test_six_digit_values_are_refined_to_machine_precision(load, model):
    with pytest.warns(UserWarning, match="rounded.*refined"):
        loaded = load(*tables(model, "abcdαeβμfν", "abcαμ", ".6f"))
    assert check(loaded) < 1e-14
    assert_allclose(loaded.s_matrix, model.s_matrix, atol=1e-14)
    assert_same(loaded, model, atol=2e-6)


def test_a_model_too_large_to_refine_is_made_unitary_and_says_so(load, monkeypatch):
    monkeypatch.setattr(polish, "_MOST_TERMS", 0)
    with pytest.warns(UserWarning, match="too large to refine"):
        loaded = load(*tables(ISING, style=".6f"))
    assert 1e-8 < check(loaded, 5e-5) < 1e-5
    F = loaded.f_move(1, 1, 1, 1)
    assert_allclose(F @ F.conj().T, np.eye(2), atol=1e-15)


def test_phases_on_vacuum_vertices_are_gauged_away(load):
    semion, u = models.semion(), np.exp([[0, 0.3j], [1.1j, 0]])
    twisted = models.AnyonModel._build(
        "twisted",
        semion.charges,
        semion.fusion_rules,
        lambda a, b, c, d: (
            semion.f_move(a, b, c, d) * u[a, b] * u[a ^ b, c] / u[b, c] / u[a, b ^ c]
        ),
        lambda a, b, c: semion.r_move(a, b, c) * u[a, b] / u[b, a],
    )
    assert_same(load(*tables(twisted)), semion)


@pytest.mark.parametrize(
    ("which", "pattern", "replacement", "message"),
    [
        (0, r"^(2 3 2 3 2 2) -1", r"\1 1", r"pentagon equation fails for charges \(2, "),
        (0, r"^(2 2 2 2 1 1) \S+", r"\1 0.7073", r"wrong: .* charges \(2, 2, 2\).* pentagon"),
        (1, r"^(3 3 1) -1", r"\1 1", r"hexagon equation fails for charges \(3, "),
        (1, r"\Z", "3 3 1 1 0\n", "line 11: .* 3 3 1 are repeated from line 10 with a conflicting"),
        (0, r"^3 3 3 3 1 1", "3 3 3 3 2 1", r"F.txt, line \d+: the row needs 3 × 3 to hold 2"),
        (0, r"^3 3 3 3 1 1.*", "", r"no value other than zero for F\[3,3,3,3\]"),
        (1, r"^2 2 3.*", "", r"no value other than zero for R\[2,2,3\]"),
        (1, r"^(3 3 1) -1", r"\1 nan", "line 10: 'nan' is not a number"),
        (1, r"^(1 1 1) 1", r"\1 one", "line 1: 'one' is not a number"),
        (1, r"^3 3 1 -1", "3 3 1", "line 10: found 4 columns"),
        (1, r"^3 3 1", "3 3 0", "whole numbers from 1"),
        (0, r"^3 3 3 3", "3 3 3 1000000000", "label 1000000000 is too large"),
        (0, r"^3 3 3 3", "3 3 3 200", "the row needs 1 × 3 to hold 200"),
        (0, r"(?s).*", "", "no rows of F-symbols"),
        (1, r"(?s).*", "", "unbraided"),
        (0, r"\A", "PK\x03\x04\0\0", "not a text file"),
    ],
)
def test_faults_in_tables_are_named(load, which, pattern, replacement, message):
    texts = list(tables(models.ising()))
    texts[which], count = re.subn(pattern, replacement, texts[which], count=1, flags=re.MULTILINE)
    assert count == 1
    with pytest.raises(ValueError, match=message):
        load(*texts)


def test_swapped_files_are_refused(load):
    with pytest.raises(ValueError, match="found 5 columns, but a row of an F file"):
        load(*tables(ISING)[::-1])


def test_the_yang_lee_category_is_named_as_non_unitary(load):
    # It is the Galois conjugate of Fibonacci.
    yang_lee = GOLDEN.replace("1 + sqrt(5)", "1 - sqrt(5)")
    with pytest.raises(ValueError, match="non-unitary category"):
        load(yang_lee.replace("-4*pi", "2*pi").replace("3*pi", "pi"))


def test_the_toml_form_gives_exact_models():
    model = models.load(MODELS / "fibonacci.toml")
    assert_same(model, models.fibonacci(), atol=1e-15)
    assert (model.name, model.charge_index("tau")) == ("golden", 1)
    assert_allclose(A4.quantum_dimensions, [1, 1, 1, 3])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[fusion]", "[fusoin]", "Did you mean 'fusion'"),
        ("[fusion]", "[fusion", "not valid TOML.*line 8"),
        ('"τ τ" = "1 + τ"', "", 'no rule for "τ τ"'),
        ('"1 + τ"', '"1 + x"', "no charge 'x'"),
        ('["1", "τ"]', '["τ", "1"]', "first charge being the vacuum"),
        ('["1", "τ"]', '["1", "τ", "τ"]', "listed twice"),
        ('["1", "τ"]', str(list(range(300))), "at most 256"),
        ('"τ τ τ τ" =', "#", 'needs the 2×2 matrix "τ τ τ τ"'),
        ('"τ τ τ τ"', '"τ τ τ 1"', "this is one number"),
        ('"τ τ 1"', '"τ 1 1"', "forbid"),
        ('"τ τ 1"', '"τ τ"', "expected 3 charges"),
        ("3*pi", "-3*pi", r"hexagon equation fails for charges \(τ, τ, τ\)"),
        ("3*pi", "3*/pi", "cannot read"),
        ("phi =", "pi =", "name is taken"),
        (GOLDEN[GOLDEN.index("[R]") :], "", "unbraided"),
        ('"golden"', "[" * 5000, "nested too deeply"),
        ("name", "a." * 10**5 + "a", "nested too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_faults_in_the_toml_form_are_named(load, old, new, message):
    assert old in GOLDEN
    with pytest.raises(ValueError, match=message):
        load(GOLDEN.replace(old, new))


def test_formulas_take_principal_values():
    for text, value in {
        "sqrt(-1)": 1j,
        "(-1)^(1/2)": 1j,
        "-2^2": -4,
        "cos(π) + 2j": 2j - 1,
    }.items():
        assert evaluate(text, CONSTANTS) == pytest.approx(value)


@pytest.mark.parametrize(
    "formula", ["9^9^9^9", "1/0", "1e999", "nan", "pi.real", "[1]*9", "-" * 999 + "1", True]
)
def test_formulas_are_only_bounded_arithmetic(formula):
    with pytest.raises(ValueError, match=r"too large|not allowed|at most|expected a number"):
        evaluate(formula, CONSTANTS)


def test_loading_never_executes_code(load, tmp_path):
    marker = tmp_path / "executed"
    with pytest.raises(ValueError, match="not allowed"):
        load(GOLDEN.replace("exp(3*pi*i/5)", f"open('{marker.as_posix()}', 'w')"))
    assert not marker.exists()


def test_oversized_models_are_refused_before_they_are_built(load, tmp_path):
    with (tmp_path / "huge.txt").open("wb") as file:
        file.truncate(5 * 10**9)
    with pytest.raises(ValueError, match="takes 5 GB"):
        models.load(tmp_path / "huge.txt")
    (tmp_path / "huge.txt").unlink()
    with pytest.raises(ValueError, match="at most 500,000 lines"):
        load("\n" * 10**6, "")
    with pytest.raises(ValueError, match="too large to check"):
        load("2 2 2 2 200 2 200 200 2 200 1 0", "2 2 2 200 200 1 0\n2 2 1 1 1 1 0")


def test_wrong_paths_are_named(tmp_path):
    for error in (ValueError, FileNotFoundError):
        with pytest.raises(error, match="no model file or folder"):
            models.load(tmp_path / "absent.toml")
    with pytest.raises(TypeError, match="path must be a path"):
        models.load(3)
    with pytest.raises(ValueError, match="leave out r_path"):
        models.load(MODELS / "fibonacci.toml", MODELS / "fibonacci.toml")


@pytest.mark.parametrize(
    "text", ["R[2,2,1] -> I\n", "R[2,2,1] -> I\nR[1,1,1] -> 1\n", "braiding\n"]
)
def test_an_r_file_with_no_readable_row_is_not_called_unbraided(load, text):
    with pytest.raises(ValueError, match=r"no rows of R-symbols that can be read.*'a b c Re Im'"):
        load(tables(ISING)[0], text)
