"""`jaxanyons check`: the devices' answers beside those of SciPy on the host, and their speed."""

import argparse
import math
import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ... import lattices, models
from ..._version import __version__
from ...analysis.observables import density_correlations
from ...common.types import Array, Json
from ...interface.results import Eigenpairs
from ...interface.states import apply_kernel
from ...operators.operator import Operator
from ...operators.terms.hopping import hopping
from ...operators.terms.projectors import fusion_projector
from ...operators.terms.repulsion import repulsion
from ...runtime import memory
from ...runtime.devices import checked_devices
from ...runtime.transfers import on_host
from ...solvers.eigen.eigsh import eigsh
from ...solvers.eigen.ground_energy import ground_energy
from ...solvers.evolution.evolve import evolve
from ...solvers.sweep import sweep
from ...space.basis import Basis, sector_of
from ...storage.archive import to_json
from ...tables.building import kernel_name
from .. import output

Result = TypeVar("Result")
# Large enough for the compilers to behave as in real work, and with short orbits.
_LENGTH, _ANYONS, _MOMENTUM = 10, 4, (0, 2)
_TIME = 0.5
# The errors allowed in complex128 and in complex64.
_ALLOWED = {
    "product": (1e-13, 1e-5),
    "ground energy": (1e-10, 1e-5),
    "evolution": (1e-9, 2e-3),
    "correlations": (1e-12, 1e-4),
    "ground state": (1e-9, 1e-4),
    "three levels": (1e-10, 1e-5),
    "excited states": (1e-9, 1e-4),
    "gradient": (1e-7, 1e-2),
    "whole sectors": (1e-10, 1e-5),
}


class _Trial(NamedTuple):
    """H on some devices, and its ground energy. `seconds` says where that search's time went."""

    H: Operator
    ground: Eigenpairs
    seconds: dict[str, float]


class _Reference(NamedTuple):
    """A random state, and what SciPy finds for it on the host."""

    matrix: sparse.csr_matrix
    psi: np.ndarray
    results: dict[str, np.ndarray]


class _Report(NamedTuple):
    """A trial as JSON and as rows of a table, and the names of its errors that are too large."""

    data: dict[str, Json]
    rows: list[list[str]]
    failed: list[str]


def run(arguments: argparse.Namespace) -> None:
    count = len(checked_devices(arguments.devices)) or 1
    jax.device_put(0).block_until_ready()  # starting JAX is no part of the set-up
    trial = _search(arguments.dtype, count)
    reference, device = _reference(trial.H), sector_of(trial.H.basis).devices.local
    free = memory.available(device)
    about = {
        "device": f"{count} × {device.device_kind} ({device.platform})",
        "memory": "not reported" if free == math.inf else f"{memory.size_text(free)} free",
        "kernel": kernel_name(trial.H.kernel()),
        "versions": f"jaxanyons {__version__}, JAX {jax.__version__}",
        "system": str(trial.H.basis),
    }
    data, rows, failed = _judged(trial, reference)
    several = _Report({}, [], [])
    if arguments.devices is None and (count := jax.local_device_count()) > 1:
        several = _on_several(trial.H, count, reference)
        data["several"] = {"devices": count, **several.data}
        rows += [["", ""], ["devices", f"{count}, with every state split"], *several.rows]

    ok = not (failed or several.failed)
    if arguments.json:
        print(to_json({**about, **data, "ok": ok}))
    else:
        first, *rows = [
            *map(list, about.items()),
            *rows,
            ["verdict", "all agree" if ok else "WRONG"],
        ]
        print(output.table(first, rows, "<"))
    if failed:
        raise ValueError(
            f"the {' and the '.join(failed)} on this device differ from the host's. Do not use its "
            "results, and please send us this output."
        )
    if several.failed:
        raise ValueError(
            f"one device is right, but on {count} the {' and the '.join(several.failed)} failed. "
            "Use one only, and please send us this output."
        )


def hamiltonian(dtype: str | None, devices: int = 1) -> Operator:
    """Hops with a flux, a diagonal term and a projector."""
    model, lattice = models.fibonacci(), lattices.square(_LENGTH, _LENGTH)
    basis = Basis(
        model, lattice, _ANYONS, momentum=_MOMENTUM, dtype=dtype, devices=devices, sharded=True
    )
    H = hopping(basis, flux=(0.1, 0)) + 0.5 * repulsion(basis)
    return H - 0.3 * fusion_projector(basis, "1")


def _search(dtype: str | None, devices: int) -> _Trial:
    """Compiling is the difference between a first search and its repeat."""
    H, set_up = timed(lambda: hamiltonian(dtype, devices))
    (_, first), (ground, second) = (timed(lambda: eigsh(H, states=False)) for _ in range(2))
    return _Trial(
        H, ground, {"set-up": set_up, "compiling": max(first - second, 0), "solving": second}
    )


