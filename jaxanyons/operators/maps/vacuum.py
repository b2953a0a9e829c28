"""The states of no anyons, which a `Basis` cannot hold."""

from dataclasses import dataclass

import jax
import numpy as np

from ...arrays.gathers import padded
from ...arrays.traced import is_traced
from ...basis.layout import Layout
from ...basis.system import System
from ...common.types import Array
from ...fusion.paths import PathSpace


@jax.tree_util.register_static
@dataclass(frozen=True)
class Vacuum:
    """The lattice of `system`, empty, at momentum 0: one row, with a state for each path (x_0,)."""

    system: System

    @property
    def dim(self) -> int:
        return PathSpace(self.system.model, (), self.system.ends).dim

    @property
    def dtype(self) -> np.dtype:
        return self.system.dtype

    @property
    def layout(self) -> Layout:
        return Layout(self.system.devices, self.dtype, self.dim, 1, 0)

    def embed(self, state: Array) -> Array:
        return padded(state, self.dim * self.system.devices.parts)

    def extract(self, vector: jax.Array) -> Array:
        devices = self.system.devices
        whole = vector if is_traced(vector) or devices.parts == 1 else devices.to_host(vector)
        return whole[: self.dim]

    def __str__(self) -> str:
        return f"no anyons, dim={self.dim}"
