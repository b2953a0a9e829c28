"""Partial reorthogonalisation (Simon, Math. Comp. 42, 115, 1984).

The overlaps ω of a new Lanczos vector with the rows of a basis obey the Lanczos recurrence too,

    β_j ω_(j+1) = (T - α_j) ω_j - β_(j-1) ω_(j-1) + rounding,

where T is H among the rows. The device evaluates this, and orthogonalises a vector against the rows
only when ω would exceed its limit.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...common.types import Array
from ..lanczos import Scalars, inverse
from . import krylov_basis

# A `noise` at which every vector is orthogonalised.
ALWAYS = 1e16


class Overlaps(NamedTuple):
    """Estimates of <row i|v> for the `latest` Lanczos vector and the one `before` it.

    Attributes:
        matrix: T, in the unit of the recurrence, with room for the next vector.
        noise: what each step adds to ω, in units of rounding; raised when it proves too low.
        due: how many of the next vectors must be orthogonalised in any case.
    """

    matrix: Array
    latest: Array
    before: Array
    noise: Array
    due: Array

    @classmethod
    def after_restart(cls, lower: np.ndarray, noise: Array | float, real: np.dtype) -> "Overlaps":
        """For a vector that is orthogonal to all the rows, but which H may couple to them all."""
        matrix, zeros = (lower + np.tril(lower, -1).T).astype(real), np.zeros(len(lower), real)
        noise = noise if isinstance(noise, jax.Array) else np.array(noise, real)
        return cls(matrix, zeros, zeros, noise, np.array(1, np.int32))


@functools.partial(jax.jit, donate_argnums=(0, 3), static_argnums=7)
def extended_basis(
    basis: jax.Array,
    j: np.int32,
    previous: jax.Array,
    current: jax.Array,
    scalars: Scalars,
    overlaps: Overlaps,
    limits: np.ndarray,
    real: bool = False,
) -> tuple[jax.Array, jax.Array, Scalars, Overlaps]:
    """After a step: `basis` with the step's vector as row j, and the next vector, in its buffer.

    `limits` are ‖H‖ and a step's error, in the unit of the recurrence, and the ω that is allowed.
    """
    (_, coupling), (alpha, beta) = scalars.history[-2:]
    norm, error, allowed = limits
    rows = np.arange(len(overlaps.latest), dtype=np.int32)
    latest, before = (jnp.where(rows < j, own, 0) for own in (overlaps.latest, overlaps.before))
    new = (overlaps.matrix * latest[None]).sum(axis=1) - alpha * latest - coupling * before
    new = jnp.where(rows < j, new, 0)
    new = jnp.where(rows <= j, new + jnp.copysign(overlaps.noise * error, new), 0)
    # Two in a row, since the latest vector passes its overlaps on to the one after the next.
    too_large = (overlaps.due == 0) & ~(jnp.linalg.norm(new) < allowed * beta)
    due = jnp.where(too_large, 2, overlaps.due)

    basis, following, scalars = krylov_basis.extended(
        basis, j, previous, current, scalars, due > 0, real
    )

    excess = following.removed * inverse(norm * allowed) * latest.any()
    noise = jnp.minimum(overlaps.noise * jnp.where(excess > 4, excess, 1), ALWAYS)
    (alpha, beta), (row, column) = scalars.history[-1], np.ix_(rows, rows)
    entries = jnp.where(row == column, alpha, beta)
    changed = (jnp.minimum(row, column) == j) & (abs(row - column) <= 1)
    matrix, new = jnp.where(changed, entries, overlaps.matrix), jnp.where(due > 0, 0, new / beta)
    overlaps = Overlaps(matrix, new, latest, noise, jnp.maximum(due - 1, 0))
    return basis, following.vector, scalars, overlaps
