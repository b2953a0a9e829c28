"""One operator in several momentum sectors at once."""

import dataclasses
from collections.abc import Iterable
from functools import partial

import jax
import jax.numpy as jnp

from ..common.types import Momentum, MomentumLike, Numbers
from ..interface.states import own_copy
from ..kernels.matvec import Matvec
from ..runtime.forks import require_jax
from .operator import Operator, terms_of


@partial(jax.tree_util.register_dataclass, data_fields=["_kernel"], meta_fields=["momenta", "dims"])
@dataclasses.dataclass(frozen=True, repr=False)
class MomentumBlocks:
    """A pytree. `blocks @ states` applies block i to states[i, :dims[i]]; the rest becomes 0."""

    _kernel: Matvec  # the arrays of its sector are stacked
    momenta: tuple[Momentum, ...]
    dims: tuple[int, ...]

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


@jax.jit
def _apply_blocks(kernel: Matvec, states: jax.Array) -> jax.Array:
    return jax.vmap(lambda sector, state: dataclasses.replace(kernel, sector=sector).apply(state))(
        kernel.sector, states
    )


def momentum_blocks(H: Operator, momenta: Iterable[MomentumLike] | None = None) -> MomentumBlocks:
    """H in the given sectors (by default all), as one `vmap` over a single copy of the tables."""
    terms = terms_of(H)
    if terms.space.layout.devices.parts > 1:
        raise ValueError("H is split over devices; momentum blocks are stacked on one")
    every = terms.space.momenta()
    sectors = list(map(terms.space.in_sector, every if momenta is None else momenta))
    if not sectors:
        raise ValueError("momenta must name at least one sector")
    kernel = terms.kernel()
    arrays = jax.tree.map(lambda *parts: jnp.stack(parts), *(own.arrays for own in sectors))
    return MomentumBlocks(
        dataclasses.replace(kernel, sector=arrays),
        tuple(own.momentum or (None, None) for own in sectors),
        tuple(own.dim for own in sectors),
    )
