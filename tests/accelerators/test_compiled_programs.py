"""What the real compilers make of the programs of every public call. Run `make test-accelerators`.

The matvec meets every target at every d. The other calls take turns, so that each meets every
target and every d. A line for each program goes to build/accelerators/.
"""

import json
import subprocess
import sys
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import pytest
from places import ROOT
from public_calls import CALLS, SYSTEMS

# (chip, precision, devices)
TARGETS = [
    ("h100", "complex128", 1),
    ("t4", "complex128", 1),
    ("t4", "complex64", 1),
    ("v5e", "complex64", 1),
    ("a100", "complex128", 4),
    ("a100", "complex128", 1),
]
REPORTS = ROOT / "build" / "accelerators" / f"jax-{version('jax')}"
MATVECS = ("matvec", "all_terms")
# The user's own state, which is there before the guard looks; and couplings and other small arrays.
GIVEN, SMALL_ARRAYS = 1, 0.25
MOST_SPILLED = 256  # bytes, over all the kernels of a program


def inspected(target, system, calls):
    if target[0] == "v5e" and not find_spec("libtpu"):
        pytest.skip("libtpu is not installed, so nothing is compiled for a TPU")
    command = [sys.executable, Path(__file__).with_name("inspection.py"), *target, system, *calls]
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=3000)
    assert done.returncode == 0, done.stderr[-3000:]
    report = REPORTS / "-".join(map(str, [*target, system, calls[0]]))
    report.parent.mkdir(parents=True, exist_ok=True)
    report.with_suffix(".jsonl").write_text(done.stdout)
    programs = [json.loads(line) for line in done.stdout.splitlines()]
    assert {facts["call"] for facts in programs if "trips" in facts} == set(calls)
    return programs


def faults(target, facts):
    chip, dtype, devices = target
    if facts["complex128"] and dtype == "complex64":
        yield "complex128, which a TPU lacks"
    if facts["rounded_products"]:
        yield "a matrix product that an accelerator would round to 10 bits or fewer"
    if "trips" not in facts:
        return
    yield from (name for name in ("serial_loops", "scatters", "atomics") if facts[name])
    if chip != "v5e" and facts["kernels"] and not facts["registers"]:
        yield "no PTX was found, so atomics and spills were not looked for"
    if facts["spilled"] > MOST_SPILLED:
        yield "spilled registers"
    if facts["call"] in MATVECS:
        if chip != "v5e" and facts["trips"] != 0:
            yield "loop trips"
        # On several devices, each may use as much as one whole vector.
        if facts["temporaries"] > (4 if chip == "v5e" else devices):
            yield "temporaries"
    budgets = {"momentum_blocks": 3 * 2 + 2, **dict.fromkeys([*MATVECS, "lanczos_step"], 1)}
    budget = budgets.get(facts["call"], facts["budgeted"])
    if facts["vectors"] > budget + facts["reserved"] + GIVEN + SMALL_ARRAYS:
        yield "more memory than the guard budgets"


def assert_sound(target, programs):
    found = [(list(faults(target, facts)), facts) for facts in programs]
    assert not [pair for pair in found if pair[0]]
    assert min(facts["dim"] for facts in programs) >= 50_000


def name(target):
    return "{}-{}-{}".format(*target)


# QUICK=1 keeps one d for each target. With these it still meets every d and every public call.
QUICK_D = (7, 47, 2, 7, 1, 47)
CASES = [
    pytest.param(target, d, id=f"{name(target)}-{d}", marks=[pytest.mark.exhaustive] * (d != quick))
    for target, quick in zip(TARGETS, QUICK_D, strict=True)
    for d in SYSTEMS
]


def turn_of(target, d):
    return (TARGETS.index(target) + list(SYSTEMS).index(d)) % len(SYSTEMS)


def test_the_quick_cases_leave_out_no_d_and_no_call():
    cases = [case.values for case in CASES if not case.marks]
    assert {d for _, d in cases} == set(SYSTEMS)
    assert len({turn_of(target, d) for target, d in cases if target[2] == 1}) == len(SYSTEMS)


@pytest.mark.parametrize(("target", "d"), CASES)
def test_the_matvec(target, d):
    assert_sound(target, inspected(target, d, MATVECS))


