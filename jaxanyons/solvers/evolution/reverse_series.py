"""The backward pass for a constant H: the derivative of each Chebyshev series, in reverse.

The recurrence S_k = S_(k-2) ± 2x S_(k-1) can be undone step by step, so no S_k is stored. Beside it
runs its transpose, which is Clenshaw's recurrence for the costates, and each order adds one matrix
element of ∂H/∂θ between the two. A series that serves several times takes all their sources.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...interface.protocols import Kernel, LinearMap
from ..spectral_range import Interval
from . import chebyshev
from .chebyshev import Series, Window
from .drive import Drive
from .sensitivity import ByObservations, Gradient, Parametrised, PerLeaf, Sources, by_parameters
from .step_control import Control, only_if

_Pair = tuple[jax.Array, jax.Array]


def _undone(
    H: Parametrised[LinearMap | Drive],
    kernel: Kernel,
    series: Series,
    last: _Pair,
    sources: list[jax.Array],
    gradient: PerLeaf,
) -> tuple[jax.Array, PerLeaf]:
    """From the `last` even and odd terms: λ at the start, and `gradient` with the series' share."""
    Carry = tuple[_Pair, _Pair, PerLeaf]
    real = sources[0].real.dtype
    centre, radius = series.window

    def weighted(weights: jax.Array, total: jax.Array) -> jax.Array:
        return sum((w.conj() * own for w, own in zip(weights, sources, strict=True)), total)

    def undo(newer: _Pair, older: _Pair, factor: jax.Array, total: PerLeaf) -> Carry:
        """Of newer += factor (H - centre) older. Each is a term and its costate."""
        factor, shift = factor.astype(real), jnp.asarray(centre, real)
        # Without the barriers, a GPU would store the gathers that the products have in common.
        part = by_parameters(H, jnp.zeros(()), older[0], factor * newer[1].conj())
        newer, older, part, own = lax.optimization_barrier((newer, older, part, kernel))
        newer = chebyshev.next_term(own, newer[0], older[0], -factor, shift), newer[1]
        newer, older, own = lax.optimization_barrier((newer, older, kernel))
        older = older[0], chebyshev.next_term(own, older[1], newer[1], factor, shift)
        return lax.optimization_barrier((newer, older, jax.tree.map(jnp.add, total, part)))

    def undo_pair(done: jax.Array, carry: Carry) -> Carry:
        (even, odd, total), i = carry, series.pair_count - 1 - done
        weights = lax.dynamic_index_in_dim(series.pairs, i, 0, False)
        odd, even = (
            (odd[0], weighted(weights[:, 0], odd[1])),
            (even[0], weighted(weights[:, 1], even[1])),
        )
        even, odd, total = undo(even, odd, -2 / jnp.asarray(radius), total)
        odd, even, total = undo(odd, even, jnp.where(i == 0, 1, 2) / radius, total)
        return even, odd, total

    carry = (last[0], 0 * last[0]), (last[1], 0 * last[1]), gradient
    even, _, gradient = lax.fori_loop(0 * series.pair_count, series.pair_count, undo_pair, carry)
    return weighted(1 + jnp.asarray(series.first), even[1]), gradient


class _Place(NamedTuple):
    """The pass at `time`. The next time on its way is times[upcoming].

    Attributes:
        interval: for the spectrum. It is the bound on ‖H‖ once it has missed a level.
    """

    found: Gradient
    time: jax.Array
    upcoming: jax.Array
    interval: Interval


def constant_gradient(
    H: Parametrised[LinearMap | Drive],
    operator: LinearMap,
    end: Gradient,
    sources: Sources,
    interval: Interval,
    slots: int,
    control: Control,
) -> Gradient:
    """From the `end` of the run to its start. A series serves up to `slots` times."""
    kernel, bound, dtype = operator.kernel(), operator.norm_bound().astype(float), end.psi.dtype
    numbers = np.arange(slots, dtype=np.int32)

    def times_ahead(here: _Place, window: Window) -> tuple[jax.Array, jax.Array]:
        """As from `next_times`. A series from the last of them must reach the others."""
        targets = sources.times[jnp.maximum(here.upcoming - numbers, 0)]
        path = jnp.append(here.time, targets)
        near = window.reaches((lax.cummax(path) - lax.cummin(path))[1:]) & (
            numbers <= here.upcoming
        )
        ends, reached = window.next_times(
            here.time, jnp.where(near | (numbers == 0), targets, np.inf)
        )
        return jnp.asarray(ends), jnp.asarray(reached, np.int32)

    def one_series(here: _Place) -> _Place:
        (psi, costate, by_H, totals, _, error), (low, high) = here.found, here.interval
        window = Window.around(here.interval, bound)
        is_rigorous = jnp.logical_and(low == -bound, high == bound)
        ends, reached = times_ahead(here, window)
        is_start = numbers == (last := jnp.maximum(reached - 1, 0))
        back = Series.of(window, ends - here.time, control.rate / 2, dtype)
        top, _, states = chebyshev.summed(kernel, back, psi)

        def observe(
            j: jax.Array, carry: tuple[list[jax.Array], ByObservations]
        ) -> tuple[list[jax.Array], ByObservations]:
            source, totals = sources.at(here.upcoming - j, lax.select_n(j, *states), carry[1])
            return [jnp.where(j == i, source, own) for i, own in enumerate(carry[0])], totals

        observed = jnp.minimum(reached, here.upcoming)  # the start is not
        given, totals = lax.fori_loop(jnp.int32(0), observed, observe, ([0 * psi] * slots, totals))
        start, first, at_start = (lax.select_n(last, *own) for own in (ends, states, given))
        given = [jnp.where(is_start[i], costate, own) for i, own in enumerate(given)]
        spans = jnp.where(numbers < last, ends, jnp.where(is_start, here.time, start)) - start
        series = Series.of(window, spans, control.rate / 2, dtype).for_derivative(spans)
        bare = series._replace(first=series.first[:0], pairs=series.pairs[:, :0])

        # Clenshaw's recurrence would not show that the costates have a level outside the window.
        def check(_: jax.Array) -> jax.Array:
            total = sum((own * (1 + i / np.pi) for i, own in enumerate(given[1:], 1)), given[0])
            return chebyshev.has_grown(chebyshev.summed(kernel, bare, total)[0], total)

        missed = only_if(~is_rigorous, check, jnp.array(False)) | chebyshev.has_grown(top, psi)
        costate, by_H = _undone(
            H, kernel, series, chebyshev.summed(kernel, bare, first)[:2], given, by_H
        )
        error += back.error + jnp.where(missed, jnp.inf, 0)
        found = Gradient(first, costate + at_start, by_H, totals, None, error)
        moved = _Place(found, start, here.upcoming - reached, here.interval)
        again = here._replace(interval=Interval(-bound, bound))
        return jax.tree.map(lambda a, b: jnp.where(missed & ~is_rigorous, a, b), again, moved)

    def unfinished(here: _Place) -> jax.Array:
        return (here.upcoming >= 0) & (here.found.error <= control.tol)

    here = _Place(end, sources.times[-1], jnp.int32(len(sources.times) - 1), interval.within(bound))
    return lax.while_loop(unfinished, one_series, here).found
