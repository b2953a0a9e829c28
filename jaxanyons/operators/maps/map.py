"""`Map`: what adds anyons to a state, or takes them away, as a user sees it."""

import dataclasses
from functools import partial
from typing import NoReturn, Self, cast

import jax
import numpy as np
from scipy import sparse

from ...arrays.traced import is_traced
from ...basis.path_rows import PathRows
from ...basis.sector import Sector
from ...common.types import Array, Numbers
from ...interface.protocols import VectorSpace
from ...interface.states import on_columns
from ...kernels.transfer import Side, Tables, Transfer
from ...kernels.transfer_table import Gathers
from ...runtime import memory
from ...runtime.x64 import require_unrounded
from .removals import list_transfers
from .vacuum import Vacuum

_apply, _apply_adjoint = jax.jit(Transfer.apply), jax.jit(Transfer.apply_adjoint)


def transfer(
    source: Sector | Vacuum, target: Sector, added: tuple[int, ...], couplings: Array
) -> Transfer:
    """The kernel that adds those charges. Its tables serve all couplings and sectors."""
    rows = source.rows if isinstance(source, Sector) else None
    if isinstance(target.rows, PathRows) or isinstance(rows, PathRows):
        raise ValueError(
            "anyons cannot be added to, or taken from, a full lattice with as many as "
            f"{max(target.system.fusion_dim, source.system.fusion_dim):,} fusion states"
        )

    def build() -> tuple[Gathers, Gathers]:
        listed, layouts = list_transfers(rows, target.rows, added), (target.layout, source.layout)
        forward = listed._replace(stack=listed.adjoint_stack(source.layout.fusion_dim))
        backward = listed._replace(targets=listed.sources, sources=listed.targets)
        return (
            Gathers.of(*layouts, forward, target.dtype),
            Gathers.of(*layouts[::-1], backward, target.dtype),
        )

    tables = Tables(*target.rows.cached(("map", added), build), _side(source), _side(target))
    characters = (
        source.arrays.characters if isinstance(source, Sector) else np.ones(1, target.dtype)
    )
    return Transfer(couplings, characters, tables, source.layout, target.layout)


def _side(space: Sector | Vacuum) -> Side | None:
    if isinstance(space, Vacuum) or not space.layout.reduced_rows:
        return None
    return Side(space.arrays.weights, space.arrays.tail)


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["_kernel", "_fewer", "_more"],
    meta_fields=["_added", "_removes"],
)
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Map:
    """A matrix-free map from one basis to another, made by `pair_creation` or `creation`.

    `B @ psi` takes a state or columns of states. Like an operator, it is a pytree.
    """

    _kernel: Transfer
    _fewer: Sector | Vacuum
    _more: Sector
    _added: tuple[int, ...]
    _removes: bool = False

    @property
    def _spaces(self) -> tuple[Sector | Vacuum, Sector | Vacuum]:
        """Where it leads, and where it starts."""
        return (self._fewer, self._more) if self._removes else (self._more, self._fewer)

    @property
    def shape(self) -> tuple[int, int]:
        """(the dimension that it maps to, the one that it maps from)."""
        return self._spaces[0].dim, self._spaces[1].dim

    @property
    def dtype(self) -> np.dtype:
        """The precision of its bases."""
        return self._more.dtype

    def adjoint(self) -> Self:
        """B†, which maps back, on the same tables."""
        return dataclasses.replace(self, _removes=not self._removes)

    def __matmul__(self, psi: Numbers) -> Array:
        if hasattr(psi, "adjoint"):
            raise TypeError("maps do not multiply; apply one after the other: A @ (B @ psi)")
        (after, before), kernel = self._spaces, self._kernel
        apply = _apply_adjoint if self._removes else _apply

        def image(state: Array) -> Array:
            return after.extract(apply(kernel, before.embed(state)))

        return on_columns(image, cast(VectorSpace, before), after.dim, psi)

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("a map stores no matrix: use B @ psi, or B.to_scipy()")

    def to_scipy(self) -> sparse.csr_matrix:
        """The matrix, in CSR form."""
        if is_traced(self._kernel.couplings):
            raise TypeError("to_scipy needs concrete couplings: call it outside jit, vmap and grad")
        fewer, more = self._fewer, self._more
        require_unrounded(self._kernel.characters.dtype, self.dtype)
        d, wide = fewer.layout.fusion_dim, more.layout.fusion_dim
        listed = list_transfers(
            fewer.rows if isinstance(fewer, Sector) else None, more.rows, self._added
        )
        count = int(np.diff(listed.stack.indptr[::d])[listed.matrices].sum())
        memory.require(100 * count, f"A matrix with {count:,} entries", "Use B @ psi.")
        factors = np.ravel(self._kernel.couplings)[listed.couplings]
        factors = factors * np.asarray(self._kernel.characters)[listed.shifts]
        entries = listed.stack[(listed.matrices[:, None] * d + np.arange(d)).ravel()].tocoo()
        hop, column = np.divmod(entries.row, d)
        sources = listed.sources.astype(np.int64)
        places = listed.targets[hop] * wide + entries.col, sources[hop] * d + column
        into, out_of = _embedding(more, -1), _embedding(fewer, 1)
        paths = sparse.csr_array(
            (entries.data.conj() * factors[hop], places), (into.shape[0], out_of.shape[0])
        )
        matrix = into.conj().T @ paths @ out_of
        return sparse.csr_matrix(matrix.conj().T if self._removes else matrix, dtype=self.dtype)

    def __repr__(self) -> str:
        return f"<Map: from {self._spaces[1]}; to {self._spaces[0]}>"


def _embedding(space: Sector | Vacuum, power: int) -> sparse.csr_array:
    """From states to path amplitudes, times a power of each row's weight."""
    full = sparse.identity(space.layout.all_full_rows * space.layout.fusion_dim, complex)
    if isinstance(space, Vacuum) or not space.layout.all_reduced_rows:
        return sparse.csr_array(full)
    weights = sparse.diags(np.repeat(space.rows.weights(), space.layout.fusion_dim) ** power)
    return sparse.csr_array(
        sparse.block_diag([full, weights @ space.rows.embedding(space.momentum)])
    )
