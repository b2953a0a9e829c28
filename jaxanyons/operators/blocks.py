"""One operator in several momentum sectors at once."""

import dataclasses
from collections.abc import Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from ..basis.system import Momentum
from .kernel import Kernel
from .operator import Operator


@partial(jax.tree_util.register_dataclass, data_fields=["_kernel"], meta_fields=["momenta", "dims"])
@dataclasses.dataclass(frozen=True, repr=False)
class MomentumBlocks:
    """A pytree. `blocks @ states` applies block i to states[i, :dims[i]]; the rest becomes 0."""

    _kernel: Kernel  # the arrays of its sector are stacked
    momenta: tuple[Momentum, ...]
    dims: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, int]:
        """That of `states`: (sectors, the largest dimension of any sector of the system)."""
        return len(self.momenta), self._kernel.layout.length

    def __matmul__(self, states: Any) -> jax.Array:
        states = jnp.asarray(states, self._kernel.sector.characters.dtype)
        if states.shape != self.shape:
            raise ValueError(f"states must have shape {self.shape}, got {states.shape}")
        return _apply_blocks(self._kernel, states)

    def __repr__(self) -> str:
        return (
            f"<MomentumBlocks: {len(self.dims)} sectors of dim {min(self.dims)}..{max(self.dims)}>"
        )


@jax.jit
def _apply_blocks(kernel: Kernel, states: jax.Array) -> jax.Array:
    return jax.vmap(lambda sector, state: dataclasses.replace(kernel, sector=sector).apply(state))(
        kernel.sector, states
    )


def momentum_blocks(H: Operator, momenta: Iterable[Any] | None = None) -> MomentumBlocks:
    """H in the given sectors (by default all), as one `vmap` over a single copy of the tables."""
    if not isinstance(H, Operator):
        raise TypeError(f"H must be an operator such as hopping(basis), got {type(H).__name__}")
    if H._space.placement.parts > 1:
        raise ValueError("H is split over devices; momentum blocks are stacked on one")
    every = H._momenta()
    blocks = [H._in_sector(momentum) for momentum in (every if momenta is None else momenta)]
    if not blocks:
        raise ValueError("momenta must name at least one sector")
    sector = jax.tree.map(lambda *parts: jnp.stack(parts), *(b._sector_arrays for b in blocks))
    return MomentumBlocks(
        dataclasses.replace(H._kernel(), sector=sector),
        tuple(block._sector() or (None, None) for block in blocks),
        tuple(block.shape[0] for block in blocks),
    )
