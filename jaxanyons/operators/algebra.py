"""The algebra of operators: sums, multiples, products and adjoints, each written once.

Terms add in their couplings, so that a sum of them stays one pass. Two products add in one factor,
if they differ in no other.
"""

import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator

import jax
import numpy as np

from ..arrays.traced import check_or_nan, is_traced, numpy_for, product
from ..common.types import Array, SectorKey
from ..runtime.forks import require_jax
from ..runtime.x64 import require_precision
from ..space.sector import Sector
from .part import checked_couplings
from .polynomial import Expression, Polynomial, Product
from .term_sum import TermSum
from .turned_couplings import symmetrised

# How deep sums and products may lie within each other; the products of one sum; and the sums of
# terms in all. Python's stack limits the first, and the time to compile the others.
_MOST_DEPTH, _MOST_PRODUCTS, _MOST_SUMS = 100, 2_500, 20_000
_IDENTITIES = weakref.WeakKeyDictionary[Expression, Hashable]()


def add(first: Expression, second: Expression) -> Expression:
    if is_traced(valid := if_same_bases(first, second)):
        second = scale(second, valid)
    if isinstance(first, TermSum) and isinstance(second, TermSum) and _fuse(first, second):
        parts = dict(first.parts)
        for term, part in second.parts.items():
            parts[term] = parts[term].plus(part, term, first.rows) if term in parts else part
        return TermSum(first.source, first.target, parts, first.direction)
    return _with_products(first, _products_of(second))


def _with_products(H: Expression, more: list[Product]) -> Polynomial:
    """This visits none of the products that H has, so that a sum of n takes a time of order n."""
    products, depth, n_sums = list(_products_of(H)), max(H.depth, 1), H.n_sums
    if (places := H.places if isinstance(H, Polynomial) else None) is None:
        pairs = reversed(list(enumerate(products)))
        places = {key: i for i, own in pairs for key in _keys(own)}
    places = dict(places)
    for new in more:
        for i in sorted({places[key] for key in _keys(new) if key in places}):
            if (merged := _as_one_product(products[i], new)) is not None:
                n_sums -= sum(factor.n_sums for factor in products[i].factors)
                products[i] = new = merged
                break
        else:
            i = len(products)
            products.append(new)
        places.update(dict.fromkeys(_keys(new), i))
        n_sums += sum(factor.n_sums for factor in new.factors)
        depth = max(depth, 1 + max(factor.depth for factor in new.factors))
    total = Polynomial(products)
    total.places, total.depth, total.n_sums = places, depth, n_sums
    return total


def _keys(own: Product) -> list[Hashable]:
    """Two products that can be one share a key: a hash of all their factors but one."""
    if len(own.factors) == 1:
        return [("terms", getattr(own.factors[0], "direction", None))]
    hashes = [hash((i, _identity(factor))) for i, factor in enumerate(own.factors)]
    total = sum(hashes)
    return [(i, len(hashes), total - left_out) for i, left_out in enumerate(hashes)]


def scale(H: Expression, number: Array | complex) -> Expression:
    dtype, factor = H.target.dtype, numpy_for(number).asarray(number)
    if isinstance(H, TermSum):
        return H.mapped(lambda _, couplings: product(dtype, factor, couplings))

    def scaled(coefficient: Array, factors: tuple[Expression, ...]) -> Product:
        if len(factors) == 1:
            return Product(coefficient, (scale(factors[0], factor),))
        return Product(checked_couplings(product(dtype, factor, coefficient), dtype), factors)

    return Polynomial([scaled(*own) for own in H.products])


def subtract(first: Expression, second: Expression) -> Expression:
    return add(first, scale(second, -1.0))


def multiply(left: Expression, right: Expression) -> Expression:
    """left @ right. A sum among them stays one factor."""
    same, error = left.source.is_same(right.target), "the operators do not fit in A @ B"
    if not (is_traced(same) or same):
        error += f": B leads to {right.target}; but A acts on {left.source}"
    one = np.ones((), left.target.dtype)
    first, second = (
        products[0] if len(products := _products_of(own)) == 1 else Product(one, (own,))
        for own in (left, right)
    )
    both = Product(check_or_nan(same, first.coefficient, error), first.factors + second.factors)
    return scale(Polynomial([both]), second.coefficient)


def adjoint(H: Expression) -> Expression:
    if isinstance(H, TermSum):
        turned = TermSum(H.target, H.source, H.parts, -H.direction)
        return turned.mapped(lambda term, couplings: term.adjoint(couplings))
    return Polynomial([Product(c.conj(), tuple(map(adjoint, f[::-1]))) for c, f in H.products])


def in_sector(H: Expression, key: object) -> Expression:
    """H into the sector of a `SectorKey`, on the same tables.

    Under another turn, or none, it has other rows, with tables of their own.
    """
    if isinstance(H, Polynomial):

        def moved(factors: Iterable[Expression], own: object) -> Iterator[Expression]:
            for factor in factors:
                yield (factor := in_sector(factor, own))
                own = factor.source.key

        return Polynomial([Product(c, tuple(moved(f, key))) for c, f in H.products])
    target = H.target.in_sector(key)
    source = _source_of_map(H, target) if H.direction else target
    for term in H.parts:
        term.require_kept(target)
    if target.setup == H.target.setup:
        return TermSum(source, target, H.parts, H.direction)
    if target.symmetry.order > 1:
        symmetrised(target.symmetry, H.couplings)
    return on_other_rows(H, target)


