"""Bringing the files of earlier releases into today's form, where they are opened.

Format version 2 changed the checkpoint of an evolution, and 3 that of a search for levels.
"""

import dataclasses
import hashlib
import itertools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays.gathers import padded
from ..runtime.transfers import LazyArray, on_host
from ..space.configuration_rows import ConfigurationRows
from ..space.path_rows import has_path_rows
from ..space.sector import Sector
from ..space.states import from_stored, stored_layout, to_stored
from .kept_states import KeptStates, agree, rows_with_states
from .stored_form import StoredSpace


class Saved(NamedTuple):
    """An open checkpoint. Each vector is a function that gives it in its stored form."""

    header: dict[str, Any]
    vectors: dict[str, Callable[[], LazyArray]]
    layout: dict[str, np.ndarray]
    data: dict[str, Any]


class EvolveCall(NamedTuple):
    """What version 1 did not store of an evolution, and only the call that resumes it can tell."""

    times: np.ndarray
    keeps_states: bool
    refusal: Callable[[str, str], Exception]


def job_of(header: Mapping[str, Any]) -> dict[str, Any]:
    """Version 1 had no `t0`, and kept a hash of the times and the samples of H(t) in the job."""
    job = header.get("job", {})
    if header["format_version"] > 1 or job.get("solver") != "evolve":
        return job
    kept = {name: value for name, value in job.items() if name not in ("times", "H(t)")}
    return {**kept, "t0": 0.0, "driven": "H(t)" in job}


def rounding_of(header: Mapping[str, Any]) -> float:
    """By how much more than rounding a file's numbers may differ from those of the same program.

    Releases before 0.3 rounded the sites to nine digits, and summed float32 arguments in float32.
    """
    return 1e-6 if header.get("package_version") in ("0.1.0", "0.2.0") else 0.0


def upgrade_checkpoint(saved: Saved, space: StoredSpace, call: EvolveCall | None) -> None:
    """In memory. The file stays as it is until the next save."""
    version, data = saved.header["format_version"], saved.data
    if version == 1 and call is not None:
        _evolution_1(saved, space, call)
    elif version == 1 and "recurrence" in data:
        _two_pass_1(saved)
    elif version == 1 and "locked" in data:
        _thick_restart_1(saved, float(np.finfo(space.dtype).eps))
    for name in data.keys() & {"H(t)", "observe"}:  # before 0.4, no function's code was stored
        data[name] = {"program": None, "code": None, **data[name]}


def _combination(*terms: tuple[float, Callable[[], LazyArray]]) -> Callable[[], LazyArray]:
    def opened() -> LazyArray:
        arrays: list[tuple[float, Any]] = [(float(weight), stored()) for weight, stored in terms]
        return dataclasses.replace(
            arrays[0][1],
            read=lambda start, stop: np.sum([w * a.read(start, stop) for w, a in arrays], 0),
        )

    return opened


def _recurrence(data: Mapping[str, Any], steps: int, beta: float) -> Any:
    """The snapshot of a Lanczos recurrence whose two vectors are normalised."""
    unit = 2.0 ** math.ceil(math.log2(data["scale"] or 1))
    return {"steps": steps, "unread": [], "scalars": [unit, 1, 1, beta / unit]}


def _two_pass_1(saved: Saved) -> None:
    """It stored x = ±length v_j, with + after an odd number of steps, and x_(j-1) + H x."""
    _, vectors, _, data = saved
    (alpha, beta, length, steps) = data["recurrence"]
    x = vectors["current"]
    ahead = vectors["ahead"]
    if not steps:  # then `ahead` is the start
        norm = math.hypot(*(float(np.linalg.norm(block)) for block in ahead().blocks()))
        vectors["previous"], vectors["current"] = (_combination((w, ahead)) for w in (0, 1 / norm))
        data["lanczos"] = _recurrence(data, 0, 0)
        return
    factor = (1 if steps % 2 else -1) / length if beta else 0
    per_beta = factor / (beta or 1)
    vectors["previous"] = _combination((factor, x))
    vectors["current"] = _combination((per_beta, ahead), (-alpha * per_beta, x))
    data["lanczos"] = _recurrence(data, steps, beta)


def _thick_restart_1(saved: Saved, epsilon: float) -> None:
    """It stored the next `vector`, normalised, and in an exclusion `previous` too."""
    (header, vectors, _, data), beta = saved, 0.0
    if old := data.pop("exclusion", None):
        norm, beta = data["scale"], old["beta"]
        margin = min(max(data.get("goal", 0), 64 * epsilon * norm), header["job"]["tol"] * norm)
        data["exclusion"] = {name: old[name] for name in ("steps_left", "beta", "growth")}
        data["exclusion"] |= {"ceiling": old["ceiling"] + margin, "pivot": old["pivots"][0]}
        data["matrix"] = np.diag(padded(data["locked"], len(data["matrix"])))
    if "vector" in vectors:
        vectors["current"] = vectors["vector"]
        vectors["previous"] = vectors["previous"] if beta else _combination((0, vectors["vector"]))
        data["lanczos"] = _recurrence(data, 1, beta)
        lower = data["matrix"] / data["lanczos"]["scalars"][0]
        # The overlaps are not known, so the next two vectors are orthogonalised.
        unknown = np.zeros(len(lower))
        data["overlaps"] = [lower + np.tril(lower, -1).T, unknown, unknown, data.get("noise", 1), 2]