@pytest.mark.parametrize(("target", "d"), CASES)
def test_the_public_calls(target, d):
    apart = (*MATVECS, "lanczos_step", "sharded_states", "correlations", "circuit", "motions")
    calls = [call for call in CALLS if call not in (*apart, "interior_levels")]
    calls = calls[turn_of(target, d) :: len(SYSTEMS)]
    if target[2] > 1:  # blocks are stacked on one device
        calls = [call for call in calls if call != "momentum_blocks"]
    assert_sound(target, inspected(target, d, calls))


def test_sharded_states_on_four_a100s():
    """No program gathers a state."""
    programs = inspected(TARGETS[4], 2, ["sharded_states"])
    assert_sound(TARGETS[4], programs)
    assert not [facts for facts in programs if facts.get("largest_gather", 0) >= 1]
    assert "less" not in {facts["program"] for facts in programs}  # a whole mask of the padding


def test_correlations_between_all_sites():
    """With no momentum there are sites² sums, and yet no work for each row and sum."""
    programs = inspected(TARGETS[0], "real space", ["correlations"])
    assert_sound(TARGETS[0], programs)
    assert max(facts.get("largest_array", 0) for facts in programs) < 10


@pytest.mark.parametrize("target", [TARGETS[0], TARGETS[3]], ids=name)
def test_a_monitored_circuit(target):
    assert_sound(target, inspected(target, "circuit", ["circuit"]))


@pytest.mark.parametrize("target", [TARGETS[0], TARGETS[3]], ids=name)
def test_a_magnetic_sector(target):
    assert_sound(target, inspected(target, "magnetic", [*MATVECS, "observables"]))


@pytest.mark.parametrize("target", [TARGETS[0], *TARGETS[3:5]], ids=name)
def test_a_rotation_sector(target):
    """The images of its rows are temporaries, which the guard must know of."""
    calls = [*MATVECS, "lanczos_step", "observables", "coupling_gradient", "motions"]
    programs = inspected(target, "rotation", calls)
    assert not [own for own in programs if set(faults(target, own)) - {"temporaries"}]
    assert min(facts["dim"] for facts in programs) >= 50_000


@pytest.mark.parametrize(
    ("target", "system"),
    [(TARGETS[0], "half with images"), *((own, "half") for own in TARGETS[3:5])],
    ids=lambda own: own if isinstance(own, str) else name(own),
)
def test_half_of_a_sector(target, system):
    programs = inspected(target, system, ["ground_state", "several_levels"])
    assert_sound(target, programs)
    assert "projected" in {facts["program"] for facts in programs}


def test_turns_in_stages():
    (facts,) = inspected(TARGETS[0], "rotation in stages", ["matvec"])
    assert not set(faults(TARGETS[0], facts)) - {"temporaries", "loop trips"}


@pytest.mark.parametrize("target", [TARGETS[0], *TARGETS[3:5]], ids=name)
def test_levels_near_an_energy(target):
    assert_sound(target, inspected(target, 7, ["interior_levels"]))


def test_eight_fibonacci_anyons_on_the_six_by_six_torus():
    """At this size nothing is small beside a vector, so the guard's own figure must hold."""
    programs = inspected(TARGETS[0], "largest", ["matvec", "lanczos_step"])
    assert_sound(TARGETS[0], programs)
    assert all(facts.get("temporaries", 0) <= facts["reserved"] for facts in programs)


@pytest.mark.parametrize("system", ["short orbits", "short orbits, d = 18", "no short orbits"])
def test_a_lanczos_step_holds_no_third_vector(system):
    (facts,) = (own for own in inspected(TARGETS[0], system, ["lanczos_step"]) if "trips" in own)
    assert facts["temporaries"] <= facts["reserved"] + 0.01 < 0.4


def test_an_operator_built_for_the_native_kernel():
    """It is slower there, and holds more, but it is still no serial loop."""
    (facts,) = inspected(TARGETS[0], "native", ["matvec"])
    assert not set(faults(TARGETS[0], facts)) - {"temporaries", "loop trips"}
    assert facts["trips"] <= 100


def test_words_in_stages():
    (facts,) = inspected(TARGETS[0], "dense", ["matvec"])
    assert not set(faults(TARGETS[0], facts)) - {"temporaries", "loop trips"}
