"""What must hold for every public function and method, whatever it computes."""

import contextlib
import functools
import inspect
import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from places import PYTHONPATH
from public_cases import CASES, assert_same, busy_device, contents, enable_x64

import jaxanyons as ja
from jaxanyons.arrays.host import aligned_copy
from jaxanyons.arrays.traced import is_traced

every_call = pytest.mark.parametrize("name", CASES)
# These take a name, a path, a function or axes, and never a number.
NO_NUMBERS = {"ax", "checkpoint", "degenerate", "method", "name", "observe", "r_path"}
NOT_CALLS = {"__version__", "ConvergenceError", "Operator", "models.AnyonModel", "enable_cache"}
# Methods for the other layers, which the reference does not list.
INTERNAL = {"Lattice.site_number", "Lattice.site_coordinates", "Operator.distance"}
INTERNAL |= {"Operator.weakest_term", "AnyonModel.f_move", "AnyonModel.r_move"}
INTERNAL |= {"Operator.halved", "Operator.made_real"}
INTERNAL |= {"AnyonModel.antiparticle", "AnyonModel.charge_index", "AnyonModel.require_braiding"}


@functools.cache
def expected(name):
    function, arguments = CASES[name]
    return contents(function(**arguments))


def parameters(function):
    return set(inspect.signature(function).parameters) - NO_NUMBERS - {"self"}


def public_names():
    modules = {"models": ja.models, "lattices": ja.lattices, "plots": ja.plots}
    yield from set(ja.__all__) - modules.keys()
    yield from (f"{own}.{name}" for own, module in modules.items() for name in module.__all__)
    # The methods of whatever a call returns are public too.
    results = [function(**arguments) for function, arguments in CASES.values()]
    arithmetic = {f"__{r}{op}__" for r in ("", "r") for op in ("add", "sub", "mul", "truediv")}
    for kind in {type(own) for own in results if type(own).__module__.startswith("jaxanyons")}:
        for name, method in inspect.getmembers(kind, inspect.isfunction):
            public = not name.startswith(("_", "tree_")) or name in arithmetic or "matmul" in name
            if public and parameters(method):
                yield f"{kind.__name__}.{name}"


def test_no_public_name_or_argument_is_left_out():
    assert set(public_names()) - NOT_CALLS - CASES.keys() == INTERNAL
    for name, (function, arguments) in CASES.items():
        assert parameters(function) <= arguments.keys(), name


def narrowest(array):
    kinds = {"b": [bool], "i": [np.int8, np.int16], "f": [np.float32], "c": [np.complex64]}
    return next(a for a in map(array.astype, kinds[array.dtype.kind]) if (a == array).all())


FORMS = {
    "narrow": lambda a: narrowest(a)[()],
    "unsigned": lambda a: a.astype(np.uint64)[()] if a.dtype.kind == "i" and a.min() >= 0 else a,
    "narrow JAX": lambda a: jnp.asarray(narrowest(a)),
    # On a cache line, where JAX takes the memory over in place of copying it.
    "wide": lambda a: aligned_copy(a, a.dtype, a.shape),
}


def converted(value, form, made):
    """Each number as a scalar or 0-d array, and each list of them as an array."""
    if isinstance(value, dict):
        return {key: converted(own, form, made) for key, own in value.items()}
    if isinstance(value, tuple):
        return tuple(converted(own, form, made) for own in value)
    if isinstance(value, list | int | float | complex):
        made.append(form(np.array(value)))
        return made[-1]
    return value


@pytest.mark.parametrize("form", FORMS)
@every_call
def test_any_type_of_number_gives_the_same_and_may_then_be_overwritten(name, form):
    (function, plain), right, made = CASES[name], expected(name), []
    arguments = converted(plain, FORMS[form], made)
    with busy_device() if form == "wide" else contextlib.nullcontext():
        result = function(**arguments)
        for array in (own for own in made if isinstance(own, np.ndarray)):
            array[...] = 7
    assert_same(contents(result), right)


@every_call
def test_with_the_64_bit_mode_off_it_is_right_or_refused(name):
    (function, arguments), right = CASES[name], expected(name)
    try:
        with enable_x64(False):
            result = function(**arguments)
    except ValueError as error:
        assert "64-bit mode" in str(error)
    else:
        assert_same(contents(result), right)


@every_call
def test_no_array_is_promoted_to_a_higher_rank(name):
    function, arguments = CASES[name]
    with jax.numpy_rank_promotion("raise"):
        result = function(**arguments)
    assert_same(contents(result), expected(name))


@pytest.mark.parametrize(
    "mode", [jax.disable_jit, lambda: jax.numpy_rank_promotion("raise")], ids=["no jit", "ranks"]
)
def test_several_levels_are_found_in_the_modes_for_debugging(mode):
    H = ja.hopping(ja.Basis(ja.models.boson(), ja.lattices.chain(8), 1))
    with mode():
        found = ja.eigsh(H, 2, method="lanczos").energies
    np.testing.assert_allclose(found, [-2, -np.sqrt(2)], rtol=0, atol=1e-12)


@every_call
def test_no_argument_has_its_derivative_dropped(name):
    """A number that is used on the host cannot be traced. One that can be stays traced."""
    function, arguments = CASES[name]
    for key in (key for key, value in arguments.items() if isinstance(value, float)):

        def call(number, key=key):
            assert is_traced(function(**{**arguments, key: number})), key
            return number

        with contextlib.suppress(TypeError, ValueError):
            jax.grad(call)(arguments[key])


IN_FORKS = """
import json, multiprocessing, warnings
import public_cases as cases

def outcome(name):
    function, arguments = cases.CASES[name]
    try:
        return cases.contents(function(**arguments))
    except RuntimeError as error:
        return str(error)

warnings.simplefilter("ignore")
save, arguments = cases.CASES["save"]
cases.CASES["save a result"] = save, {**arguments, "value": cases.ja.eigsh(cases.H, 2)}
refused = {}
with multiprocessing.get_context("fork").Pool(1) as pool:
    for name in cases.CASES:
        print(name, flush=True)
        found = pool.apply_async(outcome, [name]).get(timeout=120)
        if isinstance(found, str):
            refused[name] = found
        else:
            cases.assert_same(found, outcome(name))
print(json.dumps(refused))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
@pytest.mark.long
def test_in_a_forked_process_it_is_right_or_says_to_spawn():
    environment = os.environ | {"PYTHONPATH": PYTHONPATH}
    done = subprocess.run(
        [sys.executable, "-c", IN_FORKS], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-100:] + done.stderr[-2000:]
    refused = json.loads(done.stdout.splitlines()[-1])
    assert all('get_context("spawn")' in message for message in refused.values())
    assert {"eigsh", "evolve", "Operator.__matmul__", "save a result"} <= refused.keys()
    assert not {"Basis", "hopping", "eigvalsh", "eigh", "entanglement", "save"} & refused.keys()