def _evolution_1(saved: Saved, space: StoredSpace, call: EvolveCall) -> None:
    """Its times can only be recognised, and it sampled `observe` on the first state."""
    header, vectors, layout, data = saved
    count = len(data["filled"])
    times = data["times"] = call.times[:count]
    # Adding 0 makes -0.0 equal to 0.0.
    if hashlib.sha256((times + 0.0).data).hexdigest() != header["job"]["times"]:
        raise call.refusal("list of times", f"its {count} times are not the first {count} here")
    first, last = times.min(initial=0), times.max(initial=0)
    probes = first + (last - first) * (np.arange(1, 17) * np.sqrt(2) % 1)
    data["H(t)"] = {"times": probes, "terms": header["job"].get("H(t)")}
    data["observes"], vectors["probe"] = None, vectors["initial"]
    if call.keeps_states and data["sample_0"].shape == (space.dim,):
        old = {name: np.asarray(data[name]) for name in ("sample_0", "observed_0")}
        held = [(old["sample_0"], "initial")]
        held += [(old["observed_0"][row], name) for row, name in rows_with_states(data)]
        flat = (space.extract(space.from_stored(vectors[name](), layout)) for _, name in held)
        examples = [
            (then, on_host(now)[: space.dim]) for (then, _), now in zip(held, flat, strict=True)
        ]
        convert = _from_first_basis(space)
        data |= {name: LazyArray.of(convert(states, examples)) for name, states in old.items()}


def _from_first_basis(
    space: StoredSpace,
) -> Callable[[np.ndarray, Sequence[tuple[np.ndarray, np.ndarray]]], np.ndarray]:
    """What converts the flat states (.., dim) of release 0.1.0, which had no rows of paths.

    It also takes examples: states of the same file, each in the old basis and in today's.
    """
    assert isinstance(space, Sector)
    if not has_path_rows(space.symmetry) or space.momentum is None:
        return lambda states, _: states
    old, parts = ConfigurationRows(space.setup), range(space.layout.devices.parts)

    def reordered(state: np.ndarray) -> np.ndarray:
        stored = np.asarray(to_stored(old, space.number, lambda run: state[run.flat], state.dtype))
        part = from_stored(space.rows, space.number, LazyArray.of(stored), stored_layout(old))
        vectors = list(map(part, parts))
        return np.concatenate([vectors[run.part][run.working] for run in space.order.runs()])

    def convert(
        states: np.ndarray, examples: Sequence[tuple[np.ndarray, np.ndarray]]
    ) -> np.ndarray:
        # LAPACK chose the signs of the old basis, and chooses others on other machines.
        flipped = np.zeros(space.dim, bool)
        for then, now in examples:
            rounding = 100 * np.finfo(space.dtype).eps * np.linalg.norm(now)
            flipped |= (reordered(then).conj() * now).real < -(rounding**2)
        return np.where(flipped, -1, 1).astype(states.dtype) * np.apply_along_axis(
            reordered, -1, states
        )

    return convert


def upgrade_kept_states(states: KeptStates, release: str) -> None:
    """Releases before 0.4 stored no basis. But the final state is right, and is the last kept."""
    space, final = states.space, states.final
    if release == "0.1.0":
        convert = _from_first_basis(space)
        leaves = [i for i, axes in states.complex.items() if axes == [states.leaves[i].ndim - 1]]
        pairs = [(row, final) for i in leaves for row in states.last_rows(i)]
        examples = [pair for pair in pairs if agree(convert(pair[0], [pair]), final)][:1]
        for i in leaves:
            states.put(i, convert(on_host(states.leaves[i])[..., : space.dim], examples))
    if (space.chosen_basis().data != 1).any():
        states.withhold(_in_another_basis(states), f"release {release} did not store that basis")


def _in_another_basis(states: KeptStates) -> list[int]:
    """The leaves to withhold, if among their last rows is the final state in another basis."""
    from scipy.sparse.csgraph import connected_components

    space, state, kept = states.space, states.final, list(states.complex)
    lasts = {i: states.last_rows(i) for i in (*kept, *states.real)}
    candidates = [((), row) for i in kept for row in lasts[i]]
    for pair in itertools.permutations(states.real, 2):  # a real and an imaginary part
        candidates += [(pair, lasts[pair[0]][0] + 1j * lasts[pair[1]][0])]  # type: ignore[list-item]
    if any(agree(row, state) or agree(row.conj(), state) for _, row in candidates):
        return []
    # Another choice mixes only states that share fusion paths, and so keeps their joint weight.
    support = abs(space.chosen_basis())
    blocks = connected_components(support.T @ support, directed=False)[1]
    head = space.dim - len(blocks)

    def invariants(row: np.ndarray) -> np.ndarray:
        return np.append(row[:head], np.sqrt(np.bincount(blocks, abs(row[head:]) ** 2)))

    found = [pair for pair, row in candidates if agree(invariants(row), invariants(state))]
    if kept and not found:
        warnings.warn(
            f"{states.path} does not show in which basis the complex arrays of `observed` are. If "
            "they are states, they are right only on the kind of machine that wrote them.",
            stacklevel=5,
        )
    return list({*kept, *itertools.chain(*found)}) if found else []
