"""H(t) within one step as a polynomial in τ = (t - start) / (end - start), from its couplings.

A term that changes is written as Σ_r f_r(τ) O_r, with as few operators O_r as the tolerance allows:
one for sin(t) V, and three for a ramp of the flux. They come from Gaussian elimination with
complete pivoting on the sampled couplings, and each f_r is a Chebyshev fit of the least degree.
See Townsend and Trefethen, SIAM J. Sci. Comput. 35, C495 (2013).

A product in which several factors change is not linear in its couplings. There the O_r are its
values at the roots of unity τ_r, and the f_r interpolate between those.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import Chebyshev, Polynomial

from ...common.types import Array
from ...interface.protocols import Kernel
from ..scales import epsilon
from ..vectors import HIGHEST
from .drive import NODES, Drive, driven_summands, inside, sampled_couplings
from .summands import Summand

# What rounding may leave between the samples and their fit, in units of ε: that of the fit itself;
# and, if no higher degree helps, that of the user's function and that of the times.
_ROUNDING, _NOISE, _JITTER = 8, 64, 32
_matmul = functools.partial(jnp.matmul, precision=HIGHEST)


class Separated(NamedTuple):
    """Σ f_r(τ) O_r over r < `rank`.

    Attributes:
        couplings: (powers, count), those of each O_r.
        weights: (powers, powers), the coefficient of τ^m in f_r, up to m = degrees[r].
    """

    couplings: jax.Array
    weights: jax.Array
    degrees: jax.Array
    rank: jax.Array


class Accuracy(NamedTuple):
    """Of a fit. The first three are energies, and add up over the summands.

    Attributes:
        norms: (powers,), a bound on the coefficient of each power of τ.
        error: a bound on ‖H - fit‖ at the samples, beyond their rounding.
        noise: the size of that rounding.
        excess: the least error that was possible, over that allowed.
    """

    norms: jax.Array
    error: jax.Array
    noise: jax.Array
    excess: jax.Array


def sampled_numbers(H: Drive) -> int:
    """The most numbers that a fit holds: a few copies of the couplings at every node."""
    leaves = H.program.jaxpr.outvars
    changing = (leaves[i].aval for summand in driven_summands(H) for i in summand.changing)
    return 4 * len(NODES) * sum(math.prod(getattr(kind, "shape", ())) for kind in changing)


class Fit:
    """H(t) from `start` to `end`, with so many `powers` of τ, and an error of up to `allowed`.

    Attributes:
        middle: H in the middle of the step.
        constant: the kernels of the summands that do not change.
        changing: the others, each with its parts.
    """

    def __init__(
        self, H: Drive, start: jax.Array, end: jax.Array, powers: int, allowed: jax.Array
    ) -> None:
        self.middle = H(inside(start, end, np.array(0.5)))
        self._leaves, parts = jax.tree.leaves(self.middle), driven_summands(H)
        self.constant = [own.of(self._leaves).kernel() for own in parts if not own.changing]
        self.changing: list[tuple[Summand, Separated]] = []
        parts = [own for own in parts if own.changing]
        samples = sampled_couplings(H, inside(start, end, NODES))
        # The rounding of a time, as a share of the step.
        jitter = epsilon(start.dtype) * jnp.maximum(abs(start), abs(end)) / abs(end - start)
        self._noise, self._jitter = _NOISE * H.program.coarsest_rounding(), _JITTER * jitter
        total = Accuracy(jnp.zeros(powers), *[jnp.zeros(())] * 3)
        for summand in parts:
            own = [samples[i].reshape(len(NODES), -1) for i in summand.changing]
            separated, found = self._fitted(summand, own, powers, allowed / len(parts))
            self.changing.append((summand, separated))
            excess = jnp.maximum(total.excess, found.excess)
            total = jax.tree.map(jnp.add, total, found)._replace(excess=excess)
        self.accuracy = total

    def _with_couplings(self, summand: Summand, couplings: jax.Array) -> list[Array]:
        leaves, first = list(self._leaves), 0
        for i in summand.changing:
            shape = np.shape(leaves[i])
            leaves[i] = couplings[first : (first := first + math.prod(shape))].reshape(shape)
        return leaves

    def kernel(self, summand: Summand, factor: Array, couplings: jax.Array) -> Kernel:
        """That of a multiple of a summand with other couplings."""
        return summand.of(self._with_couplings(summand, couplings)).kernel().scaled(factor)

    def _fitted(
        self, summand: Summand, leaves: list[jax.Array], powers: int, allowed: jax.Array
    ) -> tuple[Separated, Accuracy]:
        """Each of the `leaves` (samples, couplings) is measured against its own largest value."""
        sizes = [abs(own).max(axis=1, initial=0) for own in leaves]
        peaks = [
            lax.dynamic_index_in_dim(own, size.argmax(), 0, False)
            for own, size in zip(leaves, sizes, strict=True)
        ]
        strongest = summand.of(self._with_couplings(summand, jnp.concatenate(peaks)))
        unit = len(leaves) * strongest.norm_bound().astype(float)
        units = jnp.concatenate([jnp.full(own.shape, abs(own).max(initial=0)) for own in peaks])
        samples = jnp.concatenate(leaves, axis=1) / jnp.where(units == 0, 1, units)[None]

        rounding = _ROUNDING * epsilon(samples.dtype)
        noise = self._noise + self._jitter * abs(samples - samples[:1]).max()
        share = jnp.where(unit == 0, np.inf, allowed / unit)
        separated, found = _separated(
            samples, powers, share / min(summand.degree, 2), rounding, noise
        )
        if summand.degree > 1:
            separated = _at_roots_of_unity(separated)
            norms = _raised(found.norms.at[0].set(1), summand.degree) / len(leaves)
            left_out = 2 * norms[powers:].sum()
            excess = jnp.maximum(found.excess, left_out / (share / 2 + rounding))
            error = found.error + jnp.maximum(left_out - rounding, 0)
            found = Accuracy(norms[:powers], error, found.noise, excess)
        separated = separated._replace(couplings=separated.couplings * units[None])
        return separated, Accuracy._make([*(unit * own for own in found[:3]), found.excess])


def _eliminated(
    samples: jax.Array, most: int, allowed: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """samples ≈ columnsᵀ @ rows, with |columns| ≤ 1: those two, the rank, and what is left."""
    State = tuple[jax.Array, jax.Array, jax.Array, jax.Array]

    def eliminate(state: State) -> State:
        columns, rows, rank, rest = state
        row = lax.dynamic_index_in_dim(rest, jnp.argmax(abs(rest).max(axis=1)), 0, False)
        pivot = jnp.argmax(abs(row))
        column = lax.dynamic_index_in_dim(rest, pivot, 1, False)
        column /= lax.dynamic_index_in_dim(row, pivot, 0, False)
        is_new = np.arange(most, dtype=np.int32)[:, None] == rank
        columns, rows = jnp.where(is_new, column[None], columns), jnp.where(is_new, row[None], rows)
        return columns, rows, rank + 1, rest - jnp.outer(column, row)

    columns, rows = (jnp.zeros((most, length), samples.dtype) for length in samples.shape)
    columns, rows, rank, rest = lax.while_loop(
        lambda state: (state[2] < most) & (abs(state[3]).max() > allowed),
        eliminate,
        (columns, rows, jnp.int32(0), samples),
    )
    return columns, rows, rank, abs(rest).max()


@functools.cache
def _chebyshev_matrices(powers: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In row k: T_k at the nodes, the weights that give its coefficient, and its powers of τ."""
    polynomials = [Chebyshev.basis(k, domain=[0, 1]) for k in range(len(NODES))]
    values = np.array([own(NODES) for own in polynomials])
    by_power = [own.convert(kind=Polynomial).coef for own in polynomials[:powers]]
    monomials = np.array([np.pad(own, (0, powers - len(own))) for own in by_power])
    return values[:powers], np.linalg.inv(values).T[:powers], monomials


