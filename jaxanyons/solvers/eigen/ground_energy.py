"""The ground energy as a function that JAX can compile, map and differentiate."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..._arguments import integer
from ..._errors import ConvergenceError
from ..._interface import Kernel, LinearMap, linear_map
from ...storage.checkpoint import Checkpoint
from ..precision import least_scale, tolerance
from ..vectors import dot, norm
from . import krylov_basis as stack
from .eigenproblem import random_on_device
from .eigsh import is_traced, iterate, new_solver, plan, shortfall

# The basis of the compiled search, and the Ritz vectors that it keeps at a restart.
_ROWS, _RETAINED = 16, 6


def ground_energy(
    H: LinearMap, *, tol: float | None = None, seed: int = 0, max_matvecs: int = 50_000
) -> jax.Array:
    """E = min <ψ|H|ψ>, a real scalar that works under `jit`, `vmap` and `grad`.

    Its derivative with respect to any coupling λ is <ψ|∂H/∂λ|ψ> (Hellmann and Feynman), so the
    iterations are not differentiated. Where a change of λ splits a degenerate ground level, E has
    a kink, and the value lies between the one-sided slopes. A second derivative raises an error.

    `tol`, `seed` and `max_matvecs` are those of `eigsh`. If the search does not converge, a plain
    call or `grad` raises ConvergenceError. Under `jit` or `vmap` nothing can be raised, and the
    energy and its derivatives are NaN. There the search holds about 20 vectors.
    """
    H = linear_map(H)
    H.require_hermitian()
    if H.space.dim == 0:
        raise ValueError("the basis of H has no states, so it has no ground energy")
    settings = (
        tolerance(tol, H.space.dtype),
        integer("seed", seed, 0),
        integer("max_matvecs", max_matvecs, 1),
    )
    return _energy(settings, H)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _energy(settings: tuple[float, int, int], H: LinearMap) -> jax.Array:
    return _ground_state(settings, H)[0]


def _hellmann_feynman(settings: Any, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    energy, vector = _ground_state(settings, *primals)
    structure: Any
    leaves, structure = jax.tree.flatten(primals[0])
    # Most leaves are tables. Carrying zero tangents for them would only cost time.
    changes = {
        place: change
        for place, change in enumerate(structure.flatten_up_to(tangents[0]))
        if not isinstance(change, jax.custom_derivatives.SymbolicZero)
    }

    def expectation(couplings: dict[int, Any]) -> jax.Array:
        H = structure.unflatten(couplings.get(i, leaf) for i, leaf in enumerate(leaves))
        return _expectation(H.kernel(), vector)

    return energy, jax.jvp(expectation, ({i: leaves[i] for i in changes},), (changes,))[1]


_energy.defjvp(_hellmann_feynman, symbolic_zeros=True)


@jax.jit
def _expectation(kernel: Kernel, vector: jax.Array) -> jax.Array:
    return dot(vector, kernel.apply(vector)).real


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _ground_state(settings: tuple[float, int, int], H: LinearMap) -> tuple[jax.Array, jax.Array]:
    """The energy and the working vector."""
    tol, seed, max_matvecs = settings
    if is_traced(H):
        H.budget().require(_ROWS + 4, "ground_energy under jit or vmap", "A plain call needs 3.")
        kernel = H.kernel()
        start, floor = random_on_device(kernel, seed), least_scale(H, tol)
        return _search(kernel, start, floor, tol, min(max_matvecs, 2**30))
    H.require_hermitian()  # under `grad`, the couplings have values only now
    solver = new_solver(H, plan(H, tol=tol, seed=seed, max_matvecs=max_matvecs))
    iterate(solver, Checkpoint(None, H, {}))
    energy = jnp.asarray(solver.energy, jnp.finfo(H.space.dtype).dtype)
    if not solver.converged:
        raise ConvergenceError(shortfall(solver), energy)
    return energy, solver.vector


@_ground_state.defjvp
def _no_second_derivative(*_: Any) -> Any:
    raise NotImplementedError(
        "ground_energy has first derivatives only. Take finite differences of its gradient."
    )


@jax.jit
def _search(
    kernel: Kernel, start: jax.Array, floor: jax.Array, tol: float, max_matvecs: int
) -> tuple[jax.Array, jax.Array]:
    """Thick-restart Lanczos in one loop on the device. Both results are NaN if it fails."""
    real = start.real.dtype
    rows = jnp.arange(_ROWS)

    def step(j: jax.Array, state: tuple) -> tuple:
        basis, vector, matrix, scale, alive, length = state
        basis = lax.dynamic_update_index_in_dim(basis, vector, j, 0)
        vector, alpha, beta = stack.orthonormalise(basis, j + 1, kernel.apply(vector))
        scale = jnp.maximum(scale, jnp.hypot(alpha, beta))
        # After an invariant subspace is found, the remaining rows are decoupled and ignored.
        length = jnp.where(alive, j + 1, length)
        alive &= beta > tol * scale / 4
        matrix = matrix.at[j, j].set(alpha).at[j + 1, j].set(jnp.where(alive, beta, 0))
        return basis, vector, matrix, scale, alive, length

    def cycle(state: tuple) -> tuple:
        basis, vector, matrix, scale, matvecs, _ = state
        first = jnp.where(matvecs == 0, 0, _RETAINED).astype(jnp.int32)
        basis, vector, matrix, scale, _, length = lax.fori_loop(
            first, jnp.int32(_ROWS), step, (basis, vector, matrix, scale, True, first)
        )
        ignored = jnp.where(rows < length, 0, jnp.where(scale > 0, 3 * scale, 1))
        inner = matrix[:-1] + jnp.tril(matrix[:-1], -1).T + jnp.diag(ignored)
        values, vectors = (part[..., :_RETAINED] for part in jnp.linalg.eigh(inner))
        couplings = matrix[-1, -1] * vectors[-1]
        scale = jnp.maximum(scale, abs(values[0]))
        kept = rows[:_RETAINED]
        matrix = jnp.zeros_like(matrix).at[kept, kept].set(values)
        matrix = matrix.at[_RETAINED, kept].set(couplings)
        going = abs(couplings[0]) > tol * scale / 2
        return stack.rotate(basis, vectors.T), vector, matrix, scale, matvecs + _ROWS - first, going

    basis = jnp.broadcast_to(0 * start, (_ROWS, start.size))
    matrix = jnp.zeros((_ROWS + 1, _ROWS), real)
    state = (basis, start / norm(start), matrix, floor.astype(real), jnp.int32(0), jnp.bool_(True))
    basis, _, _, scale, _, _ = lax.while_loop(lambda s: s[5] & (s[4] < max_matvecs), cycle, state)
    vector = basis[0]
    energy, residual = stack.rayleigh(vector, kernel.apply(vector))
    verdict = jnp.where(residual <= tol * scale, 1, jnp.nan).astype(real)
    return verdict * energy, verdict * vector
