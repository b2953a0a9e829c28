"""One operator in several momentum sectors at once."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp

from ..arrays.traced import STATIC
from ..common.types import Momentum, MomentumLike, Numbers
from ..interface.states import own_copy
from ..kernels.embedding import SectorArrays
from ..kernels.polynomial import AnyMatvec
from ..runtime.forks import require_jax
from ..space.sector import resolved_momenta
from .algebra import in_sector, require_one_basis
from .operator import Operator, terms_of


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class MomentumBlocks:
    """A pytree. `blocks @ states` applies block i to states[i, :dims[i]]; the rest becomes 0."""

    _kernel: AnyMatvec  # its `SectorArrays` are stacked
    momenta: tuple[Momentum, ...] = field(metadata=STATIC)
    dims: tuple[int, ...] = field(metadata=STATIC)

    @property
    def shape(self) -> tuple[int, int]:
        """That of `states`: (sectors, the largest dimension of any sector of the system)."""
        return len(self.momenta), self._kernel.layout.length

    def __matmul__(self, states: Numbers) -> jax.Array:
        require_jax()
        array = own_copy("states", states, self._kernel.layout.dtype)
        if array.shape != self.shape:
            raise ValueError(f"states must have shape {self.shape}, got {array.shape}")
        return _apply_blocks(self._kernel, array)

    def __repr__(self) -> str:
        return (
            f"<MomentumBlocks: {len(self.dims)} sectors of dim {min(self.dims)}..{max(self.dims)}>"
        )


def _is_sector(node: object) -> bool:
    return isinstance(node, SectorArrays)


@jax.jit
def _apply_blocks(kernel: AnyMatvec, states: jax.Array) -> jax.Array:
    axes = jax.tree.map(lambda node: 0 if _is_sector(node) else None, kernel, is_leaf=_is_sector)
    return jax.vmap(lambda kernel, state: kernel.apply(state), (axes, 0))(kernel, states)


def momentum_blocks(H: Operator, momenta: Iterable[MomentumLike] | None = None) -> MomentumBlocks:
    """H in the given sectors (by default all), as one `vmap` over a single copy of the tables."""
    terms = terms_of(H)
    require_one_basis(terms)
    if terms.target.layout.devices.parts > 1:
        raise ValueError("H is split over devices; momentum blocks are stacked on one")
    every = resolved_momenta(terms.target)
    blocks = [in_sector(terms, momentum) for momentum in (every if momenta is None else momenta)]
    if not blocks:
        raise ValueError("momenta must name at least one sector")
    if any(block.target.symmetry.order > 1 for block in blocks):
        raise ValueError("momenta must be plain momenta: the blocks have no rotation")

    def stacked(*nodes: object) -> object:
        return (
            jax.tree.map(lambda *own: jnp.stack(own), *nodes) if _is_sector(nodes[0]) else nodes[0]
        )

    return MomentumBlocks(
        jax.tree.map(stacked, *(block.kernel() for block in blocks), is_leaf=_is_sector),
        tuple(block.target.momentum or (None, None) for block in blocks),
        tuple(block.target.dim for block in blocks),
    )
