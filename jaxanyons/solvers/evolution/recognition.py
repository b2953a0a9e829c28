"""Telling whether H(t) and `observe` are those of the run that left a checkpoint.

Compare sampled values and the traced program with those saved. The values mean the same on any
machine and in any release. The program also shows a pulse or a threshold between the samples.
Where programs cannot be compared, the function's Python code and the values that it reaches are.
"""

import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, cast

import jax
import numpy as np

from ..._version import __version__
from ...common.types import Json
from ...runtime.meshes import user_mesh
from ...runtime.transfers import LazyArray
from ...storage import functions, programs
from ...storage.fingerprint import term_differences
from ...storage.stored_form import StoredMap
from ..scales import epsilon
from .job import Job
from .traced_function import TracedFunction, trace

# Where in a run H(t) is sampled.
_DRIVE_PROBES = np.arange(1, 65) * np.sqrt(2) % 1


def _software() -> str:
    text = f"jaxanyons {__version__} on JAX {jax.__version__}, times in {jax.numpy.zeros(0).dtype}"
    return text if (mesh := user_mesh()) is None else f"{text}, under {mesh}"


def _described(function: TracedFunction[Any] | None) -> Json:
    """Only what depends on its argument: a drive's tables and constant couplings drop out."""
    assert function is not None
    program = function.program
    tree = jax.tree.unflatten(program.structure, range(len(program.jaxpr.outvars)))
    labels = [jax.tree_util.keystr(path) for path, _ in jax.tree_util.tree_leaves_with_path(tree)]
    return programs.describe(program.jaxpr, function.constants, labels)


def describe_drive(job: Job) -> dict[str, Any]:
    times = (job.extent[0] + job.span * _DRIVE_PROBES).tolist()
    code, terms = functions.describe(
        job.function, lambda: [cast(StoredMap, job.at(t)).describe() for t in times]
    )
    return {
        "times": times,
        "terms": terms,
        "code": code,
        "software": _software(),
        "program": _described(job.drive),
    }


def drive_difference(job: Job, stored: Mapping[str, Any], extra_tol: float) -> str:
    """How H(t) differs from a stored description, in words; '' if it does not."""
    dtype = job.operator.space.dtype
    for time, terms in zip(stored["times"], stored["terms"], strict=True):
        if found := term_differences(
            terms, cast(StoredMap, job.at(time)).describe(), dtype, extra_tol
        ):
            return f"at t = {time:g}, {found}"
    if stored["program"] and (program := _described(job.drive)):
        change = programs.difference(stored["program"], program)
        if not change or stored["software"] == _software():
            return change
    if (in_code := functions.difference(stored["code"], job.function)) is None:
        warn_of_samples_only("H(t)", f"at {len(stored['times'])} times")
    return in_code or ""


def warn_of_samples_only(name: str, where: str) -> None:
    warnings.warn(
        f"the checkpoint is from another version of jaxanyons or Python, so {name} was checked "
        f"{where} and not in full. If you have changed it since, delete the checkpoint.",
        stacklevel=3,
    )


def observe_name(job: Job) -> str:
    """'the state' or 'density', which identify `observe` fully; or else 'a function'."""
    if job.observe is None:
        return "the state"
    return "a function" if job.density_observer is None else "density"


def _setting(job: Job) -> str:
    """What decides the program of a function that calls operators and observables."""
    leaves = jax.tree.leaves(job.operator.kernel())
    tables = sorted({f"{jax.numpy.result_type(x)}{np.shape(x)}" for x in leaves})
    tables += ["sharded"] * job.operator.space.placement.sharded
    return f"{_software()}, {jax.device_count()} {jax.default_backend()}, {' '.join(tables)}"


def _observe_program(job: Job, vector: jax.Array) -> Json:
    try:
        traced = trace(job.observer, vector)
    except Exception:  # plain Python and NumPy fail on a tracer in all manner of ways
        return None
    return _described(traced)


def describe_observe(job: Job, vector: jax.Array, code: Json) -> dict[str, Any]:
    return {"code": code, "setting": _setting(job), "program": _observe_program(job, vector)}


def observe_difference(job: Job, stored: Mapping[str, Any], vector: jax.Array) -> str | None:
    """How `observe` differs from a stored description, in words; '' if not; None if unknown."""
    if stored["program"] and (program := _observe_program(job, vector)):
        change = programs.difference(stored["program"], program)
        if not change or stored["setting"] == _setting(job):
            return change
    return functions.difference(stored["code"], job.observe)


def _blocks_of_both(stored: LazyArray, given: LazyArray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    start = 0
    for block in given.blocks():
        yield stored.read(start, start + len(block)), block
        start += len(block)


def value_difference(
    stored: Sequence[LazyArray], given: Sequence[LazyArray], dtype: np.dtype, extra_tol: float
) -> str:
    """How two observations of one state differ beyond rounding; '' if they do not."""
    old_shapes, new_shapes = ([leaf.shape for leaf in leaves] for leaves in (stored, given))
    if old_shapes != new_shapes:
        return (
            f"it returns the shapes {old_shapes} there and {new_shapes} here (if these follow the "
            "size of a sharded basis, resume on the same devices)"
        )
    for old, new in itertools.chain(*map(_blocks_of_both, stored, given)):
        eps = max(epsilon(kind) for kind in (dtype, new.dtype) if np.dtype(kind).kind in "fc")
        size = np.abs(old[np.isfinite(old)].astype(complex)).max(initial=1)
        allowed = (min(1e4 * eps, 1e-4) + extra_tol) * size
        same = np.isclose(old, new, rtol=0, atol=allowed, equal_nan=True)
        if not same.all():
            there, here = old[~same].flat[0].item(), new[~same].flat[0].item()
            return f"for one and the same state it gives {there:.12g} there and {here:.12g} here"
    return ""
