"""A projective measurement: one outcome drawn by Born's rule, and the state after it."""

from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays.traced import check_or_nan, is_traced
from ..common.types import Numbers
from ..interface.budget import room
from ..interface.protocols import Kernel
from ..interface.states import checked_state
from ..operators.algebra import if_same_bases, require_one_basis
from ..operators.operator import Operator, terms_of
from ..runtime.forks import require_jax
from ..solvers.vectors import dot, norm

# A part of the state shorter than this many roundings is noise, and is never the outcome.
_NOISE = 64


def measure(
    projectors: Iterable[Operator], psi: Numbers, key: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """(i, P_i ψ / ‖P_i ψ‖), where the outcome i has the probability ‖P_i ψ‖² / ‖ψ‖².

    The index is len(projectors) for none of them, whose projector is 1 - Σ P_i. It takes one matvec
    for each projector, and runs under `jit`, `vmap` and `lax.scan`.

    Args:
        projectors: operators on one basis, orthogonal to one another.
        key: from `jax.random.key` or `jax.random.split`. The same key gives the same outcome.

    Raises:
        ValueError: the operators do not act on ψ as orthogonal projectors. Under `jit`, the index
            is then -1 and the state NaN.

    Example:
        >>> import jax, jaxanyons as ja
        >>> chain = ja.Basis(ja.models.fibonacci(), ja.lattices.chain(4, periodic=False), 4)
        >>> psi = chain.product_state(range(4), fusion=("1", "tau", "1"))
        >>> first_pair = ja.fusion_projector(chain, "1", weights=[1, 0, 0, 0])
        >>> int(ja.measure([first_pair], psi, jax.random.key(0))[0])
        0
    """
    require_jax()
    if not isinstance(projectors, Iterable):
        raise TypeError(f"projectors must be a list of operators, got {type(projectors).__name__}")
    terms = [terms_of(own, "each of projectors") for own in projectors]
    if not terms:
        raise ValueError("projectors is empty, so there is nothing to measure")
    space, valid = terms[0].target, require_one_basis(terms[0])
    for own in terms[1:]:
        valid = valid * if_same_bases(terms[0], own, "measured together")
    state = checked_state(space, psi)
    whole = space.layout.devices.parts * (space.placement.gathers and is_traced(state))
    for kernel in (kernels := [own.kernel() for own in terms]):
        room(space, kernel).require(4 + len(terms) + 2 * whole, "A measurement")
    index, vector, are_projectors = _measured(kernels, space.embed(state), _checked_key(key), valid)
    check_or_nan(
        are_projectors,
        1,
        "the operators are not orthogonal projectors. For a projector on one bond, give `weights` "
        "that are 1 there and 0 elsewhere.",
    )
    return index, space.extract(vector)


def _checked_key(key: object) -> jax.Array:
    if isinstance(key, jax.Array | np.ndarray):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and not key.ndim:
            return jnp.asarray(key)
        if key.dtype == np.uint32 and key.ndim == 1:  # as from jax.random.PRNGKey
            return jax.random.wrap_key_data(jnp.array(key))
    raise TypeError(f"key must be one key, such as jax.random.key(0), got {key!r:.100}")


@jax.jit
def _measured(
    kernels: Sequence[Kernel], vector: jax.Array, key: jax.Array, valid: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The index, the working vector, and whether the kernels acted as orthogonal projectors.

    Each outcome in turn replaces the one chosen so far, with its share of the probability so far.
    So only one image is kept.
    """
    precision = jnp.finfo(vector.dtype)
    # Scaled first, since the squares of a tiny or a huge state would leave the range of floats.
    vector *= 1 / jax.lax.stop_gradient(jnp.abs(vector).max())
    vector *= (valid / norm(vector)).astype(precision.dtype)
    draws = jax.random.uniform(key, (len(kernels) + 1,), precision.dtype)
    index, chosen, rest = jnp.int32(-1), jnp.zeros_like(vector), vector
    total = error = jnp.zeros((), precision.dtype)
    for i, kernel in enumerate([*kernels, None]):
        image = rest if kernel is None else kernel.apply(vector)
        probability = dot(image, image).real
        # <ψ|P ψ> = ‖P ψ‖² for a projector, and for the rest if they are orthogonal.
        error += jnp.abs(dot(vector, image) - probability)
        probability = jnp.where(probability > (_NOISE * precision.eps) ** 2, probability, 0)
        total += probability
        replaces = draws[i] * total < probability
        index, chosen = jnp.where(replaces, i, index), jnp.where(replaces, image, chosen)
        rest = rest - image
    are_projectors = error < precision.eps**0.5
    factor = jnp.where(are_projectors, 1, jnp.nan) / norm(chosen)
    return jnp.where(are_projectors, index, -1), chosen * factor, are_projectors
