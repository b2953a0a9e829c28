"""The ground energy by Lanczos, and its gradient by the Hellmann-Feynman theorem, for JAX."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ...arrays.traced import in_traced_code, is_traced
from ...common.arguments import integer
from ...common.errors import ConvergenceError
from ...interface.budget import budget
from ...interface.halves import RealSubspace
from ...interface.protocols import LinearMap, linear_map
from ...runtime import meshes
from ...runtime.transfers import on_host
from ...storage.checkpoint import Checkpoint
from ..batches import runs_one_by_one
from ..lanczos import Scalars
from ..scales import Scales, least_gap, tolerance
from ..updates import hidden_copies
from ..vectors import dot, matrix_element, random_vector
from . import compiled_search
from .eigenproblem import Task
from .eigsh import (
    MATVECS_PER_LEVEL,
    check_states,
    failure_message,
    iterate,
    new_search,
    planned,
    solve_densely,
)

# How far the overlap of two searches' states may fall short of 1, in units of tol.
_DISAGREEMENT = 100
_Found: TypeAlias = tuple[jax.Array, jax.Array]


class _Settings(NamedTuple):
    tol: float
    seed: int
    max_matvecs: int | None
    # Unlike the energy, its derivative depends on the state.
    needs_state: bool = False


def ground_energy(
    H: LinearMap, *, tol: float | None = None, seed: int = 0, max_matvecs: int | None = None
) -> jax.Array:
    """E = min <ψ|H|ψ>, a real scalar that works under `jit`, `vmap` and `grad`.

    Its derivative with respect to any coupling λ is <ψ|∂H/∂λ|ψ> (Hellmann and Feynman), so the
    iterations are not differentiated. Where a change of λ splits a degenerate ground level, E has
    a kink, and the value lies between the one-sided slopes. A second derivative raises an error.

    `tol`, `seed` and `max_matvecs` are those of `eigsh`. If the search does not converge, a plain
    call or `grad` raises ConvergenceError. Under `jit` or `vmap` nothing can be raised, and the
    energy and its derivatives are NaN. There the search holds about 20 vectors.
    """
    valid = linear_map(H).require_hermitian()
    if H.space.dim == 0:
        raise ValueError("the basis of H has no states, so it has no ground energy")
    settings = _Settings(
        tolerance(tol, H.space.dtype),
        integer("seed", seed, 0),
        None if max_matvecs is None else integer("max_matvecs", max_matvecs, 1),
    )
    # The rule for derivatives flattens H, which builds the tables of its whole sector.
    energy = _energy(settings, H) if in_traced_code(H) else _plain_search(settings, H)[0]
    return energy * valid if is_traced(valid) else energy


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _energy(settings: _Settings, H: LinearMap) -> jax.Array:
    return _ground_state(settings, H)[0]


def _hellmann_feynman(
    settings: _Settings, primals: tuple[LinearMap], tangents: tuple[LinearMap]
) -> tuple[jax.Array, jax.Array]:
    energy, vector = _ground_state(settings._replace(needs_state=True), *primals)
    leaves, structure = jax.tree.flatten(primals[0])
    leaf_tangents = structure.flatten_up_to(tangents[0])  # type: ignore[attr-defined]
    # Most leaves are tables. Carrying zero tangents for them would only cost time.
    changes = {
        place: change
        for place, change in enumerate(leaf_tangents)
        if not isinstance(change, jax.custom_derivatives.SymbolicZero)
    }

    def expectation(couplings: dict[int, jax.Array]) -> jax.Array:
        H = jax.tree.unflatten(structure, [couplings.get(i, leaf) for i, leaf in enumerate(leaves)])
        return matrix_element(H.kernel(), vector).real

    return energy, jax.jvp(expectation, ({i: leaves[i] for i in changes},), (changes,))[1]


_energy.defjvp(_hellmann_feynman, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _ground_state(settings: _Settings, H: LinearMap) -> tuple[jax.Array, Any]:
    """The energy and, if it `needs_state`, the working vector."""
    return (_traced_search if in_traced_code(H) else _plain_search)(settings, H)


def _traced_search(settings: _Settings, H: LinearMap) -> _Found:
    (tol, seed, max_matvecs, needs_state), real = settings, np.finfo(H.space.dtype).dtype
    job = "ground_energy under jit or vmap"
    vectors = compiled_search.VECTORS + needs_state + 3 * hidden_copies(H)
    budget(H).require(vectors, job, "A plain call needs 3.")
    kernel, limit = H.kernel(), min(max_matvecs or MATVECS_PER_LEVEL, 2**30)
    start = random_vector(H, seed)
    scales = Scales._make(jnp.asarray(scale, real) for scale in Scales.of(H, tol))
    one_by_one = runs_one_by_one(H.space)

    def search(start: jax.Array) -> _Found:
        return compiled_search.search(
            kernel, start, Scalars.initial(H), scales, np.int32(limit), one_by_one
        )

    return _with_checked_state(H, tol, search, start) if needs_state else search(start)


def _plain_search(settings: _Settings, H: LinearMap) -> tuple[jax.Array, jax.Array | None]:
    """The vector is of the whole sector, where a coupling that breaks a symmetry can act on it."""
    H.require_hermitian()  # under `grad`, the couplings have values only now
    tol, seed, max_matvecs, needs_state = settings
    searched, task = planned(H, tol=tol, seed=seed, max_matvecs=max_matvecs)
    try:
        result = solve_densely(searched, task) if task.dense else None
    except ConvergenceError as error:
        raise ConvergenceError(str(error), jax.device_put(error.result.energies[0])) from None
    if result is None:
        energy, vector = _by_lanczos(searched, task)
    else:
        energy = jax.device_put(result.energies[0])
    if not needs_state:
        return energy, None
    check_states(searched, task, energy)
    if result is not None:
        return energy, H.space.embed(on_host(result.states)[0])
    space = searched.space
    return energy, space.unfolded(vector) if isinstance(space, RealSubspace) else vector


def _by_lanczos(H: LinearMap, task: Task) -> _Found:
    search, real = new_search(H, task), np.finfo(H.space.dtype).dtype
    iterate(search, Checkpoint(None, H, {}))
    energies, _, (vector,) = search.levels()
    energy = jax.device_put(energies.astype(real)[0])
    if not search.converged:
        raise ConvergenceError(failure_message(search), energy)
    return energy, vector()


def _with_checked_state(
    H: LinearMap, tol: float, search: Callable[[jax.Array], _Found], start: jax.Array
) -> _Found:
    """Where rounding hides a term, search twice. The state is NaN unless both find the same."""
    in_doubt = H.weakest_term(significant=True) < least_gap(H, tol)

    # One loop, so that the search is compiled once.
    def attempt(i: jax.Array, found: _Found) -> _Found:
        energy, vector = search(jnp.where(i == 0, found[1], H.kernel().random(jax.random.key(0))))
        agrees = (i == 0) | (1 - abs(dot(found[1], vector)) <= _DISAGREEMENT * tol)
        return energy, vector * jnp.where(agrees, 1, jnp.nan).astype(energy.dtype)

    first = meshes.varying_like((jnp.zeros((), start.real.dtype), start), H)
    return meshes.fori_loop(np.int32(0), np.int32(1) + in_doubt, attempt, first)


@_ground_state.defjvp
def _no_second_derivative(*_: object) -> NoReturn:
    raise NotImplementedError(
        "ground_energy has first derivatives only. Take finite differences of its gradient."
    )