def on_other_rows(H: TermSum, sector: Sector) -> TermSum:
    """The same terms within a sector of another group, which must keep them."""
    parts = {term: part.on_rows(term, sector.rows) for term, part in H.parts.items()}
    return TermSum(sector, sector, parts)


def with_each_sum(H: Expression, function: Callable[[TermSum], TermSum]) -> Expression:
    if isinstance(H, TermSum):
        return function(H)
    products = (Product(c, tuple(with_each_sum(own, function) for own in f)) for c, f in H.products)
    return Polynomial(list(products))


def on_device(H: Expression, device: jax.Device | None) -> Expression:
    """On copies of its tables, or for None as it is."""
    if device is None:
        return H
    if H.target.layout.devices.parts > 1:
        raise ValueError("H is already split over devices, so sectors cannot be dealt out")
    require_jax()
    require_precision(H.target.dtype)

    def copied(terms: TermSum) -> TermSum:
        parts = {t: part.on_device(t, terms.rows, device) for t, part in terms.parts.items()}
        target = jax.device_put(terms.target, device)
        source = jax.device_put(terms.source, device) if terms.direction else target
        return TermSum(source, target, parts, terms.direction)

    return with_each_sum(H, copied)


def _source_of_map(H: TermSum, target: Sector) -> Sector:
    """A map keeps the momentum that it adds."""
    if target.is_same(H.target):
        return H.source
    if max(own.symmetry.order for own in (H.source, H.target, target)) > 1:
        raise ValueError(
            "an operator with `creation` or `pair_creation` cannot be moved into or out of a "
            "rotation sector. Build it from bases of the sector that you need."
        )
    added = H.target.wave_numbers - H.source.wave_numbers
    return H.source.at_wave_numbers(target.wave_numbers - added)


def on_their_rows(H: Expression, keys: Iterable[SectorKey]) -> dict[SectorKey, Expression]:
    """For each key, H in one sector of the same turn. Keeping these keeps their tables."""
    by_setup, found = {H.target.setup: H}, {}
    for key in keys:
        if (setup := H.target.setup.with_key(key)[0]) not in by_setup:
            by_setup[setup] = in_sector(H, key)
        found[key] = by_setup[setup]
    return found


def bases_text(H: Expression) -> str:
    target, source = str(H.target), str(H.source)
    return f"for {target}" if target == source else f"from {source}; to {target}"


def if_same_bases(first: Expression, second: Expression, job: str = "added") -> Array | int:
    """1, if two operators can be added. Otherwise an error, or for traced momenta NaN."""
    same = first.target.is_same(second.target) & first.source.is_same(second.source)
    error = f"operators on different bases cannot be {job}"
    if not (is_traced(same) or same):
        error += f": one is {bases_text(first)}, and the other {bases_text(second)}"
    return check_or_nan(same, 1, error)


def require_one_basis(H: Expression) -> Array | int:
    """1, if an operator maps a basis to itself. Otherwise an error, or for traced momenta NaN."""
    if H.target is H.source:
        return 1
    error = f"this needs an operator on one basis, but got a map {bases_text(H)}"
    return check_or_nan(H.target.is_same(H.source), 1, error)


def within_limits(H: Expression) -> Expression:
    if H.depth > _MOST_DEPTH:
        excess = f"nests sums within products over {_MOST_DEPTH} deep"
    elif len(_products_of(H)) > _MOST_PRODUCTS:
        excess = f"is a sum of over {_MOST_PRODUCTS:,} products"
    elif H.n_sums > _MOST_SUMS:
        excess = f"has over {_MOST_SUMS:,} factors in all"
    else:
        return H
    raise ValueError(
        f"this operator {excess}, which is the limit. Apply its parts to a state one after "
        "another, as in H @ (H @ psi), or give one term the weights of many places."
    )


def _products_of(H: Expression) -> list[Product]:
    return H.products if isinstance(H, Polynomial) else [Product(np.ones((), H.target.dtype), (H,))]


def _fuse(*sums: Expression) -> bool:
    """Whether sums of terms can be one pass, which reads all its tables in one direction."""
    return len({own.direction for own in sums if isinstance(own, TermSum)}) == 1


def _as_one_product(first: Product, second: Product) -> Product | None:
    """Their sum, if at most one of their factors is not the very same."""
    if len(first.factors) != len(second.factors):
        return None
    pairs, factors = list(zip(first.factors, second.factors, strict=True)), list(first.factors)
    if len(pairs) == 1:
        return first._replace(factors=(add(*pairs[0]),)) if _fuse(*pairs[0]) else None
    different = [i for i, (a, b) in enumerate(pairs) if _identity(a) != _identity(b)]
    if len(different) > 1:
        return None
    dtype = factors[0].target.dtype
    if not different:
        total = first.coefficient + second.coefficient
        return first._replace(coefficient=checked_couplings(total, dtype))
    ours, theirs = pairs[different[0]]
    factors[different[0]] = add(scale(ours, first.coefficient), scale(theirs, second.coefficient))
    return Product(np.ones((), dtype), tuple(factors))


def _identity(factor: Expression) -> Hashable:
    """Equal for those that hold the same array objects, which is all that tracing shows."""
    if factor not in _IDENTITIES:
        leaves, structure = jax.tree.flatten(factor)
        _IDENTITIES[factor] = tuple(map(id, leaves)), structure
    return _IDENTITIES[factor]