def _separated(
    samples: jax.Array, powers: int, allowed: jax.Array, rounding: float, noise: jax.Array
) -> tuple[Separated, Accuracy]:
    """Of samples (nodes, couplings) of up to 1. Half of the error goes to the rank."""
    columns, rows, rank, rest = _eliminated(samples, powers, limit := allowed / 2 + rounding)
    values, duals, monomials = (own.astype(samples.dtype) for own in _chebyshev_matrices(powers))
    sizes, orders = abs(rows).max(axis=1), np.arange(powers, dtype=np.int32)
    # Without its first value, a constant has no rounding in its higher coefficients.
    changes = columns - columns[:, :1]
    coefficients = _matmul(changes, duals.T)
    fits = jnp.cumsum(coefficients[:, :, None] * values[None], axis=1)
    misses = sizes[:, None] * abs(fits - changes[:, None]).max(axis=2)
    least = misses.min(axis=1)
    is_noise = (least <= noise) & (misses[:, -4] <= 2 * least)
    floors = rounding + jnp.where(is_noise, 2 * least, 0)
    each = allowed / (2 * jnp.maximum(rank, 1)) + floors
    degrees = jnp.where(misses <= each[:, None], orders[None], powers - 1).min(axis=1)
    weights = _matmul(jnp.where(orders[None] <= degrees[:, None], coefficients, 0), monomials)
    weights += columns[:, :1] * (orders[None] == 0)

    chosen = jnp.where(orders[None] == degrees[:, None], misses, 0).sum(axis=1)
    rest = jnp.where((rank == powers) & is_noise[-1] & (rest <= noise), 0, rest)
    error = jnp.maximum(jnp.append(chosen - floors, rest - rounding / 4), 0).sum()
    excess = jnp.maximum((least / each).max(), rest / limit * (rank == powers))
    norms = (sizes[:, None] * abs(weights)).sum(axis=0)
    accuracy = Accuracy(norms.astype(float), error, (least * is_noise).sum(), excess)
    return Separated(rows, weights, degrees, rank), accuracy


def _at_roots_of_unity(parts: Separated) -> Separated:
    """The fitted couplings at τ_r. The coefficient of τ^m in a product is then a Fourier sum."""
    orders = np.arange(powers := len(parts.weights))
    roots = np.exp(2j * np.pi * (np.outer(orders, orders) % powers) / powers)
    roots = roots.astype(parts.weights.dtype)
    couplings = _matmul(_matmul(roots, parts.weights.T), parts.couplings)
    degrees = jnp.full(powers, powers - 1, np.int32)
    return Separated(couplings, jnp.asarray(roots.conj() / powers), degrees, jnp.int32(powers))


def _raised(coefficients: jax.Array, exponent: int) -> jax.Array:
    """Those of a power of a polynomial, up to four times its degree."""
    orders = np.arange(4 * len(coefficients))
    steps = orders[:, None] - orders
    shifted = jnp.pad(coefficients, (0, len(orders)))[np.where(steps < 0, len(orders), steps)]
    with jax.default_matmul_precision("highest"):
        return jnp.linalg.matrix_power(shifted, exponent)[:, 0]
