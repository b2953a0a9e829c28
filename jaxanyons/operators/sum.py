"""A sum of terms on one sector: the inside of an `Operator`, and the solvers' `LinearMap`."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple, Self

import jax
import numpy as np
from scipy import sparse

from ..arrays.traced import is_traced, nearly_equal, numpy_for, product, provided
from ..basis import sizes
from ..basis.sector import Sector
from ..common.types import Array, Json, MomentumLike
from ..interface.protocols import LinearMap
from ..kernels.export import to_csr
from ..kernels.matvec import Matvec, TermTable
from ..runtime.forks import require_jax
from ..runtime.memory import Budget
from ..runtime.x64 import require_precision, require_unrounded
from .term import Term


class Part(NamedTuple):
    couplings: Array
    table: TermTable


@jax.tree_util.register_pytree_node_class
class TermSum:
    """`parts` has the couplings and the table of each term, in the order of their labels."""

    def __init__(self, space: Sector, parts: Mapping[Term, Part]) -> None:
        self.space = space
        self.parts = {term: parts[term] for term in sorted(parts, key=self._label)}

    def _label(self, term: Term) -> str:
        return term.label(self.space.system)

    def tree_flatten(self) -> tuple[tuple[tuple[Part, ...], Sector], tuple[Term, ...]]:
        return (tuple(self.parts.values()), self.space), tuple(self.parts)

    @classmethod
    def tree_unflatten(
        cls, terms: tuple[Term, ...], children: tuple[tuple[Part, ...], Sector]
    ) -> Self:
        parts, space = children
        return cls(space, dict(zip(terms, parts, strict=True)))

    def __linear_map__(self) -> Self:
        return self

    @property
    def couplings(self) -> dict[Term, Array]:
        return {term: part.couplings for term, part in self.parts.items()}

    def with_couplings(self, couplings: Mapping[Term, Array]) -> "TermSum":
        """Some or all of the same terms, with other couplings."""
        parts, dtype = {}, self.space.dtype
        for term, given in couplings.items():
            with np.errstate(over="ignore"):
                cast = numpy_for(given).asarray(given).astype(dtype)
            if not (is_traced(cast) or np.isfinite(cast).all()):
                raise ValueError(f"a coupling is too large for {dtype}")
            parts[term] = Part(cast, self.parts[term].table)
        return TermSum(self.space, parts)

    def __add__(self, other: LinearMap) -> "TermSum":
        assert isinstance(other, TermSum)
        same = self.space.is_same(other.space)
        error = "operators on different bases cannot be added"
        error += "" if is_traced(same) or same else f": {self!r} and {other!r}"
        total = self.couplings
        for term, couplings in other.couplings.items():
            total[term] = total.get(term, 0) + provided(same, couplings, error)
        return TermSum(self.space, {**other.parts, **self.parts}).with_couplings(total)

    def __rmul__(self, factor: Array | complex) -> "TermSum":
        scale, dtype = numpy_for(factor).asarray(factor), self.space.dtype
        return self.with_couplings({t: product(dtype, scale, c) for t, c in self.couplings.items()})

    def adjoint(self) -> "TermSum":
        return self.with_couplings(
            {term: term.adjoint(own) for term, own in self.couplings.items()}
        )

    def kernel(self) -> Matvec:
        require_jax()
        require_precision(self.space.dtype)
        require_precision(self.space.layout.index_dtype)
        return self._matvec()

    def _matvec(self) -> Matvec:
        self._require_usable()
        couplings, tables = zip(*self.parts.values(), strict=True)
        return Matvec(couplings, tables, self.space.arrays, tuple(self.parts), self.space.layout)

    def to_scipy(self) -> sparse.csr_matrix:
        self._require_usable()
        if is_traced(*self.couplings.values()):
            raise TypeError("to_scipy needs concrete couplings: call it outside jit, vmap and grad")
        rows, momentum = self.space.rows, self.space.momentum
        blocks = [term.blocks(rows, momentum, np.asarray(c)) for term, c in self.couplings.items()]
        moduli = np.abs(np.concatenate([np.ravel(own) for own in self.couplings.values()]))
        return to_csr(rows, momentum, blocks, moduli[moduli > 0].min(initial=moduli.max()))

    def _require_usable(self) -> None:
        require_unrounded(self.space.arrays.characters.dtype, self.space.dtype)
        if np.ndim(self.space.arrays.momentum) != 1:
            raise ValueError("H is a batch of operators, as from vmap: vmap this call over it too")

    def require_hermitian(self) -> Array | int:
        self._require_usable()
        verdict: Array | int = 1
        for term, given in self.couplings.items():
            couplings, label = numpy_for(given).asarray(given), self._label(term)
            if not is_traced(couplings) and not np.isfinite(couplings).all():
                raise ValueError(f"H is not finite: a coupling of {label} is NaN or inf")
            error = f"H is not Hermitian: {label} has a complex factor or value"
            verdict = provided(nearly_equal(couplings, term.adjoint(couplings)), verdict, error)
        return verdict

    def term_bounds(self) -> Array:
        xp, rows = numpy_for(*self.couplings.values()), self.space.rows
        pairs = ((t.norm_bound(rows), xp.asarray(c)) for t, c in self.couplings.items())
        return xp.stack([bound * xp.abs(couplings).max(initial=0) for bound, couplings in pairs])

    def norm_bound(self) -> Array:
        return numpy_for(bounds := self.term_bounds()).asarray(bounds.sum())

    def weakest_term(self) -> Array:
        bounds = self.term_bounds()
        return numpy_for(bounds).where(bounds > 0, bounds, bounds.max()).min()

    def distance(self, other: LinearMap) -> Array:
        return (self + -1.0 * other).norm_bound()

    def budget(self) -> Budget:
        return sizes.budget(self.space, self._matvec().temporaries)

    def in_sector(self, momentum: MomentumLike, device: jax.Device | None = None) -> "TermSum":
        space = self.space.in_sector(momentum)
        if device is None:
            return TermSum(space, self.parts)
        if space.layout.devices.parts > 1:
            raise ValueError("H is already split over devices, so sectors cannot be dealt out")
        require_jax()
        require_precision(space.dtype)
        parts = {}
        for term, (couplings, table) in self.parts.items():
            key = term, jax.tree.structure(table), device
            parts[term] = Part(
                couplings, space.rows.cached(key, partial(jax.device_put, table, device))
            )
        return TermSum(jax.device_put(space, device), parts)

    def describe(self) -> dict[str, Json]:
        return {self._label(t): t.stored(np.asarray(own)) for t, own in self.couplings.items()}

    def __repr__(self) -> str:
        return f"<Operator: {' + '.join(map(self._label, self.parts))}, for {self.space}>"
