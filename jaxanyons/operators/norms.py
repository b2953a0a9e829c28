"""The largest and the least scale of an operator.

Bounds from the couplings cost nothing, but can be far from the truth. Twenty gates 1 - 2P have the
norm 1 and the bound 3²⁰, and a large coupling may belong to states that the basis lacks. In such
cases the operator is measured.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from ..arrays.traced import in_traced_code, is_traced, numpy_for
from ..common.types import Array
from ..interface.budget import room
from ..runtime.forks import jax_can_run
from .algebra import subtract
from .clusters import ClusterTerm
from .measured_norm import MEASURING_VECTORS, measured_bound
from .polynomial import Expression, Polynomial, Product
from .term import Constant, HopTerm
from .term_sum import TermSum

# With more factors than this, the product of their bounds says little of the norm.
_BOUNDED_DEGREE = 2
# A factor whose constant is at least this share of its bound is taken for a gate, 1 + (u - 1) P.
_GATE_SHARE = 0.01


def scale_ratio(dtype: np.dtype) -> float:
    """A coupling that is below this share of another lies on a scale of its own: ε^(1/3)."""
    return float(np.finfo(dtype).eps) ** (1 / 3)


def negligible_size(moving: Sequence[Array], others: Sequence[Array], dtype: np.dtype) -> Array:
    """Below this, a coupling is the tail of a profile, or what rounding left of a zero.

    It is far below 1, and below the typical coupling of the strongest among the terms `moving`
    between states. Those and the `others` are the sizes of each term, place by place.
    """
    xp = numpy_for(moving, others)

    def geometric_mean(sizes: Array) -> Array:
        count = (sizes > 0).sum().astype(sizes.dtype)
        logarithm = xp.log(xp.where(sizes > 0, sizes, 1)).sum() / xp.maximum(count, 1)
        return xp.exp(logarithm) * (count > 0)

    largest = xp.stack([sizes.max(initial=0) for sizes in (*moving, *others)]).max()
    typical = xp.stack([0 * largest, *map(geometric_mean, moving)]).max()
    return scale_ratio(dtype) * xp.minimum(xp.where(typical > 0, typical, largest), 1)


def _term_bounds(H: TermSum) -> Array:
    xp = numpy_for(*H.couplings.values())
    return xp.stack([t.norm_bound_with(H.rows, xp.asarray(c)) for t, c in H.couplings.items()])


def coupling_bound(H: Expression) -> Array:
    """A rigorous bound on ‖H‖, from the couplings alone."""
    with np.errstate(over="ignore", invalid="ignore"):
        if isinstance(H, TermSum):
            return numpy_for(bounds := _term_bounds(H)).asarray(bounds.sum())
        sizes = [
            numpy_for(c).abs(c) * math.prod(map(coupling_bound, factors))
            for c, factors in H.products
        ]
        return (xp := numpy_for(sizes)).asarray(xp.stack(sizes).sum())


def norm_bound(H: Expression) -> Array:
    """As in `LinearMap`. In traced code only a long product is measured."""
    if H.known_bound is not None:
        return H.known_bound
    bound, is_long = coupling_bound(H), H.degree > _BOUNDED_DEGREE
    if is_traced(H) and not is_long:
        return bound
    # The largest couplings may never act, as V_ii does not on hard-core anyons.
    if is_long or _weakest(H, True) < scale_ratio(H.target.dtype) * bound:
        if H.target.setup != H.source.setup or not jax_can_run():
            return bound
        if (traced := in_traced_code(H)) and not is_long:
            return bound
        free = room(H.target, kernel := H.kernel())
        if isinstance(H, Polynomial) or free.fits() >= MEASURING_VECTORS:
            free.require(MEASURING_VECTORS, "Measuring the norm of H")
            if traced:
                return jnp.fmin(bound, measured_bound(kernel, H.target.dim))
            bound = np.fmin(bound, np.asarray(measured_bound(kernel, H.target.dim)))
    H.known_bound = bound
    return bound


def weakest_term(H: Expression, significant: bool = False) -> Array:
    """As in `LinearMap`."""
    if isinstance(H, TermSum):
        return _weakest(H, significant)
    sizes = _weakest(H, significant), norm_bound(H)
    return numpy_for(sizes).fmin(*sizes)


def _weakest(H: Expression, significant: bool) -> Array:
    """Each factor of a product counts with its weakest term, but a gate with its constant.

    One gate counts with its terms too, since it may be an H with a large offset.
    """
    if isinstance(H, TermSum):
        return _weakest_of_terms(H, significant)
    xp, sizes = numpy_for(H), []
    for coefficient, factors in H.products:
        size, least_share = xp.abs(coefficient), 1.0
        for factor in factors:
            weakest, constant = _weakest(factor, significant), xp.abs(factor.constant)
            if len(factors) > 1:
                is_gate = constant > _GATE_SHARE * coupling_bound(factor)
                share = weakest / xp.where(is_gate, constant, 1)
                least_share = xp.minimum(least_share, xp.where(is_gate, share, 1))
                weakest = xp.where(is_gate, constant, weakest)
            with np.errstate(over="ignore", invalid="ignore"):
                size = size * weakest
        sizes.append(size * least_share)
    only_constant = H.terms is not None and list(H.terms.parts) == [Constant()]
    counts = np.array([not only_constant or own.factors != (H.terms,) for own in H.products])
    found = xp.stack(sizes)
    negligible = significant * scale_ratio(H.target.dtype) * xp.minimum(found.max(), 1)
    return xp.where((found > negligible) & counts, found, found.max()).min()


def _weakest_of_terms(H: TermSum, significant: bool) -> Array:
    bounds, dtype = _term_bounds(H), H.target.dtype
    xp = numpy_for(bounds)
    sizes = {t: t.sizes(xp.asarray(c)) for t, c in H.couplings.items() if t != Constant()}
    negligible = negligible_size(
        [
            term.by_place(own).max(axis=-1) if isinstance(term, ClusterTerm) else own
            for term, own in sizes.items()
            if isinstance(term, HopTerm)
        ],
        [abs(xp.asarray(c)) for term, c in H.couplings.items() if term == Constant()]
        + [own for term, own in sizes.items() if not isinstance(term, HopTerm)],
        dtype,
    )
    weakest = bounds.max()
    for term, bound in zip(H.parts, bounds, strict=True):
        if term in sizes:  # a constant splits no levels, however weak it is
            own, largest = sizes[term], sizes[term].max(initial=0)
            apart = (own >= negligible) & (own < scale_ratio(dtype) * largest)
            share = xp.where(apart, own / xp.where(largest > 0, largest, 1), 1).min(initial=1)
            counts = (bound > 0) & ((largest >= negligible) | (not significant))
            weakest = xp.where(counts, xp.minimum(weakest, share * bound), weakest)
    return weakest


def distance(H: Expression, other: Expression) -> Array:
    """‖H - other‖ from above, for the same terms with other couplings; 0 for the same."""
    if isinstance(H, TermSum) or isinstance(other, TermSum):
        return coupling_bound(subtract(H, other))
    pairs = zip(H.products, other.products, strict=True)
    distances = [_product_distance(*pair) for pair in pairs]
    return numpy_for(distances).stack(distances).sum()


def _product_distance(first: Product, other: Product) -> Array:
    """By ‖AB - A'B'‖ ≤ ‖A - A'‖ ‖B‖ + ‖A'‖ ‖B - B'‖.

    In a long product that is too large by about as much as the bound on `other` itself.
    """
    xp = numpy_for(first, other)
    gap, bound = xp.abs(first.coefficient - other.coefficient), xp.abs(other.coefficient)
    relative = gap / xp.where(bound > 0, bound, 1)
    for ours, theirs in zip(first.factors, other.factors, strict=True):
        step = distance(ours, theirs)
        own = norm_bound(theirs) if isinstance(theirs, Polynomial) else coupling_bound(theirs)
        # A bound may have overflowed, and 0 × inf is NaN.
        gap = xp.where(gap == 0, 0, gap * coupling_bound(ours))
        gap = gap + xp.where(step == 0, 0, bound * step)
        bound, relative = bound * own, relative + step / xp.where(own > 0, own, 1)
    if (alone := Polynomial([other])).degree <= _BOUNDED_DEGREE:
        return gap
    size = norm_bound(alone)
    return numpy_for(size, gap).where((size > 0) & (size < bound), relative * size, gap)
