"""How a whole solver runs under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax

from ..arrays.multilinear import FILLS_A_DEVICE
from ..interface.protocols import VectorSpace

Result = TypeVar("Result")


def runs_one_by_one(space: VectorSpace) -> bool:
    """Whether the members of a batch do best in turn: on a CPU, or where each fills the device.

    Side by side, all take the steps of the slowest, and every step copies all their vectors.
    """
    placement = space.placement
    return placement.devices.local.platform == "cpu" or placement.length >= FILLS_A_DEVICE


def batched(function: Callable[..., Result], one_by_one: bool) -> Callable[..., Result]:
    """`function`, which has no derivative, and closes over no traced array."""
    return jax.custom_batching.sequential_vmap(function) if one_by_one else function
