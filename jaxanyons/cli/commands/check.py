"""`jaxanyons check`: this device's answers beside those of SciPy on the host, and its speed."""

import argparse
import time
from collections.abc import Callable

import jax
import numpy as np
from scipy.sparse import linalg

from ... import lattices, models
from ..._version import __version__
from ...basis.basis import Basis, system_of
from ...kernels.choice import kernel_name
from ...operators.operator import terms_of
from ...operators.terms.fusion_projector import fusion_projector
from ...operators.terms.hopping import hopping
from ...operators.terms.repulsion import repulsion
from ...solvers.eigen.eigsh import eigsh
from ...solvers.evolution.evolve import evolve
from ...storage.archive import to_json
from .. import output

# Large enough for the compilers to behave as in real work, and with short orbits.
_LENGTH, _ANYONS, _MOMENTUM = 10, 4, (0, 2)
_TIME = 0.5
# The errors allowed in a product, in the ground energy and in an evolved state.
_ALLOWED = {"complex128": (1e-13, 1e-10, 1e-9), "complex64": (1e-5, 1e-5, 2e-3)}


def run(arguments: argparse.Namespace) -> None:
    lattice, options = lattices.square(_LENGTH, _LENGTH), {"devices": arguments.devices}
    basis = Basis(
        models.fibonacci(), lattice, _ANYONS, momentum=_MOMENTUM, dtype=arguments.dtype, **options
    )
    H = hopping(basis, flux=(0.1, 0)) + 0.5 * repulsion(basis) - 0.3 * fusion_projector(basis, "1")
    matrix = H.to_scipy().astype(complex)
    psi = np.random.default_rng(0).normal(size=2 * basis.dim).view(complex).astype(basis.dtype)
    (lowest,) = linalg.eigsh(matrix, 1, which="SA", tol=1e-9, v0=psi.astype(complex))[0]
    exact = linalg.expm_multiply(-1j * _TIME * matrix, psi.astype(complex))
    errors = {
        "product": _distance(H @ psi, matrix @ psi),
        "ground energy": _distance(eigsh(H, states=False).energies, lowest),
        "evolution": _distance(evolve(H, psi, [_TIME]).state, exact),
    }
    limits = dict(zip(errors, _ALLOWED[basis.dtype.name], strict=True))
    failed = [name for name, error in errors.items() if not error <= limits[name]]

    terms, apply = terms_of(H), jax.jit(lambda kernel, vector: kernel.apply(vector))
    kernel, vector = terms.kernel(), terms.space.embed(psi)
    ours, theirs = _seconds(lambda: apply(kernel, vector)), _seconds(lambda: matrix @ psi)
    devices = system_of(basis).devices
    about = {
        "device": f"{devices.parts} × {devices.local.device_kind} ({devices.local.platform})",
        "kernel": kernel_name(kernel),
        "versions": f"jaxanyons {__version__}, JAX {jax.__version__}",
        "system": str(basis),
    }
    if arguments.json:
        speed = {"product_seconds": ours, "scipy_seconds": theirs}
        print(to_json({**about, "errors": errors, "allowed": limits, **speed, "ok": not failed}))
    else:
        rows = [[name, text] for name, text in about.items()]
        rows += [[name, f"error {errors[name]:.0e}, allowed {limits[name]:.0e}"] for name in errors]
        rows += [
            ["speed", f"{1e3 * ours:.3g} ms a product, {theirs / ours:.3g}× SciPy on the host"]
        ]
        rows += [["verdict", "WRONG" if failed else "all agree"]]
        print(output.table(rows[0], rows[1:], "<"))
    if failed:
        raise ValueError(
            f"the {' and the '.join(failed)} on this device differ from the host's. Do not use its "
            "results, and please send us this output."
        )


def _distance(given: jax.Array | np.ndarray, exact: np.ndarray) -> float:
    return float(np.linalg.norm(np.asarray(given) - exact) / np.linalg.norm(exact))


def _seconds(function: Callable[[], object]) -> float:
    """The median of some calls, after the one that compiles."""
    times = []
    for _ in range(12):
        start = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))
