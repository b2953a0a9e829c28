"""The built-in models, their derived data, and the checklist."""

import json
import math
import pickle
import re
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
from gauges import random_gauge
from model_texts import check
from numpy.testing import assert_allclose
from places import DATA

from jaxanyons import models
from jaxanyons.models.names import BUILT_IN, by_name
from jaxanyons.models.rules import check_rules

MODELS = DATA / "models"
PHI = (1 + math.sqrt(5)) / 2
MODULAR = ["fib", "ising", "semion", "toric", "su2_1", "su2_2", "su2_5", "z3_2", "z4_1", "z4_-3"]
MODULAR += ["conj(su2_3)", "fib*conj(fib)", "ising*semion"]
DEGENERATE = ["boson", "fermion", "z4_2", "z6_3", "z3_0", "fermion*fib"]


def turns(*fractions):
    return np.exp(2j * np.pi * np.array(fractions, dtype=float))


def altered(model, labels, factor):
    """`model` with one F- or R-matrix multiplied by `factor`."""

    def move(*key):
        return (model.f_move if len(key) == 4 else model.r_move)(*key) * (
            factor if key == labels else 1
        )

    return models.AnyonModel._build(model.name, model.charges, model.fusion_rules, move, move)


@pytest.mark.parametrize("name", MODULAR + DEGENERATE)
def test_every_model_passes_the_checklist_in_any_gauge(name):
    model = by_name(name)
    gauged = random_gauge(model, 1)
    assert max(check(model), check(gauged), check(gauged.conjugate())) < 1e-14
    assert_allclose(gauged.s_matrix, model.s_matrix, atol=1e-14)
    assert_allclose(gauged.conjugate().spins, model.spins.conj(), atol=1e-14)
    assert model.is_modular == (name in MODULAR)


def test_products_and_gauges_work_with_multiplicities():
    a4 = random_gauge(models.load(MODELS / "rep_a4.toml"), 2)
    assert abs(a4.r_move(3, 3, 3)[0, 1]) > 0.1
    for pair in ((a4, models.fibonacci()), (models.semion(), a4)):
        model = models.product(*pair)
        assert check(model) < 1e-13
        assert_allclose(model.spins, np.kron(pair[0].spins, pair[1].spins), atol=1e-14)


@pytest.mark.parametrize("name", MODULAR)
def test_s_and_the_spins_represent_the_modular_group(name):
    model = by_name(name)
    S, T, d = model.s_matrix, np.diag(model.spins), model.quantum_dimensions
    verlinde = np.einsum("ax,bx,cx,x->abc", S, S, S.conj(), 1 / S[0])
    assert_allclose(verlinde, model.fusion_rules, atol=1e-13)
    gauss = d**2 @ model.spins / np.linalg.norm(d)
    assert_allclose(np.linalg.matrix_power(S @ T, 3), gauss * S @ S, atol=1e-13)


@pytest.mark.parametrize(
    ("model", "charges", "dimensions", "spins"),
    [
        (models.fibonacci(), "1 tau", [1, PHI], [0, 2 / 5]),
        (models.ising(), "1 sigma psi", [1, 2**0.5, 1], [0, 1 / 16, 1 / 2]),
        (models.semion(), "1 s", [1, 1], [0, 1 / 4]),
        (models.toric_code(), "1 e m f", [1] * 4, [0, 0, 0, 1 / 2]),
        (models.cyclic(4, 1), "0 1 2 3", [1] * 4, [0, 1 / 8, 1 / 2, 1 / 8]),
        (models.su2(2), "0 1/2 1", [1, 2**0.5, 1], [0, 3 / 16, 1 / 2]),
        (models.boson(), "1 b", [1, 1], [0, 0]),
        (models.fermion(), "1 f", [1, 1], [0, 1 / 2]),
        (by_name("semion*fermion"), "(1,1) (1,f) (s,1) (s,f)", [1] * 4, [0, 1 / 2, 1 / 4, 3 / 4]),
    ],
)
def test_published_dimensions_and_spins(model, charges, dimensions, spins):
    assert model.charges == tuple(charges.split())
    assert_allclose(model.quantum_dimensions, dimensions, atol=1e-14)
    assert_allclose(model.spins, turns(*spins), atol=1e-14)


def test_fibonacci_braid_matrix_is_that_of_the_paper():
    model = models.fibonacci()
    F, R = model.f_move(1, 1, 1, 1), np.diag([model.r_move(1, 1, c).item() for c in (0, 1)])
    mixed = PHI**-0.5 * turns(-3 / 10)[0]
    assert_allclose(F @ R @ F.conj().T, [[turns(2 / 5)[0] / PHI, mixed], [mixed, -1 / PHI]])


@pytest.mark.parametrize("k", [1, 4, 40])
def test_su2_has_the_modular_data_of_its_conformal_field_theory(k):
    model, n = models.su2(k), np.arange(1, k + 2)
    S = math.sqrt(2 / (k + 2)) * np.sin(np.pi * np.outer(n, n) / (k + 2))
    assert_allclose(model.s_matrix, S, atol=1e-12)
    assert_allclose(model.spins, turns(*(n**2 - 1) / (4 * (k + 2))), atol=1e-13)