def _reference(H: Operator) -> _Reference:
    matrix = H.to_scipy().astype(complex)
    psi = np.random.default_rng(0).normal(size=2 * H.shape[0]).view(complex).astype(H.dtype)
    exact = psi.astype(complex)
    energies, states = linalg.eigsh(matrix, 3, which="SA", tol=1e-10, v0=exact)
    ground, pairs = states[:, energies.argmin()], repulsion(H.basis).to_scipy()
    results = {
        "product": matrix @ exact,
        "ground energy": energies.min(),
        "three levels": np.sort(energies),
        "gradient": np.vdot(ground, pairs @ ground).real,
        "evolution": linalg.expm_multiply(-1j * _TIME * matrix, exact),
        "correlations": np.vdot(exact, pairs @ exact).real,
    }
    return _Reference(matrix, psi, results)


def _on_several(H: Operator, devices: int, reference: _Reference) -> _Report:
    """A trial with split states, and a sweep that deals out sectors beside one that does not."""
    momenta = [_MOMENTUM, *((1, n) for n in range(devices - 1))]
    try:
        runs = (sweep(H, momenta=momenta, devices=n, symmetry=False) for n in (devices, 1))
        dealt, alone = (np.concatenate([own.energies for own in run.values()]) for run in runs)
        trial = _search(H.dtype.name, devices)
        return _judged(trial, reference, {"whole sectors": distance(dealt, alone)})
    except (RuntimeError, MemoryError) as error:  # the first trial is still worth printing
        return _Report(
            {"failure": str(error)}, [["failure", " ".join(str(error).split())]], ["run"]
        )


def _judged(
    trial: _Trial, reference: _Reference, further: dict[str, float] | None = None
) -> _Report:
    """`further` are errors that have been measured already."""
    H, psi, exact = trial.H, reference.psi, reference.results
    pairs = on_host(density_correlations(H.basis, psi))[0, 0]
    found = {
        "product": H.matvec(psi),
        "ground energy": trial.ground.energies,
        "evolution": on_host(evolve(H, psi, [_TIME]).state)[: len(psi)],
    }
    errors = {name: distance(value, exact[name]) for name, value in found.items()}
    on_bonds = (pairs[1, 0] + pairs[0, 1]) * pairs.size
    levels, V = eigsh(H, 3), repulsion(H.basis)
    slope = jax.grad(lambda v: ground_energy(H + v * V))(0.0)
    further = {
        "correlations": distance(on_bonds, exact["correlations"]),
        "ground state": state_error(reference.matrix, eigsh(H)),
        "three levels": distance(levels.energies, exact["three levels"]),
        "excited states": state_error(reference.matrix, levels),
        "gradient": distance(slope, exact["gradient"]),
        **(further or {}),
    }
    limits = {name: _ALLOWED[name][H.dtype == np.complex64] for name in errors | further}

    kernel, vector = H.kernel(), H.space.embed(psi)
    calls = (lambda: apply_kernel(kernel, vector), lambda: reference.matrix @ psi)
    # The first of the calls compiles.
    ours, theirs = (float(np.median([timed(call)[1] for _ in range(12)][1:])) for call in calls)
    steps = trial.ground.matvecs
    times = ", ".join(f"{name} {seconds:.3g} s" for name, seconds in trial.seconds.items())
    rows = [[n, f"error {e:.0e}, allowed {limits[n]:.0e}"] for n, e in (errors | further).items()]
    rows += [
        ["speed", f"{1e3 * ours:.3g} ms a matvec, {theirs / ours:.3g}× SciPy on the host"],
        ["search", times],
        ["steps", f"{steps}, of {1e3 * trial.seconds['solving'] / steps:.3g} ms each"],
    ]
    report: dict[str, Json] = {"errors": errors, "further_errors": further, "allowed": limits}
    report |= {"product_seconds": ours, "scipy_seconds": theirs}
    report |= {"search_seconds": trial.seconds, "search_matvecs": steps}
    failed = [name for name, error in (errors | further).items() if not error <= limits[name]]
    return _Report(report, rows, failed)


def state_error(matrix: sparse.csr_matrix, levels: Eigenpairs) -> float:
    """How far the states are from orthonormal eigenstates of `matrix` with their energies."""
    states = on_host(levels.states)[:, : matrix.shape[0]].T.astype(complex)
    overlaps, images = states.conj().T @ states, matrix @ states
    residual = np.linalg.norm(images - states * levels.energies, axis=0) / abs(levels.energies)
    return float(np.max([residual.max(), np.abs(overlaps - np.eye(len(overlaps))).max()]))


def distance(given: Array, exact: np.ndarray) -> float:
    """Relative to the norm of `exact`."""
    return float(np.linalg.norm(np.asarray(given) - exact) / np.linalg.norm(exact))


def timed(function: Callable[[], Result]) -> tuple[Result, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start
