"""The lowest level of all sectors of Fibonacci anyons on a square torus, from a cold process."""

import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .timing import (
    STARTED,
    Figures,
    MissingPeer,
    figure,
    heading,
    in_fresh_process,
    peak_text,
    peaks,
    row,
    side_by_side,
    wait,
)

# {(anyons, length): {sector: energy}}, from searches on a CPU with states and measured residuals.
LOWEST = {
    (6, 6): {
        (0, 0): -19.4180300960,
        (1, 0): -18.7232862941,
        (5, 1): -18.5258154466,
        (3, 3): -16.6612475455,
    },
    (8, 6): {(0, 0): -23.7098258259},
}
ALLOWED = 1e-9


def search(count: int, length: int, with_peer: bool = False) -> Figures:
    """Times are in seconds. Compiling is the difference between the search and its repeat.

    A `matvec` is that of a whole sector, so their share is too high where halves are searched.
    """
    import jax

    import jaxanyons as ja
    from jaxanyons.interface.protocols import linear_map
    from jaxanyons.interface.states import apply_kernel
    from jaxanyons.solvers.vectors import random_vector, resident

    model, lattice, sweep = ja.models.fibonacci(), ja.lattices.square(length, length), ja.sweep
    wait(jax.device_put(0))
    started = time.perf_counter()
    wait(H := ja.hopping(ja.Basis(model, lattice, count, momentum=(0, 0))))
    built = time.perf_counter()
    results = sweep(H)
    searched = time.perf_counter()
    sweep(H)
    solving = time.perf_counter() - searched
    figures = {
        "name": f"N={count}, {length}×{length}",
        "dim": H.shape[0],
        "sectors solved": sum(result.copied_from is None for result in results.values()),
        "matvecs": sum(result.matvecs for result in results.values()),
        "cold": searched - STARTED,
        "starting": started - STARTED,
        "set-up": built - started,
        "compiling": max(searched - built - solving, 0),
        "solving": solving,
        **peaks(),
    }
    vector = random_vector(linear_map(H), 0)
    kernel = resident(vector, linear_map(H).kernel())
    (figures["matvec"],) = side_by_side(lambda: apply_kernel(kernel, vector), rounds=3, turn=0.1)
    known = LOWEST.get((count, length), {})
    errors = [abs(results[momentum].energies[0] - energy) for momentum, energy in known.items()]
    if with_peer:
        try:
            figures |= _beside_peer(H)
            errors.append(abs(figures["peer's energy"] - results[0, 0].energies[0]))
        except MissingPeer as reason:
            figures["left out"] = str(reason)
    return figures | {"error": float(np.max(errors)), "allowed": ALLOWED}


def _beside_peer(H: object) -> Figures:
    """One sector, repeated, on each side. The peer's matrix is ready."""
    import jaxanyons as ja

    from .peers import sparse_peer

    assert isinstance(H, ja.Operator)
    peer = sparse_peer()
    matrix = peer.matrix(H.to_scipy())
    # CuPy's tol is absolute, and SciPy's relative like ours.
    tol = 1e-10 * (1 if peer.name == "SciPy" else abs(ja.eigsh(H, states=False).energies[0]))

    def theirs() -> float:
        return float(peer.eigsh(matrix, 1, which="SA", tol=tol, return_eigenvectors=False)[0])

    times = side_by_side(lambda: ja.eigsh(H, states=False), theirs, rounds=1, turn=0.1)
    return {
        "peer": peer.name,
        "one sector": times[0],
        "peer's eigsh": times[1],
        "peer's energy": theirs(),
    }


def print_table(rows: Sequence[Figures]) -> None:
    times = "cold", "starting", "set-up", "compiling", "solving"
    more = "share in matvecs", "cold / matvec", "peak GB", "peer's eigsh / ours"
    heading("system", "dim", "matvecs", *(f"{name}, s" for name in times), *more)
    for own in rows:
        row(
            own["name"],
            f"{own['dim']:,}",
            f"{own['matvecs']:,}",
            *(figure(own[name]) for name in times),
            figure(own["matvecs"] * own["matvec"] / own["cold"]),
            figure(own["cold"] / own["matvec"]),
            peak_text(own),
            figure(own["peer's eigsh"] / own["one sector"] if "peer" in own else None),
        )


def run(output: Path) -> None:
    rows = [in_fresh_process(search, 6, 6) for _ in range(3)]
    np.testing.assert_array_less([own["error"] for own in rows], ALLOWED)
    print_table(rows)
