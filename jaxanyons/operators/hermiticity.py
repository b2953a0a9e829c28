"""Whether an operator is Hermitian: from its couplings if they tell, and otherwise by a probe."""

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays.traced import check_or_nan, is_traced, nearly_equal, numpy_for
from ..common.types import Array
from ..interface.protocols import Kernel
from .algebra import adjoint, require_one_basis, subtract
from .norms import norm_bound
from .polynomial import Expression, Polynomial
from .term import Term

# What rounding may leave in an entry of (H - H†) ψ, in units of ε ‖H‖ and of the entries of ψ.
_ROUNDING = 16


def require_hermitian(H: Expression) -> Array | int:
    """As in `LinearMap`."""
    _require_finite(H)
    valid = require_one_basis(H)
    for name, same in _tests(H):
        valid = check_or_nan(same, valid, f"H is not Hermitian: {name} differs from its adjoint")
    return valid


def is_hermitian(H: Expression) -> Array | bool:
    """For an operator on one basis. Traceable."""
    _require_finite(H)
    results = [same for _, same in _tests(H)]
    return numpy_for(results).stack(results).all()


def _require_finite(H: Expression) -> None:
    for terms in H.sums() if not H.known_hermitian else ():
        terms.require_usable()
        for term, couplings in terms.couplings.items():
            if not is_traced(couplings) and not np.isfinite(np.asarray(couplings)).all():
                label = term.label(terms.target.system)
                raise ValueError(f"H is not finite: a coupling of {label} is NaN or inf")


def _tests(H: Expression) -> list[tuple[str, Array | bool]]:
    """The name of each part that must equal its adjoint, and whether it does."""
    if isinstance(H, Polynomial) or H.direction:
        same = H.known_hermitian or _probed(H)
        H.known_hermitian = not is_traced(same) and bool(same)
        return [("" if H.known_hermitian else f"{H.formula():.300}", same)]
    totals, sizes, largest = dict[Term, Array](), dict[Term, Array](), dict[Term, Array]()
    for term, given in H.couplings.items():
        whole = numpy_for(given).asarray(given)
        for summand, own in term.summands(whole).items():
            totals[summand] = totals.get(summand, 0) + own
            sizes[summand] = sizes.get(summand, 0) + summand.sizes(own)
            largest[summand] = abs(whole).max(initial=0)
    return [
        (t.label(H.target.system), nearly_equal(total, t.adjoint(total), sizes[t], largest[t]))
        for t, total in totals.items()
    ]


def _probed(H: Expression) -> Array:
    """P and Q do not tell whether P Q is Hermitian, so apply H - H† to a random vector."""
    # The sums of terms cancel in their couplings, so a large penalty there hides nothing.
    difference, real = subtract(H, adjoint(H)), np.finfo(H.target.dtype)
    if not (is_traced(bound := norm_bound(difference)) or np.isfinite(bound)):
        raise ValueError(f"H is not finite in {H.target.dtype}: a coupling is NaN or too large")
    return _vanishes(difference.kernel(), (_ROUNDING * real.eps * bound).astype(real.dtype))


@jax.jit
def _vanishes(kernel: Kernel, allowed: Array) -> jax.Array:
    kernel, allowed = jax.lax.stop_gradient((kernel, allowed))
    vector = kernel.random(jax.random.key(0))
    return jnp.abs(kernel.apply(vector)).max(initial=0) <= allowed * jnp.abs(vector).max(initial=0)