def test_su2_keeps_its_precision_at_a_high_level():
    F = models.su2(80).f_move(40, 40, 40, 40)
    assert_allclose(F @ F.T, np.eye(41), atol=2e-15)


def test_cyclic_follows_appendix_d():
    model = models.cyclic(6, 5)
    for a, b, c in np.ndindex(6, 6, 6):
        F = np.exp(1j * np.pi / 6 * a * (b + c - (b + c) % 6))
        assert_allclose(model.f_move(a, b, c, (a + b + c) % 6), [[F]], atol=1e-14)
        assert_allclose(model.r_move(a, b, (a + b) % 6), [turns(5 * a * b / 12)], atol=1e-13)
    assert models.cyclic(100, 2).f_move(99, 99, 99, 97) == 1
    assert model.f_move(1, 1, 1, 1).shape == model.r_move(1, 1, 1).shape == (0, 0)


@pytest.mark.parametrize(
    ("model", "labels", "factor", "message"),
    [
        (models.ising(), (1, 2, 1, 2), -1, r"pentagon equation fails for charges \(sigma, "),
        (models.ising(), (1, 1, 2), -1, "counter-clockwise hexagon"),
        (models.cyclic(3, 0), (1, 1, 2), 2, "unitarity of R"),
        (models.fibonacci(), (1, 1, 1, 1), 1.1, "unitarity of F .* pentagon"),
        (models.semion(), (1, 0, 1, 0), -1, "triangle"),
        (models.semion(), (1, 1, 1, 1), np.nan, "unitarity of F"),
    ],
)
def test_the_checklist_names_what_is_wrong(model, labels, factor, message):
    with pytest.raises(ValueError, match=message):
        check(altered(model, labels, factor))


def test_the_checklist_holds_both_hexagons():
    # This R is a character in its second charge, but not in its first.
    half = altered(altered(models.cyclic(3, 0), (1, 1, 2), turns(1 / 3)), (1, 2, 0), turns(2 / 3))
    with pytest.raises(ValueError, match="the clockwise hexagon"):
        check(half)


@pytest.mark.parametrize(
    ("places", "message"),
    [
        ([(0, 1, 2)], "must be the vacuum"),
        ([(1, 2, 2)], "do not commute"),
        ([(1, 1, 0)], "exactly one antiparticle"),
        ([(2, 2, 2)], "not associative"),
    ],
)
def test_impossible_fusion_rules_are_refused(places, message):
    rules = models.ising().fusion_rules.copy()
    for place in places:
        rules[place] += 1
    with pytest.raises(ValueError, match=message):
        check_rules(rules, "abc")


def test_ordinary_particles_leave_no_label_on_a_path():
    fib = models.fibonacci()
    assert fib.topological_part[0] is fib and (fib.exchange_signs == 1).all()
    for model, sign in ((models.boson(), 1), (models.fermion().conjugate(), -1)):
        paths, labels = model.topological_part
        assert len(paths.charges) == 1 and labels.tolist() == [0, 0]
        assert model.exchange_signs.tolist() == [[1, 1], [1, sign]]
    paths, labels = models.product(fib, models.fermion()).conjugate().topological_part
    assert paths == fib.conjugate() and labels.tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("name", ["fermion*ising", "fermion*fermion", "semion*(fermion*z3_2)"])
def test_paths_and_signs_together_give_the_braiding(name):
    model = by_name(name)
    paths, label = model.topological_part
    for a, b, c in np.argwhere(model.fusion_rules):
        expected = model.exchange_signs[a, b] * paths.r_move(label[a], label[b], label[c])
        assert_allclose(model.r_move(a, b, c), expected)


