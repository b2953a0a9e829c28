"""A driven evolve beside SciPy's DOP853 on ready matrices; and gradients, in forward runs."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxanyons as ja

from .matvec import random_state
from .timing import figure, heading, row, seconds_of, side_by_side


class Problem(NamedTuple):
    """H(t), and the same as a function (t, ψ) -> H(t) ψ of ready matrices."""

    H: Callable[[jax.Array], ja.Operator]
    product: Callable[[float, np.ndarray], np.ndarray]
    end: float


def _sector(model: str, count: int, size: tuple[int, int]) -> ja.Basis:
    return ja.Basis(getattr(ja.models, model)(), ja.lattices.square(*size), count, momentum=(1, 2))


def repulsion(basis: ja.Basis, shape: Callable[[Any, Any], Any], end: float) -> Problem:
    T, V = ja.hopping(basis), ja.repulsion(basis)
    hops, pairs = T.to_scipy(), V.to_scipy().diagonal()
    return Problem(
        lambda t: T + shape(t, jnp) * V, lambda t, psi: hops @ psi + shape(t, np) * pairs * psi, end
    )


def flux_ramp(basis: ja.Basis) -> Problem:
    """A hop along x has the phase exp(±2πi flux / Lx), so three fluxes give them all."""
    length = basis.lattice.size[0]
    a, b, c = (ja.hopping(basis, flux=(i * length / 4, 0)).to_scipy() for i in range(3))
    along_y = (a + c) / 2
    right = (a - along_y - 1j * (b - along_y)) / 2
    left = right.conj().T.tocsr()
    for matrix in along_y, right, left:
        matrix.data[abs(matrix.data) < 1e-14] = 0
        matrix.eliminate_zeros()

    def product(t: float, psi: np.ndarray) -> np.ndarray:
        phase = np.exp(2j * np.pi * t / 5 / length)
        return along_y @ psi + phase * (right @ psi) + (left @ psi) / phase

    return Problem(lambda t: ja.hopping(basis, flux=(t / 5, 0)), product, 5.0)


def moving_trap(basis: ja.Basis) -> Problem:
    T, x = ja.hopping(basis), np.indices(shape := basis.lattice.shape)[0]
    columns = [ja.potential(basis, 1.0 * (x == i)).to_scipy().diagonal() for i in range(shape[0])]
    hops, counts = T.to_scipy(), np.transpose(columns).real.copy()

    def trap(t: Any, x: Any, xp: Any) -> Any:
        return -3 * xp.exp(-((x - t) ** 2) / 2)

    return Problem(
        lambda t: T + ja.potential(basis, trap(t, x, jnp)),
        lambda t, psi: hops @ psi + (counts @ trap(t, x[:, 0], np)) * psi,
        5.0,
    )


def _sine(t: Any, xp: Any) -> Any:
    return xp.sin(3 * t)


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "T + sin(3t) V, Fibonacci": lambda: repulsion(_sector("fibonacci", 4, (6, 6)), _sine, 5),
    "the same, larger": lambda: repulsion(_sector("fibonacci", 5, (6, 6)), _sine, 5),
    "T + (t/5) V, Fibonacci": lambda: repulsion(
        _sector("fibonacci", 4, (6, 6)), lambda t, _: t / 5, 20
    ),
    "T + sin(3t) V, bosons": lambda: repulsion(_sector("boson", 5, (8, 8)), _sine, 5),
    "a ramp of the flux, Ising": lambda: flux_ramp(_sector("ising", 6, (5, 5))),
    "a moving trap, semions": lambda: moving_trap(
        ja.Basis(ja.models.semion(), ja.lattices.square(8, 4), 4)
    ),
}


def _state(dim: int) -> np.ndarray:
    return (psi := random_state(dim)) / np.linalg.norm(psi)


def beside_dop853(name: str, problem: Problem) -> None:
    """DOP853 gets the loosest of its tolerances at which it is as accurate."""
    psi = _state(problem.H(jnp.zeros(())).shape[0])

    def dop853(tol: float) -> Any:
        span, limits = (0, problem.end), {"rtol": tol, "atol": tol * len(psi) ** -0.5}
        return solve_ivp(
            lambda t, y: -1j * problem.product(t, y), span, psi, "DOP853", span[1:], **limits
        )

    def ours() -> Any:
        return ja.evolve(problem.H, psi, [problem.end])

    exact, first, result = dop853(1e-13).y[:, 0], seconds_of(ours), ours()
    np.testing.assert_array_less(error := np.linalg.norm(result.state - exact), result.error)
    tol = float(error)
    while np.linalg.norm((theirs := dop853(tol)).y[:, 0] - exact) > error and tol > 1e-12:
        tol /= 2
    turns = [[seconds_of(ours), seconds_of(lambda: dop853(tol).y)] for _ in range(2)]
    a, b = np.min(turns, axis=0)
    counts = f"{result.matvecs:,}, {theirs.nfev:,}"
    row(name, f"{len(psi):,}", f"{error:.0e}", counts, figure(first), figure(a), f"{b / a:.1f}")


def gradient_cost(basis: ja.Basis, driven: bool, outputs: int, of_hops: bool) -> float:
    """By the repulsion, and if `of_hops` by the hopping too."""
    T, V, psi = ja.hopping(basis), ja.repulsion(basis), _state(basis.dim)

    def loss(g: jax.Array) -> jax.Array:
        hops, times = g * T if of_hops else T, 5 * np.arange(1, outputs + 1) / outputs
        H = (lambda t: hops + g * jnp.sin(3 * t) * V) if driven else hops + g * V
        return ja.evolve(H, psi, times, observe=lambda v: abs(jnp.vdot(psi, v)) ** 2).observed.sum()

    value, slope = jax.jit(loss), jax.jit(jax.grad(loss))
    np.testing.assert_allclose(slope(1.0), (value(1.0001) - value(0.9999)) / 2e-4, atol=1e-5)
    forward, both = side_by_side(lambda: value(1.0), lambda: slope(1.0), rounds=3, turn=0.2)
    return both / forward


def run(output: Path) -> None:
    heading(
        "H(t)", "dim", "error", "matvecs: ours, DOP853", "first, s", "repeated, s", "times as fast"
    )
    for name, problem in PROBLEMS.items():
        beside_dop853(name, problem())
    print()
    heading("H", "dim", "by V", "by T and V", "by V, 50 times", "by T and V, 50 times")
    for basis in _sector("fibonacci", 4, (6, 6)), _sector("semion", 6, (6, 6)):
        for driven in False, True:
            cases = [(outputs, of_hops) for outputs in (1, 50) for of_hops in (False, True)]
            costs = (f"{gradient_cost(basis, driven, *case):.1f}" for case in cases)
            row("driven" if driven else "constant", f"{basis.dim:,}", *costs)
