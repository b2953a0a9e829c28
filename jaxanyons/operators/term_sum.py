"""A sum of terms, which the kernels apply in one fused pass. `algebra.py` combines them."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Self

import jax
import numpy as np
from scipy import sparse

from ..arrays.traced import BuiltOnDemand, is_traced
from ..common.types import Array, Json
from ..kernels.matvec import Matvec, Sides
from ..runtime.forks import require_jax
from ..runtime.x64 import require_precision, require_unrounded
from ..space.rows import Rows
from ..space.sector import Sector
from ..tables.export import to_csr
from .part import Part, checked_couplings
from .supports import Supports
from .term import Constant, Term
from .turned_couplings import symmetrised, waiting_terms

_Children = tuple[tuple[Part, ...], tuple[Sector, ...]]
_Static = tuple[tuple[Term, ...], int]


class Remembered:
    """What has been worked out about an operator, which never changes."""

    known_bound: Array | None = None
    known_hermitian = False


@jax.tree_util.register_pytree_node_class
class TermSum(Remembered, BuiltOnDemand):
    """`parts` has the couplings and the tables of each term, in the order of their labels.

    It maps the sector `source` to `target`. Within one sector its `direction` is 0. For a map it is
    1, or -1 for the adjoint of one, which keeps the map's terms and tables.
    """

    # As for a `Polynomial`.
    degree, depth, n_sums = 1, 0, 1

    def __init__(
        self, source: Sector, target: Sector, parts: Mapping[Term, Part], direction: int = 0
    ) -> None:
        self.source, self.target, self.direction = source, target, direction
        self.parts = {term: parts[term] for term in sorted(parts, key=self._label)}

    @property
    def rows(self) -> Rows:
        """Those that its tables belong to."""
        return (self.source if self.direction < 0 else self.target).rows

    def _label(self, term: Term) -> str:
        return term.label(self.target.system)

    def _name(self, term: Term) -> str:
        return self._label(term) + "†" * (self.direction < 0)

    def tree_flatten(self) -> tuple[_Children, _Static]:
        sectors = (self.source, self.target) if self.direction else (self.target,)
        parts = tuple(part.built() for part in self.parts.values())
        return (parts, sectors), (tuple(self.parts), self.direction)

    def built_so_far(self) -> object:
        return tuple(self.parts.values()), self.source.arrays, self.target.arrays

    @classmethod
    def tree_unflatten(cls, static: _Static, children: _Children) -> Self:
        (terms, direction), (parts, sectors) = static, children
        return cls(sectors[0], sectors[-1], dict(zip(terms, parts, strict=True)), direction)

    @property
    def couplings(self) -> dict[Term, Array]:
        return {term: part.couplings for term, part in self.parts.items()}

    def with_couplings(self, couplings: Mapping[Term, Array]) -> "TermSum":
        """Some or all of the same terms, with other couplings."""
        parts = {
            term: self.parts[term]._replace(
                couplings=checked_couplings(given, self.target.dtype), stored=None
            )
            for term, given in couplings.items()
        }
        return TermSum(self.source, self.target, parts, self.direction)

    def mapped(self, function: Callable[[Term, Array], Array]) -> "TermSum":
        """With a multiple or the adjoint of each term's couplings."""

        def checked(term: Term, couplings: Array) -> Array:
            return checked_couplings(function(term, couplings), self.target.dtype)

        parts = {term: part.mapped(partial(checked, term)) for term, part in self.parts.items()}
        return TermSum(self.source, self.target, parts, self.direction)

    def kernel(self) -> Matvec:
        require_jax()
        require_precision(self.target.layout.index_dtype)
        self.require_usable()
        items = (item for t, part in self.checked_parts().items() for item in part.by_table(t))
        terms, couplings, tables = zip(*items, strict=True)
        sectors = self.target.arrays, self.source.arrays if self.direction else None
        sides = Sides(self.target.layout, self.source.layout, self.direction)
        return Matvec(couplings, tables, *sectors, terms, sides)

    def checked_parts(self) -> dict[Term, Part]:
        """In a rotation sector, a cluster must have its turns beside it before it acts."""
        symmetry = self.target.symmetry
        if not (waiting := waiting_terms(symmetry, self.couplings)):
            return self.parts
        means = symmetrised(symmetry, {term: self.couplings[term] for term in waiting})
        return self.parts | {t: self.parts[t]._replace(couplings=own) for t, own in means.items()}

    def to_scipy(self) -> sparse.csr_matrix:
        self.require_usable()
        if is_traced(*self.couplings.values()):
            raise TypeError("to_scipy needs concrete couplings: call it outside jit, vmap and grad")
        self.checked_parts()
        backward = self.direction < 0
        source, target = (self.target, self.source) if backward else (self.source, self.target)
        couplings = {
            t: np.asarray(t.adjoint(c) if backward else c) for t, c in self.couplings.items()
        }
        characters = source.symmetry.characters(source.number, np.arange(source.symmetry.size))
        blocks = [term.blocks(self.rows, characters, own) for term, own in couplings.items()]
        moduli = np.abs(np.concatenate([own.ravel() for own in couplings.values()]))
        matrix = to_csr(target, source, blocks, moduli[moduli > 0].min(initial=moduli.max()))
        return matrix.conj().T.tocsr() if backward else matrix

    def require_usable(self) -> None:
        require_unrounded(self.target.arrays.characters.dtype, self.target.dtype)
        if np.ndim(self.target.arrays.number):
            raise ValueError("H is a batch of operators, as from vmap: vmap this call over it too")

    @property
    def constant(self) -> Array | float:
        """The multiple of the identity among its terms."""
        return self.couplings.get(Constant(), 0.0)

    def sums(self) -> Iterator["TermSum"]:
        yield self

    def summands(self) -> list["TermSum"]:
        together = waiting_terms(self.target.symmetry, self.couplings)
        groups = [[term] for term in self.parts if term not in together] + [together] * bool(
            together
        )
        return [
            TermSum(self.source, self.target, {t: self.parts[t] for t in own}, self.direction)
            for own in groups
        ]

    def coupling_groups(self) -> list[list[Array]]:
        factors = [part.stored.factor for part in self.parts.values() if part.stored]
        return [[*self.couplings.values(), *factors]]

    def supports(self) -> list[Supports] | None:
        """Where its terms act, or None if one of them does not say."""
        found: list[Supports] = []
        for term, couplings in self.couplings.items():
            if (own := term.supports(self.target.symmetry, np.asarray(couplings))) is None:
                return None
            found += own
        return found

    def describe(self) -> dict[str, Json]:
        """Each term's couplings, as real and imaginary parts in turn. This must never change."""
        return {
            self._name(term): np.asarray(own, complex).ravel().view(float).tolist()
            for term, own in self.couplings.items()
        }

    def formula(self) -> str:
        return " + ".join(map(self._name, self.parts))