@pytest.mark.parametrize(
    ("name", "typed", "index"),
    [
        ("fib", ["tau", "τ", " Tau "], 1),
        ("fib", ["1", 1, "vacuum"], 0),
        ("ising", ["ψ", "PSI"], 2),
        ("z3_2", ["1", 1, np.int32(1)], 1),
        ("su2_3", ["1/2", 0.5, Fraction(1, 2), "0.5", "½", np.float32(0.5)], 1),
        ("su2_3", [1, 1.0, "1.0"], 2),
        ("fib*ising", ["(tau,sigma)", "( τ, σ )", ("tau", "σ"), "tau,sigma"], 4),
        ("conj(fib*su2_2*semion)", ["((tau, 0.5), s)", (("τ", 0.5), "s")], 9),
    ],
)
def test_charges_are_found_as_people_type_them(name, typed, index):
    assert {by_name(name).charge_index(charge) for charge in typed} == {index}


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (
            lambda: models.ising().charge_index("sigam"),
            ValueError,
            "1, sigma, psi. Did you mean 'sigma'",
        ),
        (lambda: models.su2(2).charge_index(math.nan), ValueError, "no charge nan"),
        (lambda: models.su2(2).charge_index(True), TypeError, "name or a number"),
        (lambda: models.ising().charge_index(None), TypeError, "name or a number"),
        (lambda: by_name("fib*fib").charge_index((1, 1, 1)), ValueError, "is a pair"),
        (
            lambda: models.cyclic(3, 1),
            ValueError,
            r"must be even.*product\(cyclic\(3, 4\), fermion\(\)\)",
        ),
        (lambda: models.cyclic(10**9, 2), ValueError, "at most 256"),
        (lambda: models.su2(0), ValueError, "k must be at least 1"),
        (lambda: models.su2(2.5), TypeError, "k must be an integer"),
        (lambda: models.product(models.ising, models.ising()), TypeError, "a must be a model"),
        (lambda: models.AnyonModel(), TypeError, "models.load"),
        (lambda: by_name("fibonaci"), ValueError, "Did you mean 'fibonacci'"),
        (lambda: by_name("su2_" + "9" * 40), ValueError, "at most 256"),
        (lambda: by_name("su2_20*su2_20"), ValueError, "441 charges"),
        (lambda: by_name("z3"), ValueError, "both M and p"),
        (lambda: by_name("fib*"), ValueError, "unknown model"),
        (lambda: by_name("(" * 5000), ValueError, "at most 200 characters"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(
    ("typed", "model"),
    [
        (["Fibonacci", "fib", "τ", "conj(conj(fib))", "fibonacci()"], models.fibonacci()),
        (["toric_code", "toric-code", "Toric Code"], models.toric_code()),
        (["su2_3", "su2(3)", "SU(2)_3", "SU(2)₃"], models.su2(3)),
        (["cyclic(3, 2)", "z3_2"], models.cyclic(3, 2)),
        (["fermions"], models.fermion()),
        (["fib * conj(fib)"], models.product(models.fibonacci(), models.fibonacci().conjugate())),
    ],
)
def test_models_are_found_as_people_type_them(typed, model):
    assert all(by_name(text) == model for text in [*typed, model.name])


def test_every_listed_name_works():
    assert all(by_name(example).name == example for _, example, _ in BUILT_IN)


def test_models_are_values():
    model = by_name("conj(su2_3*fermion)")
    assert pickle.loads(pickle.dumps(model)) == model != model.conjugate()
    assert len({models.ising(), models.ising(), models.semion()}) == 2
    assert repr(models.semion()) == "<AnyonModel semion: charges 1, s; abelian, modular>"
    with pytest.raises(AttributeError):
        model.name = "other"
    for array in (model.fusion_rules, model.spins, model.f_move(2, 2, 2, 2)):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


@pytest.mark.parametrize("name", ["fib", "z3_2", "su2_9"])
def test_the_identity_tells_gauges_and_mirror_images_apart(name):
    def sums(model):
        return np.array(model.identity()["F"] + model.identity()["R"])

    model = by_name(name)
    for other in (model.conjugate(), random_gauge(model, 0)):
        assert abs(sums(other) - sums(model)).max() > 1e-3


def test_identities_in_stored_files_stay_valid():
    # A record of the format, not of physics: a change here orphans every saved state.
    for name, stored in json.loads((MODELS / "identities.json").read_text()).items():
        identity = by_name(name).identity()
        for key in ("F", "R"):
            assert identity.pop(key) == pytest.approx(stored.pop(key), abs=1e-10, rel=0)
        assert identity == stored


def test_models_do_not_import_jax():
    code = "import sys, jaxanyons.models; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=MODELS.parents[2]).returncode == 0


def test_f_and_r_take_charges_as_users_type_them():
    ising = models.ising()
    hadamard = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    assert_allclose(ising.F("σ", "sigma", "Sigma", "sigma"), hadamard, atol=1e-15)
    assert_allclose(ising.R("psi", "psi", "vacuum"), [[-1]], atol=1e-15)
    assert ising.F("psi", "psi", "psi", "sigma").shape == ising.R(1, 1, "psi").shape == (0, 0)
    with pytest.raises(ValueError, match="read-only"):
        ising.R("psi", "psi", "1")[0, 0] = 1
    with pytest.raises(ValueError, match="tau"):
        ising.F("tau", "psi", "psi", "psi")


@pytest.mark.parametrize(("p", "q"), [(1, 3), (3, 5), (-1, 3), (7, 3)])
def test_the_error_for_an_odd_phase_names_a_model_that_has_it(p, q):
    with pytest.raises(ValueError) as caught:
        models.cyclic(q, p)
    charge, model = re.search(r"the charge (\(.*?\)) of (.*)", str(caught.value)).groups()
    model, charge = eval(model, {n: getattr(models, n) for n in models.__all__}), eval(charge)
    assert_allclose(model.R(charge, charge, ("2", "1")), [turns(p / (2 * q))], atol=1e-14)
