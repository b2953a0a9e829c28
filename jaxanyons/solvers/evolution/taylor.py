"""One step under H(t), as a Taylor series in time.

With τ = (t - start) / h, h H = Σ H_m τ^m from a `Fit`, and E = <ψ|H_0|ψ>,

    ψ(τ) = exp(-iEτ) Σ ψ_n τ^n,        (n + 1) ψ_(n+1) = -i (Σ_m H_m ψ_(n-m) - E ψ_n).

An order applies each operator of the fit once. The ψ_n are kept, so they give the state at any time
in the step, and its length is chosen after they are known. See Jorba and Zou, Exp. Math. 14, 99
(2005). The series does not need H to be Hermitian. The bound on its error does: that is the
integral of what the series leaves over in the Schrödinger equation.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...arrays.gathers import take
from ...common.types import Array
from ...interface.protocols import Kernel
from .. import stack
from ..lanczos import inverse
from ..scales import epsilon
from ..vectors import dot, norm
from .drive import LARGEST_ANGLE, Drive
from .fit import Fit, Separated
from .step_control import Control, next_step, only_if

# The terms that are kept for each state. More would save little, and add to the rounding.
FEWEST_TERMS, MOST_TERMS = 8, 24
_MOST_POWERS = 12
# The parts of a planned step that it may be cut to.
_CUTS = 0.93 ** np.arange(64)
# A term this large shows that the step is far too long.
_LARGEST_TERM = 1e6
# The share of a step's allowed error for the fit of H.
_FIT_SHARE = 0.25
# About the mean of the noise in the samples of a step, over the bound on its largest value.
_NOISE_SHARE = 1 / 32
# Steps below this share of a run may cross a jump that was not found, with this share of `tol`.
_TINY_STEP, _JUMP_SHARE = 1e-6, 1e-3


class Expansion(NamedTuple):
    """The series of one or more states. They hold from the time `start` to `reach`.

    Attributes:
        terms: a stack with an equal share of its rows for each state, which has length 1 there.
        counts, lengths, phases: for each state, the terms in use, its length, and E.
        span: h.
        rate: the error for each unit of time. It is NaN where H is not finite.
    """

    terms: jax.Array
    counts: jax.Array
    lengths: jax.Array
    phases: jax.Array
    start: jax.Array
    span: jax.Array
    reach: jax.Array
    rate: jax.Array

    @classmethod
    def empty(cls, terms: jax.Array, states: int = 1) -> "Expansion":
        """One that holds nowhere."""
        numbers = np.zeros((2, states), terms.dtype)
        times = np.array([0, 1, 0, 0], jnp.result_type(float))
        return cls._make([terms, np.zeros(states, np.int32), *numbers, *times])

    @property
    def rows(self) -> int:
        return len(self.terms) // len(self.counts)

    def furthest(self, time: jax.Array, end: jax.Array) -> jax.Array:
        """How far it leads from `time` towards `end`."""
        low, high = jnp.minimum(self.start, self.reach), jnp.maximum(self.start, self.reach)
        return jnp.where((low <= time) & (time <= high), jnp.clip(end, low, high), time)

    def at(self, time: jax.Array, state: int = 0) -> jax.Array:
        """The working vector of one of the states."""
        tau = ((time - self.start) / self.span).astype(self.terms.dtype)
        weights = tau ** np.arange(self.rows, dtype=tau.dtype)
        weights = weights * jnp.exp(-1j * self.phases[state] * tau)
        first = np.int32(state * self.rows)
        return self.lengths[state] * stack.weighted_sum(
            self.terms, weights, first, self.counts[state]
        )


def room_for(vector: jax.Array, rows: int) -> jax.Array:
    """A stack in traced code. Made from `vector`, it is split over devices as that is."""
    return jnp.broadcast_to(0 * vector.real, (rows, 2, vector.size))


class _Series(NamedTuple):
    """A series in the making. `latest` is ψ_order, and `sizes` are the norms up to that."""

    terms: jax.Array
    latest: jax.Array
    order: jax.Array
    sizes: jax.Array
    phase: jax.Array
    going: jax.Array


def _truncation(
    sizes: jax.Array, count: jax.Array, norms: jax.Array, cuts: np.ndarray
) -> jax.Array:
    """The error of `count` terms at each τ of `cuts`, from ‖ψ_n‖ up to n = count, and ‖H_m‖."""
    n, m = np.ix_(np.arange(len(sizes)), np.arange(len(norms)))
    left_over = (n < count) & (m > 0) & (n + m >= count)
    parts = jnp.where(left_over, sizes[:, None] * norms[None] / (n + m + 1), 0)
    powers = cuts[:, None] ** np.arange(max(len(sizes), len(norms) + 1))
    by_n, by_m = powers[:, : len(sizes)], powers[:, 1 : len(norms) + 1]
    last = jnp.where(n[:, 0] == count, sizes, 0)
    return (by_n * (last[None] + (parts[None] * by_m[:, None]).sum(axis=2))).sum(axis=1)


def _add_changing(
    kernel: Callable[[jax.Array], Kernel],
    parts: Separated,
    first: jax.Array,
    series: _Series,
    total: jax.Array,
) -> jax.Array:
    """total + Σ_r O_r Σ_m f_rm ψ_(n-m), for one summand, whose `kernel` takes couplings."""
    n, powers = series.order, np.arange(len(parts.weights), dtype=np.int32)

    def add(r: jax.Array, total: jax.Array) -> jax.Array:
        couplings, weights, degree = (lax.dynamic_index_in_dim(a, r, 0, False) for a in parts[:3])
        degree = jnp.minimum(degree, n)
        descending = take(weights, jnp.maximum(degree - powers, 0))
        source = stack.weighted_sum(series.terms, descending, first + n - degree, degree + 1)
        return kernel(couplings).accumulate(source, total)

    return lax.fori_loop(jnp.int32(0), parts.rank, add, total)


def _image(fit: Fit, span: Array, first: jax.Array, series: _Series) -> jax.Array:
    """Σ_m H_m ψ_(n-m) - E ψ_n, for the latest n. ψ_0 is row `first`."""
    total = -series.phase * series.latest
    for kernel in fit.constant:
        total = kernel.scaled(span).accumulate(series.latest, total)
    for summand, parts in fit.changing:
        total = _add_changing(partial(fit.kernel, summand, span), parts, first, series, total)
    return total


def _series(
    fit: Fit, span: jax.Array, first: jax.Array, allowed: jax.Array, start: _Series
) -> _Series:
    """Add terms until they serve the whole step, or fill their rows."""
    real, norms = start.terms.dtype, fit.accuracy.norms * abs(span)
    orders = np.arange(len(start.sizes), dtype=np.int32)

    def extend(series: _Series) -> _Series:
        terms, latest, n, sizes, phase, _ = series
        terms = stack.with_row(terms, first + n, latest)
        image = _image(fit, span.astype(real), first, series._replace(terms=terms))

        def shifted(pair: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            energy = dot(latest, pair[0]).real
            return pair[0] - energy * latest, energy

        image, phase = only_if(n == 0, shifted, (image, phase))
        following = lax.complex(image.imag, -image.real) * (1 / (n + 1).astype(real))
        sizes = jnp.where(orders == n + 1, size := norm(following), sizes)
        going = _truncation(sizes, n + 1, norms, np.ones(1))[0] > allowed
        going &= (n + 1 < orders[-1]) & (size < _LARGEST_TERM)
        return _Series(terms, following, n + 1, sizes, phase, going)

    return lax.while_loop(lambda series: series.going, extend, start)


def expanded(
    H: Drive,
    vectors: Sequence[jax.Array],
    old: Expansion,
    start: jax.Array,
    end: jax.Array,
    planned: jax.Array,
    control: Control,
) -> tuple[Expansion, jax.Array]:
    """The series of `vectors` from `start` towards `end`, in the stack of an `old` one.

    It reaches as far as it is accurate, which may be nowhere. Also gives the length for the next
    step, where this one was `planned` to have that length.
    """
    rows, eps, span = old.rows, epsilon(old.terms.dtype), end - start
    tiny = abs(span) < _TINY_STEP * control.duration
    rate = control.rate + jnp.where(tiny, _JUMP_SHARE * control.tol / abs(span), 0)
    powers = min(rows, _MOST_POWERS)
    fit = Fit(H, start, end, powers, _FIT_SHARE * rate)
    norms, angle = fit.accuracy.norms * abs(span), fit.middle.norm_bound().astype(float) * abs(span)
    possible = (fit.accuracy.excess <= 1) & (angle + norms.sum() <= LARGEST_ANGLE)
    allowed = _CUTS * ((1 - _FIT_SHARE) * rate * abs(span) + eps * angle / 2) + eps

    def expand(state: jax.Array, carry: tuple[Expansion, jax.Array]) -> tuple[Expansion, jax.Array]:
        (new, errors), vector = carry, lax.select_n(state, *vectors)
        length, sizes = norm(vector), jnp.asarray(np.eye(1, rows + 1)[0])
        series = _Series(
            new.terms, vector * inverse(length), jnp.int32(0), sizes, 0 * length, possible
        )
        terms, _, count, sizes, phase, _ = _series(fit, span, state * rows, allowed[0] / 2, series)
        # Terms that are larger than their sum leave their rounding in it.
        large = jnp.append(sizes[1:], norms[1:])
        exponents = np.append(np.arange(1, rows + 1), np.arange(2, powers + 1))
        own = _truncation(sizes, count, norms, _CUTS)
        own += eps / 4 * (_CUTS[:, None] ** exponents * large[None]).sum(axis=1)
        is_own = np.arange(len(vectors), dtype=np.int32) == state
        pairs = zip((count, length, phase), new[1:4], strict=True)
        new = Expansion._make([terms, *(jnp.where(is_own, *pair) for pair in pairs), *new[4:]])
        return new, jnp.maximum(errors, own)

    new, errors = lax.fori_loop(np.int32(0), np.int32(len(vectors)), expand, (old, 0 * allowed))
    cut = jnp.where(possible & (errors <= allowed), _CUTS, 0).max()
    error = jnp.where(cut == _CUTS, errors, 0).sum() + eps * angle * cut / 2
    # Noise averages out over the samples of a step, and adds up over the steps as a random walk.
    noise = _NOISE_SHARE * fit.accuracy.noise * jnp.sqrt(abs(span) / control.duration)
    rate = jnp.where(cut > 0, error / abs(cut * span) + fit.accuracy.error + noise, 0)
    # Where H is not finite, shorter steps still reach the times before that.
    finite = jnp.isfinite(angle + norms.sum() + fit.accuracy.error)
    rate = jnp.where(finite | ~tiny, rate, jnp.nan)
    reach = jnp.where(cut == 1, end, start + cut * span)

    for_fit = 0.9 * fit.accuracy.excess ** (-1 / powers)
    for_series = 1.15 * cut * (rows / jnp.maximum(new.counts.max(), 1)) ** 2
    factor = jnp.where(possible, jnp.minimum(jnp.maximum(for_fit, 1.1), for_series), 0)
    factor = jnp.where(finite & (fit.accuracy.excess > 1), jnp.minimum(for_fit, 0.7), factor)
    step = jnp.minimum(next_step(planned, abs(span), cut == 1, factor, 3), control.max_step)
    return new._replace(start=start, span=span, reach=reach, rate=rate), step
